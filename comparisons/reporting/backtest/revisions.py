"""How each origin's estimate of R(t) was revised by later reports."""

from collections.abc import Iterator

import pandas as pd

from comparisons.reporting import style
from comparisons.reporting.document import Picture

# An estimate that is any younger shares too many reports with the first to judge it.
_SETTLED = 14  # days
_MOST_PANELS = 8


def _estimates(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row for each origin that has an R(t), with whether its band `held` the latest, once that settled."""
    if "R_t" not in forecasts:  # stored by a release
        return pd.DataFrame(columns=["location", "stream", "method"])
    rows = forecasts.dropna(subset=["R_t", "R_t_latest"]).assign(location=forecasts.get("location", ""))
    rows = rows.drop_duplicates(["location", "stream", "method", "origin"])
    inside = rows["R_t_latest"].between(rows["R_t_lower"], rows["R_t_upper"])
    return rows.assign(held=inside.astype(float).where(rows["R_t_latest_after"] >= _SETTLED))


def findings(forecasts: pd.DataFrame) -> Iterator[str]:
    """For each method that gives R(t), how often its band for the last day held the latest estimate."""
    for (stream, method), own in _estimates(forecasts).groupby(["stream", "method"]):
        if len(own := own.dropna(subset="held")):
            yield (
                f"From {stream}, the 95% band of {method} for the last day's R(t) held its own later "
                f"estimate on {own['held'].sum():.0f} of {len(own)} dates ({own['held'].mean():.0%}). The "
                f"band's median width was {(own['R_t_upper'] - own['R_t_lower']).median():.2f}, and the mean "
                f"revision {(own['R_t'] - own['R_t_latest']).abs().mean():.2f}."
            )


def picture(forecasts: pd.DataFrame) -> Iterator[Picture]:
    """Each origin's estimate against the latest, for the largest locations. There is none without an R(t)."""
    if (rows := _estimates(forecasts)).empty:
        return
    sizes = rows.groupby("location")["observed"].mean()
    largest = sizes.nlargest(max(_MOST_PANELS // rows["method"].nunique(), 1)).index
    groups = rows[rows["location"].isin(largest)].groupby(["location", "stream", "method"])
    figure, axes = style.panels(len(groups), 2, 2.8)
    for axis, ((location, stream, method), own) in zip(axes, groups, strict=True):
        origins, shade = own["origin"].to_numpy(), style.colour(method)
        axis.vlines(origins, own["R_t_lower"], own["R_t_upper"], color=shade, alpha=0.5)
        axis.plot(
            origins, own["R_t"], "o", markersize=3.5, color=shade, label=style.literal(f"{method}, then")
        )
        axis.plot(origins, own["R_t_latest"], color=style.TRUTH, linewidth=1.1, label="its latest estimate")
        axis.axhline(1, color=style.TRUTH, linestyle="--", linewidth=0.6)
        style.over_time(axis, origins, "R(t)", ", ".join(filter(None, [location, f"{stream}, by {method}"])))
    yield Picture(
        "revisions",
        style.legend(figure),
        "Each date's R(t) as it looked on that date, with its 95% band, against the same method's latest "
        "estimate of that date. The latest is no truth, and a wide band holds it easily. Dates are counted "
        f"only where it was made {_SETTLED} days later or more.",
    )
