"""Tell gross rates from percentages, net rates and codes for missing values.

Every bound is wide, because annual stock returns, household consumption growth and hyperinflation must pass.
"""

from typing import NoReturn

import numpy as np
from jaxtyping import Float

Column = Float[np.ndarray, " rows"]
_MISSING_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_PERCENT = "If it is in percent, use 1 + x/100; divide an annualised rate by the periods in a year first."
_NET = "If it is a net rate, use 1 + x; if it is in percent, use 1 + x/100."


def refuse_missing_codes(name: str, values: Column) -> None:
    """A code stands far below the other values; -999 among changes of thousands of dollars is a number."""
    values = np.asarray(values, dtype=float)
    if values.min() > -98:
        return
    coded = np.any([np.abs(values - code) < 1e-3 for code in _MISSING_CODES], axis=0)
    if coded.any() and values[coded].min() < 2 * values[~coded].min(initial=0):
        _refuse_code(name, values[coded].min())


def require_gross_growth(name: str, values: Column) -> None:
    if values.min() <= 0:
        _refuse(name, "growth rate", f"it holds {values.min():.6g}, which is not positive", _NET)
    typical = np.median(values)
    if not 0.5 < typical < 2:
        advice = (
            _NET
            if typical < 1
            else "If it is in percent, use 1 + x/100; if it is a level, divide by its lag."
        )
        _refuse(name, "growth rate", f"its median is {typical:.6g}", advice)


def require_gross_return(name: str, values: Column, growth: Column) -> None:
    """`growth` gauges the length of a period: a return may well treble in a generation."""
    what = "real return"
    if values.min() < 0:
        advice = f"{_NET} To an excess return, also add the safe rate."
        _refuse(name, what, f"it holds {values.min():.6g}, which is negative", advice)
    if values.mean() < 0.5:
        _refuse(name, what, f"its mean is {values.mean():.6g}", _NET)
    coded = np.abs(values - 1e-4) < 1e-5  # 1 + -99.99/100, perhaps deflated
    if coded.any() and values[~coded].min() > 0.05:
        _refuse_code(name, values[coded][0], " (what 1 + x/100 makes of -99.99)")
    trend = max(np.median(growth), 1.0)
    if np.median(values) > 2 * trend**8 or (trend < 1.025 and _wanders_like_a_quoted_rate(values)):
        fault = (
            f"it runs from {values.min():.6g} to {values.max():.6g} with a median of {np.median(values):.6g}"
        )
        _refuse(name, what, fault, _PERCENT)


def require_gross_inflation(name: str, values: Column) -> None:
    if values.min() < 0.5:
        _refuse(name, "inflation rate", f"it holds {values.min():.6g}", _NET)


def require_gross_yield(name: str, values: Column, inflation_name: str, inflation: Column) -> None:
    """Yields and inflation can both be huge, but not one without the other."""
    if values.min() < 0.9:
        _refuse(name, "yield", f"it holds {values.min():.6g}", f"If it is a net rate, use 1 + x. {_PERCENT}")
    nominal, prices = np.median(values), np.median(inflation)
    if nominal > 1.5 * prices:
        _refuse(
            name,
            "yield",
            f"its median is {nominal:.6g} while that of {inflation_name!r} is {prices:.6g}",
            _PERCENT,
        )
    if prices > 3 * nominal:
        fault = f"its median is {prices:.6g} while that of {name!r} is {nominal:.6g}"
        advice = "If it is in percent, use 1 + x/100; if it is a price level, divide by its lag."
        _refuse(inflation_name, "inflation rate", fault, advice)


def _wanders_like_a_quoted_rate(values: Column) -> bool:
    """A bill rate in percent a quarter is near 1 too, but it drifts far and slowly, unlike a return."""
    values = values[np.append(True, np.diff(values) != 0)]  # a panel repeats each date's return
    if len(values) < 20:
        return False
    low, lower, upper, high = np.quantile(values, [0.1, 0.25, 0.75, 0.9])
    # In a hyperinflation nominal returns stay above 1, and real returns come back to it from below.
    hyperinflation = low > 0.9 or 0.95 < high < 1.15
    return upper > 1.55 * lower and not hyperinflation and np.corrcoef(values[1:], values[:-1])[0, 1] > 0.8


def _refuse(name: str, what: str, fault: str, advice: str) -> NoReturn:
    raise ValueError(
        f"Column {name!r} must be a gross {what} per period, such as 1.02 for 2%, but {fault}. {advice}"
    )


def _refuse_code(name: str, value: float, origin: str = "") -> NoReturn:
    raise ValueError(
        f"Column {name!r} holds {value:.6g}{origin}, a code for a missing value. Replace it with NaN before "
        "building returns and lags, for example with na_values= when reading the file."
    )
