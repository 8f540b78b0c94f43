"""Other standard errors for a fit."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from jaxtyping import Array, Float

from eulerjax.compiler.routes import Routed
from eulerjax.core.problem import solve
from eulerjax.core.result import Fit, Workings, workings
from eulerjax.inference.influence import projection, response, response_costs
from eulerjax.inference.restrictions import require_converged
from eulerjax.methods.gmm.iterated import Iterated
from eulerjax.methods.gmm.steps import TwoStep, score, weight_matrix
from eulerjax.numerics.backend import (
    xp,
)
from eulerjax.numerics.derivatives import value_and_slopes
from eulerjax.numerics.linalg import inverse, solve_general

Cov = Float[Array, "k k"]
_MARK = "; reported errors: "


def with_errors(fit: Fit, kind: str) -> Fit:
    """The same fit with another covariance, which its `se`, summary and Wald tests then use.

    Args:
        fit: A converged fit.
        kind: "sandwich", with the weight that was minimised and S at the estimate; "windmeijer", the
            finite-sample correction for two-step and iterated GMM (Windmeijer 2005); or "misspecification",
            valid for the estimator's own limit even if no parameter satisfies the moments (Hall and Inoue
            2003; Hansen and Lee 2021).
    """
    inner = workings(fit, "with_errors")
    if not isinstance(kind, str) or kind.lower() not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}, not {kind!r}.")
    if not inner.problem.estimator.counts_moments:
        raise ValueError("These formulas ignore a sieve's penalty and its first step. Use bootstrap.")
    require_converged(fit)
    if kind.lower() == "misspecification" and "distance" in fit.details:
        raise ValueError(
            "These errors would take the Hansen-Jagannathan weight as known, when it is estimated."
        )
    cov = _covariance(inner, fit.converged, kind.lower())
    if fit._is_single and not (np.diag(cov)[np.array(fit.free)] > 0).all():
        raise ValueError(f"The {kind} covariance has a variance that is not positive in this sample.")
    conventions = fit._about.conventions.partition(_MARK)[0] + _MARK + _KINDS[kind.lower()][1]
    return dataclasses.replace(fit, cov=cov, _about=dataclasses.replace(fit._about, conventions=conventions))


def with_default_errors(fit: Fit) -> Fit:
    """Undo `with_errors`, for comparison with refits, which have the default errors."""
    conventions, marked, _ = fit._about.conventions.partition(_MARK)
    if not marked or fit._workings is None:
        return fit
    about = dataclasses.replace(fit._about, conventions=conventions)
    return dataclasses.replace(fit, cov=solve(fit._workings.problem).outcome.cov, _about=about)


@functools.partial(
    Routed, costs=lambda inner, _, kind: response_costs(inner.problem, kind == "misspecification")
)
def _covariance(inner: Workings, converged: Array, kind: str) -> Float[Array, "all all"]:
    sample, cov = inner.problem.sample, _KINDS[kind][0](inner)
    return xp.where(converged, sample.embed(sample.embed((cov + cov.T) / 2).T), np.nan)


def _sandwich(inner: Workings) -> Cov:
    influence = projection(inner.evidence)
    return influence @ inner.evidence.covariance @ influence.T / inner.problem.sample.nobs


def _windmeijer(inner: Workings) -> Cov:
    """D, the response of the estimate to the point at which the weight was taken, comes from autodiff."""
    sample, estimator, evidence = inner.problem.sample, inner.problem.estimator, inner.evidence
    if not isinstance(estimator, TwoStep | Iterated):
        raise ValueError(
            f"Windmeijer's correction is for TwoStep and Iterated, not {estimator.describe()[0]}. "
            'Try "misspecification", which also allows for the estimation of the weight.'
        )
    k = sample.nfree
    theta, first = inner.root[:k], inner.root[-k:]

    def condition(theta: Float[Array, " k"], first: Float[Array, " k"]) -> Float[Array, " k"]:
        return score(sample, theta, inverse(sample.covariance(estimator.covariance, sample.values(first)))[0])

    own = value_and_slopes(lambda t: condition(t, first), theta)[1].T
    through_weight = value_and_slopes(lambda t: condition(theta, t), first)[1].T
    d = -solve_general(own, through_weight)
    usual = inverse(sample.nobs * evidence.jacobian.T @ evidence.weight @ evidence.jacobian)[0]
    if isinstance(estimator, Iterated):
        total = solve_general(own + through_weight, own)  # (I - D)⁻¹
        return total @ usual @ total.T
    opening = evidence._replace(
        jacobian=sample.jacobian(first).T,
        covariance=sample.covariance(estimator.covariance, sample.values(first)),
        weight=weight_matrix(estimator.first_weight, sample),
    )
    return usual + d @ usual + usual @ d.T + d @ _sandwich(dataclasses.replace(inner, evidence=opening)) @ d.T


def _misspecification(inner: Workings) -> Cov:
    """The infinitesimal jackknife: the estimator is differentiated in each observation's weight."""
    problem = inner.problem
    influence = problem.sample.select(response(problem, inner.root, xp.array(True), "mass"))
    return problem.estimator.long_run(influence.T, problem.sample)


_KINDS = {
    "sandwich": (_sandwich, "sandwich"),
    "windmeijer": (_windmeijer, "Windmeijer's correction"),
    "misspecification": (_misspecification, "robust to misspecification"),
}
