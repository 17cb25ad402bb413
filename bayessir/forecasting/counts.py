"""From a location's expected counts by the day to draws of what will be reported."""

from dataclasses import dataclass

import numpy as np

from bayessir.common.days import WEEK
from bayessir.data.nowcasting import final_counts
from bayessir.forecasting.preparation import Place
from kalman.families import Family

_MOST = 1e14


@dataclass(frozen=True)
class Course:
    """Draws of a location's expected counts by the day, with the noise that its reports add.

    expected: (draw, day), from the day `first` on.
    spread: each draw's dispersion, or for a proxy the sd of the log.
    gross: each draw's chance that a report is a gross error.
    doubted: (day,), the chance that a past report is one.
    family, new: the reports' distribution, and whether they count new events.
    """

    first: int
    expected: np.ndarray
    spread: np.ndarray
    gross: np.ndarray
    doubted: np.ndarray
    family: type[Family]
    new: bool
    # Whether `expected` leaves out the cases that the data mark as imported.
    local: bool = True

    def imports(self, place: Place, ends: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The imported cases to add to the reports that cover `periods` days up to `ends`."""
        return self.local * place.imports(ends) * periods

    def over(self, place: Place, ends: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The expected reports (draw, report) that cover `periods` days up to `ends`."""
        if not self.new:
            return self.expected[:, ends - self.first] * place.calendar.factor(ends, np.ones(len(ends), int))
        days = self.first + np.arange(self.expected.shape[1])
        covers = (days[:, None] <= ends) & (days[:, None] > ends - periods)
        return (
            self.expected
            @ (covers * place.weekdays[days % WEEK, None])
            * place.calendar.factor(ends, periods)
        )


def _noisy(course: Course, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mean times a report's own error, before any counting noise."""
    spread = course.spread[:, None]
    if course.family.counts:
        factor = rng.gamma(1 / (spread + 1e-9), spread + 1e-9, mean.shape)
    else:
        factor = np.exp(spread * rng.standard_normal(mean.shape))
    wild = rng.random(mean.shape) < course.gross[:, None]
    factor[wild] = 2 * rng.pareto(2, wild.sum())
    return mean * factor


def future_reports(
    course: Course,
    place: Place,
    ends: np.ndarray,
    periods: np.ndarray,
    week_end: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the future reports (draw, report) that cover `periods` days up to `ends`.

    Where daily counts were fitted by the week, each week gets the model's noise, and its days share the
    total.
    """
    mean = course.over(place, ends, periods)
    if course.new and place.daily and np.median(place.blocks.spans) > 1:
        weeks = (ends - week_end - 1) // WEEK
        member = weeks[:, None] == np.unique(weeks)
        shares = mean * rng.gamma(1 / (place.scatter + 1e-9), 1, mean.shape) + 1e-300
        totals = mean @ member
        # A part of a week keeps the scatter of its days, which cancels only over the whole.
        whole = (member.sum(axis=0) == WEEK)[weeks - weeks[0]]
        shares *= np.where(whole, (totals / (shares @ member)) @ member.T, place.scatter + 1e-9)
        mean = shares * (_noisy(course, np.ones(totals.shape), rng) @ member.T)
    else:
        mean = _noisy(course, mean, rng)
        mean = (
            mean * np.exp(place.scatter**0.5 * rng.standard_normal(mean.shape))
            if place.scatter and not course.family.counts
            else mean
        )
    mean = mean + course.imports(place, ends, periods)
    return rng.poisson(mean.clip(max=_MOST)).astype(float) if course.family.counts else mean


def unsettled_reports(course: Course, place: Place, rng: np.random.Generator) -> np.ndarray:
    """Draw the final sizes (draw, unsettled time) of the counts that are still being reported."""
    if place.revisions is None or not len(place.unsettled):
        return np.empty((len(course.expected), 0))
    rows = np.searchsorted(place.days, place.unsettled)
    mean, counts = course.over(place, place.unsettled, place.periods[rows]), course.family.counts
    mean = mean * place.effort[rows] + course.imports(place, place.unsettled, place.periods[rows])
    variance = counts * mean + (course.spread[:, None] ** (1 if counts else 2) + place.scatter) * mean**2
    blocks = place.blocks.ends
    block = blocks[np.searchsorted(blocks, place.unsettled).clip(max=len(blocks) - 1)]
    # A zero after the last real report was left out of the fit, and so is doubted as well.
    gross = np.where(place.unsettled > blocks[-1], 1, course.doubted[(block - course.first).clip(0)])
    final = final_counts(place.revisions, place.reported[rows], mean, variance, gross, rng)
    return np.rint(final) if counts else final


def by_week(
    course: Course, place: Place, days: np.ndarray, draws: np.ndarray, week_end: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The weeks that hold any of the drawn `days`, with their totals, or for a level its last value."""
    if not course.new:
        return days[(days - week_end) % WEEK == 0], draws[:, (days - week_end) % WEEK == 0]
    ends = np.unique(days + (week_end - days) % WEEK)
    settled = np.setdiff1d(np.arange(ends[0] - WEEK + 1, days[-1]), days)
    rows = np.flatnonzero(np.isin(place.days, settled))
    covered = np.concatenate(
        [[], *(np.arange(d - p, d) + 1 for d, p in zip(place.days[rows], place.periods[rows], strict=True))]
    )
    lost = np.setdiff1d(settled, covered)
    if lost.size:
        made_up = future_reports(course, place, lost, np.ones(len(lost), int), week_end, rng)
        days, draws = np.append(days, lost), np.hstack([draws, made_up])

    def weeks(own: np.ndarray) -> np.ndarray:
        return (own[:, None] <= ends) & (own[:, None] > ends - WEEK)

    return ends, draws @ weeks(days) + place.reported[rows] @ weeks(place.days[rows])
