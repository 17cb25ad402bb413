"""The study `initialization`."""
