"""The estimators that are built on a Kalman filter."""
