"""The study `initialization-network`."""
