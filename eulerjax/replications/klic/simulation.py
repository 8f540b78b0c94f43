"""The experiments of the paper's section 3."""

import functools
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

import eulerjax as ej
from eulerjax.economies import LognormalGrowth
from eulerjax.replications.klic import paper

ALPHA = 3.0
POWER_LENGTHS, POWER_WINDOWS = (250, 500), (0, 6)

Key = tuple[str, str, int, int]  # design, estimator, K, T
Studies = dict[Key, "ej.Study"]  # Each study's result is one stacked fit.


def run(reps: int, seed: int) -> tuple[Studies, Studies]:
    """The studies under the null, and those of Figure 3 under the alternative."""
    null: Studies = {}
    alternative: Studies = {}
    for length in paper.LENGTHS:
        print(f"Simulating samples of {length}", file=sys.stderr, flush=True)
        for window in paper.WINDOWS:
            for name in ("KLIC", "GMM"):
                for design in paper.RHO:
                    key = (design, name, window, length)
                    null[key] = ej.monte_carlo(experiment(*key), reps, seed, progress=False)
                    if design == "dependent" and length in POWER_LENGTHS and window in POWER_WINDOWS:
                        false = experiment(*key, misspecification=1.0)
                        alternative[key] = ej.monte_carlo(false, reps, seed, progress=False)
    return null, alternative


def estimator(name: str, window: int, moments: int) -> "ej.KLIC | ej.Iterated":
    """The paper's estimators. GMM starts from the identity, and its covariance is not centred."""
    if name == "KLIC":
        return ej.KLIC(smooth=window)
    return ej.Iterated(ej.HAC(lags=window, center=False), first_weight=np.eye(moments))


def experiment(
    design: str, name: str, window: int, length: int, misspecification: float = 0.0
) -> Callable[[PRNGKeyArray], "ej.Fit"]:
    """One replication: a sample and its fit."""
    economy, draw = _laboratory(design, length, misspecification)
    method = estimator(name, window, moments=2)
    return lambda key: ej.fit(economy.moments, draw(key), {"alpha": ALPHA}, method)


@functools.cache
def starts_inside_hull(which: Key, reps: int, seed: int) -> Bool[np.ndarray, " reps"]:
    """Whether KLIC's multipliers exist at the start, as a plain nested search like the paper's needs."""
    design, _, window, length = which
    economy, draw = _laboratory(design, length)

    def at_start(key: PRNGKeyArray) -> Array:
        return ej.criterion(economy.moments, draw(key), ej.KLIC(smooth=window))({"alpha": ALPHA})

    return np.isfinite(ej.monte_carlo(at_start, reps, seed, progress=False).results)


def _laboratory(
    design: str, length: int, misspecification: float = 0.0
) -> tuple[LognormalGrowth, Callable[[PRNGKeyArray], dict[str, Array]]]:
    """The economy and its sampler. Estimators see the same samples; designs and lengths are independent."""
    economy = LognormalGrowth(paper.RHO[design], alpha=ALPHA, misspecification=misspecification)
    # An array, so that the designs share compiled code.
    stream = jnp.asarray(len(paper.RHO) * length + list(paper.RHO).index(design))
    return economy, lambda key: economy.simulate(jax.random.fold_in(key, stream), length)
