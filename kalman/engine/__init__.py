"""Turns one time step, written as a CasADi expression, into a compiled loop over time and replicates."""
