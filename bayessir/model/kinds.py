"""The names of the built-in choices. Importing them is free, so the command line can list them at once."""

KINDS = ("prevalence", "incidence", "recovered", "antibody", "deaths", "hospital", "icu")
# These count the people in a compartment. The other kinds count what is new since the last report.
LEVELS = {"prevalence": "I", "recovered": "R", "antibody": "R"}
LIKELIHOODS = ("normal", "poisson", "negbin", "binomial")
TRANSMISSIONS = ("constant", "varying")
MODELS = {
    "sir": "susceptible, infectious, removed",
    "seir": "with an exposed stage before the infectious one",
    "sird": "with deaths apart from recoveries",
}
