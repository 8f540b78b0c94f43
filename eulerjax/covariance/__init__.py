"""Estimators of S, the long-run covariance of the moments."""
