"""Simulators whose parameters are known, for Monte Carlo studies."""

from eulerjax.economies.lognormal_growth import LognormalGrowth

__all__ = ["LognormalGrowth"]
