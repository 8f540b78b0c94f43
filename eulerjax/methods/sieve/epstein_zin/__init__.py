"""Recursive preferences with an unknown continuation value."""
