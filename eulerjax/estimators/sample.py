"""The moments of a sample as a function of the free parameters, with their derivatives."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from eulerjax.covariance.base import Covariance, Groups
from eulerjax.numerics.derivatives import directional, hessian
from eulerjax.numerics.sums import combine, total
from eulerjax.numerics.tracing import Traced

Theta = Float[Array, " k"]
Weights = Float[Array, " n"] | None


class Sample(eqx.Module):
    """A traced moment function bound to its data. Observations lie on the last axis of every output.

    Attributes:
        function: Takes the parameter leaves, then the data leaves.
        columns: The data leaves, with observations on axis 0; None where the function does not read one.
        groups: Integer codes for each column that the estimator groups by.
        base: Every parameter: the start for the free ones and the value of the fixed ones.
        shapes: The shape of each parameter leaf.
        free: Which entries of `base` are estimated.
        whole: Whether the function takes all rows at once.
        nobs: The number of rows of moments.
        size: The number of moments.
        shift: Subtracted from the moments, as the bootstrap needs.
        mass: How much each observation counts. The search ignores it: it is only differentiated, at one.
    """

    function: Traced
    columns: list[Shaped[Array, "rows ..."] | None]
    groups: Groups
    base: Float[Array, " all"]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    free: tuple[bool, ...] = eqx.field(static=True)
    whole: bool = eqx.field(static=True)
    nobs: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    shift: Float[Array, " m"] | None = None
    mass: Weights = None

    def replace(self, **changes: Any) -> "Sample":
        return dataclasses.replace(self, **changes)

    @property
    def positions(self) -> np.ndarray:
        """Where the free parameters stand among all of them."""
        return np.flatnonzero(self.free)

    @property
    def nfree(self) -> int:
        return sum(self.free)

    @property
    def work(self) -> int:
        return self.nobs * self.size

    def select(self, full: Float[Array, "... all"]) -> Float[Array, "... k"]:
        return full if all(self.free) else full[..., self.positions]

    def complete(self, theta: Theta) -> Float[Array, " all"]:
        if all(self.free) or not any(self.free):
            return theta if any(self.free) else jnp.asarray(self.base)
        return jnp.where(np.array(self.free), theta[np.maximum(np.cumsum(self.free) - 1, 0)], self.base)

    def values(self, theta: Theta) -> Float[Array, "m n"]:
        full, leaves, end = self.complete(theta), [], 0
        for shape in self.shapes:
            part = slice(end, end := end + math.prod(shape))
            # A fixed leaf carries no tangent at all, so an infinite slope in it does no harm.
            leaves.append((full if any(self.free[part]) else self.base)[part].reshape(shape))
        if self.whole:
            f = self.function(*leaves, *self.columns)[0].T
        else:
            row = jax.vmap(lambda *r: self.function(*leaves, *r)[0], -1, -1)
            f = row(*(None if c is None else jnp.moveaxis(c, 0, -1) for c in self.columns))
        return f if self.shift is None else f - self.shift[:, None]

    @property
    def shares(self) -> Weights:
        """The masses, scaled to average one."""
        return None if self.mass is None else self.mass / jnp.mean(self.mass)

    def mean(self, x: Float[Array, "... n"]) -> Float[Array, "..."]:
        return total(x, self.shares) / self.nobs

    def covariance(self, estimator: Covariance, f: Float[Array, "m n"]) -> Float[Array, "m m"]:
        return estimator.weighted(f, self.groups, self.shares)

    def jacobian(self, theta: Theta, weights: Weights = None) -> Float[Array, "k m"]:
        """Σ_t weights[t] ∂f_t'/∂θ; by default the mean."""
        if weights is None:
            return directional(lambda t: self.mean(self.values(t)), theta, self.work)
        return directional(lambda t: total(self.values(t), weights), theta, self.work)

    def slopes(self, theta: Theta, a: Float[Array, " m"]) -> Float[Array, "k n"]:
        """∂(a'f_t)/∂θ for each observation."""
        return directional(lambda t: combine(a, self.values(t)), theta, self.work)

    def curvature(self, theta: Theta, a: Float[Array, " m"], weights: Weights = None) -> Float[Array, "k k"]:
        """Σ_t weights[t] ∂²(a'f_t)/∂θ∂θ'; by default the plain sum."""
        return hessian(lambda t: total(combine(a, self.values(t)), weights), theta, self.work)
