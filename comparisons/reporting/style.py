"""One look for every figure. Nothing here touches Matplotlib's global state."""

import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from bayessir.common import is_dated
from bayessir.methods import METHODS

WIDTH, NARROW = 9.5, 4.7  # inches
TRUTH = "#000000"
DATA = "#8a8f94"

_ROOT_TAU = math.sqrt(math.tau)
_METHODS = {name: method.mark for name, method in METHODS.items()}
_REFERENCES = {"truth": (TRUTH, ""), "prior": (DATA, "")}
_OWN = [("#ee3377", "p"), ("#44aa99", "d"), ("#774411", "h"), ("#6699cc", "X"), ("#aa4499", "*")]


def colour(method: str) -> str:
    return mark(method)["color"]


def mark(method: str) -> dict[str, Any]:
    shade, marker = (_METHODS | _REFERENCES).get(method) or _OWN[zlib.crc32(method.encode()) % len(_OWN)]
    return {"color": shade, "marker": marker}


def literal(text: str) -> str:
    """Matplotlib would read dollar signs as mathematics, and hide a label that starts with an underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def panels(count: int, columns: int = 3, height: float = 2.7, **options: Any) -> tuple[Figure, list[Any]]:
    columns = max(1, min(count, columns))
    rows = max(1, math.ceil(count / columns))
    figure = Figure((WIDTH if columns > 1 or height < 3 else 6.5, rows * height + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(color="#e8ebee", linewidth=0.6)
        axis.set_axisbelow(True)
        axis.tick_params(which="both", labelsize=8.5)
        axis.tick_params(labelbottom=True, labelleft=True)
    return figure, axes[:count]


def narrow_panels(count: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """In a column, narrow enough to be read whole on a phone."""
    figure, axes = panels(count, 1, height, **options)
    figure.set_figwidth(NARROW)
    return figure, axes


def error_bars(value: Any, mcse: Any) -> np.ndarray:
    """Two standard errors each way, for positive values that may be on a log scale."""
    return np.reshape([np.minimum(2 * mcse, 0.9 * value), 2 * mcse], (2, -1))


def label(axis: Any, x: str, y: str, title: str = "") -> None:
    axis.set_xlabel(literal(x), fontsize=9.5)
    axis.set_ylabel(literal(y), fontsize=9.5)
    # Given its height, a title is not placed by measuring the axis again at each draw.
    axis.set_title(literal(title), fontsize=10, loc="left", y=1)
    if axis.get_yscale() == "linear" and isinstance(axis.yaxis.get_major_formatter(), ticker.ScalarFormatter):
        large = max(map(abs, axis.get_ylim())) >= 1e5
        axis.yaxis.set_major_formatter(
            ticker.EngFormatter(sep="") if large else ticker.StrMethodFormatter("{x:g}")
        )


def over_time(axis: Any, time: np.ndarray, y: str, title: str = "") -> None:
    dated = is_dated(time)
    if dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    label(axis, "date" if dated else "day", y, title)


def band(axis: Any, x: np.ndarray, centre: np.ndarray, ends: Any, shade: str, name: str = "") -> None:
    axis.fill_between(x, *ends, color=shade, alpha=0.22, linewidth=0)
    axis.plot(x, centre, color=shade, linewidth=1.4, label=literal(name) or None)


def densities(axis: Any, samples: Sequence[tuple[str, str, np.ndarray]], limits: tuple[float, float]) -> None:
    """A kernel density for each (method, label, values), between the limits."""
    grid = np.linspace(*limits, 300)
    for method, name, values in samples:
        values = values[np.isfinite(values)]
        if len(values) > 2 and np.ptp(values) > 0:
            # The bandwidth follows the quartiles, so that a few wild values do not flatten the curve.
            spread = np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.35 or values.std()
            width = max(spread * len(values) ** -0.2, grid[1] - grid[0])
            density = np.exp(-(((grid[:, None] - values) / width) ** 2) / 2).mean(axis=1) / (
                width * _ROOT_TAU
            )
            axis.plot(
                grid,
                density,
                linewidth=1.4,
                markevery=45,
                markersize=4,
                label=literal(name),
                **mark(method),
            )


def legend(figure: Figure) -> Figure:
    """One legend above all panels, with each label once."""
    entries = {
        name: handle
        for axis in figure.axes
        for handle, name in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = min(len(entries), max(2, int(14 * figure.get_figwidth() / (8 + max(map(len, entries))))))
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
        )
    return figure


def unit(name: str) -> str:
    """An axis label for a parameter or a state."""
    if name in ("beta", "gamma", "beta_t", "gamma_t", "sigma", "mu"):
        return f"{name} (per day)"
    return f"{name} (people)" if name in ("i0", "Ic") or (len(name) == 1 and name.isupper()) else name
