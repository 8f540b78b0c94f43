"""A finite life's consumption rule, by endogenous grid points (Carroll 2006).

Everything is a ratio to permanent income: m' = R'(m - c)/z' + u' and c^(-γ) = βE[R'(z'c')^(-γ)].
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

# End-of-period assets lie between these distances above the limit; beyond, the rule is extended linearly.
_NEAREST, _FURTHEST = 1e-6, 80.0


class Setting(NamedTuple):
    """One kind of household's preferences and risks, on quadrature nodes."""

    gamma: Float[Array, ""]
    beta: Float[Array, ""]
    limit: Float[Array, ""]  # the most that may be owed; infinite for the natural limit
    returns: Float[Array, " states"]
    transition: Float[Array, "states states"]
    permanent: Float[Array, " nodes"]
    transitory: Float[Array, " nodes"]
    chance: Float[Array, " nodes"]


class Rule(NamedTuple):
    """Consumption at each knot of `room`, which is cash on hand above `floor`, the lowest assets allowed."""

    floor: Float[Array, "..."]
    room: Float[Array, "... states knots"]
    consumption: Float[Array, "... states knots"]


def tauchen(persistence: float, sd: float, states: int) -> tuple[np.ndarray, np.ndarray]:
    """A zero-mean AR(1) as a chain over three standard deviations each way (Tauchen 1986)."""
    if sd == 0:
        return np.zeros(1), np.ones((1, 1))
    values = np.linspace(-3, 3, states) * sd / np.sqrt(1 - persistence**2)
    edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
    return values, np.diff(scipy.special.ndtr((edges - persistence * values[:, None]) / sd), axis=1)


def interpolate(x: Array, knots: Float[Array, " knots"], values: Float[Array, " knots"]) -> Array:
    """Piecewise linear, and unlike `jnp.interp` linear beyond the last knot too."""
    i = jnp.clip(jnp.searchsorted(knots, x, method="scan_unrolled"), 1, len(knots) - 1)
    return values[i - 1] + (x - knots[i - 1]) * (jnp.diff(values) / jnp.diff(knots))[i - 1]


def implied(setting: Setting, later: Rule, assets: Float[Array, " n"]) -> Float[Array, "states n"]:
    """The consumption that satisfies the Euler equation in each state, given next period's rule."""

    def marginal(gross: Array, knots: Array, values: Array) -> Array:
        cash = gross * assets[:, None] / setting.permanent + setting.transitory
        level = setting.permanent * interpolate(cash - later.floor, knots, values)
        return gross * jnp.exp(-setting.gamma * jnp.log(level)) @ setting.chance

    expected = setting.transition @ jax.vmap(marginal)(setting.returns, later.room, later.consumption)
    return (setting.beta * expected) ** (-1 / setting.gamma)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve(setting: Setting, periods: int, points: int) -> Rule:
    """The rule at each age, backwards from consuming everything in the last period."""
    grid = _FURTHEST * np.linspace(0, 1, points) ** 3

    def earlier(later: Rule, _: None) -> tuple[Rule, Rule]:
        # A debt must be repayable after the worst shocks.
        natural = (later.floor - setting.transitory.min()) * setting.permanent.min() / setting.returns.max()
        floor = jnp.maximum(natural, -setting.limit)
        # An explicit limit can be reached. At the natural one marginal utility is infinite.
        saved = grid + jnp.where(floor > natural + _NEAREST, 0.0, _NEAREST)
        spent = implied(setting, later, floor + saved)
        # Up to the first knot the household spends all it may.
        rule = Rule(floor, *(jnp.pad(x, ((0, 0), (1, 0))) for x in (saved + spent, spent)))
        return rule, later

    everything = jnp.tile(np.append(0, grid + _NEAREST), (len(setting.returns), 1))
    return jax.lax.scan(earlier, Rule(jnp.zeros(()), everything, everything), length=periods, reverse=True)[1]
