"""Ligon, "Panel data and Euler equations": inference with few dates and aggregate shocks."""

import warnings

import eulerjax as ej
from eulerjax.replications.panel import example, simulation, tables
from eulerjax.report.cells import Report


def replicate(reps: int | None, seed: int) -> Report:
    """Figures 1 to 4, footnote 5, and the size and coverage of each method."""
    reps = simulation.REPS if reps is None else reps
    with warnings.catch_warnings():
        # The printed law, and clustering by five dates, are used here in order to measure their faults.
        warnings.filterwarnings("ignore", 'law="printed"|There are 2 moments for only', ej.EstimationWarning)
        footnote = example.footnote()
        figures, intervals = example.figures(seed)
        size = tables.size(simulation.gaussian(reps, seed))
        studies = simulation.euler(reps, seed)
        shocks = tables.shock_test(simulation.shock_test(reps, seed))
        objectives = tables.objectives(simulation.objectives(reps, seed))
    coverage = tables.coverage(studies)
    return Report(
        "Ligon: panel data and Euler equations",
        [
            f"{reps:,} replications a design, with seed {seed}. {tables.headline(coverage)}",
            "The paper has one simulated sample and does not give its design, so the figures and the "
            "simulations use ours, economies.HouseholdPanel. Two things can be compared: the p-value in "
            "its footnote 5, and its claim that the F test in equation (6) is exact.",
        ],
        [footnote, size, coverage, tables.failures(studies), shocks, objectives, intervals],
        figures,
    )
