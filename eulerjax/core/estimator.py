"""What every estimator provides."""

from __future__ import annotations

import abc
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from eulerjax.compiler.routes import is_portable
from eulerjax.core.hypothesis import HypothesisTest
from eulerjax.core.sample import Sample, Theta
from eulerjax.core.status import Status
from eulerjax.covariance.base import Covariance
from eulerjax.numerics.backend import (
    frozen,
    xp,
)
from eulerjax.numerics.descent import descend
from eulerjax.numerics.linalg import diagonal, dot, inverse, is_regular, whitener
from eulerjax.numerics.newton import Box, Local, Search, minimise
from eulerjax.numerics.records import Editable

Code = Int[Array, ""]
Root = Float[Array, " r"]
_FINISHING_STEPS = 3


class Solver(NamedTuple):
    """Where, for how long and by what means to search."""

    box: Box
    max_steps: Int[Array, ""]
    optimizer: Any = None

    def minimise(
        self,
        expand: Callable[[Theta, PyTree], Local],
        start: Theta,
        memory: PyTree,
        objective: Callable[[Theta], Float[Array, ""]] | None,
    ) -> Search:
        """Newton's method on `expand`; with an optax optimiser, only to finish its work on `objective`."""
        if self.optimizer is None:
            return minimise(expand, start, memory, self.box, self.max_steps)
        steps = xp.zeros((), xp.int32)
        if objective is not None:
            start, steps = self.descend(objective, start)
        found = minimise(expand, start, memory, self.box, _FINISHING_STEPS)
        return found._replace(steps=found.steps + steps)

    def descend(self, objective: Callable[[Theta], Float[Array, ""]], start: Theta) -> tuple[Theta, Code]:
        return descend(self.optimizer, objective, start, self.box, self.max_steps)


class Solution(NamedTuple):
    """The end of a search. `root` is the estimate, followed by whatever else the equations determine."""

    root: Root
    code: Code
    steps: Int[Array, ""]
    decrement: Float[Array, ""]
    travel: Float[Array, ""]

    @classmethod
    def of(cls, search: Search, *extra: Float[Array, " _"]) -> "Solution":
        code = first_fault(
            (search.code != 0, search.code),
            (~search.finite, Status.NOT_FINITE),
            (~search.converged, Status.NOT_CONVERGED),
        )
        return cls(xp.concatenate([search.x, *extra]), code, search.steps, search.decrement, search.travel)


class Evidence(NamedTuple):
    """The matrices behind a fit, which explain a failure and serve later inference."""

    means: Float[Array, " m"]
    jacobian: Float[Array, "m k"]
    covariance: Float[Array, "m m"]
    weight: Float[Array, "m m"]  # the one that was minimised


class Outcome(NamedTuple):
    """Everything that follows from an estimate. The first test is that of overidentification."""

    cov: Float[Array, "k k"]
    tests: OrderedDict[str, HypothesisTest]  # JAX would sort a plain dict
    code: Code
    evidence: Evidence
    details: dict[str, Float[Array, "..."]]  # small, and kept by a Monte Carlo study
    weights: Float[Array, " n"] | None = None


class Estimator(Editable):
    """An estimator is a search, the equations that its answer solves, and a summary of that answer.

    Derivatives never pass through the search: they come from `equations` and `summarise`.
    """

    # How many parameter vectors open the root; the bounds apply to each.
    stages: ClassVar[int] = 1
    # About how often a search evaluates the moments.
    usual_steps: ClassVar[int] = 10

    @abc.abstractmethod
    def search(self, sample: Sample, start: Theta, solver: Solver) -> Solution: ...

    @abc.abstractmethod
    def equations(self, root: Root, sample: Sample) -> Root:
        """The first-order conditions, one for each entry of the root."""

    @abc.abstractmethod
    def summarise(self, root: Root, sample: Sample) -> Outcome: ...

    @abc.abstractmethod
    def describe(self) -> tuple[str, str]:
        """The estimator's name, and the conventions in force."""

    @property
    def group_columns(self) -> tuple[Hashable, ...]:
        """The columns whose codes are wanted in `Sample.groups`."""
        return ()

    @property
    def needs_order(self) -> bool:
        """Whether neighbouring rows must be neighbouring periods."""
        return False

    @property
    def counts_moments(self) -> bool:
        """Whether it needs a moment for each parameter, and solves that many exactly. A penalty does not."""
        return True

    @property
    def is_portable(self) -> bool:
        """Whether it can run on the host."""
        return is_portable(self, *(x for x in vars(self).values() if isinstance(x, Covariance)))

    @property
    def has_errors(self) -> bool:
        """Whether it gives standard errors. If not, its covariance is NaN, and that is no failure."""
        return True

    def cautions(self, details: dict[str, Any]) -> tuple[str, ...]:
        """Warnings that follow from the `details` of one converged fit."""
        return ()

    def check(self, sample: Sample) -> tuple[str, ...]:
        """Raise ValueError if the sample cannot serve, before any solving; return any warnings."""
        return ()

    def criterion(self, sample: Sample, theta: Theta) -> Float[Array, ""]:
        """What the estimator minimises, on the scale of its test of overidentification, if it has one."""
        raise NotImplementedError

    @property
    def has_criterion(self) -> bool:
        return type(self).criterion is not Estimator.criterion

    def concentrator(self, method: str, weight: Float[Array, "m m"]) -> "Estimator":
        """The estimator that minimises over the other parameters when some are tested by `method`.

        `weight` is the one that the unrestricted fit minimised.
        """
        if method == "distance" and self.has_criterion:
            return self
        raise ValueError(f"method={method!r} is not available for {self.describe()[0]}.")

    def calibrate(
        self, method: str, restricted: HypothesisTest, unrestricted: HypothesisTest
    ) -> HypothesisTest:
        """The "S" or "distance" test, from the `overid` of the fits with and without the restriction."""
        if method == "S":
            return HypothesisTest(restricted.stat, restricted.df)
        return HypothesisTest(restricted.stat - unrestricted.stat, restricted.df - unrestricted.df)

    def long_run(self, influence: Float[Array, "k n"], sample: Sample) -> Float[Array, "k k"]:
        """The covariance of the sum of the observations' influences."""
        raise ValueError(f"Only the default standard errors are available for {self.describe()[0]}.")


def first_fault(*cases: tuple[Bool[Array, ""] | bool, Code | int]) -> Code:
    """The code of the first case that holds, or zero."""
    if xp.host:
        return next((np.int32(value) for holds, value in cases if holds), np.int32(0))
    code = xp.zeros((), xp.int32)
    for holds, value in reversed(cases):
        code = xp.where(holds, xp.asarray(value, xp.int32), code)
    return code


def whiten(s: Float[Array, "m m"], means: Float[Array, " m"]) -> tuple[Float[Array, "m m"], Bool[Array, ""]]:
    """R with R'R = S⁻¹, and whether S is regular. Centring a constant leaves only rounding, which is not."""
    root = whitener(s)
    return root, is_regular(s, root) & (diagonal(s) > 1e-26 * frozen(means) ** 2).all()


def efficient_cov(
    jacobian: Float[Array, "k m"], root: Float[Array, "m m"], regular: Bool[Array, ""], count: float
) -> tuple[Float[Array, "k k"], Code]:
    """(G'S⁻¹G)⁻¹/count, and what is wrong with it."""
    white = dot(jacobian, root.T)
    cov, identified = inverse(count * dot(white, white.T))
    return cov, first_fault((~regular, Status.SINGULAR_COVARIANCE), (~identified, Status.NOT_IDENTIFIED))


def require_covariance(covariance: object, owner: str) -> None:
    if not isinstance(covariance, Covariance):
        hint = f"{covariance.__name__}()" if isinstance(covariance, type) else "HAC(lags=4)"
        raise TypeError(f"{owner} takes a covariance such as Robust() or {hint}, not {covariance!r}.")


def enough_units(moments: int, count: int, units: str, lost: int) -> tuple[str, ...]:
    """Refuse too few observations or clusters to invert the covariance, and warn of barely enough."""
    if moments > count - lost:
        raise ValueError(
            f"There are {moments} moments but only {count} {units}, so their covariance is singular. Use "
            "fewer moments. (The moment function takes one observation and returns one value a moment.)"
        )
    if 3 * moments <= count:
        return ()
    return (
        f"There are {moments} moments for only {count} {units}. With so many moments the weight matrix is "
        "noisy, standard errors are too small, and the test of overidentification cannot be trusted.",
    )
