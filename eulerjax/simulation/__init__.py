"""Estimators that match the statistics of simulated data."""
