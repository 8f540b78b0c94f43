"""The analysis of section 6, on simulated households in place of the paper's PSID sample."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import eulerjax as ej
from eulerjax.models import ExactEuler, LogLinearEuler
from eulerjax.replications.sre import paper
from eulerjax.report.cells import Cell, Table

if TYPE_CHECKING:
    import pandas as pd

SIMULATED = "SIMULATED households, not the PSID: these numbers show the method and say nothing about the US."
RANGES = {"beta": (0.1, 1.1), "gamma": (0.2, 12.0), "var_beta": (0.0, 0.09)}
_CONTROLS = ("size",)
_SHARE = 0.25
_HELD = f"So few households cannot determine the mixing probability, so it is held at its true {_SHARE}."


class Group(NamedTuple):
    panel: "pd.DataFrame"
    fits: dict[str, "ej.Fit"]

    def tested(self, parameter: str) -> "ej.Fit":
        return self.fits["heterogeneous" if parameter == "var_beta" else "lognormal"]


def stand_in(group: str, seed: int) -> "pd.DataFrame":
    """Households with the preferences of the paper's Table 8, who face the US real rate of its years."""
    import pandas as pd

    households, beta, sigma_beta, gamma, sigma_eta = paper.GROUPS[group]
    rates = ej.datasets.us_annual_real_rate().set_index("year").loc[slice(*paper.YEARS), "rf_food"]
    rng, shape = np.random.default_rng([seed, households]), (households, len(rates))
    # Growth gets about the standard deviation and the kurtosis of Table 6.
    sd = 0.24 * gamma * np.where(rng.random(shape) < _SHARE, 1.6, 0.7)
    spread = np.log1p((sigma_beta / beta) ** 2)
    patience = np.log(beta) - spread / 2 + np.sqrt(spread) * rng.normal(size=(households, 1))
    size = rng.choice([-1, 0, 1], shape, p=[0.1, 0.8, 0.1])
    growth = (
        patience + np.log(rates.to_numpy()) + 0.2 * size - sd * rng.normal(size=shape) + sd**2 / 2
    ) / gamma
    c = np.exp(np.cumsum(growth, axis=1) + sigma_eta * rng.normal(size=shape))
    columns = {
        "household": np.arange(households)[:, None],
        "year": rates.index,
        "c": c,
        "rf": rates,
        "size": size,
    }
    panel = pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})
    panel["cg"] = panel["c"] / panel.groupby("household")["c"].shift()
    return panel


def analyse(panel: "pd.DataFrame", seed: int) -> Group:
    """Like the paper, it leaves out the correlation with the rate's news."""
    lagged = ej.with_lags(panel, ["rf", "cg"], [2], unit="household", time="year")
    instruments, estimator = ("rf_lag2", "cg_lag2"), ej.TwoStep(ej.Cluster("household"))
    variants = {
        "lognormal": ("lognormal", False),
        "mixture": ("mixture", False),
        "heterogeneous": ("lognormal", True),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.EstimationWarning)
        fits = {
            name: ej.fit(
                model("cg", "rf", instruments, controls=_CONTROLS), lagged, estimator=estimator, throw=False
            )
            for name, model in (("linear GMM", LogLinearEuler), ("exact GMM", ExactEuler))
        }
        for name, (errors, varied) in variants.items():
            fits[name] = ej.simulated_residuals(
                panel,
                "c",
                "rf",
                unit="household",
                time="year",
                controls=_CONTROLS,
                errors=errors,
                news=None,
                heterogeneity=varied,
                fixed={"share1": _SHARE} if errors == "mixture" else None,
                seed=seed,
                max_steps=100,
                throw=False,
            )
    return Group(panel, fits)


def tables(groups: dict[str, Group], seed: int) -> list[Table]:
    gmm, homogeneous, varied, notes = [], [], [], [("mixture", _HELD)]
    for label, group in groups.items():
        for name, fit in group.fits.items():
            if not fit.converged:
                notes.append((name, f"The {name} fit for the {label} failed: {fit.status}."))
        for statistic, value in _observed(group).items():
            gmm.append(Cell(f"OLS {statistic}", label, None, value, digits=3))
        for name, parameter in (("linear GMM", "eis"), ("exact GMM", "gamma"), ("exact GMM", "beta")):
            fit = group.fits[name]
            gmm.append(Cell(f"{name} {parameter}", label, None, float(fit.params[parameter]), digits=3))
            gmm.append(Cell(f"{name} {parameter}", f"se, {label}", None, float(fit.se[parameter]), digits=3))
        for name in ("lognormal", "mixture"):
            homogeneous += _column(f"{label}, {name}", group.fits[name], seed)
        fit = group.fits["heterogeneous"]
        varied += _column(label, fit, seed)
        _, beta, sigma_beta, gamma, sigma_eta = paper.GROUPS[label]
        truth = {"beta": beta, "gamma": gamma, "sigma_eta": sigma_eta, "sigma_beta": sigma_beta}
        varied += [Cell(row, f"truth, {label}", None, value, digits=3) for row, value in truth.items()]
        if fit.converged:
            try:
                test = ej.homogeneity_test(fit)
                varied.append(Cell("homogeneity statistic", label, None, float(test.stat), digits=2))
                varied.append(Cell("homogeneity p-value", label, None, float(test.pvalue), digits=3))
            except ej.EstimationError as error:
                notes.append(("heterogeneous", f"For the {label}: {error}"))
        for parameter, within in RANGES.items():
            if (fit := group.tested(parameter)).converged:
                found = ej.confidence_set(fit, parameter, within=within, points=40)
                text = f"{label.capitalize()}: " + " ".join(
                    f"{line.rstrip('.')}." for line in str(found).splitlines()
                )
                notes.append(("heterogeneous" if parameter == "var_beta" else "lognormal", text))

    def about(*names: str) -> tuple[str, ...]:
        return (SIMULATED, *(text for name, text in notes if name in names))

    return [
        Table(
            "SRE Table 6",
            "Auxiliary statistics and GMM (simulated data)",
            gmm,
            about("linear GMM", "exact GMM"),
        ),
        Table(
            "SRE Table 7",
            "SRE with one discount factor (simulated data)",
            homogeneous,
            about("lognormal", "mixture"),
        ),
        Table(
            "SRE Table 8", "SRE with varied discount factors (simulated data)", varied, about("heterogeneous")
        ),
    ]


def _observed(group: Group) -> dict[str, float]:
    """The data's statistics, from whichever fits report them."""
    fits = [fit for fit in group.fits.values() if "observed" in fit.details and fit.converged]
    return {
        n: float(x) for fit in fits for n, x in zip(fit.moment_names, fit.details["observed"], strict=True)
    }


def _column(label: str, fit: "ej.Fit", seed: int) -> list[Cell]:
    p = {name: float(value) for name, value in fit.params.items()}
    rows = {"beta": p["beta"], "gamma": p["gamma"], "sigma_eta": np.sqrt(p["var_eta"])}
    if "var_beta" in p:
        rows["sigma_beta"] = np.sqrt(p["var_beta"])
    if fit.converged:
        tests = ej.kolmogorov_smirnov_test(fit, seed=seed)
        rows |= {f"K-S p-value, {name}": float(test.pvalue) for name, test in tests.items()}
    return [Cell(row, label, None, value, digits=3) for row, value in rows.items()]
