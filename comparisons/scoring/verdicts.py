"""What the numbers allow us to say."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from bayessir.methods.protocol import LEVELS
from comparisons.scoring.metrics import measure
from comparisons.scoring.scores import FAILED, Scores

FEWEST_REPLICATES = 20
# A verdict rests on many coverages at once, so each must be three standard errors out to count.
_TAIL = special.ndtr(-3)
_SLACK = 0.02
_MOST_FAILURES = 0.2

TRUSTED = ("calibrated", "conservative")
RULE = (
    "A method is overconfident if, for one of these targets at one of the five levels, its coverage falls "
    "short by over three Monte Carlo standard errors (and, for an average over days, by over two points). "
    "It is conservative if it only ever errs the other way, and calibrated if it does neither. A failed "
    "fit counts as a miss; where failures alone cause the shortfall, it often fails. Fewer than "
    f"{FEWEST_REPLICATES} replicates give no verdict."
)


def departure(hits: np.ndarray, level: float) -> int:
    """−1 for coverage below nominal beyond noise, 1 for above, and 0 otherwise."""
    hits = hits[~np.isnan(hits)]
    if len(hits) < 2:
        return 0
    if np.isin(hits, (0, 1)).all():
        count, n = int(hits.sum()), len(hits)
        return int(special.bdtrc(count - 1, n, level) < _TAIL) - int(special.bdtr(count, n, level) < _TAIL)
    value, mcse, _ = measure(hits)
    return int(np.sign(value - level)) * (abs(value - level) > max(3 * mcse, _SLACK))


def coverage_of(target: str) -> str:
    return "chi2_coverage" if target in ("parameters", "initial_state", "states") else "coverage"


def shortfalls(scores: Scores, targets: Sequence[str]) -> dict[tuple[str, str, float], int]:
    """Each coverage's departure from nominal, failed fits included."""
    keys = [(target, coverage_of(target), level) for target in targets for level in LEVELS]
    return {key: departure(scores[key], key[2]) for key in keys if key in scores}


def verdict(scores: Scores, targets: Sequence[str]) -> str:
    found, good = set(shortfalls(scores, targets).values()), scores[FAILED] == 0
    if 1 - good.mean() > _MOST_FAILURES:
        return "often fails"
    if len(good) < FEWEST_REPLICATES or not found:
        return "no verdict"
    if -1 in found:
        among_good = shortfalls({key: values[good] for key, values in scores.items()}, targets)
        return "often fails" if good.mean() < 0.95 and -1 not in among_good.values() else "overconfident"
    return "conservative" if 1 in found else "calibrated"


def least_passing_coverage(scores: Scores, targets: Sequence[str]) -> float:
    """The lowest coverage of 95% intervals that `departure` would let pass, for the least sure target."""
    limits = []
    for hits in (scores[key] for key in shortfalls(scores, targets) if key[2] == 0.95):
        _, mcse, n = measure(hits)
        if n > 1:
            whole = np.isin(hits[~np.isnan(hits)], (0, 1)).all()
            limits.append(stats.binom.ppf(_TAIL, n, 0.95) / n if whole else 0.95 - max(3 * mcse, _SLACK))
    return float(min(limits, default=0))


def clearly_lower(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the first scores are lower, paired on the replicates that they share.

    Their mean must be lower by two standard errors. A few wild scores swell that error, so a lower mean with
    signed ranks far beyond chance counts too.
    """
    shared = min(len(first), len(second))
    gains = second[:shared] - first[:shared]
    value, mcse, _ = measure(gains)
    return value > 0 and (
        value > 2 * mcse or stats.wilcoxon(gains[np.isfinite(gains)], alternative="greater").pvalue < _TAIL
    )
