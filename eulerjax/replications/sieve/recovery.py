"""Whether each estimator finds the preferences of a long-run-risk economy."""

import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

import eulerjax as ej
from eulerjax.replications.sieve import design
from eulerjax.replications.sieve.design import LENGTH, PREFERENCES
from eulerjax.report.cells import Cell, Table, Verdict

if TYPE_CHECKING:
    import pandas as pd

LONG = 5000
# How near the truth counts as recovering it. These are targets of accuracy, not simulation errors.
TOLERANCES = {LENGTH: (0.001, 12.0, 0.15), LONG: (0.0005, 7.0, 0.07)}
_DIGITS = (4, 1, 3)


class Case(NamedTuple):
    estimator: str
    length: int
    rho: float = 0.5

    @property
    def truth(self) -> tuple[float, float, float]:
        return 0.99, 30.0, self.rho

    def __str__(self) -> str:
        return f"{self.estimator}, T={self.length}" + ", rho=1" * (self.rho == 1)


Results = dict[Case, "pd.DataFrame"]


def run(reps: int, seed: int, long: bool) -> Results:
    counts = {Case("Bellman", LENGTH): reps}
    counts |= {Case(name, LENGTH): -(-reps // 5) for name in ("Paper, HJ", "Paper, W=I")}
    if long:
        counts |= {Case("Bellman", LONG, rho): reps // 10 for rho in (0.5, 1.0)}
        counts[Case("Paper, HJ", LONG)] = reps // 50
    return {case: study(case, count, seed) for case, count in counts.items()}


def draw(case: Case, seed: int, replication: int) -> dict[str, Any]:
    key = jax.random.fold_in(jax.random.key(seed), replication)
    sample = ej.economies.LongRunRisk(*case.truth).simulate(key, case.length)
    return {**sample, "other_lag1": sample["noise_lag1"]}


def study(case: Case, reps: int, seed: int) -> "pd.DataFrame":
    """A row for each sample. A plain loop, so that the real data can share the compiled fit."""
    import pandas as pd

    print(f"Simulating {case}", file=sys.stderr, flush=True)
    model, rows = design.model(case.estimator), []
    for replication in range(reps):
        sample = draw(case, seed, replication)
        fit = model.fit(design.observed(sample), starts=1, throw=False)
        row: dict[str, Any] = {"failed": not fit.converged, **design.flags(fit)}
        row |= {name: float(fit.params[name]) for name in PREFERENCES}
        row |= {f"se {name}": float(fit.se[name]) for name in PREFERENCES}
        row |= {"log V/C": np.nan, "log M": np.nan}
        if fit.converged:
            series = model.series(fit)
            row["log V/C"] = np.corrcoef(series["log_value_ratio"], sample["log_value_ratio"])[0, 1]
            row["log M"] = np.corrcoef(np.log(series["sdf"]), np.log(sample["sdf"]))[0, 1]
        rows.append(row)
    return pd.DataFrame(rows)


def tables(results: Results) -> list[Table]:
    medians, spread, health = [], [], []
    for case, frame in results.items():
        row, used = str(case), frame[~frame["failed"]]
        for name, truth, tolerance, digits in zip(
            PREFERENCES, case.truth, TOLERANCES[case.length], _DIGITS, strict=True
        ):
            errors = (used[name] - truth).abs()
            # A median can fall near the truth between two piles on the bounds; the median error cannot.
            verdict: Verdict = "agrees" if errors.median() <= tolerance else "differs"
            note = f"The median absolute error is {errors.median():.{digits}f}."
            medians.append(
                Cell(row, name, truth, float(used[name].median()), tolerance, verdict, note, digits)
            )
            covered = (errors <= 1.96 * used[f"se {name}"]).mean() if case.estimator == "Bellman" else np.nan
            measures = {
                "10%": used[name].quantile(0.1),
                "90%": used[name].quantile(0.9),
                "worst error": errors.max(),
            }
            spread += [Cell(f"{row}: {name}", k, None, float(x), digits=digits) for k, x in measures.items()]
            spread.append(Cell(f"{row}: {name}", "coverage", None, float(covered), digits=2))
        counts = {"samples": len(frame), **frame[["failed", "on a bound", "collapsed", "infinite V/C"]].sum()}
        health += [Cell(row, column, None, float(count), digits=0) for column, count in counts.items()]
        for name in ("log V/C", "log M"):
            health.append(Cell(row, f"{name}, median", None, float(used[name].median()), digits=3))
            health.append(Cell(row, f"{name}, worst", None, float(used[name].min()), digits=3))
    rule = (
        "The truth stands in the paper's place. A cell agrees if at least half of the converged fits are "
        "within the tolerance of it: 0.001, 12 and 0.15 at T=213, and 0.0005, 7 and 0.07 at T=5000. "
        "These were chosen from pilot runs on other seeds, not from simulation error."
    )
    coverage = "Coverage is that of the 95% sandwich interval, which the paper's estimator does not have."
    return [
        Table("Sieve recovery", "Median estimates in the long-run-risk economy", medians, (rule,)),
        Table("Sieve spread", "The spread of those estimates", spread, (coverage,)),
        Table("Sieve diagnostics", "Failures, warnings, and correlations with the true series", health),
    ]
