"""The table that a fit prints as."""

from __future__ import annotations

import importlib
from collections import Counter

import numpy as np
from jaxtyping import Float

from eulerjax.core.diagnosis import explain, rivals, spectrum
from eulerjax.core.hypothesis import HypothesisTest
from eulerjax.core.result import Fit
from eulerjax.core.status import Status
from eulerjax.methods.panel.estimator import FixedT
from eulerjax.numerics.arrays import is_traced
from eulerjax.report.grid import Grid, number, pvalue

_MOST_ROWS = 60

# A block of rows, and the labelled notes that go with it.
Section = tuple[list[list[str]], list[tuple[str, str]]]


def describe(fit: Fit) -> Grid:
    about = fit._about
    if not fit._is_single:
        return _stacked(fit)
    counts = f"{_count(fit.nobs, 'observation')}, {_count(len(fit.moment_names), 'moment')}"
    notes = [("Sample", f"{counts}; {about.span}" if about.span else counts)]
    bandwidth = (
        "" if fit.bandwidth is None or not fit.converged else f"; bandwidth {float(fit.bandwidth):.4g}"
    )
    notes.append(("Covariance", about.conventions + bandwidth))
    if not fit.converged:
        notes += [("Status", explain(fit)), *(("Warning", note) for note in fit.warnings)]
        return Grid(f"{about.estimator}: FAILED, {fit.status}. There is no estimate.", notes=notes)

    notes.append(
        ("Status", f"converged in {_count(int(fit.steps), 'step')}; Newton decrement {fit.decrement:.1e}")
    )
    conditions = {"estimates": np.asarray(fit.cov)[np.ix_(fit.free, fit.free)]}
    if fit._workings is not None:
        conditions["moments"] = np.asarray(fit._workings.evidence.covariance)
    known = {what: a for what, a in conditions.items() if a.size and not np.isnan(a).any()}
    shown = ", ".join(f"{what} {_condition(a):.3g}" for what, a in known.items())
    notes.append(("Condition", f"{shown} (condition numbers of the correlation matrices)"))
    extra = {
        name: value for name, value in fit.details.items() if np.ndim(value) == 0 and name != "bandwidth"
    }
    notes += [(name.replace("_", " ").capitalize(), f"{float(value):.6g}") for name, value in extra.items()]
    estimates, remarks = (_estimates(fit), []) if fit._wald_is_valid else _sets(fit)
    notes += [("Warning", note) for note in fit.warnings + _rivals(fit)]
    return Grid(about.estimator, [estimates, *_tests(fit)], remarks + notes)


def _sets(fit: Fit) -> Section:
    try:
        # Confidence sets are found a layer above this one.
        return importlib.import_module("eulerjax.methods.panel.summary").sets(fit)
    except Exception as error:  # the estimate must print whatever befalls the search for a set
        return bare_estimates(fit), [("Sets", f"They could not be found. {type(error).__name__}: {error}")]


def _rivals(fit: Fit) -> tuple[str, ...]:
    # Minima are compared by their statistic, which is not what a quasi-likelihood minimises.
    estimator = fit._workings and fit._workings.problem.estimator
    return () if isinstance(estimator, FixedT) and estimator.objective != "J" else rivals(fit)


def bare_estimates(fit: Fit) -> list[list[str]]:
    return [row[:2] for row in _estimates(fit)]


def _estimates(fit: Fit) -> list[list[str]]:
    rows = [["", "estimate", "std. error", "z", "p-value", "95% low", "95% high"]]
    columns = fit._columns(0.95).values()
    for name, free, estimate, se, z, p, low, high in zip(fit.names, fit.free, *columns, strict=True):
        spread = number(se, 4) if free else "fixed"
        rows.append([name, number(estimate), spread, number(z, 4), pvalue(p), number(low), number(high)])
    if len(rows) > _MOST_ROWS + 1:
        rows[_MOST_ROWS:] = [[f"and {len(rows) - _MOST_ROWS} more: see to_frame()", *[""] * 6]]
    return rows


def _tests(fit: Fit) -> list[list[list[str]]]:
    if not fit.overid.df:
        return [[["Exactly identified: there is no test of overidentification."]]]
    rows = [["Overidentification", "statistic", "df", "p-value"]]
    for name, test in fit.tests.items():
        if name != "JC" or float(test.stat) != float(fit.overid.stat):
            rows.append(
                [name + _law(test), number(float(test.stat), 5), str(test.df), pvalue(float(test.pvalue))]
            )
    return [rows]


def _law(test: HypothesisTest) -> str:
    if test.law == "F":
        return f" (F, {float(test.shape):g} denominator df)"  # type: ignore[arg-type]
    return "" if test.law == "chi2" else f" ({test.law})"


def _stacked(fit: Fit) -> Grid:
    title = f"Fit({fit._about.estimator}; {', '.join(fit.names[:12])})"
    if is_traced(fit) or not hasattr(fit.estimate, "__array__"):
        return Grid(title)
    codes = Counter(np.asarray(fit._code).ravel().tolist())
    tally = ", ".join(f"{Status(code)}: {count}" for code, count in sorted(codes.items()))
    return Grid(f"{title} stacked to shape {np.shape(fit._code)}; {tally}")


def _condition(a: Float[np.ndarray, "n n"]) -> float:
    values = spectrum(a)[0]
    return float(values[-1] / values[0]) if values[0] > 0 else np.inf


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
