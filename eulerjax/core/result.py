"""The result of every estimator."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from eulerjax.core.estimator import Evidence
from eulerjax.core.hypothesis import HypothesisTest
from eulerjax.core.parameters import Parameters
from eulerjax.core.problem import Answer, Problem, routed
from eulerjax.core.status import Status
from eulerjax.numerics.arrays import is_traced, namespace, on_host, probability
from eulerjax.numerics.distributions import normal_reach
from eulerjax.numerics.records import Record, static

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class About:
    """What is known of a fit before it is solved."""

    parameters: Parameters
    free: tuple[bool, ...]
    estimator: str
    conventions: str
    nobs: int
    moment_names: tuple[str, ...]
    span: str = ""
    warnings: tuple[str, ...] = ()
    labels: Any = field(default=None, compare=False)


class Workings(Record):
    """The parts of a fit that grow with the sample or with the square of the number of moments."""

    problem: Problem
    evidence: Evidence
    root: Float[Array, " r"]
    weights: Float[Array, " n"] | None


class Fit(Record):
    """An estimate with its standard errors and tests. After a failure they are all NaN.

    Fits stacked by `vmap` or `monte_carlo` have a leading axis on every array.

    Attributes:
        estimate: All the parameters as one vector, in the order of `names`.
        cov: Its covariance, with zeros for fixed parameters.
        tests: The tests of overidentification by name: "J" and Hall's centred "JC" for GMM, "JK" and "LM"
            for KLIC, "LR" and "LM" for other GEL.
        details: What else the estimator reports, by name, such as a two-step fit's "first_step".
        steps: The number of solver steps.
        decrement: The length of the last Newton step, in standard errors.
        last_stat: The statistic of `overid` where the search stopped, even after a failure.
    """

    estimate: Float[Array, "... k"]
    cov: Float[Array, "... k k"]
    tests: dict[str, HypothesisTest]
    details: dict[str, Float[Array, "..."]]
    steps: Int[Array, "..."]
    decrement: Float[Array, "..."]
    last_stat: Float[Array, "..."]
    _last: Float[Array, "... k"]
    _code: Int[Array, "..."]
    _travel: Float[Array, "..."]
    _workings: Workings | None
    _about: About = static()

    @property
    def params(self) -> PyTree:
        """The estimate, shaped like the start."""
        return self._about.parameters.unflatten(self.estimate)

    @property
    def se(self) -> PyTree:
        """Standard errors, shaped like the start; zero for fixed parameters."""
        return self._about.parameters.unflatten(self._like_estimate(self._errors))

    @property
    def overid(self) -> HypothesisTest:
        """The test of the overidentifying restrictions."""
        return next(iter(self.tests.values()))

    @property
    def converged(self) -> Bool[Array, "..."]:
        return on_host(self._code) == 0

    @property
    def status(self) -> Status | Int[Array, "..."]:
        """Why the solve ended: a `Status`, or an array of their codes if stacked or traced."""
        return (
            on_host(self._code) if is_traced(self._code) or np.ndim(self._code) else Status(int(self._code))
        )

    @property
    def last_params(self) -> PyTree:
        """Where the search stopped. After a failure this is no estimate."""
        return self._about.parameters.unflatten(self._last)

    @property
    def names(self) -> tuple[str, ...]:
        return self._about.parameters.names

    @property
    def free(self) -> tuple[bool, ...]:
        """Whether each parameter was estimated, not fixed."""
        return self._about.free

    @property
    def moment_names(self) -> tuple[str, ...]:
        return self._about.moment_names

    @property
    def nobs(self) -> int:
        """The number of observations, counted before any smoothing."""
        return self._about.nobs

    @property
    def labels(self) -> Any:
        """The dates, or the index, of the rows used; None if the data have neither."""
        return self._about.labels

    @property
    def bandwidth(self) -> Float[Array, "..."] | None:
        """The HAC bandwidth behind the weight matrix."""
        return self.details.get("bandwidth")

    @property
    def multipliers(self) -> Float[Array, "... m"] | None:
        """GEL's λ."""
        return self.details.get("multipliers")

    @property
    def weights(self) -> Float[Array, "... n"] | None:
        """GEL's implied probabilities, one for each row left after smoothing."""
        return None if self._workings is None else self._workings.weights

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of this estimate should know. Printing also searches for other minima."""
        from eulerjax.core.diagnosis import cautions

        return cautions(self) if self._is_single else self._about.warnings

    def moments(self, params: PyTree = None) -> Float[Array, "n m"]:
        """The moments of each observation, unsmoothed, at the estimate or at `params`."""
        workings(self, "moments()")
        at = self.estimate
        if params is not None:
            given = self.flatten(params)
            at = namespace(given, at).where(given == given, given, at)
        return moments_at(self, at)

    def flatten(self, values: PyTree) -> Float[Array, " k"]:
        """A pytree like the start, or a dict of some of its names, in the order of `names`; NaN elsewhere."""
        return self._about.parameters.flatten(values)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Estimates, standard errors, z statistics, p-values and Wald intervals, a row for each parameter.

        For `FixedT` the last four are NaN: use `confidence_set`.
        """
        import pandas as pd

        if not self._is_single:
            raise ValueError("to_frame takes one finished fit. For many, use the summary of their study.")
        return pd.DataFrame(self._columns(level), index=pd.Index(self.names, name="parameter"))

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        estimate, se = np.asarray(self.estimate), np.where(self.free, self._errors, np.nan)
        usable = se if self._wald_is_valid else np.nan * se
        reach = normal_reach(probability(level, "level")) * usable
        with np.errstate(all="ignore"):
            z = estimate / usable
        pvalue = np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])
        low, high = estimate - reach, estimate + reach
        return {"estimate": estimate, "se": se, "z": z, "pvalue": pvalue, "low": low, "high": high}

    @property
    def _wald_is_valid(self) -> bool:
        """With few dates the estimate is not normal, so `se` is only a scale."""
        return "dates" not in self.details

    @property
    def _errors(self) -> Float[Array, "... k"]:
        cov = on_host(self.cov)
        xp, free = namespace(cov), np.array(self.free)
        variance = xp.diagonal(cov, axis1=-2, axis2=-1)
        # The root of a fixed parameter's zero would have no derivative.
        return xp.sqrt(variance) if free.all() else xp.sqrt(variance + ~free) * free

    def _like_estimate(self, values: Any) -> Any:
        return (
            jax.device_put(values)
            if isinstance(self.estimate, jax.Array) and not is_traced(values)
            else values
        )

    @property
    def _is_single(self) -> bool:
        return (
            hasattr(self.estimate, "__array__")
            and not is_traced((self.estimate, self.cov, self._code))
            and np.ndim(self.estimate) == 1
        )

    def __copy__(self) -> "Fit":
        return self

    def __deepcopy__(self, _: Any) -> "Fit":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Traced code cannot be pickled, so a pickled fit is one without its sample, as in a study."""
        return {**vars(self), "_workings": None}

    def __repr__(self) -> str:
        from eulerjax.core.summary import describe

        return describe(self).text()

    def _repr_html_(self) -> str:
        from eulerjax.core.summary import describe

        return describe(self).html()


def assemble(problem: Problem, answer: Answer, about: About) -> Fit:
    outcome, solution = answer.outcome, answer.solution
    return Fit(
        answer.estimate,
        outcome.cov,
        outcome.tests,
        outcome.details,
        solution.steps,
        solution.decrement,
        answer.last_stat,
        answer.last,
        answer.code,
        solution.travel,
        Workings(problem, outcome.evidence, solution.root, outcome.weights),
        dataclasses.replace(about, free=problem.sample.free),
    )


def without_sample(fit: Fit) -> Fit:
    """The fit as a study keeps it."""
    return dataclasses.replace(fit, _workings=None, _about=dataclasses.replace(fit._about, labels=None))


def workings(fit: Fit, purpose: str) -> Workings:
    """The problem behind one fit, or an error that says why it is not there."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{purpose} takes the result of eulerjax.fit, not a {type(fit).__name__}.")
    if fit._workings is None:
        raise ValueError(
            f"{purpose} needs the fit's sample, which a study, a pickle and delta_method "
            "drop. Call it inside "
            "the experiment, or on the original fit."
        )
    if fit.estimate.ndim > 1:
        raise ValueError(f"These are {fit.estimate.shape[:-1]} stacked fits. Call {purpose} under jax.vmap.")
    return fit._workings


def moments_at(fit: Fit, full: Float[Array, " k"]) -> Float[Array, "n m"]:
    return _moments(workings(fit, "moments()").problem.starting(full))


@routed
def _moments(problem: Problem) -> Float[Array, "n m"]:
    sample = problem.sample
    return sample.values(sample.select(sample.base)).T
