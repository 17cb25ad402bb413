"""Runs a study in chunks that survive a crash, on this machine or a cluster."""
