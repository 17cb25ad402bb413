"""The study `regimes`."""
