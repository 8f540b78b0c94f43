"""Minimising a criterion over the parameters that a hypothesis leaves free."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eulerjax.estimators.base import Code, Root
from eulerjax.estimators.status import Status
from eulerjax.fitting.problem import Problem, solve
from eulerjax.numerics.linalg import dot, inverse

# A hypothesis further than this many standard errors from the estimate is also approached in stages.
_NEAR, _STAGES = 4.0, 10


class Minimum(NamedTuple):
    root: Root
    value: Float[Array, ""]  # infinite if the search failed
    code: Code


class _State(NamedTuple):
    stage: Int[Array, ""]
    point: Float[Array, " all"]
    best: Minimum
    done: Bool[Array, ""]


def concentrate(
    problem: Problem, tested: tuple[int, ...], anchor: Float[Array, " all"], cov: Float[Array, "all all"]
) -> Minimum:
    """The lowest of up to three local minima: from the fit's start, from `anchor`, and by stages.

    `problem` holds the `tested` parameters at the hypothesis. `anchor` and `cov` are the unrestricted
    estimate and its covariance; after a failed fit, the start and NaN.
    """
    at, target = np.array(tested), jnp.asarray(problem.sample.base)
    is_tested, is_free = np.isin(np.arange(len(anchor)), at), np.array(problem.sample.free)
    gap = (target - anchor)[at]
    pull = dot(inverse(cov[np.ix_(at, at)])[0], gap)
    distance = jnp.sqrt(dot(gap, pull))
    # The free parameters move with the tested ones as their covariance predicts.
    drift = jnp.where(is_free, jnp.nan_to_num(dot(cov[:, at], pull)), 0.0)
    span = jnp.arcsinh(jnp.where(distance > 1, distance, 1.0))

    def attempt(point: Float[Array, " all"]) -> tuple[Minimum, Float[Array, " all"]]:
        answer = solve(problem.starting(point))
        # A search that runs off has all but reached the infimum, and one that converged needs no more.
        usable = ((answer.solution.code == 0) | (answer.code == Status.DIVERGED)) & ~jnp.isnan(
            answer.last_stat
        )
        usable &= (answer.code != Status.SINGULAR_COVARIANCE) & (answer.code != Status.OUTSIDE_HULL)
        value, code = jnp.where(usable, answer.last_stat, jnp.inf), jnp.where(usable, 0, answer.code)
        return Minimum(answer.solution.root, value, code), jnp.where(
            answer.solution.code == 0, answer.last, point
        )

    if not is_free.any():
        return attempt(target)[0]

    def advance(state: _State) -> _State:
        # Stage -1 sets out from the fit's own start, since an extrapolated one can lie beyond a pole.
        stage, final = state.stage, (state.stage <= 0) | (state.stage == _STAGES)
        share = jnp.where(final, 1.0, jnp.sinh(span * stage / _STAGES) / jnp.sinh(span))
        start = jnp.where(stage < 0, target, jnp.where(stage <= 1, anchor + share * drift, state.point))
        held = jnp.where(final, target, anchor + share * (target - anchor))
        found, point = attempt(jnp.where(is_tested, held, start))
        better = (stage < 0) | (final & (found.value < state.best.value))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, state.best)
        done = (stage == _STAGES) | ((stage == 0) & (found.code == 0) & (distance <= _NEAR))
        return _State(state.stage + 1, point, best, done)

    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(lambda: attempt(target)[0]))
    state = _State(jnp.full((), -1, int), anchor, blank, jnp.array(False))
    return jax.lax.while_loop(lambda s: ~s.done, advance, state).best
