"""The bootstrap of Hall and Horowitz (1996)."""

import math
import warnings
from collections import Counter
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from eulerjax.covariance.cluster import Cluster
from eulerjax.estimators.hypothesis import HypothesisTest
from eulerjax.estimators.status import Status
from eulerjax.fitting.diagnosis import EstimationWarning
from eulerjax.fitting.problem import Problem, solve
from eulerjax.fitting.result import Fit, assemble, without_sample, workings
from eulerjax.inference.resampling import resample
from eulerjax.inference.restrictions import require_converged
from eulerjax.montecarlo.run import monte_carlo
from eulerjax.numerics.arrays import is_traced, namespace, on_host, probability, whole_number
from eulerjax.numerics.fusion import fused_jit
from eulerjax.numerics.implicit import frozen
from eulerjax.numerics.loops import map_solves
from eulerjax.numerics.sums import mean
from eulerjax.report.grid import Grid, number, pvalue

if TYPE_CHECKING:
    import pandas as pd


class Bootstrap(eqx.Module):
    """A fit's bootstrap distribution. Draws that failed are counted, and left out of the intervals.

    Attributes:
        fit: The original fit, without its sample.
        draws: The fits to the bootstrap samples, stacked.
        scheme: How they were drawn, in words.
    """

    fit: Fit
    draws: Fit
    scheme: str = eqx.field(static=True)

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The fit's tests of overidentification, with bootstrap p-values."""
        # With zero outside the hull the statistic is infinite, not unknown.
        beyond, results = on_host(self.draws._code) == Status.OUTSIDE_HULL, {}
        for name, test in self.fit.tests.items():
            stat, drawn = on_host((test.stat, self.draws.tests[name].stat))
            xp, used = namespace(stat, drawn), (self.draws.converged | beyond).sum(-1)
            share = (1 + ((drawn >= stat[..., None]) | beyond).sum(-1)) / (1 + used)
            results[name] = HypothesisTest(test.stat, test.df, "bootstrap", xp.where(used > 0, share, np.nan))
        return results

    @property
    def overid(self) -> HypothesisTest:
        return next(iter(self.tests.values()))

    @property
    def se(self) -> PyTree:
        """The standard deviation of the draws, shaped like the start."""
        return self.fit._about.parameters.unflatten(self._spread())

    def intervals(self, level: float = 0.95, kind: str = "studentized") -> tuple[PyTree, PyTree]:
        """The lower and the upper ends, each shaped like the start.

        Args:
            level: The confidence level.
            kind: "studentized", the symmetric percentile-t interval, or "percentile".
        """
        low, high = map(self.fit._about.parameters.unflatten, self._ends(level, kind))
        return low, high

    def to_frame(self, level: float = 0.95, kind: str = "studentized") -> "pd.DataFrame":
        import pandas as pd

        low, high = self._ends(level, kind)
        columns = {"estimate": np.asarray(self.fit.estimate), "se": self._spread(), "low": low, "high": high}
        return pd.DataFrame(columns, index=pd.Index(self.fit.names, name="parameter"))

    def _spread(self) -> Float[Array, "... k"]:
        draws = on_host(self.draws.estimate)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return namespace(draws).nanstd(draws, axis=-2, ddof=1) * np.array(self.fit.free)

    def _ends(self, level: float, kind: str) -> tuple[Float[Array, "... k"], Float[Array, "... k"]]:
        level = probability(level, "level")
        if kind not in ("studentized", "percentile"):
            raise ValueError(f'kind must be "studentized" or "percentile", not {kind!r}.')
        estimate, draws = on_host((self.fit.estimate, self.draws.estimate))
        xp, free = namespace(estimate, draws), np.array(self.fit.free)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if kind == "percentile":
                return tuple(xp.nanquantile(draws, xp.array([1 - level, 1 + level]) / 2, axis=-2))
            t = xp.abs(draws - estimate[..., None, :]) / (self.draws._errors + ~free)
            reach = xp.nanquantile(t, level, axis=-2, method="higher") * self.fit._errors
        return estimate - reach, estimate + reach

    def _grid(self) -> Grid:
        if not self.fit._is_single:
            return Grid(f"Bootstrap({self.draws!r})")
        rows = [[str(name), *map(number, row)] for name, *row in self.to_frame().itertuples()]
        blocks = [[["", "estimate", "bootstrap s.e.", "95% low", "95% high"], *rows]]
        if self.fit.overid.df:
            tests = [
                [
                    name,
                    number(float(test.stat), 5),
                    pvalue(float(self.fit.tests[name].pvalue)),
                    pvalue(float(test.pvalue)),
                ]
                for name, test in self.tests.items()
            ]
            blocks.append([["Overidentification", "statistic", "asymptotic p", "bootstrap p"], *tests])
        failures = Counter(Status(code) for code in np.asarray(self.draws.status) if code)
        notes = [("Draws", f"{len(self.draws.estimate)}; {self.scheme}; symmetric percentile-t intervals")]
        notes += [("Failed", f"{count}: {status}") for status, count in failures.most_common()]
        return Grid(f"Bootstrap of {self.fit._about.estimator}", blocks, notes)

    def __repr__(self) -> str:
        return self._grid().text()

    def _repr_html_(self) -> str:
        return self._grid().html()


def bootstrap(
    fit: Fit, reps: int = 999, seed: int | PRNGKeyArray = 0, *, block: int | None = None, **options: Any
) -> Bootstrap:
    """Refit on resampled data, with the moments recentred so that the model holds in the population drawn from.

    A fit with `Cluster` resamples clusters, one with `HAC` or smoothing resamples blocks, and any other
    resamples rows.

    Args:
        fit: A converged fit.
        reps: The number of draws.
        seed: An integer; or, inside an experiment or `vmap`, a JAX key.
        block: The length of the blocks. By default 1, or where order matters the largest of T^(1/3), the
            bandwidth and twice the smoothing window.
        options: `chunk_size`, `checkpoint`, `executor` and `progress`, as for `monte_carlo`.
    """
    inner, reps = workings(fit, "bootstrap"), whole_number(reps, "reps", 2)
    require_converged(fit)
    block, nclusters, scheme = _scheme(inner.problem, block)
    problem, about = _recentred(frozen(inner.problem), frozen(fit.estimate)), fit._about

    def draw(key: PRNGKeyArray) -> Fit:
        drawn = resample(problem, key, block, nclusters)
        return without_sample(assemble(drawn, solve(drawn), about))

    if isinstance(seed, jax.Array) and (seed.ndim or not jax.dtypes.issubdtype(seed.dtype, np.integer)):
        if set(options) - {"progress"}:
            raise TypeError(f"With a key for its seed, bootstrap takes no {', '.join(options)}.")
        return Bootstrap(without_sample(fit), map_solves(draw, jax.random.split(seed, reps)), scheme)
    if is_traced((fit, seed)):
        raise TypeError("Inside an experiment, jit or vmap, pass bootstrap a JAX key: seed=key.")
    draws = monte_carlo(draw, reps, seed, **options).results  # type: ignore[arg-type]
    if (failed := reps - int(np.sum(draws.converged))) > reps / 20:
        message = f"{failed} of the {reps} bootstrap fits failed; the intervals rest on the rest and may be too short."
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return Bootstrap(without_sample(fit), draws, scheme)


def _scheme(problem: Problem, block: int | None) -> tuple[int, int, str]:
    """The block length, the number of clusters or zero, and a description."""
    estimator, sample = problem.estimator, problem.sample
    covariance = getattr(estimator, "covariance", None)
    if sample.groups:
        if type(covariance) is not Cluster or len(sample.groups) > 1:
            raise ValueError(
                "The bootstrap can resample rows, blocks, or the clusters of one column, and no other groups."
            )
        if block is not None:
            raise ValueError("This fit is clustered, so whole clusters are resampled: leave out block.")
        if is_traced(sample.groups):
            raise TypeError(
                "The cluster bootstrap needs labels that are not traced: give them as a NumPy array."
            )
        count = int(np.max(sample.groups[0])) + 1
        return 1, count, f"{count} clusters resampled"
    if block is None:
        bandwidth, window = getattr(covariance, "setting", None), 2 * getattr(estimator, "smooth", 0) + 1
        longest = max(sample.nobs ** (1 / 3), bandwidth if isinstance(bandwidth, float) else 0, 2 * window)
        block = min(math.ceil(longest), sample.nobs // 2) if estimator.needs_order else 1
    if 2 * whole_number(block, "block", 1) > sample.nobs:
        raise ValueError(f"block={block} is over half of the {sample.nobs} observations.")
    return int(block), 0, f"circular blocks of {block} rows" if block > 1 else "rows resampled"


@fused_jit
def _centre(problem: Problem, estimate: Float[Array, " all"]) -> Float[Array, " m"]:
    return mean(problem.sample.values(problem.sample.select(estimate)))


def _recentred(problem: Problem, estimate: Float[Array, " all"]) -> Problem:
    return problem.replace(sample=problem.sample.replace(base=estimate, shift=_centre(problem, estimate)))
