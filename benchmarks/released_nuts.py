"""`nuts` with varying transmission, against commit 6cfed7f. A time is of the whole of `bayessir.fit`."""

from benchmarks import jobs
from benchmarks.released import agree, old_code, times
from benchmarks.timing import show


def main() -> None:
    with old_code() as old:
        ours, theirs = jobs.run("nuts"), jobs.run("nuts", old)
    agree(ours, theirs, 0.25)
    rates = f"{ours['rate']:.1f} against {theirs['rate']:.1f}"
    show("nuts, least effective samples a second", f"{ours['rate'] / theirs['rate']:.1f}x  ({rates})")
    times("nuts, a fit", "warm", ours, theirs)
    times("nuts, 50 draws", "cold", ours, theirs)
