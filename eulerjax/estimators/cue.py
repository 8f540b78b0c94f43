"""The continuously updated estimator."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eulerjax.covariance.base import Covariance
from eulerjax.covariance.robust import Robust
from eulerjax.estimators.base import Outcome, Root, Solution, Solver, first_fault, whiten
from eulerjax.estimators.gmm import AbstractGMM, gauss_newton
from eulerjax.estimators.sample import Sample, Theta
from eulerjax.estimators.status import Status
from eulerjax.numerics.derivatives import directional, hessian
from eulerjax.numerics.linalg import dot
from eulerjax.numerics.newton import Local
from eulerjax.numerics.sums import combine, mean


class CUE(AbstractGMM):
    """Minimise T ḡ(θ)'S(θ)⁻¹ḡ(θ) (Hansen, Heaton and Yaron 1996).

    The search is local. This criterion is often lower still at absurd values far from the start.

    Args:
        covariance: The estimator of S.
    """

    covariance: Covariance

    def __init__(self, covariance: Covariance = Robust()) -> None:
        self.covariance = covariance

    def describe(self) -> tuple[str, str]:
        return "Continuously updated GMM", self.covariance.describe()

    def criterion(self, sample: Sample, theta: Theta) -> Float[Array, ""]:
        f = sample.values(theta)
        means = sample.mean(f)
        root, regular = whiten(sample.covariance(self.covariance, f), means)
        return sample.nobs * jnp.sum(dot(root, means) ** 2) * jnp.where(regular, 1.0, jnp.nan)

    def search(self, sample: Sample, start: Theta, solver: Solver) -> Solution:
        objective = functools.partial(self.criterion, sample)
        return Solution.of(solver.minimise(lambda t, _: self.expand(sample, t), start, None, objective))

    def expand(self, sample: Sample, theta: Theta) -> Local:
        """Half the criterion is T max_a (a'ḡ - a'Sa/2), so its derivatives need S only along a = S⁻¹ḡ."""
        n, groups, covariance = sample.nobs, sample.groups, self.covariance
        f, jacobian = sample.values(theta), sample.jacobian(theta)
        means, s = mean(f), covariance.matrix(f, groups)
        root, regular = whiten(s, means)
        value, _, metric = gauss_newton(means, jacobian, root, n)
        a = dot(root.T, dot(root, means))

        def dual(t: Theta) -> Float[Array, ""]:
            g = sample.values(t)
            return mean(combine(a, g)) - covariance.form(g, groups, a) / 2

        cross = jacobian - directional(
            lambda t: covariance.apply(sample.values(t), groups, a), theta, sample.work
        )
        white = dot(cross, root.T)
        return Local(
            value,
            n / 2 * dot(jacobian + cross, a),
            n * (hessian(dual, theta, sample.work) + dot(white, white.T)),
            metric,
            fault=first_fault((~regular & jnp.isfinite(jnp.sum(means)), Status.SINGULAR_COVARIANCE)),
        )

    def equations(self, root: Root, sample: Sample) -> Root:
        return jax.grad(lambda theta: self.criterion(sample, theta))(root)

    def summarise(self, root: Root, sample: Sample) -> Outcome:
        return self.efficient_outcome(sample, root)
