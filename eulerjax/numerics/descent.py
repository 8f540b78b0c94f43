"""Running an optax optimiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int, PyTree

from eulerjax.numerics.newton import Box, Scalar, Vector, held_by
from eulerjax.numerics.types import Array


@runtime_checkable
class Optimizer(Protocol):
    """An optax optimiser."""

    init: Callable[..., PyTree]
    update: Callable[..., tuple[Vector, PyTree]]


class _State(NamedTuple):
    x: Vector
    inner: PyTree
    best: Vector
    lowest: Scalar
    steps: Int[Array, ""]
    still: Int[Array, ""]
    finite: Bool[Array, ""]


def descend(
    optimizer: Optimizer,
    objective: Callable[[Vector], Scalar],
    start: Vector,
    box: Box,
    max_steps: Int[Array, ""],
) -> tuple[Vector, Int[Array, ""]]:
    """The lowest point visited and the number of steps. It says nothing of convergence."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def advance(state: _State) -> _State:
        value, slope = jax.value_and_grad(objective)(state.x)
        if box is not None:
            slope = jnp.where(held_by(box, state.x, -slope), 0.0, slope)
        step, inner = optimizer.update(
            slope, state.inner, state.x, value=value, grad=slope, value_fn=objective
        )
        x = state.x + step if box is None else jnp.clip(state.x + step, *box)
        best = jnp.where(value <= state.lowest, state.x, state.best)
        # A schedule may begin at zero, so one idle step is no reason to stop.
        still = jnp.where(jnp.all(jnp.abs(x - state.x) <= 1e-11 * jnp.abs(x)), state.still + 1, 0)
        return _State(
            x, inner, best, jnp.fmin(value, state.lowest), state.steps + 1, still, jnp.isfinite(x).all()
        )

    zero = jnp.zeros((), jnp.int32)
    state = _State(start, optimizer.init(start), start, jnp.array(jnp.inf), zero, zero, jnp.array(True))
    state = jax.lax.while_loop(lambda s: s.finite & (s.still < 10) & (s.steps < max_steps), advance, state)
    return state.best, state.steps
