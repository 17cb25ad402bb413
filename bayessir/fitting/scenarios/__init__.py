"""What would happen otherwise: a finished fit, run again with some parameters multiplied."""
