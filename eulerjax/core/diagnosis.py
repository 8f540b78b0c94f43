"""Saying in words what went wrong with a finished fit, or what is doubtful about it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from eulerjax.core.problem import RUNAWAY, solve
from eulerjax.core.result import Fit, moments_at
from eulerjax.core.status import Status
from eulerjax.numerics.arrays import on_host

# Other minima are sought from these many standard errors away, in problems up to this many operations.
_PROBES = (-8, -4, -2, 2, 4, 8)
_PROBE_WORK = 5e6
_PROBE_STEPS = 50
_LOOK = "Set bounds, and look at the criterion with eulerjax.profile or eulerjax.multistart."


class EstimationError(ValueError):
    """A solve failed. `fit` is the failed fit, with its `status` and `last_params`."""

    def __init__(self, message: str, fit: Fit | None = None) -> None:
        super().__init__(message)
        self.fit = fit

    def __reduce__(self) -> tuple[type, tuple[str]]:
        # A fit holds traced code, which cannot cross to another process.
        return type(self), (str(self),)


class EstimationWarning(UserWarning):
    """A fit converged, but there is a reason to doubt it."""


def explain(fit: Fit) -> str:
    """The failure, its cause as far as it can be found, and the remedy."""
    status = Status(int(fit._code))
    cause, advice = ("", status.advice) if fit._workings is None else _diagnose(fit, status)
    return " ".join(filter(None, [f"{fit._about.estimator} failed: {status}.", cause, advice]))


def _diagnose(fit: Fit, status: Status) -> tuple[str, str]:
    """The cause and the remedy. A status's own advice does not suit all of its causes."""
    assert fit._workings is not None
    problem = fit._workings.problem
    if status in (Status.NOT_CONVERGED, Status.SINGULAR_COVARIANCE) and _dominated(_moments(fit)):
        return (
            f"At {_point(fit.names, np.asarray(fit._last))}, a few observations dominate the moments, which "
            "makes their covariance all but singular.",
            f"Look for outliers, or start elsewhere. {_LOOK}",
        )
    if status == Status.NOT_CONVERGED and problem.optimizer is None and fit.steps < problem.max_steps:
        return f"{_cause(fit, status)} No step from there improves the criterion.", (
            "Start elsewhere, or set bounds that keep the moments defined. They must also be smooth in the "
            "parameters."
        )
    return _cause(fit, status), status.advice


def _dominated(f: Float[np.ndarray, "n m"]) -> bool:
    """Whether the moments look dependent only until their rows are scaled to one length."""
    with np.errstate(all="ignore"):
        even = f / np.median(np.abs(f), axis=0)
        even = np.nan_to_num(even / np.linalg.norm(even, axis=1, keepdims=True))
        raw, scaled = (spectrum(x.T @ x)[0][0] for x in (f, even))
    return bool(max(raw, 1e-15) < min(1e-11, scaled / 1e3))


def _cause(fit: Fit, status: Status) -> str:
    assert fit._workings is not None
    means, jacobian, s, _ = on_host(fit._workings.evidence)
    free = [name for name, is_free in zip(fit.names, fit.free, strict=True) if is_free]
    where = _point(fit.names, np.asarray(fit._last))
    if status == Status.NOT_FINITE:
        return _not_finite(fit, jacobian, free)
    if status == Status.SINGULAR_COVARIANCE:
        return f"At {where}: {_singular(s, means, fit.moment_names)}"
    if status == Status.NOT_IDENTIFIED and getattr(fit._workings.problem.estimator, "inner", None):
        return f"At {where}: once the sieve is refitted, the second step may have too few outer_instruments."
    if status == Status.NOT_IDENTIFIED:
        return f"At {where}: {_unidentified(jacobian, s, free)}"
    if status == Status.OUTSIDE_HULL:
        f = _moments(fit)
        for sign, word in ((1, "negative"), (-1, "positive")):
            if (one_sided := (sign * f >= 0).all(axis=0)).any():
                return f"At {where}, {_listed(fit.moment_names, one_sided)} is never {word} in any row."
    return f"The search stopped after {int(fit.steps)} steps at {where}."


def _moments(fit: Fit) -> Float[np.ndarray, "n m"]:
    return np.asarray(moments_at(fit, fit._last))


def _not_finite(fit: Fit, jacobian: Float[np.ndarray, "m k"], free: Sequence[str]) -> str:
    where, f = _point(fit.names, np.asarray(fit._last)), _moments(fit)
    bad = ~np.isfinite(f)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        label = "" if fit.labels is None else f" ({fit.labels[row]})"
        return (
            f"At the start, {where}, {_listed(fit.moment_names, bad.any(axis=0))} cannot be computed in "
            f"{bad.any(axis=1).sum()} of {len(f)} rows; the first is {f[row, column]} in "
            f"row {row}{label} of those used."
        )
    if not np.isfinite(jacobian).all():
        moment, parameter = np.argwhere(~np.isfinite(jacobian))[0]
        return (
            f"At the start, {where}, the derivative of {fit.moment_names[moment]} in {free[parameter]} is "
            f"{jacobian[moment, parameter]}. Both branches of a jnp.where must have finite derivatives."
        )
    return (
        f"At the start, {where}, the moments reach {np.abs(f).max():.3g}, and their squares or second "
        "derivatives are not finite."
    )


def _singular(s: Float[np.ndarray, "m m"], means: Float[np.ndarray, " m"], names: Sequence[str]) -> str:
    if not np.isfinite(s).all():
        return (
            "the covariance is not finite; prewhitening and automatic bandwidths fail on dependent moments."
        )
    if (constant := np.abs(np.diag(s)) <= 1e-26 * means**2).any():
        return f"there is no variation from row to row in {_listed(names, constant)}."
    values, involved = _weak_directions(s)
    if values[0] < -1e-8:
        return (
            "the covariance is not positive definite, which the truncated and Tukey-Hanning kernels, "
            "two-way clustering and negative probabilities allow. Use the Bartlett, Parzen or "
            "quadratic-spectral kernel, cluster one way, or give GEL an index of at most 0."
        )
    return f"{_listed(names, involved)} are linearly dependent."


def _unidentified(
    jacobian: Float[np.ndarray, "m k"], s: Float[np.ndarray, "m m"], names: Sequence[str]
) -> str:
    if (absent := ~jacobian.any(axis=0)).any():
        return f"no moment changes with {_listed(names, absent)}."
    scaled = jacobian / _scale(s)[:, None]
    values, involved = _weak_directions(scaled.T @ scaled)
    if values[0] > 1e-9:
        return "the weight matrix leaves too few moments, or differs too much in scale between them."
    return f"the moments cannot tell {_listed(names, involved)} apart: only a combination of them matters."


def _scale(a: Float[np.ndarray, "n n"]) -> Float[np.ndarray, " n"]:
    size = np.abs(np.diag(a))
    return np.sqrt(np.where(size > 0, size, 1.0))


def spectrum(a: Float[np.ndarray, "n n"]) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """The eigenvalues and eigenvectors of `a` scaled to a unit diagonal."""
    return np.linalg.eigh(np.nan_to_num(a / _scale(a) / _scale(a)[:, None]))


def _weak_directions(a: Float[np.ndarray, "n n"]) -> tuple[Float[np.ndarray, " n"], np.ndarray]:
    """The spectrum, and which variables enter the directions in which `a` vanishes."""
    values, vectors = spectrum(a)
    return values, np.linalg.norm(vectors[:, values <= max(values[0], 1e-12)], axis=1) > 1e-4


def cautions(fit: Fit) -> tuple[str, ...]:
    """The warnings that cost nothing to find."""
    notes = list(fit._about.warnings)
    if not fit.converged:
        return tuple(notes)
    estimate = np.asarray(fit.estimate)
    if float(fit._travel) > RUNAWAY:
        notes.append(
            f"The search ran far from its start, to {_point(fit.names, estimate)}. The criterion may flatten "
            f"out there, in which case this is no useful estimate. {_LOOK}"
        )
    if fit._workings is None:
        return tuple(notes)
    notes += fit._workings.problem.estimator.cautions(fit.details)
    if (bounds := fit._workings.problem.bounds) is not None:
        binds = (estimate == np.asarray(bounds)).any(axis=0) & fit.free
        if binds.any():
            notes.append(
                f"A bound binds for {_listed(fit.names, binds)}. Standard errors, Wald intervals and the "
                "test of overidentification assume an interior estimate."
            )
    means, _, s, _ = on_host(fit._workings.evidence)
    # A sieve's second step may repeat the moments of its first, and never inverts their covariance.
    counted = fit._workings.problem.estimator.counts_moments
    if counted and len(s) < fit.nobs and np.isfinite(s).all() and spectrum(s)[0][0] < 1e-14:
        notes.append(f"The covariance of the moments is singular: {_singular(s, means, fit.moment_names)}")
    return tuple(notes)


def rivals(fit: Fit) -> tuple[str, ...]:
    """A warning if searches from nearby starts end somewhere else that fits as well. Compiles nothing."""
    if fit._workings is None or not fit.converged or not any(fit.free) or float(fit._travel) > RUNAWAY:
        return ()
    problem = fit._workings.problem
    if not problem.estimator.has_criterion or problem.sample.work * problem.sample.nfree > _PROBE_WORK:
        return ()
    estimate, cov, se = np.asarray(fit.estimate), np.asarray(fit.cov), np.asarray(fit._errors)
    if not np.isfinite(cov).all():
        return ()
    values, vectors = spectrum(cov)
    direction, stat = se * vectors[:, -1] * np.sqrt(values[-1]), float(fit.last_stat)
    # Within this margin a test at 5% could not choose between the two. A fixed weight gives no such scale.
    margin = 3.84 if fit.overid.law == "chi2" else 0.0
    found, problem = (
        [],
        problem.replace(
            max_steps=np.minimum(problem.max_steps, _PROBE_STEPS if problem.optimizer is None else 2**31 - 1)
        ),
    )
    for distance in _PROBES:
        answer = on_host(solve(problem.starting(estimate + distance * direction)))
        if (
            answer.code == 0
            and answer.last_stat < stat + margin
            and (np.abs(answer.last - estimate) > se / 10).any()
        ):
            found.append(answer)
    if not found:
        return ()
    other = min(found, key=lambda answer: np.sum(np.abs(answer.last - estimate) / np.where(se > 0, se, 1)))
    return (
        f"The criterion has another local minimum, of {other.last_stat:.4g} against {stat:.4g} here, at "
        f"{_point(fit.names, other.last)}. {_LOOK}",
    )


def _point(names: Sequence[str], values: Float[np.ndarray, " k"]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True)]
    return ", ".join(shown[:8] + ["..."] * (len(shown) > 8))


def _listed(names: Sequence[str], chosen: Bool[Any, " names"]) -> str:
    *most, last = [name for name, keep in zip(names, chosen, strict=True) if keep]
    if len(most) > 11:
        most, last = most[:11], f"{len(most) - 10} more"
    return f"{', '.join(most)} and {last}" if most else last
