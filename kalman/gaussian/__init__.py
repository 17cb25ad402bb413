"""Filters and smoothers that hold a Gaussian belief: one step, the passes over time, and what they give."""
