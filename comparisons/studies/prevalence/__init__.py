"""The study `prevalence`."""
