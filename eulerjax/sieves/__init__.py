"""Unknown functions as parameters, and their estimation from conditional moments."""

from eulerjax.sieves.base import LinearSieve, Sieve
from eulerjax.sieves.distance import minimum_distance
from eulerjax.sieves.linear import BSpline, Cardinal, Fourier, Power, Tensor
from eulerjax.sieves.network import Network

__all__ = [
    "BSpline",
    "Cardinal",
    "Fourier",
    "LinearSieve",
    "Network",
    "Power",
    "Sieve",
    "Tensor",
    "minimum_distance",
]
