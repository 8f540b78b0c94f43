"""`monte_carlo`."""

import jax
import numpy as np

from eulerjax.montecarlo.chunks import Experiment, Runner
from eulerjax.montecarlo.study import Study


def monte_carlo(
    experiment: Experiment, reps: int, seed: int = 0, *, chunk_size: int | None = None, progress: bool = True
) -> Study:
    """Run `experiment(key)` for `reps` keys."""
    import os

    runner = Runner.of(experiment)
    size = chunk_size or 1024
    block = int(os.environ.get("BLOCK", 1))
    parts = [
        runner.run(seed, first, min(size, reps - first), size, block, jax.devices()[0])
        for first in range(0, reps, size)
    ]
    return Study(
        runner.structure.unflatten([np.concatenate(p) for p in zip(*parts, strict=True)]), reps, seed
    )
