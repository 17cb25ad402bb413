"""States as random draws: exact transitions, particle filters and the ensemble filter."""
