"""Moving sums along the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

# Longer windows go through the FFT, whose cost does not grow with the window.
_DIRECT_LAGS = 16


def _padded(x: Float[Array, "... n"], width: int) -> Float[Array, "... n+2*width"]:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(width, width)])


def symmetric_filter(x: Float[Array, "... n"], weights: Float[Array, " lags"]) -> Float[Array, "... n"]:
    """y[t] = x[t] + Σ_j weights[j-1] (x[t-j] + x[t+j]), with zeros beyond the ends."""
    n, lags = x.shape[-1], len(weights)
    if lags > _DIRECT_LAGS:
        size = scipy.fft.next_fast_len(n + lags, real=True)
        gain = 1 + 2 * jnp.fft.rfft(jnp.pad(weights, (1, 0)), size).real
        return jnp.fft.irfft(jnp.fft.rfft(x, size) * gain, size)[..., :n]
    if not lags:
        return x
    # The barrier stops the compiler from recomputing x for every shift.
    wide = jax.lax.optimization_barrier(_padded(x, lags))
    shifts = (wide[..., lags - j :][..., :n] + wide[..., lags + j :][..., :n] for j in range(1, lags + 1))
    return sum((weights[j] * pair for j, pair in enumerate(shifts)), wide[..., lags : lags + n])


def moving_average(x: Float[Array, "... n"], half: int) -> Float[Array, "... n-2*half"]:
    """The mean of each full window of 2·half + 1 terms."""
    if not half:
        return x
    return symmetric_filter(x, np.ones(half))[..., half:-half] / (2 * half + 1)  # type: ignore[arg-type]


def moving_average_transpose(y: Float[Array, "... n"], half: int) -> Float[Array, "... n+2*half"]:
    """The weight on each original term when the moving averages are summed with weights `y`."""
    return moving_average(_padded(y, 2 * half), half) if half else y
