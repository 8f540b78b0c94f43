"""Nelder and Mead's (1965) search, for criteria that jump and that often have no minimum to converge to."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

TOLERANCE = 1e-4
EVALUATIONS = 400  # for each parameter
_VERTEX, _REFLECT, _EXPAND, _OUTSIDE, _INSIDE = range(5)


class Found(NamedTuple):
    x: Float[Array, " k"]
    value: Float[Array, ""]
    settled: Bool[Array, ""]  # whether the simplex collapsed before the evaluations ran out


class _State(NamedTuple):
    points: Float[Array, "k+1 k"]
    values: Float[Array, " k+1"]  # NaN where a vertex awaits its value
    move: Int[Array, ""]
    reflected: Float[Array, ""]
    moves: Int[Array, ""]


def minimise(function: Callable[[Array], Array], start: Float[Array, " k"]) -> Found:
    """The textbook search, with SciPy's tolerances. NaN counts as infinite.

    Each pass of the loop makes one move, so that `function` is compiled once.
    """
    k = len(start)
    vertices = np.arange(k + 1)

    def pick(points: Array, mask: Array) -> Array:
        return jnp.sum(jnp.where(mask[:, None], points, 0.0), axis=0)

    def settled(state: _State) -> Array:
        best = pick(state.points, vertices == jnp.argmin(state.values))
        close = jnp.all(jnp.abs(state.points - best) <= TOLERANCE)
        return (state.move == _REFLECT) & close & (jnp.max(state.values) - jnp.min(state.values) <= TOLERANCE)

    def advance(state: _State) -> _State:
        points, values, move, reflected, moves = state
        target = vertices == jnp.argmax(jnp.where(jnp.isnan(values), jnp.inf, jnp.minimum(values, 1e300)))
        worst, centre = pick(points, target), pick(points, ~target) / k
        reach = jnp.array([-1.0, 1.0, 2.0, 0.5, -0.5])[move]
        trial = jnp.where(move == _VERTEX, worst, centre + reach * (centre - worst))
        value = function(trial)
        value = jnp.where(jnp.isnan(value), jnp.inf, value)

        highest, runner_up = jnp.max(values), jnp.max(jnp.where(target, -jnp.inf, values))
        poor = jnp.where(value < runner_up, _REFLECT, jnp.where(value < highest, _OUTSIDE, _INSIDE))
        after = jnp.where(move == _REFLECT, jnp.where(value < jnp.min(values), _EXPAND, poor), _REFLECT)
        shrink = ((move == _OUTSIDE) & (value > reflected)) | ((move == _INSIDE) & (value >= highest))
        retreat = (move == _EXPAND) & (value >= reflected)
        replaced = target & (after == _REFLECT) & ~shrink
        points = jnp.where(replaced[:, None], jnp.where(retreat, 2 * centre - worst, trial), points)
        values = jnp.where(replaced, jnp.where(retreat, reflected, value), values)

        best = vertices == jnp.argmin(values)
        points = jnp.where(shrink, (points + pick(points, best)) / 2, points)
        values = jnp.where(shrink & ~best, jnp.nan, values)
        return _State(points, values, jnp.where(jnp.isnan(values).any(), _VERTEX, after), value, moves + 1)

    # SciPy steps 0.00025 from a zero, which is so near the tolerance that the search can stall at once.
    points = start + np.eye(k + 1, k, -1) * jnp.where(start == 0, 0.05, 0.05 * start)
    state = _State(
        points, jnp.full(k + 1, jnp.nan, float), jnp.zeros((), int), jnp.zeros(()), jnp.zeros((), int)
    )
    state = jax.lax.while_loop(
        lambda s: ~settled(s) & ((s.moves < EVALUATIONS * k) | (s.move != _REFLECT)), advance, state
    )
    return Found(
        pick(state.points, vertices == jnp.argmin(state.values)), jnp.min(state.values), settled(state)
    )
