"""Jacobians and Hessians with the mode chosen for the number of parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from eulerjax.numerics.backend import xp
from eulerjax.numerics.dual import Dual, identity, peel
from eulerjax.numerics.types import Array

# Up to here each direction is written out, which lets the compiler drop its zeros.
_WRITTEN_OUT = 2
# Directions are pushed through together only while their intermediates hold about this many numbers.
_BATCH_ELEMENTS, _HOST_ELEMENTS = 2**22, 2**18


def directional(function: Callable[[Array], PyTree], x: Float[Array, " k"], work: int) -> PyTree:
    """Each output's derivative along each coordinate, on a new first axis.

    `work` is the size of the function's largest intermediate; it bounds the memory used.
    """

    def along(direction: Float[Array, " k"]) -> PyTree:
        return jax.jvp(function, (x,), (direction,))[1]

    k = len(x)
    if xp.host:
        return _on_host(function, x, identity(k))[1]
    if 0 < k <= _WRITTEN_OUT:
        return jax.tree.map(lambda *d: jnp.stack(d), *(along(e) for e in np.eye(k)))
    batch = max(1, _BATCH_ELEMENTS // work)
    if batch >= k:
        return jax.vmap(along)(jnp.eye(k))
    # A divisor of k, so that no remainder is compiled apart.
    return jax.lax.map(along, jnp.eye(k), batch_size=max(b for b in range(1, batch + 1) if k % b == 0))


def _on_host(function: Callable[[Any], PyTree], x: Any, directions: Any) -> tuple[PyTree, PyTree]:
    """The outputs, and their slopes along each row of `directions`."""
    host = xp.host
    assert host is not None
    host.level = level = host.level + 1
    try:
        outputs, structure = jax.tree.flatten(function(Dual(x, directions, level)))
    finally:
        host.level -= 1
    found, values, slopes = peel(*outputs)
    if found < level:
        values, slopes = outputs, [None] * len(outputs)
    zeros = (
        np.zeros((len(directions), *np.shape(y))) for y, d in zip(values, slopes, strict=True) if d is None
    )
    return jax.tree.unflatten(structure, values), jax.tree.unflatten(
        structure, [next(zeros) if d is None else d for d in slopes]
    )


def value_and_slopes(function: Callable[[Array], PyTree], x: Float[Array, " k"]) -> tuple[PyTree, PyTree]:
    """The outputs, and their derivatives along each coordinate, on a new first axis."""
    if xp.host:
        return _on_host(function, x, identity(len(x)))
    return jax.vmap(lambda e: jax.jvp(function, (x,), (e,)), out_axes=(None, 0))(jnp.eye(len(x)))


def value_and_gradient(
    function: Callable[[Array], tuple[Array, PyTree]], x: Float[Array, " k"]
) -> tuple[tuple[Array, PyTree], Float[Array, " k"]]:
    """The outputs and the gradient of the first, by one reverse pass where JAX can make one."""
    if not xp.host:
        return jax.value_and_grad(function, has_aux=True)(x)
    values, slopes = value_and_slopes(function, x)
    return values, slopes[0]


def wide_jacobian(
    function: Callable[[Array], Array], x: Float[Array, " n"], work: int
) -> Float[Array, "n k"]:
    """As `directional`, for a function with many more inputs than outputs."""
    if not xp.host:
        return jax.jacrev(function)(x).T
    n, step = len(x), max(1, _HOST_ELEMENTS // work)
    return np.concatenate(
        [_on_host(function, x, np.eye(min(step, n - i), n, i))[1] for i in range(0, n, step)]
    )


def reverse_gradient(function: Callable[[Array], Array], x: Float[Array, " k"]) -> Float[Array, " k"]:
    return value_and_gradient(lambda y: (function(y), None), x)[1]


def gradient(function: Callable[[Array], Array], x: Float[Array, " k"]) -> Float[Array, " k"]:
    return directional(function, x, 1) if xp.host or len(x) <= _WRITTEN_OUT else jax.grad(function)(x)


def hessian(function: Callable[[Array], Array], x: Float[Array, " k"], work: int) -> Float[Array, "k k"]:
    """Forward over forward for very few parameters, else forward over reverse: k passes, not k²."""
    return directional(lambda y: gradient(function, y), x, work)


def second_order(
    function: Callable[[Array], Array], x: Float[Array, " k"], work: int
) -> tuple[Float[Array, ""], Float[Array, " k"], Float[Array, "k k"]]:
    """The value, the gradient and the Hessian."""
    if not len(x):
        return function(x), x, xp.zeros((0, 0))
    if xp.host:
        (value, slope), (_, bend) = value_and_slopes(lambda y: value_and_slopes(function, y), x)
        return value, slope, bend
    return function(x), gradient(function, x), hessian(function, x, work)
