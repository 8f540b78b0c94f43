"""Derivatives of a root by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from eulerjax.numerics.linalg import solve_general

Equations = Callable[[Float[Array, " n"], PyTree], Float[Array, " n"]]


def frozen(tree: PyTree) -> PyTree:
    """`tree` with no derivative flowing back through it."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


@eqx.filter_custom_jvp
def implicit_root(root: Float[Array, " n"], inputs: PyTree, *, equations: Equations) -> Float[Array, " n"]:
    """`root`, which solves `equations(root, inputs) = 0`, as a function of `inputs` to any order.

    `equations` must reach every traced value through `inputs`.
    """
    return root


@implicit_root.def_jvp
def _implicit_root_jvp(primals: PyTree, tangents: PyTree, *, equations: Equations) -> tuple[Array, Array]:
    inputs = primals[1]
    root = implicit_root(*primals, equations=equations)
    if not jax.tree.leaves(tangents[1]):
        return root, jnp.zeros_like(root)
    _, push = eqx.filter_jvp(lambda i: equations(root, i), (inputs,), (tangents[1],))
    if push is None:
        return root, jnp.zeros_like(root)
    return root, -solve_general(jax.jacfwd(equations)(root, inputs), push)


def contained(function: Callable[[PyTree], PyTree], inputs: PyTree, failed: Bool[Array, ""]) -> PyTree:
    """`function(inputs)`; if `failed`, with NaN derivatives that spoil nothing independent of it."""

    def gate(x: Any) -> Any:
        # Unlike a product, a selection stops a NaN in either direction.
        return jnp.where(failed, jax.lax.stop_gradient(x), x) if _varies(x) else x

    outputs, structure = jax.tree.flatten(jax.tree.map(gate, function(jax.tree.map(gate, inputs))))
    moving = [i for i, x in enumerate(outputs) if _varies(x)]
    sizes = [outputs[i].size for i in moving]
    flat = jnp.concatenate([jnp.zeros(0), *(x.ravel() for x in jax.tree.leaves(inputs) if _varies(x))])
    marks = _mark(failed, jnp.full(sum(sizes), jnp.sum(_mark(failed, flat))))
    for i, mark in zip(moving, jnp.split(marks, np.cumsum(sizes)), strict=False):
        outputs[i] += mark.reshape(outputs[i].shape)
    return jax.tree.unflatten(structure, outputs)


def _varies(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)


@jax.custom_jvp
def _mark(failed: Bool[Array, ""], x: Float[Array, " n"]) -> Float[Array, " n"]:
    """Zeros, whose tangents and cotangents are NaN where `failed` and they would not be zero."""
    return jnp.zeros_like(x)


@_mark.defjvp
def _mark_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    failed, zeros = primals[0], _mark(*primals)

    def poison(_: Callable[[Array], Array], t: Array) -> Array:
        return jnp.where(failed & (t != 0), jnp.nan, 0.0)

    # A linear solve is the one public way to declare a map linear and say what its transpose is.
    # The factor carries the mark on to derivatives of higher order.
    return zeros, (1 + zeros) * jax.lax.custom_linear_solve(lambda t: t, tangents[1], poison, symmetric=True)
