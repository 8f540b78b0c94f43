"""Replications of published papers, behind `eulerjax replicate`.

A paper is a function `(reps, seed) -> Report`, where `reps=None` asks for the paper's own number.
"""

from collections.abc import Callable

from eulerjax.replications import cue, klic, panel, sieve, sre
from eulerjax.report.cells import Report

PAPERS: dict[str, Callable[[int | None, int], Report]] = {
    "klic": klic.replicate,
    "cue": cue.replicate,
    "panel": panel.replicate,
    "sre": sre.replicate,
    "sieve": sieve.replicate,
}
