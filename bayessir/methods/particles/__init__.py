"""The estimators that are built on particles."""
