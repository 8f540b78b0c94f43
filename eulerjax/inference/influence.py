"""How the estimate depends on each observation and on each moment."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eulerjax.estimators.base import Evidence, Root
from eulerjax.fitting.problem import Problem, follow
from eulerjax.fitting.result import Fit, workings
from eulerjax.inference.restrictions import require_converged
from eulerjax.numerics.linalg import inverse


def influence(fit: Fit) -> Float[Array, "n k"]:
    """The derivative of the estimate in each observation's weight; columns follow `fit.names`.

    To first order, dropping observation t changes the estimate by minus row t. With smoothing, a row is
    that of the window centred on the observation.
    """
    inner = workings(fit, "influence")
    require_converged(fit)
    return response(inner.problem, inner.root, fit.converged, "mass")


def sensitivity(fit: Fit, *, exact: bool = False) -> Float[Array, "k m"]:
    """The change in each estimate when a moment's mean rises by one (Andrews, Gentzkow and Shapiro 2017).

    Rows follow `fit.names`, and columns `fit.moment_names`.

    Args:
        fit: A converged fit.
        exact: If false, their Λ = -(G'WG)⁻¹G'W. If true, the derivative of this sample's estimate, which also
            counts the curvature of the moments and the response of the weight. They agree when ḡ = 0.
    """
    inner = workings(fit, "sensitivity")
    require_converged(fit)
    if exact:
        return -response(inner.problem, inner.root, fit.converged, "shift").T
    if not inner.problem.estimator.counts_moments:
        raise ValueError("That formula ignores a sieve's penalty and its first step. Pass exact=True.")
    return _plug_in(inner.problem, inner.evidence, fit.converged)


def projection(evidence: Evidence) -> Float[Array, "k m"]:
    """(G'WG)⁻¹G'W."""
    weighted = evidence.jacobian.T @ evidence.weight
    return inverse(weighted @ evidence.jacobian)[0] @ weighted


@eqx.filter_jit
def _plug_in(problem: Problem, evidence: Evidence, converged: Array) -> Float[Array, "k m"]:
    sample = problem.sample
    full = jnp.zeros((len(sample.base), sample.size)).at[sample.positions].set(-projection(evidence))
    return jnp.where(converged, full, jnp.nan)


@eqx.filter_jit
def response(problem: Problem, root: Root, converged: Array, field: str) -> Float[Array, "n k"]:
    """The derivative of the estimate in the sample's "mass" or "shift", by one reverse pass a parameter."""
    sample = problem.sample

    def estimate(value: Float[Array, " n"]) -> Float[Array, " k"]:
        moved = follow(problem.replace(sample=sample.replace(**{field: value})), root)
        return sample.complete(moved[: sample.nfree])

    neutral = jnp.ones(sample.nobs) if field == "mass" else jnp.zeros(sample.size)
    now = getattr(sample, field)
    return jnp.where(converged, jax.jacrev(estimate)(neutral if now is None else now).T, jnp.nan)
