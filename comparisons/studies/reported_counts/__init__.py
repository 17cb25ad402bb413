"""The study `reported-counts`."""
