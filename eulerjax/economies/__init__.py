"""Simulators whose parameters are known, for Monte Carlo studies."""

from eulerjax.economies.household_panel import HouseholdPanel
from eulerjax.economies.lognormal_growth import LognormalGrowth

__all__ = ["HouseholdPanel", "LognormalGrowth"]
