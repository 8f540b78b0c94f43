"""Recursive preferences with an unknown continuation value."""

from eulerjax.methods.sieve.epstein_zin.model import EpsteinZin

__all__ = ["EpsteinZin"]
