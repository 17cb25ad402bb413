"""The field's estimators of R(t) by the renewal equation."""
