"""Gregory, Lamarche and Smith (2001): KLIC against iterated GMM."""

from eulerjax.replications.klic import applications, figures, paper, simulation, tables
from eulerjax.report.cells import Report


def replicate(reps: int | None, seed: int) -> Report:
    """Tables 1 to 5 and Figures 1 to 4."""
    reps = paper.REPS if reps is None else reps
    null, alternative = simulation.run(reps, seed)
    simulated = tables.simulated(null)
    cara, cara_fit = applications.cara()
    return Report(
        "Gregory, Lamarche and Smith (2001): KLIC and iterated GMM",
        [
            f"{reps:,} replications a design, with seed {seed}; the paper has {paper.REPS:,}. "
            + tables.headline(simulated),
            "A cell agrees if it is within four standard errors of the difference between two independent "
            "simulations, plus half of the paper's last digit. Failed fits are left out of every "
            "statistic, and counted by cause.",
            "Tables 4 and 5 and Figure 4 use a later vintage of US data, so they are not comparable.",
        ],
        [
            *simulated,
            tables.failures(null),
            tables.power(null, alternative),
            cara,
            applications.bonds(),
        ],
        [*figures.simulated(null, alternative), figures.weights(cara_fit)],
    )
