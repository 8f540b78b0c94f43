"""What needs real returns: the likelihoods of Table 3.1, and the estimates and profiles of section 7."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

import eulerjax as ej
from eulerjax.economies import LognormalReturns
from eulerjax.replications.cue import paper
from eulerjax.report.cells import Cell, Table

if TYPE_CHECKING:
    import pandas as pd

_OTHER_DATA = (
    "The paper has CRSP returns and CITIBASE consumption. We have French's returns and a 2022 vintage of "
    "consumption, with another deflator, for the same months."
)
_STARTS = (1.0, 20.0, 50.0, 100.0, 200.0, 400.0, 800.0, -50.0, -200.0)


def monthly_data() -> "pd.DataFrame":
    """Consumption growth and real returns, 1959-02 to 1992-12."""
    us, french = ej.datasets.us_monthly(), ej.datasets.french_monthly()
    real = us[["cg"]].assign(rm=french["market"] / us["infl"], rf=french["bill"] / us["infl"])
    return real.loc["1959-02":"1992-12"]


def likelihoods(data: "pd.DataFrame") -> Table:
    cells = []
    for order, printed in paper.UNRESTRICTED.items():
        ours = LognormalReturns.unrestricted_log_likelihood(data, order)
        cells.append(
            Cell(f"order {order}, unrestricted", "log-likelihood", printed, ours, note=_OTHER_DATA, digits=1)
        )
    for (order, averaged), (printed, gamma) in paper.RESTRICTED.items():
        row = f"order {order}, {'time averaged' if averaged else 'no averaging'}"
        try:
            economy = LognormalReturns.estimate(data, order, averaged=averaged)
            ours, estimate, note = economy.log_likelihood(data), float(economy.gamma), _OTHER_DATA
        except ej.EstimationError as error:
            ours, estimate, note = math.nan, math.nan, str(error)
        cells.append(Cell(row, "log-likelihood", printed, ours, note=note, digits=1))
        cells.append(Cell(row, "gamma", gamma, estimate, note=note, digits=2))
    local = "Like the paper's, these are local maxima. Ours include the constant of the normal density."
    return Table(
        "CUE Table 3.1", "Maximum likelihood for the log-normal economy", cells, (_OTHER_DATA, local)
    )


def estimates(data: "pd.DataFrame") -> tuple[Table, dict[str, "ej.Profile"]]:
    """CUE with M2: the lowest minimum from several starts, and the profile over gamma in [0, 20]."""
    lagged = ej.with_lags(data, ["cg", "rm", "rf"], lags=1, leads=1)
    cells, profiles = [], {}
    for name, separable in (("separable", True), ("nonseparable", False)):
        model = ej.models.moment_set("M2", separable=separable)
        cue = ej.CUE(ej.Robust() if separable else ej.MovingAverage(1, var_lags=paper.VAR_LAGS["monthly"]))
        fits = []
        for gamma in _STARTS:
            start = model.start | {"beta": 1 / np.mean(data["cg"] ** -gamma * data["rf"]), "gamma": gamma}
            with warnings.catch_warnings():
                # That the search runs far away is the finding, and the table says so.
                warnings.filterwarnings("ignore", "The search ran far", ej.EstimationWarning)
                fits.append(ej.fit(model, lagged, start, cue, throw=False))
        best = min(fits, key=lambda fit: float(fit.overid.stat) if fit.converged else math.inf)
        found = {**best.params, "J": best.overid.stat, "p-value": best.overid.pvalue}
        cells += _cells(f"{name}, lowest minimum", found, paper.ESTIMATES[name])

        profiles[name] = ej.profile(fits[0], "gamma", "S", within=(0, 20), points=60)
        frame = profiles[name].to_frame().reset_index().rename(columns={"stat": "J", "pvalue": "p-value"})
        lowest = frame.loc[frame["J"].idxmin()]
        cells += _cells(f"{name}, gamma in [0, 20]", {c: lowest[c] for c in found}, paper.PLAUSIBLE[name])
    cells.sort(key=lambda cell: ("beta", "gamma", "theta", "J", "p-value").index(cell.column))
    notes = (
        _OTHER_DATA,
        "An estimate of gamma in the hundreds lies where the criterion flattens out, and is of no use.",
        f"The lowest minimum is the best converged fit from {len(_STARTS)} starts, with gamma from "
        f"{min(_STARTS):g} to {max(_STARTS):g}. With gamma in [0, 20] the p-value is that of the S test, "
        "which does not count gamma as estimated. For the separable model the paper says only that J is "
        "then above 30.",
    )
    return Table("CUE Section 7", "Continuously updated estimates on monthly US data", cells, notes), profiles


def _cells(row: str, ours: dict[str, Any], printed: Any) -> list[Cell]:
    return [
        Cell(row, c, printed.get(c), float(value), note=_OTHER_DATA, digits=3) for c, value in ours.items()
    ]
