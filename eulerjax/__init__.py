"""Estimate Euler equations and other moment-condition models with JAX."""

import os

import jax

if os.environ.get("JAX_ENABLE_X64", "true").lower() not in ("0", "false", "f", "no", "n", "off"):
    jax.config.update("jax_enable_x64", True)

from eulerjax import datasets, economies, models, plots, sieves
from eulerjax._version import __version__ as __version__
from eulerjax.covariance.cluster import Cluster
from eulerjax.covariance.hac import HAC
from eulerjax.covariance.moving_average import MovingAverage
from eulerjax.covariance.robust import Robust
from eulerjax.data.lags import with_lags
from eulerjax.estimators.cue import CUE
from eulerjax.estimators.fixed_t import FixedT
from eulerjax.estimators.gel import GEL, KLIC
from eulerjax.estimators.gmm import OneStep, TwoStep
from eulerjax.estimators.hypothesis import HypothesisTest
from eulerjax.estimators.iterated import Iterated
from eulerjax.estimators.status import Status
from eulerjax.fitting.diagnosis import EstimationError, EstimationWarning
from eulerjax.fitting.fit import criterion, fit
from eulerjax.fitting.moments import whole_sample
from eulerjax.fitting.result import Fit
from eulerjax.inference import panel_summary as _panel_summary  # noqa: F401  (lends fits a section to print)
from eulerjax.inference.aggregate_shocks import aggregate_shock_test
from eulerjax.inference.bootstrap import Bootstrap, bootstrap
from eulerjax.inference.comparison import Comparison, compare
from eulerjax.inference.density import EstimatorDensity, estimator_density
from eulerjax.inference.errors import with_errors
from eulerjax.inference.functions import delta_method, wald_test
from eulerjax.inference.influence import influence, sensitivity
from eulerjax.inference.multistart import Multistart, multistart
from eulerjax.inference.profiles import Profile, profile
from eulerjax.inference.restrictions import restriction_test
from eulerjax.inference.sets import ConfidenceSet, confidence_set
from eulerjax.inference.specification import difference_in_j, hansen_jagannathan
from eulerjax.montecarlo.run import monte_carlo
from eulerjax.montecarlo.study import Study
from eulerjax.montecarlo.sweep import sweep
from eulerjax.simulation.checks import homogeneity_test, kolmogorov_smirnov_test
from eulerjax.simulation.distance import simulated_distance
from eulerjax.simulation.residuals import simulated_residuals

__all__ = [
    "CUE",
    "GEL",
    "HAC",
    "KLIC",
    "Bootstrap",
    "Cluster",
    "Comparison",
    "ConfidenceSet",
    "EstimationError",
    "EstimationWarning",
    "EstimatorDensity",
    "Fit",
    "FixedT",
    "HypothesisTest",
    "Iterated",
    "MovingAverage",
    "Multistart",
    "OneStep",
    "Profile",
    "Robust",
    "Status",
    "Study",
    "TwoStep",
    "aggregate_shock_test",
    "bootstrap",
    "compare",
    "confidence_set",
    "criterion",
    "datasets",
    "delta_method",
    "difference_in_j",
    "economies",
    "estimator_density",
    "fit",
    "hansen_jagannathan",
    "homogeneity_test",
    "influence",
    "kolmogorov_smirnov_test",
    "models",
    "monte_carlo",
    "multistart",
    "plots",
    "profile",
    "restriction_test",
    "sensitivity",
    "sieves",
    "simulated_distance",
    "simulated_residuals",
    "sweep",
    "wald_test",
    "whole_sample",
    "with_errors",
    "with_lags",
]
