"""The experiments. The paper has none: it shows one sample."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import eulerjax as ej
from eulerjax.economies import HouseholdPanel

REPS = 2000
# Gaussian samples are so cheap that each replication stands for this many.
GAUSSIAN_MULTIPLE = 20
DATES = (5, 6, 10, 20)
TRUTH = {"gamma": 1.0}
BOUNDS = {"gamma": (0.05, 3.0)}
HOTELLING, PRINTED = ej.FixedT("t"), ej.FixedT("t", law="printed")


class Design(NamedTuple):
    dates: int = 5
    households: int = 1024
    aggregate_sd: float = 0.02
    rate_mean: float = 0.1

    @property
    def label(self) -> str:
        shocks = {0.02: "", 0.0: ", no aggregate shocks"}.get(self.aggregate_sd, f", sd {self.aggregate_sd}")
        return f"T={self.dates} N={self.households}{shocks}{', weak' * (self.rate_mean < 0.1)}"


WEAK, CALM, LARGE = Design(rate_mean=0.02), Design(aggregate_sd=0.0), Design(households=4096)
COVERAGE = (*map(Design, DATES), Design(households=100), LARGE, WEAK, CALM)
SHOCK_TEST = tuple(Design(5, n, sd) for n in (100, 1024) for sd in (0.0, 0.005, 0.02))

Draws = Mapping[str, np.ndarray]


def fit(economy: HouseholdPanel, panel: Any, estimator: Any) -> "ej.Fit":
    return ej.fit(economy.moments, panel, TRUTH, estimator, bounds=BOUNDS, throw=False)


def gaussian(reps: int, seed: int) -> dict[int, Draws]:
    """P-values when the date averages are exactly normal and the moments' slope is a constant."""
    _announce("Gaussian date averages")
    rows = int(np.lcm.reduce(DATES))

    def moments(params: Mapping[str, Array], row: Mapping[str, Array]) -> Float[Array, "2"]:
        return jnp.stack([row["x"], row["y"]]) - params["mean"]

    def study(dates: Array) -> Draws:
        def experiment(key: PRNGKeyArray) -> dict[str, "ej.HypothesisTest"]:
            x, y = jax.random.normal(jax.random.fold_in(key, dates), (2, rows))
            # The same rows spread over a traced number of dates: every T shares one compilation.
            panel = {"t": jnp.arange(rows) % dates, "x": x, "y": x + 2 * y}
            ours, printed = (ej.fit(moments, panel, {"mean": 0.0}, e) for e in (HOTELLING, PRINTED))
            return {
                "S": ej.restriction_test(ours, {"mean": 0.0}, "S"),
                "distance": ej.restriction_test(ours, {"mean": 0.0}, "distance"),
                "overid": ours.overid,
                "printed S": ej.restriction_test(printed, {"mean": 0.0}, "S"),
                "printed overid": printed.overid,
            }

        tests = ej.monte_carlo(experiment, GAUSSIAN_MULTIPLE * reps, seed, progress=False).results
        return {name: test.pvalue for name, test in tests.items()}

    return {dates: study(jnp.asarray(dates)) for dates in DATES}


def euler(reps: int, seed: int) -> dict[Design, Draws]:
    """Whether each method's 95% set holds the truth: 1 or 0, or NaN if the method failed."""

    def coverage(economy: HouseholdPanel, panel: Any) -> dict[str, Array]:
        ours, printed = fit(economy, panel, HOTELLING), fit(economy, panel, PRINTED)
        low, high = ej.estimator_density(printed, points=64).interval()
        tests = {
            "pooled": (fit(economy, panel, ej.TwoStep()), "wald"),
            # The identity weight, since this covariance often has no inverse.
            "two-way": (fit(economy, panel, ej.OneStep(ej.Cluster(["id", "t"]))), "wald"),
            "printed S": (printed, "S"),
            "S": (ours, "S"),
            "distance": (ours, "distance"),
        }
        margins = {name: ej.restriction_test(f, TRUTH, how).pvalue - 0.05 for name, (f, how) in tests.items()}
        margins["printed density"] = jnp.minimum(TRUTH["gamma"] - low, high - TRUTH["gamma"])
        return {name: jnp.where(jnp.isnan(x), jnp.nan, x >= 0) for name, x in margins.items()}

    return {d: _study(d, coverage, reps if d != LARGE else -(-reps // 2), seed) for d in COVERAGE}


def shock_test(reps: int, seed: int) -> dict[Design, np.ndarray]:
    """P-values of the test of no aggregate shocks."""

    def the_shock_test(economy: HouseholdPanel, panel: Any) -> "ej.HypothesisTest":
        return ej.aggregate_shock_test(fit(economy, panel, HOTELLING))

    return {design: _study(design, the_shock_test, reps, seed).pvalue for design in SHOCK_TEST}


def objectives(reps: int, seed: int) -> dict[Design, Draws]:
    """The estimates that minimise J and equation (5)."""

    def estimates(economy: HouseholdPanel, panel: Any) -> dict[str, Array]:
        return {
            name: fit(economy, panel, ej.FixedT("t", objective=name)).params["gamma"]
            for name in ("J", "quasi-likelihood")
        }

    return {design: _study(design, estimates, reps, seed) for design in (Design(), WEAK)}


def _study(design: Design, measure: Callable[[HouseholdPanel, Any], Any], reps: int, seed: int) -> Any:
    _announce(f"{measure.__name__.replace('_', ' ')}: {design.label}")
    economy = HouseholdPanel(aggregate_sd=design.aggregate_sd, rate_mean=design.rate_mean)

    def experiment(key: PRNGKeyArray) -> Any:
        return measure(economy, economy.simulate(key, households=design.households, dates=design.dates))

    return ej.monte_carlo(experiment, reps, seed, progress=False).results


def _announce(what: str) -> None:
    print(f"Simulating {what}", file=sys.stderr, flush=True)
