"""Forecasts for one location or many, from one SIRS model fitted to what they share and then to each."""
