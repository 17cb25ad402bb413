"""What the estimators share: the scale of the parameters, their mode, and summaries of a posterior."""
