"""Statistics of a Monte Carlo sample, each with its simulation error. NaN marks a draw to leave out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Draws = Float[np.ndarray, " reps"]
_Z = 1.96  # Sets the width over which a density or a slope is averaged.


class Statistic(NamedTuple):
    value: float
    mc_se: float
    used: int


def present(x: Draws) -> Float[np.ndarray, " used"]:
    # Infinite draws stay: dropping them would move a median without a trace.
    return x[~np.isnan(x)]


def indicator(event: np.ndarray, *inputs: Draws) -> Draws:
    """An event as 0 or 1, and NaN where any of its inputs is."""
    return np.where(np.isnan(inputs).any(axis=0), np.nan, event)


def mean(x: Draws) -> Statistic:
    x = present(x)
    n = len(x)
    with np.errstate(invalid="ignore", over="ignore"):
        return Statistic(x.mean() if n else np.nan, x.std(ddof=1) / math.sqrt(n) if n > 1 else np.nan, n)


def share(x: Draws) -> Statistic:
    """The frequency of an event, with its binomial standard error."""
    p, _, n = mean(x)
    return Statistic(p, math.sqrt(p * (1 - p) / n) if n > 1 else np.nan, n)


def deviation(x: Draws) -> Statistic:
    """The standard deviation. Its error comes from the delta method and does not assume normality."""
    n = len(present(x))
    if n < 2:
        return Statistic(np.nan, np.nan, n)
    with np.errstate(invalid="ignore", over="ignore"):
        return root(mean((x - present(x).mean()) ** 2 * n / (n - 1)))


def root(square: Statistic) -> Statistic:
    value = math.sqrt(square.value)
    return Statistic(value, square.mc_se / (2 * value) if value else square.mc_se, square.used)


def quantile(x: Draws, p: float) -> Statistic:
    """A quantile. Its error comes from the width of the order statistics' confidence interval."""
    x = present(x)
    n = len(x)
    if not n:
        return Statistic(np.nan, np.nan, 0)
    h = _Z * math.sqrt(p * (1 - p) / n)
    se = (_quantile(x, p + h) - _quantile(x, p - h)) / (2 * _Z) if h <= p <= 1 - h else np.nan
    return Statistic(_quantile(x, p), se, n)


def _quantile(x: Draws, p: float) -> float:
    # Interpolating next to an infinite draw gives NaN.
    low, high = (float(np.quantile(x, p, method=side)) for side in ("lower", "higher"))
    fraction = p * (len(x) - 1) % 1
    return low if low == high else (1 - fraction) * low + fraction * high


def distribution(x: Draws, at: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """The share of draws at or below each point."""
    x = np.sort(present(x))
    return np.searchsorted(x, at, side="right") / len(x)


def size_power_curve(
    null: Draws, alternative: Draws
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Rejection rates under both hypotheses as the critical value varies; small draws reject."""
    critical = np.unique(present(np.concatenate([null, alternative])))
    return np.append(0, distribution(null, critical)), np.append(0, distribution(alternative, critical))


def adjusted_power(null: Draws, alternative: Draws, size: float) -> Statistic:
    """Power at the critical value that rejects a share `size` under the null; small draws reject.

    The error counts the noise in that critical value, which is often the larger part.
    """
    n0, n1 = len(present(null)), len(present(alternative))
    if n0 * min(size, 1 - size) < 1 or not n1:
        return Statistic(np.nan, np.nan, n1)

    def power(at: float) -> float:
        return mean(_rejections(alternative, null, at)).value

    value, h = power(size), _Z * math.sqrt(size * (1 - size) / n0)
    if not h < size < 1 - h or n1 < 2:
        return Statistic(value, np.nan, n1)
    slope = (power(size + h) - power(size - h)) / (2 * h)
    # Each replication's influence, paired by number, so that studies with one seed are handled too.
    influence = np.zeros(max(len(null), len(alternative)))
    influence[: len(alternative)] += np.nan_to_num(_rejections(alternative, null, size) - value) / n1
    influence[: len(null)] -= slope * np.nan_to_num(_rejections(null, null, size) - size) / n0
    return Statistic(value, float(np.linalg.norm(influence)), n1)


def _rejections(x: Draws, null: Draws, size: float) -> Draws:
    """Each draw's chance of rejection. Draws on the critical value share what is left of the size."""
    null = present(null)
    critical = np.quantile(null, size, method="inverted_cdf")
    rest = (size - np.mean(null < critical)) / np.mean(null == critical)
    return indicator((x < critical) + rest * (x == critical), x)
