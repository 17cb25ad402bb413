"""The study `rate-tracking`."""
