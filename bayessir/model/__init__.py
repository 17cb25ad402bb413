"""Epidemic models as compartments and flows, and their lowering to state-space form."""
