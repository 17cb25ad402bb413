"""The estimators, each a function from a `Problem` to an `Estimate`."""
