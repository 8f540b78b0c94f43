"""What a `FixedT` fit prints in place of standard errors and Wald intervals."""

import numpy as np

from eulerjax.core.estimator import Section
from eulerjax.core.fit import Fit
from eulerjax.core.result import bounds_of, workings
from eulerjax.core.summary import SETS_ADVICE, bare_estimates
from eulerjax.inference.sets import confidence_set, in_words
from eulerjax.report.grid import number

# Printing should take seconds. Limits on rows × moments × the cost of concentrating out other parameters:
_FULL_SCAN, _ANY_SCAN = 1e6, 5e6
_CONCENTRATING, _MOST_PARAMETERS = 30, 4
_METHODS = ("S", "distance")
_REACHES = "* The set reaches a bound, and may go beyond it."


def sets(fit: Fit) -> Section:
    """The estimates beside their 95% S and distance sets."""
    problem = workings(fit, "The summary").problem
    k = problem.sample.nfree
    work = problem.sample.work * k * (1 + _CONCENTRATING * (k - 1))
    if work > _ANY_SCAN or k > _MOST_PARAMETERS:
        return bare_estimates(fit), [("Sets", f"They take too long to find while printing. {SETS_ADVICE}")]

    rows, notes = [["", "estimate", *(f"95% {method} set" for method in _METHODS)]], []
    for i, (name, estimate) in enumerate(zip(fit.names, np.asarray(fit.estimate), strict=True)):
        rows.append([name, number(estimate), *["fixed", ""] * (not fit.free[i])])
        bounds = bounds_of(fit)[:, i]
        for method in _METHODS * fit.free[i]:
            found = confidence_set(fit, name, method, points=400 if k == 1 and work <= _FULL_SCAN else 100)
            reaches = bool(np.isin([x for x in np.ravel(found.intervals) if np.isfinite(x)], bounds).any())
            rows[-1].append((in_words(found.intervals) or "empty") + "*" * reaches)
            notes += [_REACHES] * reaches
            notes += [f"{name}, {method}: {note}" for note in found.notes if "cannot be computed" in note]
            notes += [f"The S test rejects every value of {name}, and so the model."] * found.is_empty
    return rows, [("Sets", note) for note in dict.fromkeys(notes)]
