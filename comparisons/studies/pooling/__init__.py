"""The study `pooling`."""
