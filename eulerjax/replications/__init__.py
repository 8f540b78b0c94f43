"""Replications of published papers, behind `eulerjax replicate`.

A paper is a function `(reps, seed) -> Report`, where `reps=None` asks for the paper's own number.
"""

import importlib
from collections.abc import Callable

from eulerjax.report.cells import Report

Paper = Callable[[int | None, int], Report]


def _paper(name: str) -> Paper:
    """Imported only when it runs, so that no replication needs another's method."""
    return lambda reps, seed: importlib.import_module(f"{__name__}.{name}").replicate(reps, seed)


PAPERS: dict[str, Paper] = {name: _paper(name) for name in ("klic", "cue", "panel", "sre", "sieve")}
