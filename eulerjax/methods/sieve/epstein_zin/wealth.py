"""What the wealth-consumption ratio forecasts: Table A.2 of Chen, Favilukis and Ludvigson (2012)."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from eulerjax.covariance.hac import HAC
from eulerjax.numerics.arrays import whole_number

if TYPE_CHECKING:
    import pandas as pd

Series = Float[np.ndarray, " n"]


def regressions(series: "pd.DataFrame", growth: str, horizons: Iterable[int]) -> "pd.DataFrame":
    import pandas as pd

    ratio, outcomes = _logs(series, growth)
    rows = {}
    for name, y in outcomes.items():
        for horizon in horizons:
            ahead = _ahead(y, np.ones(whole_number(horizon, "A horizon", 1)))
            x, y_ahead, n = ratio[: len(ahead)] - ratio[: len(ahead)].mean(), ahead - ahead.mean(), len(ahead)
            slope = x @ y_ahead / (x @ x)
            error = y_ahead - slope * x
            se = np.sqrt(n * np.asarray(HAC(lags=horizon)(x * error)).item()) / (x @ x)
            fit = 1 - (error @ error / (n - 2)) / (y_ahead @ y_ahead / (n - 1))
            rows[name, horizon] = {"slope": slope, "t": slope / se, "adjusted_r2": fit}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["outcome", "horizon"])


def decomposition(series: "pd.DataFrame", growth: str, horizon: int) -> dict[str, float]:
    """Equation (22), whose weights are ρ_w^(j+1) as in (20), not the ρ_w^j printed."""
    ratio, outcomes = _logs(series, growth)
    weights = (1 - np.exp(-ratio.mean())) ** np.arange(1, whole_number(horizon, "horizon") + 2)
    shares = {}
    for (name, y), sign in zip(outcomes.items(), (-1, 1), strict=True):
        ahead = _ahead(y, weights)
        (variance, covariance), _ = np.cov(ratio[: len(ahead)], ahead)
        shares[name] = float(100 * sign * covariance / variance)
    return shares


def _logs(series: "pd.DataFrame", growth: str) -> tuple[Series, dict[str, Series]]:
    ratio, returns, cg = np.log(series[["wealth_ratio", "wealth_return", growth]].to_numpy().T)
    if not np.isfinite(ratio + returns).all():
        raise ValueError(
            "Wealth is not finite at this estimate: its effective discount factor is not below one."
        )
    if np.ptp(ratio) < 1e-12:
        raise ValueError(
            "The wealth-consumption ratio is constant, as it is when rho = 1: it forecasts nothing."
        )
    return ratio, {"wealth_return": returns, "growth": cg}


def _ahead(y: Series, weights: np.ndarray) -> Series:
    """Σ_j weights[j] y[t+1+j], for each t that has them all."""
    if 2 * len(weights) + 2 > len(y):
        raise ValueError(f"A sum of {len(weights)} periods is too long for {len(y)} observations.")
    return sliding_window_view(y[1:], len(weights)) @ weights
