"""GMM with a weight that is fixed while the criterion is minimised (Hansen 1982)."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

from eulerjax.core.estimator import (
    Estimator,
    Evidence,
    Outcome,
    Root,
    Solution,
    Solver,
    efficient_cov,
    enough_units,
    first_fault,
    require_covariance,
    whiten,
)
from eulerjax.core.hypothesis import HypothesisTest
from eulerjax.core.sample import Sample, Theta
from eulerjax.core.status import Status
from eulerjax.covariance.base import Covariance
from eulerjax.covariance.robust import Robust
from eulerjax.numerics.arrays import floats, is_traced
from eulerjax.numerics.backend import (
    frozen,
    while_loop,
    xp,
)
from eulerjax.numerics.linalg import dot, eigenvalues, inverse, square_root, whitener
from eulerjax.numerics.newton import Local
from eulerjax.numerics.sums import mean

Square = Float[Array, "m m"]


class AbstractGMM(Estimator):
    """What the estimators built on a covariance S share."""

    covariance: Covariance

    def __check_init__(self) -> None:
        require_covariance(self.covariance, type(self).__name__)

    @property
    def group_columns(self) -> tuple[Hashable, ...]:
        return self.covariance.group_columns

    @property
    def needs_order(self) -> bool:
        return self.covariance.needs_order

    def check(self, sample: Sample) -> tuple[str, ...]:
        count, units = sample.nobs, "observations"
        if sample.groups and not is_traced(sample.groups):
            count, units = min(int(np.max(codes)) + 1 for codes in sample.groups), "clusters"
        return self.covariance.check(sample.nobs) + enough_units(
            sample.size, count, units, lost=self.covariance.center
        )

    def concentrator(self, method: str, weight: Square) -> Estimator:
        from eulerjax.methods.gmm.cue import CUE

        if method != "distance":
            return CUE(self.covariance)
        # Newey and West (1987): the restricted fit keeps the weight of the unrestricted one.
        return self if self.has_criterion else OneStep(self.covariance, weight)

    def long_run(self, influence: Float[Array, "k n"], sample: Sample) -> Float[Array, "k k"]:
        return sample.nobs * self.covariance.matrix(influence, sample.groups)

    def efficient_outcome(self, sample: Sample, theta: Theta, weighted_at: Theta | None = None) -> Outcome:
        """J takes S at `weighted_at`, by default the estimate. Standard errors take it at the estimate."""
        f, jacobian = sample.values(theta), sample.jacobian(theta)
        means, s = sample.mean(f), sample.covariance(self.covariance, f)
        root, regular = whiten(s, means)
        cov, code = efficient_cov(jacobian, root, regular, sample.nobs)
        if weighted_at is not None:
            f = sample.values(weighted_at)
            root = whitener(sample.covariance(self.covariance, f))

        def test(root: Square) -> HypothesisTest:
            return HypothesisTest(sample.nobs * xp.sum(dot(root, means) ** 2), sample.size - len(theta))

        centred = root
        if not self.covariance.center:  # Hall (2000)
            centred = whitener(sample.covariance(self.covariance.replace(center=True), f))
        evidence = Evidence(means, jacobian.T, s, dot(root.T, root))
        tests = OrderedDict(J=test(root), JC=test(centred))
        return Outcome(cov, tests, code, evidence, self.covariance.details(f))


class OneStep(AbstractGMM):
    """Minimise T ḡ'Wḡ for a given W. Standard errors are the sandwich.

    The statistic J is that minimum. Unless W = S⁻¹ it is not χ², so its p-value comes from its own
    limiting law, a weighted sum of χ² variables (Jagannathan and Wang 1996).

    Args:
        covariance: The estimator of S, for standard errors and the p-value.
        weight: W, symmetric and positive semi-definite. The identity by default.
    """

    covariance: Covariance
    weight: Square | None

    def __init__(self, covariance: Covariance = Robust(), weight: Any = None) -> None:
        self.covariance = covariance
        self.weight = as_weight(weight, "weight")

    def describe(self) -> tuple[str, str]:
        weight = "identity" if self.weight is None else "given"
        return "One-step GMM", f"{self.covariance.describe()}; {weight} weight; sandwich standard errors"

    def check(self, sample: Sample) -> tuple[str, ...]:
        require_size(self.weight, sample, "weight")
        if sample.groups and not is_traced(sample.groups) and min(map(np.max, sample.groups)) == 0:
            raise ValueError("Every row is in the same cluster, so no covariance can be estimated.")
        return self.covariance.check(sample.nobs)

    def search(self, sample: Sample, start: Theta, solver: Solver) -> Solution:
        root = weight_root(self.weight, sample)
        return minimise_with(root, sample, start, solver)

    def criterion(self, sample: Sample, theta: Theta) -> Float[Array, ""]:
        means = sample.mean(sample.values(theta))
        return sample.nobs * dot(means, dot(weight_matrix(self.weight, sample), means))

    def equations(self, root: Root, sample: Sample) -> Root:
        return score(sample, root, weight_matrix(self.weight, sample))

    def summarise(self, root: Root, sample: Sample) -> Outcome:
        f, jacobian = sample.values(root), sample.jacobian(root)
        s, weight = sample.covariance(self.covariance, f), weight_matrix(self.weight, sample)
        bread, identified = inverse(jacobian @ weight @ jacobian.T)
        influence = bread @ jacobian @ weight
        cov = influence @ s @ influence.T / sample.nobs

        half = weight_root(frozen(self.weight), sample)
        residual = half - half @ jacobian.T @ influence
        spectrum = eigenvalues(residual @ s @ residual.T)
        test = HypothesisTest(
            self.criterion(sample, root), sample.size - len(root), "weighted chi2", spectrum
        )
        code = first_fault(
            (~identified, Status.NOT_IDENTIFIED),
            (~xp.all(xp.diag(cov) >= 0), Status.SINGULAR_COVARIANCE),
        )
        evidence = Evidence(sample.mean(f), jacobian.T, s, weight)
        return Outcome((cov + cov.T) / 2, OrderedDict(J=test), code, evidence, self.covariance.details(f))


class TwoStep(AbstractGMM):
    """Estimate with a first weight, then again with W = S⁻¹ at that first estimate.

    Args:
        covariance: The estimator of S.
        first_weight: The weight of the first step. The identity by default, so that the estimate
            depends on the units of the moments.
    """

    covariance: Covariance
    first_weight: Square | None
    stages: ClassVar[int] = 2

    def __init__(self, covariance: Covariance = Robust(), first_weight: Any = None) -> None:
        self.covariance = covariance
        self.first_weight = as_weight(first_weight, "first_weight")

    def describe(self) -> tuple[str, str]:
        first = "identity" if self.first_weight is None else "given"
        return "Two-step GMM", f"{self.covariance.describe()}; {first} first weight"

    def check(self, sample: Sample) -> tuple[str, ...]:
        require_size(self.first_weight, sample, "first_weight")
        return super().check(sample)

    def search(self, sample: Sample, start: Theta, solver: Solver) -> Solution:
        def step(state: tuple[Array, Square, Theta, Solution]) -> tuple[Array, Square, Theta, Solution]:
            count, root, _, past = state
            found = minimise_with(root, sample, past.root, solver)
            f = sample.values(found.root)
            fresh, regular = whiten(self.covariance.matrix(f, sample.groups), mean(f))
            found = found._replace(
                code=first_fault((found.code != 0, found.code), (~regular, Status.SINGULAR_COVARIANCE)),
                steps=past.steps + found.steps,
                travel=xp.maximum(past.travel, found.travel),
            )
            return count + 1, fresh, past.root, found

        # A loop compiles the solver once for both steps.
        none, zero = xp.zeros((), xp.int32), xp.zeros(())
        state = (none, weight_root(self.first_weight, sample), start, Solution(start, none, none, zero, zero))
        _, _, first, last = while_loop(lambda s: (s[0] < 2) & (s[3].code == 0), step, state)
        return last._replace(root=xp.concatenate([last.root, first]))

    def equations(self, root: Root, sample: Sample) -> Root:
        theta, first = root[: sample.nfree], root[sample.nfree :]
        weight, _ = inverse(sample.covariance(self.covariance, sample.values(first)))
        opening = score(sample, first, weight_matrix(self.first_weight, sample))
        return xp.concatenate([score(sample, theta, weight), opening])

    def summarise(self, root: Root, sample: Sample) -> Outcome:
        theta, first = root[: sample.nfree], root[sample.nfree :]
        outcome = self.efficient_outcome(sample, theta, weighted_at=first)
        return outcome._replace(details={**outcome.details, "first_step": sample.complete(first)})


def score(sample: Sample, theta: Theta, weight: Square) -> Theta:
    """G'Wḡ."""
    return dot(sample.jacobian(theta), dot(weight, sample.mean(sample.values(theta))))


def gauss_newton(
    means: Float[Array, " m"], jacobian: Float[Array, "k m"], root: Square, nobs: int
) -> tuple[Float[Array, ""], Theta, Float[Array, "k k"]]:
    """T ḡ'Wḡ / 2 for W = R'R, its gradient, and its Hessian less the curvature of the moments."""
    residual, white = dot(root, means), dot(jacobian, root.T)
    return nobs / 2 * dot(residual, residual), nobs * dot(white, residual), nobs * dot(white, white.T)


def fixed_weight(sample: Sample, theta: Theta, root: Square) -> Local:
    """The expansion of T ḡ'Wḡ / 2."""
    f, jacobian = sample.values(theta), sample.jacobian(theta)
    means = mean(f)
    value, gradient, metric = gauss_newton(means, jacobian, root, sample.nobs)
    hessian = metric + sample.curvature(theta, dot(root.T, dot(root, means)))
    # W has arbitrary units, so steps are judged against the moments' own noise, or their rounding.
    noise = mean(f * f) + (1e-8 * dot(xp.abs(theta), xp.abs(jacobian))) ** 2
    precision = sample.nobs * dot(jacobian / xp.where(noise > 0, noise, 1.0), jacobian.T)
    return Local(value, gradient, hessian, metric, precision=precision)


def quadratic(sample: Sample, root: Square) -> Callable[[Theta], Float[Array, ""]]:
    return lambda theta: sample.nobs * xp.sum(dot(root, mean(sample.values(theta))) ** 2)


def minimise_with(root: Square, sample: Sample, start: Theta, solver: Solver) -> Solution:
    found = solver.minimise(lambda t, _: fixed_weight(sample, t, root), start, None, quadratic(sample, root))
    return Solution.of(found)


def weight_matrix(weight: Square | None, sample: Sample) -> Square:
    return xp.eye(sample.size) if weight is None else (weight + weight.T) / 2


def weight_root(weight: Square | None, sample: Sample) -> Square:
    return xp.eye(sample.size) if weight is None else square_root(weight_matrix(weight, sample))


def as_weight(weight: Any, name: str) -> Square | None:
    if weight is None:
        return None
    if isinstance(weight, str | Covariance):
        raise TypeError(f"{name} must be a square matrix, not {weight!r}.")
    matrix = floats(weight)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but it has shape {matrix.shape}.")
    if is_traced(matrix):
        return matrix
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has an entry that is not finite.")
    scale = np.sqrt(np.where(np.diag(matrix) == 0, 1.0, np.abs(np.diag(matrix))))
    unit_free = matrix / scale / scale[:, None]
    if np.abs(unit_free - unit_free.T).max() > 1e-6:
        raise ValueError(f"{name} must be symmetric.")
    if np.linalg.eigvalsh((unit_free + unit_free.T) / 2)[0] < -1e-10:
        raise ValueError(f"{name} must be positive semi-definite, but it has a negative eigenvalue.")
    return matrix.copy()


def require_size(weight: Square | None, sample: Sample, name: str) -> None:
    if weight is not None and len(weight) != sample.size:
        m = sample.size
        raise ValueError(f"{name} has shape {weight.shape}, but with {m} moments it needs ({m}, {m}).")
