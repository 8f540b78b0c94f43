"""Sums over observations, which lie on the last axis. These are the hot loops."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def total(x: Float[Array, "... n"], weights: Float[Array, " n"] | None = None) -> Float[Array, "..."]:
    """Σ_t weights[t] x[..., t]."""
    return jnp.sum(x if weights is None else x * weights, axis=-1)


def mean(x: Float[Array, "... n"]) -> Float[Array, "..."]:
    return total(x) / x.shape[-1]


def cross(a: Float[Array, "p n"], b: Float[Array, "q n"]) -> Float[Array, "p q"]:
    """Σ_t a[:, t] b[:, t]'."""
    return a @ b.T


def combine(coefficients: Float[Array, " m"], x: Float[Array, "m n"]) -> Float[Array, " n"]:
    """Σ_i coefficients[i] x[i], for each observation."""
    if len(x) > 8:
        return coefficients @ x
    return sum((coefficients[i] * x[i] for i in range(1, len(x))), coefficients[0] * x[0])
