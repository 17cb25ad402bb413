"""Reports, drawn from stored results alone."""
