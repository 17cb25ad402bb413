"""Moves numbers between NumPy's layout, one series after another, and lanes, one series in each."""

from dataclasses import dataclass

from kalman.engine.code import Code, Module


def transposed(out: Code, rows: list[str]) -> list[str]:
    """Swaps the off-diagonal blocks, at every size."""
    width, size = out.width, 1
    while size < width:
        low = [k + (width - size) * bool(k & size) for k in range(width)]
        for i in (i for i in range(width) if not i & size):
            a, b = rows[i], rows[i + size]
            rows[i], rows[i + size] = out.shuffle(a, b, low), out.shuffle(a, b, [k + size for k in low])
        size *= 2
    return rows


@dataclass(frozen=True)
class Move:
    """`void name(lanes, first, stride, series, count)` moves `count` numbers of each of the `series`.

    Spare lanes repeat the last series, so they compute nothing strange, and write what it writes.
    """

    width: int
    inward: bool
    reverse: bool

    def define(self, module: Module, name: str) -> None:
        width, inward = self.width, self.inward
        out = Code(module, width)
        last = out.index("sub", "%series", 1)
        rows = [out.at("%first", out.index("min", lane, last), "%stride", "i8") for lane in range(width)]
        whole = out.index("and", "%count", -width)
        with out.loop(0, whole, width) as k:
            block = out.at("%lanes", k, width)
            for row in rows:  # too many streams for the processor to foresee, so the next tile is asked for
                ahead = out.at(out.at(row, k), "%count", -1 if self.reverse else 1)
                out.call("llvm.prefetch.p0", f"ptr {ahead}", "i32 0", "i32 3", "i32 1")
            sides = [out.at(row, k) for row in rows], [out.at(block, j * width) for j in range(width)]
            sources, targets = sides if inward else sides[::-1]
            for value, target in zip(transposed(out, [*map(out.load, sources)]), targets, strict=True):
                out.store(value, target)
        with out.loop(whole, "%count") as k:
            block = out.at("%lanes", k, width)
            for lane, row in enumerate(rows):
                pair = out.at(row, k), out.at(block, lane)
                source, target = pair if inward else pair[::-1]
                out.store(out.load(source, "double"), target, "double")
        out.define(name, "ptr noalias %lanes, ptr %first, i64 %stride, i64 %series, i64 %count")
