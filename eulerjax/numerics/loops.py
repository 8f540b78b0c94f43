"""Mapping a solver over many inputs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def map_solves(function: Callable[[Array], PyTree], inputs: Array) -> PyTree:
    """`function` of each row: together on an accelerator, and in turn on a CPU, where no lane should wait."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(inputs)
    once = jax.jit(function, inline=True)
    shapes = jax.eval_shape(lambda: once(inputs[0]))

    def store(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        i, buffers = state
        results = once(jax.lax.dynamic_index_in_dim(inputs, i, keepdims=False))
        return i + 1, jax.tree.map(
            lambda b, x: jax.lax.dynamic_update_index_in_dim(b, x, i, 0), buffers, results
        )

    # A while loop, unlike lax.map, can be fused.
    empty = jax.tree.map(lambda s: jnp.zeros((len(inputs), *s.shape), s.dtype), shapes)
    return jax.lax.while_loop(lambda state: state[0] < len(inputs), store, (jnp.zeros((), int), empty))[1]
