"""What each parameter means, in plain words with its unit."""

from bayessir.model import WEEKDAYS, without_group

_MEANINGS = {
    "R0": "cases from one case if none were immune",
    "beta": "transmission rate, per day",
    "gamma": "recovery rate, per day",
    "sigma": "rate of becoming infectious, per day",
    "mu": "death rate of the infectious, per day",
    "waning": "rate of losing immunity, per day",
    "i0": "infectious at the start, people",
    "removed0": "immune at the start, people",
    "immune": "immune at the start, share",
    "generation_time": "from one infection to the next, mean days",
    "jump_size": "abrupt change in log transmission, sd",
    "drift": "daily step of log transmission, sd",
    "reversion": "pull of R(t) towards 1, per day",
    "noise_beta": "daily noise in transmission, sd",
    "noise_gamma": "daily noise in recovery, sd",
}
# By the first word of a name such as delay_incidence.
_ROLES = {
    "fraction": "share of infections reported",
    "delay": "from infection to report, mean days",
    "dispersion": "extra scatter of counts; 0 is Poisson",
    "sd": "scatter of reports, sd",
    "scale": "the signal's units for one infection",
    "stay": "time in a bed, mean days",
    "turnover": "chance changes in beds; 1 is Poisson",
    "gross": "share of reports that are gross errors",
    "holiday": "change in log reports on a holiday",
    "holiday_next": "the same on the next day",
    "holiday_later": "the same, in all, on the two days after that",
    "holiday_sd": "how much one holiday differs from another, sd",
    "season": "seasonal wave in log transmission",
    "effect": "change in log transmission, per unit",
}


def meaning(name: str, varying: bool = False) -> str:
    """With `varying` transmission, beta and R0 are the first day's."""
    name = without_group(name)
    if varying and name in ("beta", "R0"):
        return {
            "beta": "transmission rate at the start, per day",
            "R0": "R at the start if none were immune",
        }[name]
    return (
        _MEANINGS.get(name) or _ROLES.get(name.rpartition("_")[0]) or _ROLES.get(name.partition("_")[0], "")
    )


def is_weekday(name: str) -> bool:
    return name.partition("_")[0] in WEEKDAYS
