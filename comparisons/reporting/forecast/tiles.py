"""One location's small plot. Hundreds of them are drawn, and laid out by the page, so they are plain SVG."""

import math

import numpy as np
import pandas as pd

from bayessir.common import show_time
from comparisons.reporting.document import Tile

_BANDS = {"wide": (0.025, 0.975), "narrow": (0.25, 0.75)}
# The plot, within a tile's 240 by 130 units.
_LEFT, _RIGHT, _TOP, _BOTTOM = 40, 236, 8, 112


def _short(value: float) -> str:
    size, unit = next((pair for pair in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if value >= pair[0]), (1, ""))
    return f"{value / size:.3g}{unit}"


def tile(
    title: str,
    note: str,
    dots: pd.Series,
    levels: pd.DataFrame,
    origin: np.ndarray,
    mark: float = 0,
    beside: pd.Series | None = None,
) -> Tile:
    """`levels` has a column for each quantile. Lines are drawn at the time `origin` and the value `mark`.

    A series `beside` the dots is drawn as a dashed line.
    The scale is the dots' and the inner band's, so that a far tail does not flatten the rest.
    """
    times = np.concatenate([dots.index, levels.index, [origin]] if len(dots) else [levels.index, [origin]])
    highest = max(dots.max() if len(dots) else 0, levels[0.75].max(), mark)
    highest = min(1.4 * highest, max(levels[0.975].max(), 1.05 * highest)) or 1
    step = 10 ** math.floor(math.log10(highest)) / 5
    top = math.ceil(highest / step) * step

    def points(values: pd.Series) -> list[str]:
        x = _LEFT + (_RIGHT - _LEFT) * ((values.index.to_numpy(times.dtype) - times.min()) / np.ptp(times))
        y = _BOTTOM - (_BOTTOM - _TOP) * np.clip(values.to_numpy(float) / top, 0, 1)
        return [f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True)]

    rules = {value: round(_BOTTOM - (_BOTTOM - _TOP) * value / top) for value in (0, mark, top)}
    shapes = [("rule", "".join(f"M{_LEFT},{y}H{_RIGHT}" for y in rules.values()))]
    shapes.append(("rule", "M" + " ".join(points(pd.Series([0, top], np.repeat(origin, 2))))))
    for style, (lower, upper) in _BANDS.items():
        shapes.append((style, "M" + " ".join(points(levels[lower]) + points(levels[upper])[::-1]) + "z"))
    shapes.append(("median", "M" + " ".join(points(levels[0.5])) + "h0"))
    shapes.append(
        ("dots" if len(dots) < 40 else "dots small", "".join(f"M{point}h0" for point in points(dots)))
    )
    if beside is not None and len(beside := beside[beside.index >= times.min()]):
        shapes.append(("beside", "M" + " ".join(points(beside)) + "h0"))
    labels = [(_LEFT - 4, y + 4, "end", _short(value)) for value, y in rules.items()]
    labels += [(_LEFT, 126, "start", show_time(times.min())), (_RIGHT, 126, "end", show_time(times.max()))]
    return Tile(title, note, shapes, labels)
