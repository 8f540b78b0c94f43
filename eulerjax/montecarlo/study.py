"""A finished Monte Carlo study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxtyping import PyTree

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of `monte_carlo`.

    Attributes:
        results: What the experiment returns, with a leading axis of replications on every array.
        reps: The number of replications.
        seed: The seed that, with its number, determines each replication.
    """

    results: PyTree
    reps: int
    seed: int

    def summary(
        self,
        truth: PyTree = None,
        *,
        level: float = 0.95,
        sizes: Sequence[float] = (0.01, 0.05, 0.10),
        null: "Study | None" = None,
    ) -> "pd.DataFrame":
        """Bias, MSE, quantiles, coverage, rejection rates and failures, with Monte Carlo standard errors.

        Args:
            truth: The true parameters, shaped like the start or as a dict of some of their names.
            level: That of the Wald intervals whose coverage is counted.
            sizes: The nominal sizes at which tests reject.
            null: The same study under the null hypothesis, for size-adjusted power.
        """
        from eulerjax.montecarlo.summary import summarize

        under_null = null.results if isinstance(null, Study) else null
        return summarize(self.results, truth, level=level, sizes=sizes, null=under_null)

    def __repr__(self) -> str:
        return f"Study(reps={self.reps}, seed={self.seed}); see .results and .summary()"
