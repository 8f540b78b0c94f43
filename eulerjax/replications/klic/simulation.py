"""The experiments of the paper's section 3."""

import functools
import sys
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

import eulerjax as ej
from eulerjax.economies import LognormalGrowth
from eulerjax.replications.klic import paper

ALPHA = 3.0
POWER_LENGTHS = (250, 500)

Key = tuple[str, str, int, int]  # design, estimator, K, T
Studies = dict[Key, "ej.Study"]  # Each study's result is one stacked fit.


def run(reps: int, seed: int) -> tuple[Studies, Studies]:
    """The studies under the null, and those of Figure 3 under the alternative."""
    null: Studies = {}
    alternative: Studies = {}
    for length in paper.LENGTHS:
        print(f"Simulating samples of {length}", file=sys.stderr, flush=True)
        for design in paper.RHO:
            null |= studies(design, length, paper.WINDOWS, reps, seed)
        if length in POWER_LENGTHS:
            # Every window again, since that code is already compiled.
            alternative |= studies("dependent", length, paper.WINDOWS, reps, seed, misspecification=1.0)
    return null, alternative


def estimator(name: str, window: int, moments: int) -> "ej.KLIC | ej.Iterated":
    """The paper's estimators. GMM starts from the identity, and its covariance is not centred."""
    if name == "KLIC":
        return ej.KLIC(smooth=window)
    return ej.Iterated(ej.HAC(lags=window, center=False), first_weight=np.eye(moments))


def studies(
    design: str, length: int, windows: Sequence[int], reps: int, seed: int, misspecification: float = 0.0
) -> Studies:
    """Both estimators with each window. One experiment holds them all, so that each sample is drawn once."""
    economy, draw = _laboratory(design, length, misspecification)
    methods = {(name, k): estimator(name, k, moments=2) for k in windows for name in ("KLIC", "GMM")}

    def experiment(key: PRNGKeyArray) -> dict[tuple[str, int], "ej.Fit"]:
        sample = draw(key)
        return {which: ej.fit(economy.moments, sample, {"alpha": ALPHA}, m) for which, m in methods.items()}

    results = ej.monte_carlo(experiment, reps, seed, progress=False).results
    return {(design, name, k, length): ej.Study(fits, reps, seed) for (name, k), fits in results.items()}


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
    """The economy and its sampler. Designs and lengths have independent samples."""
    economy = LognormalGrowth(paper.RHO[design], alpha=ALPHA, misspecification=misspecification)
    # An array, so that the designs share compiled code.
    stream = jnp.asarray(len(paper.RHO) * length + list(paper.RHO).index(design))
    return economy, lambda key: economy.simulate(jax.random.fold_in(key, stream), length)
