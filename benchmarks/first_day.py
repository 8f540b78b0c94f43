"""Interactive work, each task in a new process: python benchmarks/first_day.py [OTHER]

OTHER is another checkout, such as an earlier release, to time beside this one. The afternoon is also
timed in R if it has `gmm`. Times leave out the import of JAX and pandas, and include that of eulerjax.
"""

import importlib
import os
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

HERE = Path(__file__).parent
DATA = HERE.parent / "eulerjax/datasets/us_quarterly.csv"
START = {"beta": 1.0, "gamma": 1.0}


def euler(instruments: list[str]) -> Callable[..., Any]:
    def moments(p: dict[str, Any], row: dict[str, Any]) -> Any:
        error = p["beta"] * row["cg"] ** -p["gamma"] * row["rf"] - 1
        return error * jnp.array([1.0, *(row[name] for name in instruments)])

    return moments


def readme(ej: Any) -> tuple[Callable[..., Any], pd.DataFrame]:
    data = ej.with_lags(pd.read_csv(DATA)[["cg", "rf"]], ["cg", "rf"], lags=2).dropna()
    return euler(["cg_lag1", "rf_lag1"]), data


def afternoon(ej: Any) -> None:
    """Four estimators, three bandwidths, twelve windows, other instruments and a K test, all printed."""
    (model, data), hac = readme(ej), ej.HAC(lags=4)
    estimators = [ej.Iterated(hac), ej.TwoStep(hac), ej.CUE(hac), ej.KLIC()]
    fits = [
        ej.fit(model, data, START, e) for e in estimators + [ej.Iterated(ej.HAC(lags=n)) for n in (2, 6, 8)]
    ]
    fits += [ej.fit(model, data[:rows], START, ej.TwoStep(hac)) for rows in range(140, 200, 5)]
    fits.append(ej.fit(euler(["cg_lag1", "rf_lag1", "cg_lag2"]), data, START, ej.Iterated(hac)))
    print(*fits, ej.restriction_test(fits[0], {"gamma": 1.0}, "K"))


def first_fit(ej: Any) -> Any:
    return ej.fit(*readme(ej), START, ej.Iterated(ej.HAC(lags=4)))


def loop(ej: Any) -> None:
    model, data = readme(ej)
    columns = {name: column.to_numpy() for name, column in data.items()}
    for _ in range(1000):
        ej.fit(model, columns, START, ej.Iterated(ej.HAC(lags=4)))


def million(ej: Any) -> None:
    x = np.random.default_rng(0).normal(size=(1_000_000, 2))
    ej.fit(lambda p, row: (jnp.exp(row[0] - p) - 1) * jnp.array([1, row[1]]), x, 0.0)


def simulated_distance(ej: Any) -> None:
    def simulate(p: dict[str, Any], _: Any, shocks: Any) -> Any:
        return p["sigma"] * (shocks[1:] + p["theta"] * shocks[:-1])

    def autocovariances(y: Any) -> Any:
        return [jnp.mean(y[:, k:] * y[:, : 8 - k]) for k in range(3)]

    e = np.random.default_rng(0).normal(size=(500, 9))
    ej.simulated_distance(
        simulate, autocovariances, e[:, 1:] + e[:, :-1] / 2, {"theta": 0.1, "sigma": 1}, shocks=(9,)
    )


def simulated_residuals(ej: Any) -> None:
    rng, (unit, year) = np.random.default_rng(0), np.indices((200, 15))
    rate = 1.03 + 0.02 * np.convolve(rng.normal(size=18), [1, 0.6, 0.4, 0.2], "valid")
    growth = (np.log(0.96 * rate) + 0.1 * rng.normal(size=unit.shape)) / 3
    c = np.exp(growth.cumsum(1) + 0.02 * rng.normal(size=unit.shape))
    data = {"id": unit.ravel(), "year": 1980 + year.ravel(), "c": c.ravel(), "r": rate[year].ravel()}
    ej.simulated_residuals(data, "c", "r", unit="id", time="year")


def sieve(ej: Any) -> None:
    w, v, e = np.random.default_rng(0).normal(size=(3, 1000))
    x, spline = np.tanh(0.8 * w + 0.4 * v), ej.sieves.BSpline((-1, 1), 6)
    data = {"x": x, "w": w, "y": np.sin(3 * x) + 0.3 * v + 0.2 * e}
    ej.sieves.minimum_distance(lambda p, row: row["y"] - p["f"](row["x"]), data, {"f": spline}, "w", basis=7)


def epstein_zin(ej: Any) -> float:
    data = jax.device_get(ej.economies.LongRunRisk(0.99, 30, 0.5).simulate(jax.random.key(0), 213))
    begin, returns = time.perf_counter(), ["rf", "r1", "r2", "r3", "r4", "r5", "r6"]
    ej.models.EpsteinZin(returns, ["rate", "cg_lag1"], method="bellman").fit(data)
    return time.perf_counter() - begin  # without the simulation


TASKS: dict[str, Callable[[Any], Any]] = {
    "import eulerjax": lambda ej: None,
    "import, and load all that fit needs": lambda ej: (ej.fit, ej.HAC, ej.with_lags),
    "import scipy.special, which printing avoids": lambda ej: importlib.import_module("scipy.special"),
    "import scipy.interpolate, which splines avoid": lambda ej: importlib.import_module("scipy.interpolate"),
    "import equinox, which the core avoids": lambda ej: importlib.import_module("equinox"),
    "the README's fit, printed": lambda ej: print(first_fit(ej)),
    "the afternoon": afternoon,
    "a fit and its distance set": lambda ej: ej.confidence_set(first_fit(ej), "gamma"),
    "a fit and its S set": lambda ej: ej.confidence_set(first_fit(ej), "gamma", "S"),
    "1,000 fits of one shape": loop,
    "a fit to a million rows": million,
    "simulated distance": simulated_distance,
    "simulated residuals": simulated_residuals,
    "sieve minimum distance": sieve,
    "Epstein-Zin, six starts": epstein_zin,
}


def perform(task: str) -> None:
    warnings.simplefilter("ignore")
    begin = time.perf_counter()
    own = TASKS[task](importlib.import_module("eulerjax"))
    print(own if isinstance(own, float) else time.perf_counter() - begin)


def seconds(task: str, checkout: Path) -> float:
    """The median of three runs, or one run of a long task."""
    env, times = os.environ | {"PYTHONPATH": str(checkout.resolve())}, list[float]()
    while len(times) < 3 and sum(times) < 10:
        command = [sys.executable, __file__, "--task", task]
        times.append(
            float(subprocess.run(command, env=env, check=True, capture_output=True).stdout.split()[-1])
        )
    return statistics.median(times)


def seconds_in_r() -> float:
    begin = time.perf_counter()
    subprocess.run(["Rscript", HERE / "first_day.R", DATA], check=True, capture_output=True)
    return time.perf_counter() - begin


if __name__ == "__main__" and sys.argv[1:2] == ["--task"]:
    perform(sys.argv[2])
elif __name__ == "__main__":
    from common import duration, machine, markdown

    checkouts = [HERE.parent, *map(Path, sys.argv[1:])]
    times = {task: [seconds(task, checkout) for checkout in checkouts] for task in TASKS}
    rows = [
        [task, *map(duration, t), *(f"{t[0] / other:.2f}" for other in t[1:])] for task, t in times.items()
    ]
    print(
        machine(),
        "\n\n" + markdown(["task", "this checkout", *["other", "ratio"] * (len(checkouts) > 1)], rows),
    )
    if shutil.which("Rscript"):
        peer = statistics.median(seconds_in_r() for _ in range(3))
        print(f"\nThe afternoon takes {duration(peer)} in R. Ratio: {times['the afternoon'][0] / peer:.2f}.")
