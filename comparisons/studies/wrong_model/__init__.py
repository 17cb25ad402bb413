"""The study `wrong-model`."""
