"""From truth and estimates to metrics with Monte Carlo errors."""
