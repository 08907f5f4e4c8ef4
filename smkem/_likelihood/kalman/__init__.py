"""The exact likelihood, on statsmodels' Kalman smoother."""
