"""The two estimators. Simulated and real data share column names and a length, and so compiled code."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import eulerjax as ej

LENGTH = 213
PREFERENCES = ("beta", "gamma", "rho")
RETURNS = ("rf", "r1", "r2", "r3", "r4", "r5", "r6")
INSTRUMENTS = ("rate", "cg_lag1", "excess_lag1", "other_lag1")
# The method and the second step's weight.
ESTIMATORS = {"Paper, W=I": ("paper", "identity"), "Paper, HJ": ("paper", "hj"), "Bellman": ("bellman", "hj")}


def model(name: str) -> "ej.models.EpsteinZin":
    """A quadratic in four instruments for the paper's estimator (15 terms), in two for the variant (6)."""
    method, weight = ESTIMATORS[name]
    instruments = INSTRUMENTS if method == "paper" else INSTRUMENTS[:2]
    return ej.models.EpsteinZin(RETURNS, instruments, method=method, weight=weight)


def observed(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(columns[name]) for name in ("cg", *RETURNS, *INSTRUMENTS)}


def flags(fit: "ej.Fit") -> dict[str, bool]:
    """Which of the summary's warnings a fit carries."""
    phrases = {"on a bound": "bound binds", "collapsed": "collapsed", "infinite V/C": "no finite V/C"}
    return {name: any(phrase in note for note in fit.warnings) for name, phrase in phrases.items()}
