"""Jacobians and Hessians with the mode chosen for the number of parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

# Up to here each direction is written out, which lets the compiler drop its zeros.
_WRITTEN_OUT = 2
# Directions are pushed through together only while their intermediates hold about this many numbers.
_BATCH_ELEMENTS = 2**22


def directional(function: Callable[[Array], PyTree], x: Float[Array, " k"], work: int) -> PyTree:
    """Each output's derivative along each coordinate, on a new first axis.

    `work` is the size of the function's largest intermediate; it bounds the memory used.
    """

    def along(direction: Float[Any, " k"]) -> PyTree:
        return jax.jvp(function, (x,), (direction,))[1]

    k = len(x)
    if 0 < k <= _WRITTEN_OUT:
        return jax.tree.map(lambda *d: jnp.stack(d), *(along(e) for e in np.eye(k)))
    batch = max(1, _BATCH_ELEMENTS // work)
    if batch >= k:
        return jax.vmap(along)(jnp.eye(k))
    # A divisor of k, so that no remainder is compiled apart.
    return jax.lax.map(along, jnp.eye(k), batch_size=max(b for b in range(1, batch + 1) if k % b == 0))


def gradient(function: Callable[[Array], Array], x: Float[Array, " k"]) -> Float[Array, " k"]:
    return directional(function, x, 1) if len(x) <= _WRITTEN_OUT else jax.grad(function)(x)


def hessian(function: Callable[[Array], Array], x: Float[Array, " k"], work: int) -> Float[Array, "k k"]:
    """Forward over forward for very few parameters, else forward over reverse: k passes, not k²."""
    return directional(lambda y: gradient(function, y), x, work)
