"""The study `sensors`."""
