"""Scores of quantile forecasts, as the forecast hubs take them."""

import numpy as np
import pandas as pd

from comparisons.scoring.metrics import COLUMNS, Measure, measure

HUB_QUANTILES = np.round([0.01, 0.025, *np.arange(0.05, 0.951, 0.05), 0.975, 0.99], 3)
BASELINE = "baseline"
_LEVELS = (0.5, 0.9, 0.95)


def flat_baseline(totals: np.ndarray, horizon: int) -> np.ndarray:
    """Quantiles of the last total plus `horizon` past changes, each as likely to go up as down."""
    changes = np.diff(totals)
    changes = np.concatenate([changes, -changes])
    sums, changes = np.zeros(1), changes[np.isfinite(changes)]
    for _ in range(horizon):
        sums = np.add.outer(sums, changes).ravel()
    return np.maximum(totals[-1] + np.quantile(sums, HUB_QUANTILES), 0)


def weighted_interval_score(observed: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """From quantiles (forecast, HUB_QUANTILES)."""
    import scoringrules

    middle = len(HUB_QUANTILES) // 2
    alphas = 2 * HUB_QUANTILES[:middle]
    intervals = scoringrules.interval_score(
        observed, quantiles[:, :middle], quantiles[:, :middle:-1], alphas, backend="numpy"
    )
    return (np.abs(observed - quantiles[:, middle]) / 2 + intervals @ alphas / 2) / (middle + 0.5)


def _ratio(scores: np.ndarray, baseline: np.ndarray) -> Measure:
    with np.errstate(all="ignore"):
        ratio = scores.mean() / baseline.mean()
        return Measure(ratio, measure(scores - ratio * baseline).mcse / baseline.mean(), len(scores))


def table(forecasts: pd.DataFrame) -> pd.DataFrame:
    """The setting is the stream. Standard errors take the origins as independent."""
    quantiles = forecasts.filter(regex=r"^q0").to_numpy()
    observed = forecasts["observed"].to_numpy()
    ok = forecasts["status"] == "ok"
    scored = forecasts.assign(wis=weighted_interval_score(observed, quantiles), failed=~ok)
    for level in _LEVELS:
        lower, upper = (forecasts[f"q{(1 + side * level) / 2:g}"] for side in (-1, 1))
        scored[str(level)] = ok & (lower <= observed) & (observed <= upper)
    rows = []
    for target, part in [
        ("forecast", scored),
        *((f"forecast_week_{h}", own) for h, own in scored.groupby("horizon")),
    ]:
        by_origin = part.groupby(["stream", "method", "origin"])[
            ["wis", "seconds", "failed", *map(str, _LEVELS)]
        ].mean()
        for (stream, method), own in by_origin.groupby(["stream", "method"]):
            found = {
                ("relative_wis", None): _ratio(
                    own["wis"].to_numpy(), by_origin.loc[stream, BASELINE]["wis"].to_numpy()
                )
            }
            found |= {(name, None): measure(own[name].to_numpy()) for name in ("wis", "seconds")}
            coverages = {("coverage", level): measure(own[str(level)].to_numpy()) for level in _LEVELS}
            rows += [
                ("backtest", stream, method, target, *key, *value, int((own["failed"] > 0).sum()))
                for key, value in [*found.items(), *coverages.items()]
            ]
    return pd.DataFrame(rows, columns=COLUMNS)
