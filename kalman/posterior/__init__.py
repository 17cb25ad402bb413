"""Finds and samples any posterior of a few parameters. Nothing here knows of models or time."""
