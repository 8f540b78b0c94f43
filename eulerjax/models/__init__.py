"""Ready moment functions: `ej.fit(model, data)` needs neither a function nor starting values."""

from eulerjax.methods.sieve.epstein_zin.model import EpsteinZin
from eulerjax.models.base import AbstractModel
from eulerjax.models.cara import CARA
from eulerjax.models.crra import CRRA
from eulerjax.models.household import ExactEuler, LogLinearEuler
from eulerjax.models.linear_iv import LinearIV
from eulerjax.models.moment_sets import moment_set
from eulerjax.models.nominal_bonds import NominalBonds
from eulerjax.models.time_nonseparable import TimeNonseparable

__all__ = [
    "CARA",
    "CRRA",
    "AbstractModel",
    "EpsteinZin",
    "ExactEuler",
    "LinearIV",
    "LogLinearEuler",
    "NominalBonds",
    "TimeNonseparable",
    "moment_set",
]
