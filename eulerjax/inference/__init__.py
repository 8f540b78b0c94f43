"""Tests, confidence sets, standard errors and diagnostics. Each takes a `Fit`."""
