"""The moments of a sample as a function of the free parameters, with their derivatives."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Shaped

from eulerjax.compiler.tracing import Traced
from eulerjax.core.evaluation import Evaluator, Layout
from eulerjax.covariance.base import Covariance, Groups
from eulerjax.numerics.backend import xp
from eulerjax.numerics.derivatives import directional, hessian
from eulerjax.numerics.records import Editable, static
from eulerjax.numerics.sums import combine, total
from eulerjax.numerics.types import Array

Theta = Float[Array, " k"]
Weights = Float[Array, " n"] | None


class Sample(Editable):
    """A traced moment function bound to its data. Observations lie on the last axis of every output.

    Attributes:
        function: Takes the parameter leaves, then the data leaves.
        columns: The data leaves that it reads, with observations on axis 0.
        groups: Integer codes for each column that the estimator groups by.
        base: Every parameter: the start for the free ones and the value of the fixed ones.
        shapes: The shape of each parameter leaf.
        free: Which entries of `base` are estimated.
        whole: Whether the function takes all rows at once.
        nobs: The number of rows of moments.
        size: The number of moments.
        column_names: A name for each of `columns`.
        shift: Subtracted from the moments, as the bootstrap needs.
        mass: How much each observation counts. The search ignores it: it is only differentiated, at one.
    """

    function: Traced
    columns: list[Shaped[Array, "rows ..."]]
    groups: Groups
    base: Float[Array, " all"]
    shapes: tuple[tuple[int, ...], ...] = static()
    free: tuple[bool, ...] = static()
    whole: bool = static()
    nobs: int = static()
    size: int = static()
    column_names: tuple[str, ...] = static()
    shift: Float[Array, " m"] | None = None
    mass: Weights = None

    # Whether `mass` counts in the search too, so that the bootstrap can leave every row in place.
    weighs_rows: ClassVar[bool] = False

    @classmethod
    def extending(cls, sample: Sample, **more: Any) -> Self:
        """`sample` as this subclass, with its further fields."""
        return cls(**vars(sample) | more)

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

    @property
    def layout(self) -> Layout:
        return Layout(self.shapes, self.free, self.whole)

    def complete(self, theta: Theta) -> Float[Array, " all"]:
        return self.layout.complete(theta, self.base)

    def evaluate(self, theta: Theta) -> Float[Array, "m n"]:
        """The function itself, in every row."""
        if not xp.host:
            return self.layout((self.function, self.columns, self.base), theta)
        if (key := (id(self.function), id(self.columns))) not in xp.host.memo:
            xp.host.memo[key] = Evaluator(self.function, self.columns, self.nobs, self.whole, xp.host)
        return xp.host.memo[key](self.layout, self.base, theta)

    def values(self, theta: Theta) -> Float[Array, "m n"]:
        f = self.evaluate(theta)
        return f if self.shift is None else f - self.shift[:, None]

    def embed(self, a: Float[Array, "k ..."]) -> Float[Array, "all ..."]:
        """`a` with a row of zeros for each fixed parameter."""
        if all(self.free):
            return a
        rows = np.where(self.free, np.cumsum(self.free), 0)
        return xp.concatenate([xp.zeros((1, *a.shape[1:])), a])[rows]

    def embed_square(self, a: Float[Array, "k k"]) -> Float[Array, "all all"]:
        return self.embed(self.embed(a).T).T

    @property
    def shares(self) -> Weights:
        """The masses, scaled to average one."""
        return None if self.mass is None else self.mass / xp.mean(self.mass)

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
