"""The plain words for a study's targets, and the table that defines a report's terms."""

from comparisons.reporting.document import Table
from comparisons.results import Results
from comparisons.scoring.scores import LAST_R

# Targets whose stored names are no symbols that a reader would know.
_SPELT_OUT = {
    "initial_state": "the initial state",
    "parameters": "the parameters jointly",
    "states": "the states jointly",
    "forecast": "the forecast",
    "expected_reports": "the expected reports",
    "R_t": "R(t)",
    LAST_R: "the last day's R(t)",
}
_SYMBOLS = {
    "beta": "the transmission rate",
    "gamma": "the recovery rate",
    "beta_t": "each day's transmission rate",
    "gamma_t": "each day's recovery rate",
    "S": "the number susceptible",
    "E": "the number exposed",
    "A": "the number asymptomatic",
    "I": "the number infectious",
    "R": "the number recovered",
}
_REPRODUCTION = {
    "R0": "The number of people that one case infects when nobody is immune.",
    "R_t": "R(t), the number of people that one case infects under the conditions of day t.",
}
INTERVAL_SCORE = (
    "The weighted interval score is a measure of error in the target's own units, and lower is better. It "
    "adds half the median's error, each interval's width times half the share that it may miss (0.025 for a "
    "95% interval), and the distance by which each misses. It divides that by the number of intervals plus "
    "one half. So it is often a tenth of the 95% width."
)
_TERMS = {
    "replicate": "One simulated outbreak. Its truth is known, so each fit of it can be scored.",
    "setting": (
        "The outbreaks, model, priors and options that the methods are given. In the built-in studies, a "
        "published setting follows a paper, and a matched one gives the methods the same model and priors."
    ),
    "target": "A parameter or state that is scored.",
    "coverage": "How often an interval holds the truth. A 95% interval should do so 95% of the time.",
    "joint region": "An interval for several quantities at once, such as an ellipse for two.",
    "trusted": "Shown to be calibrated or conservative. The section on verdicts gives the rule.",
    "RMSE": "The root of the mean squared error: the typical distance of an estimate from the truth.",
    "interval score": INTERVAL_SCORE,
    "±": "The standard error that comes from simulating only so many outbreaks.",
    "within noise": "A difference that is small enough to be chance, at this number of replicates.",
    "process noise": "Randomness in the epidemic itself, as opposed to randomness in its reports.",
    "oracle": "A method that is given the true parameters or states. It is a yardstick for the others.",
}


def named(target: str) -> str:
    """A target as it stands beside a figure. A symbol such as beta stays, as it does in the tables."""
    return _SPELT_OUT.get(target, target)


def in_words(target: str) -> str:
    """A target as it stands in a headline, such as "the transmission rate" for beta."""
    return _SYMBOLS.get(target, named(target))


def with_symbol(target: str) -> str:
    """A target in words and as the tables have it, such as "the transmission rate (beta)"."""
    return f"{_SYMBOLS[target]} ({target})" if target in _SYMBOLS else named(target)


def table(results: Results) -> Table:
    """The study's main targets, and then the terms that every report uses."""
    meanings = {symbol: f"{words.capitalize()}." for symbol, words in _SYMBOLS.items()} | _REPRODUCTION
    own = [[target, meanings[target]] for target in results.description["focus"] if target in meanings]
    return Table("The terms of this report.", ["term", "meaning"], [*own, *map(list, _TERMS.items())])
