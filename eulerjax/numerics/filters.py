"""Moving sums along the last axis."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from eulerjax.numerics.backend import xp
from eulerjax.numerics.dual import Dual, linear
from eulerjax.numerics.types import Array

# Longer windows go through the FFT, whose cost does not grow with the window.
_DIRECT_LAGS = 16


def padded(x: Float[Array, "... n"], before: int, after: int) -> Float[Array, "... before+n+after"]:
    """`x` between zeros."""
    if not xp.host:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])

    def pad(y: np.ndarray) -> np.ndarray:
        wide = np.zeros((*y.shape[:-1], before + y.shape[-1] + after))
        wide[..., before : before + y.shape[-1]] = y
        return wide

    return linear(pad, x)


def symmetric_filter(x: Float[Array, "... n"], weights: Float[Array, " lags"]) -> Float[Array, "... n"]:
    """y[t] = x[t] + Σ_j weights[j-1] (x[t-j] + x[t+j]), with zeros beyond the ends."""
    n, lags = x.shape[-1], len(weights)
    if lags > _DIRECT_LAGS:
        size = _smooth_length(n + lags)
        gain = 1 + 2 * xp.fft.rfft(padded(weights, 1, 0), size).real
        return xp.fft.irfft(xp.fft.rfft(x, size) * gain, size)[..., :n]
    if not lags:
        return x
    wide = padded(x, lags, lags)
    if xp.host and not isinstance(weights, Dual):
        window = np.concatenate([weights[::-1], [1.0], weights])

        def correlate(y: np.ndarray) -> np.ndarray:
            """The zeros keep the rows apart, so one call filters them all."""
            return (np.correlate(y.ravel(), window, "same").reshape(y.shape) if y.size else y)[
                ..., lags:-lags
            ]

        return linear(correlate, wide)
    # The barrier stops the compiler from recomputing x for every shift.
    wide = wide if xp.host else jax.lax.optimization_barrier(wide)
    shifts = (wide[..., lags - j :][..., :n] + wide[..., lags + j :][..., :n] for j in range(1, lags + 1))
    return sum((weights[j] * pair for j, pair in enumerate(shifts)), wide[..., lags : lags + n])


def lagged_products(x: Float[Array, " n"], lags: int) -> Float[Array, " lags+1"]:
    """Σ_t x[t] x[t+j], for j from 0 to `lags`."""
    if xp.host:
        return xp.stack([x[j:] @ x[: len(x) - j] for j in range(lags + 1)])
    return jnp.correlate(padded(x, 0, lags), x, mode="valid")


@functools.lru_cache(maxsize=256)
def _smooth_length(least: int) -> int:
    """The first length with no prime factor above five, at which the FFT is quickest."""
    powers = range(least.bit_length())
    odd = (3**i * 5**j for i in powers for j in powers)
    return min(part << (-(-least // part) - 1).bit_length() for part in odd)


def moving_average(x: Float[Array, "... n"], half: int) -> Float[Array, "... n-2*half"]:
    """The mean of each full window of 2·half + 1 terms."""
    if not half:
        return x
    return symmetric_filter(x, np.ones(half))[..., half:-half] / (2 * half + 1)


def moving_average_transpose(y: Float[Array, "... n"], half: int) -> Float[Array, "... n+2*half"]:
    """The weight on each original term when the moving averages are summed with weights `y`."""
    return moving_average(padded(y, 2 * half, 2 * half), half) if half else y
