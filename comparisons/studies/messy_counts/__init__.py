"""The study `messy-counts`."""
