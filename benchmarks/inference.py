"""Simulated coverage, and the bootstrap's size: python benchmarks/inference.py [replications]"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import markdown
from jaxtyping import Array

import eulerjax as ej

LENGTH, START = 2000, {"beta": 0.97, "gamma": 2.0}
# How much the instruments predict growth, and how much one of them enters the Euler error.
DESIGNS = {"strong": (0.05, 0.0), "weak": (0.001, 0.0), "misspecified": (0.02, 0.03)}
ERRORS = ("sandwich", "windmeijer", "misspecification")


def euler(p: dict[str, Array], row: dict[str, Array]) -> Array:
    return (p["beta"] * jnp.exp(row["r"] - p["gamma"] * row["g"]) - 1) * jnp.append(1.0, row["z"])


def simulate(key: Array, design: Array, length: int) -> dict[str, Array]:
    """Log growth, a log return and four instruments. The Euler error is correlated 0.8 with growth's news."""
    draws = jax.random.normal(key, (length, 6))
    z, news, error = draws[:, :4], draws[:, 4], 0.1 * (0.8 * draws[:, 4] + 0.6 * draws[:, 5])
    g = design[0] * z.sum(axis=1) / 2 + 0.1 * news
    return {"g": g, "z": z, "r": 2 * g - np.log(0.97) - 0.005 + error + design[1] * (z[:, 0] - z[:, 1])}


def coverage(design: tuple[float, float], reps: int) -> dict[str, str]:
    settings, target = np.array(design), np.array([2.0])
    if design[1]:  # no value is true, so the target is the estimator's limit
        huge = (simulate(jax.random.key(seed), settings, 1_000_000) for seed in range(8))
        target[0] = np.mean([ej.fit(euler, data, START, ej.TwoStep()).params["gamma"] for data in huge])

    def experiment(key: Array) -> dict[str, Any]:
        fit, null = ej.fit(euler, simulate(key, settings, LENGTH), START, ej.TwoStep()), {"gamma": target}
        tests = {"Wald": ej.restriction_test(fit, null, "wald")}
        tests |= {
            f"Wald, {kind}": ej.restriction_test(ej.with_errors(fit, kind), null, "wald") for kind in ERRORS
        }
        return tests | {
            method: ej.restriction_test(fit, null, method) for method in ("distance", "S", "K", "CLR")
        }

    pvalues = {name: test.pvalue for name, test in ej.monte_carlo(experiment, reps).results.items()}
    shares = {name: f"{np.mean(p[~np.isnan(p)] >= 0.05):.3f}" for name, p in pvalues.items()}
    return shares | {"most tests not computed": str(max(np.isnan(p).sum() for p in pvalues.values()))}


def bootstrap_size(rho: float, smooth: int, length: int, reps: int) -> list[object]:
    economy = ej.economies.LognormalGrowth(rho)

    def experiment(key: Array) -> tuple[ej.HypothesisTest, ej.HypothesisTest]:
        drawing, resampling = jax.random.split(key)
        fit = ej.fit(economy.moments, economy.simulate(drawing, length), {"alpha": 3.0}, ej.KLIC(smooth))
        return fit.overid, ej.bootstrap(fit, 199, resampling).overid

    pvalues = [test.pvalue for test in ej.monte_carlo(experiment, reps).results]
    return [
        rho,
        smooth,
        length,
        *(f"{np.mean(p[~np.isnan(p)] <= size):.3f}" for size in (0.05, 0.01) for p in pvalues),
    ]


if __name__ == "__main__":
    reps = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    columns = [coverage(design, reps) for design in DESIGNS.values()]
    print(
        markdown(["method", *DESIGNS], [[name, *(column[name] for column in columns)] for name in columns[0]])
    )
    cases = [(0.0, 0, 100), (0.0, 0, 250), (0.6, 2, 100), (0.6, 2, 250)]
    header = ["ρ", "K", "T", "χ², 5%", "bootstrap, 5%", "χ², 1%", "bootstrap, 1%"]
    print("", markdown(header, [bootstrap_size(*case, reps) for case in cases]), sep="\n")
