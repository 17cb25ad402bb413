"""What runs before any estimator: the account of each odd stretch of reports."""
