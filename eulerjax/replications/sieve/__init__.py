"""Chen, Favilukis and Ludvigson (2012): recursive preferences by sieve minimum distance."""

import warnings

import eulerjax as ej
from eulerjax.replications.sieve import application, figures, recovery
from eulerjax.report.cells import Report

REPS = 100
# Fewer replications than this ask for a quick look: no long samples and no bootstrap.
THOROUGH = 100


def replicate(reps: int | None, seed: int) -> Report:
    """Recovery of a known truth, and Tables A.1 and A.2."""
    reps = REPS if reps is None else reps
    summary = [
        f"The paper has no simulation, so in the recovery tables the truth stands in its place. There are "
        f"{reps:,} samples of 213 quarters, with seed {seed}, and fewer for the slower designs.",
        "The paper's estimator fits V/C to the Euler equations of the returns. A free V/C can then absorb "
        "beta and rho, and their cells are expected to differ. The Bellman variant is not the paper's: it "
        "fits V/C to the Bellman equation.",
    ]
    # The tables count what the fits would warn of.
    with warnings.catch_warnings(action="ignore", category=ej.EstimationWarning):
        results = recovery.run(reps, seed, long=reps >= THOROUGH)
        tables, pictures = recovery.tables(results), [figures.estimates(results), figures.value_ratio(seed)]
        try:
            data = application.load()
        except ModuleNotFoundError as error:
            summary.append(f"Tables A.1 and A.2 are left out. {error}")
        else:
            fits = application.estimate(data)
            tables += application.tables(fits, reps if reps >= THOROUGH else 0, seed)
            summary.append(application.fragility(fits))
    return Report("Chen, Favilukis and Ludvigson (2012): recursive preferences", summary, tables, pictures)
