"""The papers' estimators of parameters and hidden states, by least squares or a larger state."""
