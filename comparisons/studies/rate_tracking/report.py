"""Figures 2 to 8 of Putra and others, and how well the flags find planted errors."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Picture, listing, number
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring import scores
from comparisons.scoring.metrics import Measure, measure

_PRINTED = ("published", "rate-update")
_CONSISTENT = ("published-consistent", "rate-update")
_SPOILT = "matched-planted"
_PLANTED = ("published-consistent-planted", "rate-update")
# A rule that flags more than this share of good counts is of little use.
_MANY_ALARMS = 0.1


def _false_alarms_when_clean(results: Results) -> Measure:
    """The band is tuned on each series, so bad counts also spoil its verdict on the good ones."""
    flagged = results.pair(*_CONSISTENT)[1]["flagged"].isel(time=slice(*results.description["scored_days"]))
    return measure(scores.time_mean(flagged.values))


def headline(results: Results) -> str:
    found = (
        f"To track the daily rates from clean counts, {answers.choice(results, 'matched')}; if some counts "
        f"are bad, {answers.choice(results, _SPOILT)}."
    )
    if not findings.has(results, "I", _CONSISTENT):
        return found
    share, error, _ = _false_alarms_when_clean(results)
    rule = "paper's rule for flagging bad counts"
    if share - 2 * error > _MANY_ALARMS:
        return f"{found} The {rule} is of little use, as it flags many good ones too."
    if share + 2 * error < _MANY_ALARMS:
        return f"{found} The {rule} seldom flags a good one."
    return f"{found} More outbreaks are needed to judge the {rule}."


def _spoilt(results: Results) -> list[str]:
    """One fit that runs away can set the RMSE of all, so the median outbreak's is given."""
    methods = findings.estimating(results, _SPOILT, "beta_t")
    if not methods:
        return []
    squares = [results.scores[_SPOILT, method]["beta_t", "rmse", None] for method in methods]
    typical = [
        f"{number(float(np.nanmedian(own)) ** 0.5)} for {m}" for m, own in zip(methods, squares, strict=True)
    ]
    failed = [f"{count} of {m}" for m in methods if (count := results.failed(_SPOILT, m))]
    return [
        f"With bad counts, and no allowance for them, the RMSE of beta in the median outbreak is "
        f"{listing(typical)}." + f" Some fits run away or fail otherwise: {listing(failed)}." * bool(failed)
    ]


def conclusions(results: Results) -> list[str]:
    advice = [
        *answers.advice(results, "matched", "With clean counts"),
        *answers.advice(results, _SPOILT, "With some bad counts"),
    ]
    spoilt = _spoilt(results)
    if not findings.has(results, "beta_t", _PRINTED, _CONSISTENT):
        return [*advice, *spoilt]
    truth, estimates = results.pair(*_PRINTED)
    within = measure(scores.time_mean(1.0 * (estimates["recovered_error"].values[:, 20:] < 0.05)))
    printed, consistent = (
        findings.measured(results, *fit, "beta_t", "rmse") for fit in (_PRINTED, _CONSISTENT)
    )
    first = results.description["scored_days"][0]
    spread = float(truth["states"].sel(state="beta_t")[:, first:].std())
    found, raised = (
        findings.measured(results, *_PLANTED, "flags", name) for name in ("sensitivity", "false_alarm_rate")
    )
    return [
        *advice,
        "The paper of Putra and others reports an error under 5% in the number recovered after day 20. That "
        f"holds on {findings.share(within)} of those days, so {parts.bears_out(0.95, within)}. It is a weak "
        "test, since the filter has just seen that count.",
        "The paper concludes that the rates can be estimated, but its equations treat one state both as "
        f"active and as cumulative cases. From day {first}, the RMSE of beta is {findings.figure(printed)} "
        f"with the equations as printed, and {findings.figure(consistent)} once they are made consistent. "
        f"The true beta itself has a standard deviation of {spread:.3f}. For the printed equations, "
        f"{parts.bears_out(printed, spread)}.",
        "The paper flags a count that lies outside a band around the estimate, its validity band. From day "
        f"{first}, that flags {findings.share(found)} of the errors that we planted, and "
        f"{findings.share(raised)} of the good counts in the same series. That is partly our doing, since we "
        "tune the filter on the series with its errors. In a series with no errors, the band flags "
        f"{findings.share(_false_alarms_when_clean(results))} of the counts.",
        *spoilt,
    ]


def _figures(results: Results) -> Picture:
    truth, estimates = (data.isel(replicate=0) for data in results.pair(*_PLANTED, slice(1)))
    figure, axes = style.panels(6, 2, 2.2)
    time = truth["time"].values
    reported = truth["observed"].values
    shade = style.colour("rate-update")
    for axis, state in zip([axes[0], axes[1], *axes[4:]], ("R", "I", "beta_t", "gamma_t"), strict=True):
        parts.draw_path(axis, results, _PLANTED, state)
        axis.set(**{"ylim": (-0.2, 0.45)} if state.endswith("_t") else {})
        style.label(axis, "day", style.unit(state))
    for axis, k in ((axes[0], 1), (axes[1], 0)):
        axis.plot(time, reported[:, k], ".", color=style.DATA, markersize=3, label="reported")
    axes[2].plot(time, 100 * estimates["recovered_error"].values, color=shade)
    axes[2].set_yscale("symlog", linthresh=1)
    style.label(axes[2], "day", "error in recovered (%)")
    gap = reported[:, 0] - estimates["state_mean"].sel(state="I").values
    reach = estimates["band_half_width"].values
    axes[3].fill_between(time, -reach, reach, color=shade, alpha=0.22, linewidth=0)
    axes[3].plot(time, gap, ".", color=style.DATA, markersize=3)
    axes[3].plot(
        time, np.where(estimates["flagged"] > 0, gap, np.nan), "x", color=shade, markersize=4, label="flagged"
    )
    axes[3].plot(
        time,
        np.where(truth["planted"] > 0, gap, np.nan),
        "o",
        color=style.TRUTH,
        fillstyle="none",
        label="planted error",
    )
    style.label(axes[3], "day", "reported − estimated I")
    caption = (
        "Figures 2 to 8, for one outbreak with planted errors and the consistent output matrix. Top: the "
        "counts. Middle: the error in the recovered, and the validity band that it sets; good flags would "
        "fall only on the circles. Bottom: the daily rates with 95% bands."
    )
    return parts.picture("tracking", figure, caption)


def blocks(results: Results) -> Iterator[Block]:
    yield parts.FROM_THIS_RUN
    if findings.has(results, "I", _PLANTED):
        yield _figures(results)
    columns: list[parts.Column] = [
        (f"{rule}: {heading}", target, metric, None)
        for rule, target in (("band", "flags"), ("innovation", "innovation_flags"))
        for heading, metric in (("errors found", "sensitivity"), ("false alarms", "false_alarm_rate"))
    ]
    yield from parts.metric_table(
        results,
        "Two rules for flagging a count of active cases. The band is the paper's validity band. The "
        "innovation rule flags a count that is over three standard deviations from the filter's prediction.",
        columns,
    )
