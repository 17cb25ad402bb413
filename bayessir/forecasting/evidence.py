"""What a forecast brings to the review: the odd stretches, and what it expects of the last reports."""

import numpy as np

from bayessir.common.days import WEEK
from bayessir.forecasting.preparation import Place
from bayessir.forecasting.two_fits import Setup
from bayessir.methods.screening.stretches import LASTING, account
from bayessir.review.doubts import HeldOut, Reported, held_out_counts
from bayessir.review.reviewing import Review, review

_DRAWS = 400
_RECENT = 28  # days, within which a gross error or a step is worth a remark
# The trend is taken over three weeks or four reports, and its daily rate may wander by this sd a day.
_TREND_DAYS, _TREND_REPORTS, _WANDERING = 21, 4, 0.008


def _expected(place: Place, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws (draw, report) of the last `count` reports, from a log-linear trend through those before.

    The forecasts' model sees daily counts by the week, and so cannot tell a few short days from a turn.
    """
    rows = place.rows
    usual = np.cumsum(place.weekdays[np.arange(rows.ends[0] - rows.spans[0], rows.ends[-1] + 1) % WEEK])
    ends = rows.ends - rows.ends[0] + rows.spans[0]
    exposure, known = rows.share * (usual[ends] - usual[ends - rows.spans]), len(ends) - count
    used = np.flatnonzero(
        (ends > ends[known - 1] - _TREND_DAYS) | (np.arange(len(ends)) >= known - _TREND_REPORTS)
    )
    design = np.column_stack([np.ones(len(used)), (ends - rows.spans / 2 - ends[known - 1])[used]])
    values, past = rows.values[used[:-count]] + 0.5, design[:-count]
    logs = np.log(values / exposure[used[:-count]])
    errors = logs - past @ np.linalg.lstsq(past, logs)[0]
    scatter = max(errors @ errors / max(len(past) - 2, 1) - np.mean(1 / values), 0.002)
    cov = np.linalg.pinv(past.T / (scatter + 1 / values) @ past)
    lines = rng.multivariate_normal(cov @ (past.T / (scatter + 1 / values)) @ logs, cov, _DRAWS)
    ahead = design[-count:, 1] - design[:-count, 1].mean() / 2
    turns = _WANDERING * np.sqrt(ahead**3 / 3) * rng.standard_normal((_DRAWS, 1))
    mean = exposure[-count:] * np.exp(lines @ design[-count:].T + turns)
    return rng.poisson(np.minimum(mean * rng.gamma(1 / scatter, scatter, mean.shape), 1e14))


def _reported(place: Place, setup: Setup, gross: np.ndarray) -> Reported:
    rows, blocks, stream = place.rows, place.blocks, setup.model.streams[0]
    recent, block = rows.ends > setup.origin - _RECENT, place.block_of_rows
    steps = blocks.oddities(stream.family.counts)[1]
    # A step lies between the last report of one value and the first of the next.
    after = steps[block] & (np.diff(block, prepend=-1) > 0) & recent
    unchecked = stream.new and stream.family.counts and not len(place.unsettled)
    doubted = np.isin(blocks.ends[block], gross) & recent
    stretches = account(np.ones(len(block), bool), doubted, after | np.roll(after, -1), LASTING)
    return Reported(setup.kind, rows.ends, setup.dated, rows.values, stretches, unchecked)


def _held_out(
    place: Place, unchecked: bool, reproduction: tuple[float, float], rng: np.random.Generator
) -> list[HeldOut]:
    block, trials = place.block_of_rows, [HeldOut(np.arange(0), np.empty(0), reproduction[0])]
    for count in held_out_counts(place.rows.ends):
        draws = _expected(place, count, rng)[..., None] if unchecked else np.empty(0)
        whole_value = count == (block == block[-1]).sum()
        trials.append(HeldOut(np.arange(len(block))[-count:], draws, reproduction[int(whole_value)]))
    return trials


def reviewed(
    place: Place,
    setup: Setup,
    rng: np.random.Generator,
    filtered: tuple[np.ndarray, tuple[float, float]] | None = None,
) -> Review:
    """The review of one location's recent reports.

    If a filter has seen them, `filtered` has the days of the values that it doubts, and the last R(t) with
    the last value and without it.
    """
    stream = setup.model.streams[0]
    cases = (place.cases, setup.disease.assumed) if stream.new and stream.family.counts else None
    if filtered is None:
        return review([], list, cases, setup.dated, rng)
    reported = _reported(place, setup, filtered[0])
    return review(
        [reported], lambda: _held_out(place, reported.unchecked, filtered[1], rng), cases, setup.dated, rng
    )
