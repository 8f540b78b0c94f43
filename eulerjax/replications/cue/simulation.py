"""The experiments of sections 5 and 6. Every search is kept where it stopped, whether or not it converged."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

import eulerjax as ej
from eulerjax.economies import LognormalReturns, MarkovEndowment
from eulerjax.replications.cue import paper, simplex

Params = dict[str, Array]
# The continuously updated criterion of the log-normal economy is traced over gamma = tan(angle).
ANGLES = (np.arange(120) + 0.5) / 120 * np.pi - np.pi / 2


class Draws(NamedTuple):
    """What one estimator gives in one design; after a study, for every replication."""

    params: dict[str, Any]
    converged: Any
    tests: dict[str, "ej.HypothesisTest"]


class Panel(NamedTuple):
    gamma: float  # the true one
    draws: dict[str, Draws]  # by estimator
    extra: dict[str, Any]


def separable(name: str, reps: int, seed: int, printed_yield: bool = False) -> Panel:
    """A panel of Table 6.1 or 6.2. M4 divides the dividend by last period's price, unless `printed_yield`."""
    design = paper.SEPARABLE[name]
    economy, draw = _laboratory(name, design)
    model = ej.models.moment_set(design.moments, dividend_yield="dy")
    # Arrays, so that designs share compiled code.
    truth, printed = {p: jnp.asarray(economy.params[p]) for p in model.start}, jnp.asarray(printed_yield)

    def experiment(key: PRNGKeyArray) -> dict[str, Draws]:
        sample = draw(key)
        sample["dy_lag1"] = jnp.where(printed, sample["dp_lag1"], sample["dy_lag1"])
        return _three_estimators(model, sample, truth, truth, ej.Robust())

    return Panel(float(economy.gamma), ej.monte_carlo(experiment, reps, seed, progress=False).results, {})


def nonseparable(name: str, reps: int, seed: int) -> Panel:
    """A panel of Table 6.3 or 6.4 by the simplex; and, as extras, by the Newton steps of `fit`."""
    design = paper.NONSEPARABLE[name]
    economy, draw = _laboratory(name, design)
    model = ej.models.moment_set(design.moments, separable=False)
    truth = {p: jnp.asarray(value) for p, value in economy.params.items()}
    cue = ej.CUE(ej.MovingAverage(1, var_lags=paper.VAR_LAGS[design.calibration]))

    def experiment(key: PRNGKeyArray) -> tuple[Draws, dict[str, Any]]:
        sample = draw(key)
        criterion = ej.criterion(model, sample, cue)
        free = simplex.minimise(
            lambda x: criterion(dict(zip(truth, x, strict=True))), jnp.stack([*truth.values()])
        )
        held = simplex.minimise(
            lambda x: criterion(truth | {"beta": x[0], "theta": x[1]}),
            jnp.stack([truth["beta"], truth["theta"]]),
        )
        params = dict(zip(truth, free.x, strict=True))
        at_truth = ej.fit(model, sample, truth, cue, fixed=truth)
        wald = _wald(model, sample, params, params, truth, cue.covariance)
        tests = _tests(len(model.moment_names), len(truth), free.value, at_truth.last_stat, held.value, wald)
        lowest = jnp.min(jnp.stack([sample[column] for column in ("cg_lag1", "cg", "cg_lead1")]))
        newton = ej.fit(model, sample, truth, cue, bounds={"theta": (1e-6 - lowest, None)})
        extra = {
            "newton": Draws(newton.last_params, newton.converged, {}),
            "durbin": at_truth.details["durbin"],
        }
        return Draws(params, free.settled, tests), extra

    draws, extra = ej.monte_carlo(experiment, reps, seed, progress=False).results
    return Panel(float(economy.gamma), {"CUE": draws}, extra)


def lognormal(name: str, economy: LognormalReturns, reps: int, seed: int) -> Panel:
    """A panel of Table 5.1. As in the paper, a grid makes CUE's search global."""
    truth = {"gamma": jnp.asarray(economy.gamma)}
    covariance = ej.MovingAverage(1, var_lags=paper.VAR_LAGS["monthly"]) if economy.averaged else ej.Robust()
    grid = jnp.asarray(np.tan(ANGLES))

    def experiment(key: PRNGKeyArray) -> tuple[dict[str, Draws], Array]:
        sample = economy.simulate(jax.random.fold_in(key, _stream(name)), paper.LENGTH["monthly"])
        criterion = ej.criterion(economy.moments, sample, ej.CUE(covariance))
        curve = jax.lax.map(lambda gamma: criterion({"gamma": gamma}), grid)
        start = {"gamma": grid[jnp.nanargmin(curve)]}
        return _three_estimators(economy.moments, sample, truth, start, covariance), curve

    draws, curves = ej.monte_carlo(experiment, reps, seed, progress=False).results
    return Panel(float(economy.gamma), draws, {"criterion": curves})


def _three_estimators(
    model: Any, sample: Params, truth: Params, cue_start: Params, covariance: Any
) -> dict[str, Draws]:
    """The estimators of section 2, from an identity weight, and the four statistics of section 4."""
    nobs, size = jax.eval_shape(_moments(model, sample), truth).shape
    # With the identity weight, the first step can follow a narrow valley for hundreds of steps.
    solve = functools.partial(ej.fit, model, sample, max_steps=5000)
    fits = {
        "CUE": solve(cue_start, ej.CUE(covariance)),
        "iterated": solve(truth, ej.Iterated(covariance, first_weight=np.eye(size))),
        "two-step": solve(truth, ej.TwoStep(covariance)),
    }
    # An unfinished iteration ends, as in the paper, at the minimum for the weight in force.
    iterated, two_step = fits["iterated"], fits["two-step"]
    weight = jnp.linalg.inv(covariance(_moments(model, sample)(iterated.last_params)))
    fits["iterated"] = solve(iterated.last_params, ej.OneStep(weight=weight))
    converged = {name: fit.converged for name, fit in (fits | {"iterated": iterated}).items()}
    first_step = dict(zip(two_step.names, two_step.details["first_step"], strict=True))
    moments = _moments(model, sample)

    def given_weight(at: Params) -> tuple[Array, Array]:
        """The criterion at the truth and at the true gamma, with S from `at`. It is quadratic in beta."""
        root = jnp.linalg.cholesky(covariance(moments(at)))

        def white(params: Params) -> Array:
            return jax.scipy.linalg.solve_triangular(root, moments(params).mean(axis=0), lower=True)

        g = white(truth)
        if "beta" not in truth:
            return nobs * g @ g, nobs * g @ g
        slope = g - white(truth | {"beta": jnp.zeros(())})
        return nobs * g @ g, nobs * (g @ g - (g @ slope) ** 2 / (slope @ slope))

    at_truth = held = ej.criterion(model, sample, ej.CUE(covariance))(truth)
    if "beta" in truth:
        held = jnp.asarray(solve(truth, ej.CUE(covariance), fixed={"gamma": truth["gamma"]}).last_stat)
    # Mapped, so that each function is compiled once.
    true, restricted = jax.lax.map(given_weight, _stacked(iterated.last_params, first_step))
    estimates = _stacked(*(fit.last_params for fit in fits.values()))
    weighted_at = _stacked(fits["CUE"].last_params, iterated.last_params, first_step)
    wald = jax.lax.map(
        lambda p: _wald(model, sample, p[0], p[1], truth, covariance), (estimates, weighted_at)
    )
    statistics = zip([at_truth, *true], [held, *restricted], wald, strict=True)
    return {
        name: Draws(fit.last_params, converged[name], _tests(size, len(truth), fit.last_stat, *others))
        for (name, fit), others in zip(fits.items(), statistics, strict=True)
    }


def _tests(
    m: int, k: int, minimum: ArrayLike, true: ArrayLike, held: ArrayLike, wald: Array
) -> dict[str, "ej.HypothesisTest"]:
    return {
        "minimised": ej.HypothesisTest(jnp.asarray(minimum), m - k),
        "true": ej.HypothesisTest(jnp.asarray(true), m),
        # A local search can stop above the constrained minimum, which is no evidence against the truth.
        "constrained minus minimised": ej.HypothesisTest(jnp.maximum(jnp.subtract(held, minimum), 0), 1),
        "Wald": ej.HypothesisTest(wald, 1),
    }


def _wald(model: Any, sample: Params, params: Params, at: Params, truth: Params, covariance: Any) -> Array:
    """The Wald statistic for the true gamma, even after a failed fit.

    S is taken `at` the point that gave the weight. That is the paper's convention, since it finds this
    statistic equal to the rise in the two-step criterion when the model is linear.
    """
    moments = _moments(model, sample)
    slopes = jax.jacfwd(lambda p: moments(p).mean(axis=0))(dict(params))
    jacobian = jnp.column_stack([*(slopes[p] for p in truth if p != "gamma"), slopes["gamma"]])
    f = moments(at)
    white = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(covariance(f)), jacobian, lower=True)
    # The last pivot is the information on gamma given the others, and survives near-collinearity.
    return len(f) * (jnp.linalg.qr(white, mode="r")[-1, -1] * (params["gamma"] - truth["gamma"])) ** 2


def _moments(model: Any, sample: Params) -> Callable[[Params], Float[Array, "n m"]]:
    return lambda params: jax.vmap(model, (None, 0))(params, sample)


def _stacked(*params: Params) -> Params:
    return {name: jnp.stack([p[name] for p in params]) for name in params[0]}


def _laboratory(name: str, design: paper.Design) -> tuple[MarkovEndowment, Callable[[PRNGKeyArray], Params]]:
    economy, stream = MarkovEndowment.preset(design.calibration, design.preferences), _stream(name)
    return economy, lambda key: economy.simulate(
        jax.random.fold_in(key, stream), paper.LENGTH[design.calibration]
    )


def _stream(name: str) -> Array:
    """Panels have independent samples."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(list(paper.PRINTED).index(name))
