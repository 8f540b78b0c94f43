"""Draws from a mixture of two unit-mean lognormals that are smooth in all three of its parameters."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from eulerjax.numerics.types import Array

Scalar = Float[Array, ""]


def log_mixture(z: Float[Array, "..."], first: Scalar, second: Scalar, share: Scalar) -> Float[Array, "..."]:
    """The quantile of log ε at probability Φ(z). With chance `share`, log ε has standard deviation `first`.

    Picking a component for each draw would have no derivative in `share`.
    """
    # The nearer tail keeps its precision.
    side = jnp.where(z > 0, 1.0, -1.0)

    def newton(x: Array, z: Array, first: Array, second: Array, share: Array) -> Array:
        """Newton's step on the log of the tail probability."""
        a, b = x / first + first / 2, x / second + second / 2
        tail = share * _tail(side * a) + (1 - share) * _tail(side * b)
        density = share * jnp.exp(-a * a / 2) / first + (1 - share) * jnp.exp(-b * b / 2) / second
        return side * jnp.log(tail / _tail(side * z)) * tail / density * math.sqrt(2 * math.pi)

    held = jax.lax.stop_gradient((z, first, second, share))

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _, count = state
        step = newton(x, *held)
        low, high = jnp.where(step > 0, x, low), jnp.where(step < 0, x, high)
        new = jnp.where((low <= x + step) & (x + step <= high), x + step, (low + high) / 2)
        return new, low, high, jnp.max(jnp.abs(new - x)), count + 1

    # The quantile lies between those of the components.
    one, other = (sd * held[0] - sd**2 / 2 for sd in held[1:3])
    low, high = jnp.minimum(one, other), jnp.maximum(one, other)
    state: tuple[Array, ...] = (
        held[3] * one + (1 - held[3]) * other,
        low,
        high,
        jnp.array(jnp.inf),
        jnp.array(0),
    )
    tolerance = 1e-10 * jnp.minimum(held[1], held[2])
    x, _, _, moved, _ = jax.lax.while_loop(lambda s: (s[3] > tolerance) & (s[4] < 100), refine, state)
    x = jnp.where(moved <= tolerance, x, jnp.nan)
    # Each step from the root doubles the number of exact terms of its Taylor series: two give three orders.
    for _ in range(2):
        x += newton(x, z, first, second, share)
    return x


def _tail(x: Array) -> Array:
    return jax.lax.erfc(x / math.sqrt(2)) / 2
