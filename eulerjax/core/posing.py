"""`fit` and `criterion`: checking the user's input, and turning it into a problem."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from eulerjax.compiler.calls import jit
from eulerjax.core.diagnosis import EstimationError, EstimationWarning, explain
from eulerjax.core.estimator import Estimator
from eulerjax.core.moments import Moments, bind
from eulerjax.core.parameters import Parameters, place, spread
from eulerjax.core.problem import Problem, solve
from eulerjax.core.result import About, Fit, assemble
from eulerjax.core.sample import Sample
from eulerjax.covariance.base import Covariance
from eulerjax.methods.gmm.iterated import Iterated
from eulerjax.numerics.arrays import is_traced, namespace, require_float64, whole_number

# So many fits of one shape are a loop, which is worth compiling for sooner than their work would say.
_REPEATS = 50


def fit(
    moments: Moments,
    data: Any,
    start: PyTree = None,
    estimator: Estimator = Iterated(),
    *,
    bounds: dict[Any, tuple[Any, Any]] | None = None,
    fixed: dict[Any, Any] | None = None,
    max_steps: int | None = None,
    optimizer: Any = None,
    throw: bool = True,
) -> Fit:
    """Estimate θ in E[moments(θ, row)] = 0. Works eagerly and under `jit`, `vmap`, `grad` and `hessian`.

    Args:
        moments: A pure function of the parameters and one observation, giving a vector or a dict of moments;
            or a ready model; or a function marked by `whole_sample`.
        data: A pandas or polars frame, or any pytree of arrays with observations on axis 0. Rows at
            either end that lack a value in a column that the model reads are trimmed.
        start: Any pytree of numbers. A ready model has its own.
        estimator: Such as `Iterated(HAC(lags=4))`, `CUE()` or `KLIC(smooth=2)`.
        bounds: `{"gamma": (0, 20)}`; either end may be None. Names are those of `Fit.names`, or of an array.
        fixed: `{"beta": 0.99}` holds a parameter at a value.
        max_steps: The most solver steps to take: by default 300, or 5,000 of an `optimizer`.
        optimizer: Any optax optimiser, to search with gradients alone when there are many parameters. Up to
            three Newton steps follow it, and the usual test of convergence applies.
        throw: Whether a failed solve raises `EstimationError`. Under `jit` and `vmap` it never does.
    """
    if isinstance(moments, type):
        raise TypeError(
            f"Give the model its columns first, as in {moments.__name__}(...), and pass the result."
        )
    if isinstance(start, Estimator):
        raise TypeError("The third argument is the start. To leave it out, write estimator=... by name.")
    if start is None and (start := getattr(getattr(moments, "function", moments), "start", None)) is None:
        raise TypeError('fit needs starting values as its third argument, such as {"beta": 1.0}.')
    problem, about = pose(moments, data, start, estimator, bounds, fixed, max_steps, optimizer)
    return finish(assemble(problem, solve(problem, surcharge=1 / _REPEATS), about), throw)


def pose(
    moments: Moments,
    data: Any,
    start: PyTree,
    estimator: Estimator,
    bounds: Any = None,
    fixed: Any = None,
    max_steps: int | None = None,
    optimizer: Any = None,
) -> tuple[Problem, About]:
    """Check everything that can be checked before solving."""
    require_float64()
    _require_estimator(estimator)
    parameters, base = Parameters.read(start)
    positions, values = parameters.assign({} if fixed is None else fixed, "fixed")
    sample, selection, names = bind(moments, data, parameters, base, estimator)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {optimizer!r}.")
    steps: Any = (300 if optimizer is None else 5000) if max_steps is None else max_steps
    if not is_traced(steps):
        steps = np.int32(min(whole_number(steps, "max_steps"), 2**31 - 1))
    problem = Problem(sample, estimator, _read_bounds(parameters, bounds), steps, optimizer)
    problem = problem.fixing(positions, values)
    _check_start(problem, parameters)

    sample = problem.sample
    if estimator.counts_moments and sample.size < max(sample.nfree, 1):
        raise ValueError(
            f"The moment function returns shape ({sample.size},), but {sample.nfree} free parameters need at "
            f"least ({max(sample.nfree, 1)},). Add moments or instruments, or hold parameters with fixed=."
        )
    notes = selection.warnings + estimator.check(sample)
    span, labels = selection.span, selection.labels
    if sample.nobs < selection.nobs:
        span = span and f"the last {sample.nobs} of {span}"
        labels = None if labels is None else labels[-sample.nobs :]
    return problem, About(
        parameters, sample.free, *estimator.describe(), sample.nobs, names, span, notes, labels
    )


def finish(result: Fit, throw: bool) -> Fit:
    """Raise or warn, as far as the result is known."""
    if throw and result._is_single and not result.converged:
        raise EstimationError(explain(result), result)
    for message in result.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=3)
    return result


def criterion(moments: Moments, data: Any, estimator: Estimator) -> Callable[[PyTree], Float[Array, ""]]:
    """The function that `estimator` minimises, from the parameters to the scale of `overid.stat`.

    It has exact derivatives. For GEL it is infinite where zero is outside the convex hull of the moments,
    and for any estimator it is NaN where their covariance is singular.

    Args:
        moments: As for `fit`.
        data: As for `fit`.
        estimator: `CUE`, `KLIC`, `GEL` or `OneStep`.
    """
    require_float64()
    _require_estimator(estimator)
    if not estimator.has_criterion:
        raise TypeError(
            f"{type(estimator).__name__} has no criterion of its own, since its weight comes from an earlier "
            "estimate. Use CUE, KLIC or GEL, or OneStep with a weight."
        )

    def statistic(params: PyTree) -> Float[Array, ""]:
        parameters, theta = Parameters.read(params)
        sample = bind(moments, data, parameters, theta, estimator)[0]
        estimator.check(sample)
        return _criterion(estimator, sample)

    return statistic


@jit
def _criterion(estimator: Estimator, sample: Sample) -> Float[Array, ""]:
    return estimator.criterion(sample, sample.base)


def _require_estimator(estimator: object) -> None:
    if isinstance(estimator, Estimator):
        return
    hint = "Iterated(), CUE(HAC(lags=4)) or KLIC()"
    if isinstance(estimator, type) and issubclass(estimator, Estimator):
        hint = f"{estimator.__name__}(), with the brackets"
    elif isinstance(estimator, Covariance):
        hint = f"Iterated({type(estimator).__name__}(...)), which takes the covariance"
    raise TypeError(f"estimator must be an estimator such as {hint}; got {estimator!r}.")


def _read_bounds(parameters: Parameters, bounds: Any) -> Float[Array, "2 k"] | None:
    if bounds is None or (isinstance(bounds, dict) and not bounds):
        return None
    sides: list[Any] = [np.full(len(parameters.names), far) for far in (-np.inf, np.inf)]
    for name, positions, pair in parameters.entries(bounds, "bounds"):
        if not hasattr(pair, "__len__") or isinstance(pair, str) or len(pair) != 2:
            raise ValueError(f"bounds for {name!r} must be a pair (low, high), not {pair!r}.")
        for i, side in enumerate(pair):
            if side is not None:
                sides[i] = place(sides[i], positions, spread(side, len(positions), f"The bound on {name!r}"))
    return namespace(sides).stack(sides)


def _check_start(problem: Problem, parameters: Parameters) -> None:
    base, bounds = problem.sample.base, problem.bounds
    if not is_traced(bounds) and bounds is not None:
        for name, low, high in zip(parameters.names, *bounds, strict=True):
            if not low < high:
                raise ValueError(
                    f"bounds for {name!r} need low < high, not ({low}, {high}). To hold it, use fixed=."
                )
    if is_traced(base):
        return
    for i, (name, value) in enumerate(zip(parameters.names, base, strict=True)):
        what = "start" if problem.sample.free[i] else "fixed value"
        if not np.isfinite(value):
            raise ValueError(f"The {what} of {name!r} is {value}; it must be finite.")
        if bounds is not None and not is_traced(bounds) and not bounds[0, i] <= value <= bounds[1, i]:
            raise ValueError(
                f"The {what} of {name!r}, {value:g}, is outside its bounds, {tuple(bounds[:, i].tolist())}."
            )
