"""Exact maximum likelihood for the log-normal economy, with and without the Euler equation's restrictions."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float

from eulerjax.core.fit import EstimationError
from eulerjax.data.layout import no_such_column
from eulerjax.data.table import read
from eulerjax.data.units import require_gross_growth, require_gross_return
from eulerjax.economies import varma
from eulerjax.numerics.arrays import namespace, on_host, require_float64

Logs = Float[np.ndarray, "n 3"]
Vector = Float[np.ndarray, " k"]
_COLUMNS = ("cg", "rm", "rf")
_LOWER = np.tril_indices(3)
# A search has converged if Newton's step would add less than this to the log-likelihood.
_GAIN = 1e-4
# Partial autocorrelations of α(L) to start from: no persistence, and much.
_PERSISTENCE = ((0.0, 0.0), (0.8, 0.0))

_value_and_slopes = jax.jit(jax.value_and_grad(varma.log_likelihood, (0, 1)))


def read_logs(data: Any) -> Logs:
    """The demeaned logarithms of growth and the two returns."""
    require_float64()
    table = read(data)
    for name in _COLUMNS:
        if name not in table.names:
            raise ValueError(no_such_column(name, list(table.names)))
    used = [name in _COLUMNS for name in table.names]
    selected = table.select(used, groups=(), ordered=True).columns
    columns = dict(zip((n for n in table.names if n in _COLUMNS), map(np.asarray, selected), strict=True))
    require_gross_growth("cg", columns["cg"])
    for name in _COLUMNS[1:]:
        require_gross_return(name, columns[name], columns["cg"])
        if columns[name].min() == 0:
            raise ValueError(f"Column {name!r} holds a gross return of zero, which has no logarithm.")
    logs = np.log(np.column_stack([columns[name] for name in _COLUMNS]).astype(float))
    return logs - logs.mean(axis=0)


def loadings(gamma: Any, alpha: Any, impact: Any, growth: Any, overlap: Any) -> Float[Array, "q+1 3 3"]:
    """C(L) such that each return's row less γ times consumption's is α(L)(d₀ + d₁L), with d₁ = `overlap`."""
    xp, q = namespace(gamma, alpha, impact, growth, overlap), len(growth)
    polynomial = xp.concatenate([np.ones(1), alpha, np.zeros(q - 2)])[:, None, None]
    errors = polynomial[1:] * (impact[1:] - gamma * impact[0])
    if overlap is not None:
        errors = errors + polynomial[:-1] * overlap
    later = xp.concatenate([growth[:, None], gamma * growth[:, None] + errors], axis=1)
    return xp.concatenate([impact[None], later])


def evaluate(alpha: Any, c: Any, y: Logs) -> float:
    return _slopes(np.asarray(alpha), np.asarray(c), y)[0]


def restricted(y: Logs, order: int, averaged: bool, gamma: float | None) -> tuple[Any, ...]:
    """gamma, alpha, impact, growth and overlap at the maximum."""
    scale, opening = _opening(y, 9 + 3 * order + 6 * averaged)

    def parts(x: Vector) -> tuple[Any, ...]:
        growth, rest = np.split(x[8:], [3 * order])
        overlap = rest[:6].reshape(2, 3) * scale[1:] if averaged else None
        curvature = 10 * x[-1] if gamma is None else gamma
        return curvature, _alpha(x), _impact(x) * scale, growth.reshape(order, 3) * scale[0], overlap

    def start(persistence: tuple[float, float], curvature: float) -> Vector:
        x = np.concatenate([np.arctanh(persistence), opening, np.zeros(3 * order + 6 * averaged)])
        # Growth starts as white noise, whatever α(L) is.
        x[8:14] = np.outer(_alpha(x), _impact(x)[0]).ravel()
        return np.append(x, curvature / 10) if gamma is None else x

    starts = [start(persistence, 3.0) for persistence in _PERSISTENCE]
    return parts(_maximise(lambda x: (_alpha(x), loadings(*parts(x))), starts, y)[0])


def unrestricted(y: Logs, order: int) -> float:
    scale, opening = _opening(y, 8 + 9 * order)

    def process(x: Vector) -> tuple[Any, Any]:
        return _alpha(x), np.concatenate([_impact(x)[None], x[8:].reshape(order, 3, 3)]) * scale

    def start(persistence: tuple[float, float]) -> Vector:
        x = np.concatenate([np.arctanh(persistence), opening, np.zeros(9 * order)])
        x[8:17] = _alpha(x)[0] * _impact(x).ravel()
        return x

    return _maximise(process, map(start, _PERSISTENCE), y)[1]


def _opening(y: Logs, parameters: int) -> tuple[Float[np.ndarray, "3 1"], Vector]:
    """Each series' scale, and the entries of C₀ in those units if the series were white noise."""
    if len(y) < 2 * parameters:
        raise ValueError(f"{len(y)} observations are too few for {parameters} parameters.")
    scale = y.std(axis=0)
    if scale.min() < 1e-12 or np.linalg.eigvalsh(np.corrcoef(y.T))[0] < 1e-10:
        raise ValueError("One of cg, rm and rf is constant, or its logarithm is a combination of the others.")
    return scale[:, None], np.linalg.cholesky(np.corrcoef(y.T))[_LOWER]


def _alpha(x: Vector) -> Vector:
    """A stationary α(L) from its two partial autocorrelations."""
    first, second = np.tanh(x[:2])
    return -np.array([first * (1 - second), second])


def _impact(x: Vector) -> Float[np.ndarray, "3 3"]:
    impact = np.zeros((3, 3), x.dtype)
    impact[_LOWER] = x[2:8]
    return impact


def _slopes(alpha: np.ndarray, c: np.ndarray, y: Logs) -> tuple[float, Vector]:
    # Orders up to three share one compiled filter.
    padded = np.pad(c, ((0, max(4 - len(c), 0)), (0, 0), (0, 0)))
    value, (by_alpha, by_c) = on_host(_value_and_slopes(alpha, padded, y))
    return float(value), np.append(by_alpha, by_c[: len(c)])


def _maximise(
    process: Callable[[Vector], tuple[Any, Any]], starts: Iterable[Vector], y: Logs
) -> tuple[Vector, float]:
    """The best of the certified local maxima. `process` maps the free parameters to α and C."""

    def loss(x: Vector) -> tuple[float, Vector]:
        value, slopes = _slopes(*process(x), y)
        if not np.isfinite(value + slopes.sum()):
            return np.inf, np.zeros_like(x)
        # Complex steps differentiate `process` to rounding, with nothing more to compile for each model.
        jacobian = np.array([np.append(*process(x + 1e-30j * e)).imag for e in np.eye(len(x))]) * 1e30
        return -value / len(y), -jacobian @ slopes / len(y)

    def is_maximum(x: Vector) -> bool:
        gradient = loss(x)[1]
        hessian = np.array([loss(x + 1e-6 * e)[1] - gradient for e in np.eye(len(x))]) * 1e6
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return bool(values[0] > 0 and len(y) * np.sum((gradient @ vectors) ** 2 / values) / 2 < _GAIN)

    options = {"gtol": 1e-6, "maxiter": 600}
    with np.errstate(all="ignore"):
        searches = [
            scipy.optimize.minimize(loss, x, jac=True, method="BFGS", options=options) for x in starts
        ]
        for search in sorted(searches, key=lambda search: search.fun):
            if is_maximum(search.x):
                return search.x, float(-search.fun * len(y))
    raise EstimationError(
        "No search reached a maximum of the likelihood, which may keep rising with gamma or be flat in some "
        "direction. Hold gamma at a value, or lower the order."
    )
