"""What the benchmarks share: a model, a timer and a table."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import eulerjax as ej

ESTIMATORS = {"KLIC": ej.KLIC(), "iterated": ej.Iterated(), "CUE": ej.CUE()}
START = np.array([0.8])


def moments(p: Float[Array, "1"], row: Float[Array, " columns"]) -> Float[Array, " m"]:
    """E[(y exp(-θx) - 1) z] = 0, for a row (y, x, z)."""
    return (row[0] * jnp.exp(-p[0] * row[1]) - 1) * row[2:]


def sample(seed: int, length: int, size: int) -> Float[np.ndarray, "length size+2"]:
    """θ = 1, an endogenous regressor, and `size` instruments of which the first is constant."""
    rng = np.random.default_rng(seed)
    z, shock = rng.normal(size=(length, size - 1)), 0.3 * rng.normal(size=length)
    x = 0.2 + 0.5 * z.sum(axis=1) / np.sqrt(size - 1) + shock / 2 + 0.2 * rng.normal(size=length)
    return np.c_[np.exp(x + shock - 0.045), x, np.ones(length), z]


def timed(run: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of some runs, in seconds, and the result."""
    best = np.inf
    for _ in range(repeats):
        begin = time.perf_counter()
        result = jax.block_until_ready(run())
        best = min(best, time.perf_counter() - begin)
    return best, result


def per_fit_in_a_study(estimator: Any, samples: Float[np.ndarray, "pool length columns"], reps: int) -> float:
    """Seconds for each fit of a warm study, standard errors and test included."""
    pool = jnp.asarray(samples)

    def experiment(key: Array) -> Any:
        fit = ej.fit(moments, pool[jax.random.randint(key, (), 0, len(pool))], START, estimator)
        return fit.params, fit.se, fit.overid.stat, fit.converged

    return timed(lambda: ej.monte_carlo(experiment, reps, progress=False).results, 4)[0] / reps


def duration(seconds: float) -> str:
    unit, scale = next((u for u in (("s", 1), ("ms", 1e-3)) if seconds >= u[1]), ("µs", 1e-6))
    return f"{seconds / scale:.3g} {unit}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    cpu = models[0].partition(": ")[2] if models else platform.processor()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    software = f"Python {platform.python_version()}, jax {jax.__version__} on {jax.default_backend()}"
    return f"{cpu}, {cores} core(s), {software}"
