"""How time and memory grow with T, parameters, replications and cores: python benchmarks/scaling.py

Each case runs in a new process, so that its peak memory is its own. Linux only.
"""

import os
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import START, duration, machine, markdown, moments, per_fit_in_a_study, sample, timed

import eulerjax as ej

LONG = {
    "KLIC(smooth=2)": ej.KLIC(smooth=2),
    "CUE()": ej.CUE(),
    "Iterated(HAC(lags=500))": ej.Iterated(ej.HAC(lags=500)),
}


def long_sample(name: str, length: str) -> list[float]:
    data = sample(0, int(length), 4)
    return [timed(lambda: ej.fit(moments, data, START, LONG[name]), repeats)[0] for repeats in (1, 2)]


def many_parameters(name: str, count: str) -> list[float]:
    rng, k = np.random.default_rng(0), int(count)
    z = rng.normal(size=(5000, 60))
    data = (1.0 * rng.poisson(np.exp(z[:, :k].sum(axis=1) / 20)), z[:, :k], z)

    def run() -> ej.Fit:
        return ej.fit(
            lambda p, row: (row[0] - jnp.exp(row[1] @ p)) * row[2], data, np.zeros(k), getattr(ej, name)()
        )

    return [timed(run, repeats)[0] for repeats in (1, 2)]


def study(reps: str) -> list[float]:
    economy = ej.economies.LognormalGrowth()

    def experiment(key: jax.Array) -> ej.Fit:
        return ej.fit(economy.moments, economy.simulate(key, 250), {"alpha": 3.0}, ej.KLIC())

    seconds, results = timed(lambda: ej.monte_carlo(experiment, int(reps), progress=False).results)
    return [seconds, sum(leaf.nbytes for leaf in jax.tree.leaves(results)) / 1e6]


def throughput() -> list[float]:
    return [per_fit_in_a_study(ej.KLIC(), np.stack([sample(seed, 250, 2) for seed in range(256)]), 50_000)]


def apart(*args: object, cores: set[int] | None = None) -> list[float]:
    """A case's results, then its peak memory in MB."""
    pin = ["taskset", "-c", ",".join(map(str, cores))] if cores else []
    run = subprocess.run([*pin, sys.executable, __file__, *map(str, args)], capture_output=True, check=True)
    return list(map(float, run.stdout.split()))


def main() -> None:
    print(machine())
    for case, header, grid in (
        ("long_sample", "T", [(name, length) for name in LONG for length in (100_000, 1_000_000)]),
        (
            "many_parameters",
            "parameters",
            [(name, k) for name in ("Iterated", "CUE", "KLIC") for k in (5, 50)],
        ),
    ):
        results = [(*cell, *apart(case, *cell)) for cell in grid]
        rows = [
            [name, f"{n:,}", duration(first), duration(warm), f"{peak:.0f} MB"]
            for name, n, first, warm, peak in results
        ]
        print("", markdown(["estimator", header, "first call", "warm call", "peak memory"], rows), sep="\n")

    studies = [(reps, *apart("study", reps)) for reps in (100_000, 1_000_000)]
    rows = [
        [f"{reps:,}", duration(seconds), f"{size:.0f} MB", f"{peak:.0f} MB"]
        for reps, seconds, size, peak in studies
    ]
    print("", markdown(["replications", "time, cold", "results", "peak memory"], rows), sep="\n")

    cores = sorted(os.sched_getaffinity(0))
    if len(cores) > 1:
        one, two = (apart("throughput", cores=set(cores[:count]))[0] for count in (1, 2))
        print(f"\nTwo cores give {one / two:.2f} times one: {duration(one)} and {duration(two)} a fit.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(
            *globals()[sys.argv[1]](*sys.argv[2:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        )
    else:
        main()
