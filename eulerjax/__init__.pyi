# The public names. Each is imported when it is first used.

from . import datasets, economies, models, plots, sieves
from .covariance.cluster import Cluster
from .covariance.hac import HAC
from .covariance.moving_average import MovingAverage
from .covariance.robust import Robust
from .data.lags import with_lags
from .estimators.cue import CUE
from .estimators.fixed_t import FixedT
from .estimators.gel import GEL, KLIC
from .estimators.gmm import OneStep, TwoStep
from .estimators.hypothesis import HypothesisTest
from .estimators.iterated import Iterated
from .estimators.status import Status
from .fitting.diagnosis import EstimationError, EstimationWarning
from .fitting.fit import criterion, fit
from .fitting.moments import whole_sample
from .fitting.result import Fit
from .inference.aggregate_shocks import aggregate_shock_test
from .inference.bootstrap import Bootstrap, bootstrap
from .inference.comparison import Comparison, compare
from .inference.density import EstimatorDensity, estimator_density
from .inference.errors import with_errors
from .inference.functions import delta_method, wald_test
from .inference.influence import influence, sensitivity
from .inference.multistart import Multistart, multistart
from .inference.profiles import Profile, profile
from .inference.restrictions import restriction_test
from .inference.sets import ConfidenceSet, confidence_set
from .inference.specification import difference_in_j, hansen_jagannathan
from .montecarlo.run import monte_carlo
from .montecarlo.study import Study
from .montecarlo.sweep import sweep
from .simulation.checks import homogeneity_test, kolmogorov_smirnov_test
from .simulation.distance import simulated_distance
from .simulation.residuals import simulated_residuals

__version__: str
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
