"""Recursive preferences with an unknown continuation value."""

from eulerjax.models.epstein_zin.model import EpsteinZin

__all__ = ["EpsteinZin"]
