"""Plots of fits and studies. Each draws on `ax`, or on a new figure, and returns its axes.

matplotlib is imported when a plot is drawn.
"""

from eulerjax.plots._criteria import profile, region
from eulerjax.plots._density import density
from eulerjax.plots._pvalues import pvalue_discrepancy, pvalues, size_power
from eulerjax.plots._sieves import sieve
from eulerjax.plots._weights import weights

__all__ = ["density", "profile", "pvalue_discrepancy", "pvalues", "region", "sieve", "size_power", "weights"]
