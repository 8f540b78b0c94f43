"""Drawing one bootstrap sample."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray

from eulerjax.core.problem import Problem
from eulerjax.core.sample import Sample, Theta
from eulerjax.numerics.types import Array


class Resampled(Sample):
    """Rows of moments drawn after they are computed, and first summed by cluster if there are any."""

    rows: Int[Array, " n"] | None = None
    clusters: Int[Array, " rows"] | None = None

    def values(self, theta: Theta) -> Float[Array, "m n"]:
        f = super().values(theta)
        if self.clusters is not None:
            f = jnp.zeros((self.size, self.nobs)).at[:, self.clusters].add(f) * (self.nobs / f.shape[1])
        return f[:, self.rows]


def block_rows(key: PRNGKeyArray, nobs: int, block: int) -> Int[Array, " nobs"]:
    """Blocks on a circle (Politis and Romano 1992), so that every row is equally likely in every place."""
    firsts = jax.random.randint(key, (-(-nobs // block), 1), 0, nobs)
    return (firsts + jnp.arange(block)).ravel()[:nobs] % nobs


def resample(problem: Problem, key: PRNGKeyArray, block: int, nclusters: int) -> Problem:
    """The problem on rows drawn in blocks, or on whole clusters if `nclusters` is not zero."""
    sample = problem.sample
    rows = block_rows(key, nclusters or sample.nobs, block)
    if sample.weighs_rows:
        # Each row stays in place and counts as often as it is drawn, which leaves a recursion unbroken.
        counts = jnp.bincount(rows, length=len(rows)).astype(float)
        return problem.replace(sample=sample.replace(mass=counts[sample.groups[0]] if nclusters else counts))
    if not sample.whole and not nclusters:
        columns = [jnp.asarray(column)[rows] for column in sample.columns]
        return problem.replace(sample=sample.replace(columns=columns))
    if not nclusters:
        return problem.replace(sample=Resampled.extending(sample, rows=rows))
    # Clusters differ in size and shapes may not, so each cluster's sum becomes one observation.
    pooled = Resampled.extending(sample, groups=(), nobs=nclusters, rows=rows, clusters=sample.groups[0])
    assert problem.estimator.moment_covariance is not None
    estimator = problem.estimator.replace(covariance=problem.estimator.moment_covariance.pooled())
    return problem.replace(sample=pooled, estimator=estimator)
