"""A household panel as rectangular arrays of consumption growth, with the news in the interest rate."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from eulerjax.data.lags import _numbers, _timeline
from eulerjax.data.layout import Layout, recorded_names
from eulerjax.data.table import read
from eulerjax.data.units import refuse_missing_codes, require_gross_return
from eulerjax.numerics.arrays import is_traced, namespace
from eulerjax.numerics.types import Array

# The rate's autoregression has two coefficients and a variance, and the auxiliary regression three terms.
_FEWEST_DATES = 4


class Households(NamedTuple):
    """What the bootstrap resamples. Column t is the change from date t to t + 1; all are zero if unseen."""

    growth: Float[Array, "units dates"]
    seen: Bool[Array, "units dates"]
    controls: Float[Array, "units controls dates"]


class Rates(NamedTuple):
    """What all households share."""

    now: Float[Array, " dates"]  # the log gross return
    before: Float[Array, " dates"]
    given: Float[Array, " dates"]  # the user's own news, or zeros
    used: Bool[Array, " dates"]


def read_panel(
    data: Any,
    consumption: str,
    returns: str,
    controls: tuple[str, ...],
    news: str | None,
    unit: Hashable | None,
    time: Hashable | None,
) -> tuple[Households, Rates, str]:
    """The arrays, and a description of what they hold. Traced columns cannot be checked."""
    table = read(data)
    given = {role: [name] for role, name in (("time", time), ("unit", unit)) if name is not None}
    roles = {**recorded_names(data, table.layout), **given}
    layout = Layout(table.layout.columns, table.layout.index, table.layout.nrows, **roles)
    if not (layout.unit and layout.time):
        raise ValueError("Name the columns that identify a row's household and date with unit= and time=.")
    line, c, gross = _timeline(layout), _numbers(table, consumption), _numbers(table, returns)
    date = np.unique(layout.dates(slice(None)).values, return_inverse=True)[1]
    present = np.ones(layout.nrows, bool) if is_traced(c) else ~np.isnan(c)
    if not is_traced(c) and (bad := np.flatnonzero(present & ~((c > 0) & (c < np.inf)))).size:
        raise ValueError(
            f"Consumption must be positive and finite, since its logarithm is taken, but {consumption!r} is "
            f"{c[bad[0]]:g} in {layout.describe(bad[0])}, one of {bad.size} such rows. Mark a value that "
            "was not observed as NaN."
        )

    early, late = line.rows[:-1], line.rows[1:]
    linked = line.same_unit & (line.steps == 1) & present[early] & present[late]
    early, late, count = early[linked], late[linked], date.max()
    if (dates := len(np.unique(date[late]))) < _FEWEST_DATES:
        raise ValueError(
            f"The panel is too short: consumption growth is observed at {dates} date(s), and at least "
            f"{_FEWEST_DATES} are needed, which takes {_FEWEST_DATES + 1} consecutive periods."
        )
    codes = layout.codes(layout.unit)
    kept, household = np.unique(codes[late], return_inverse=True)
    seen = np.zeros((len(kept), count), bool)
    cells = household, date[late] - 1
    seen[cells] = True

    def spread(values: Any) -> Any:
        """One value for each link, in its household's row."""
        if seen.all():
            return values.reshape(seen.shape)
        source = np.zeros(seen.shape, int)
        source[cells] = np.arange(len(late))
        return namespace(values).where(seen, values[source], 0.0)

    def needed(name: str, rows: np.ndarray) -> Any:
        values = _numbers(table, name)[rows]
        if not is_traced(values):
            if (missing := ~np.isfinite(values)).any():
                row = rows[missing][0]
                raise ValueError(
                    f"Column {name!r} is {values[missing][0]} in {layout.describe(row)}, where it is needed. "
                    f"Fill it in, or set {consumption!r} to NaN there."
                )
            refuse_missing_codes(name, values)
        return values

    def common(name: str, rows: np.ndarray) -> Any:
        """The one value that all households have at each date."""
        values, one = needed(name, rows), np.zeros(count, int)
        one[cells[1]] = np.arange(len(rows))
        if not is_traced(values) and (odd := ~np.isclose(values, values[one][cells[1]], 1e-9, 1e-12)).any():
            raise ValueError(
                f"Column {name!r} must be the same for all households at each date, but it differs between "
                f"them at {layout.date_at(rows[odd][0])}."
            )
        return values[one]

    xp, used = namespace(c), seen.any(axis=0)
    growth, now = xp.log(c[late] / c[early]), common(returns, late)
    before = common(returns, early) if news in ("ar1", "difference") else now
    if not is_traced((now, before, growth)):
        _check_returns(returns, now[used], before[used], np.exp(growth))
        if not np.ptp(growth) > 1e-12:
            raise ValueError(f"The growth of {consumption!r} is the same in every row.")
    changes = [spread(needed(name, late)) for name in controls]
    stacked = namespace(changes).stack(changes, axis=1) if changes else np.zeros((len(kept), 0, count))
    own = np.zeros(count) if news in ("ar1", "difference", None) else common(str(news), late)
    log = namespace(gross).log
    span = f"the observations are households, with {len(late):,} growth rates at {dates} dates"
    if left := len(np.unique(codes)) - len(kept):
        span += f"; {left} more have no two consecutive periods"
    return Households(spread(growth), seen, stacked), Rates(log(now), log(before), own, used), span  # type: ignore[arg-type]


def _check_returns(name: str, now: np.ndarray, before: np.ndarray, growth: np.ndarray) -> None:
    require_gross_return(name, np.append(now, before), growth)
    if min(now.min(), before.min()) == 0:
        raise ValueError(f"Column {name!r} holds a gross return of zero, which has no logarithm.")
    if np.ptp(now) <= 1e-10:
        raise ValueError(
            f"The interest rate in {name!r} is constant, at {now[0]:g}. Only its movements over time tell "
            "gamma from beta."
        )


def rate_news(rates: Rates, news: str | None) -> tuple[Float[Array, " dates"], Float[Array, "2 dates"]]:
    """The standardised news, and two independent errors of one standard deviation in its estimate."""
    count, exact = jnp.sum(rates.used), jnp.zeros((2, len(rates.now)))

    def centred(x: Array) -> Array:
        return rates.used * (x - jnp.sum(rates.used * x) / count)

    if news is None:
        return exact[0], exact
    if news == "ar1":
        now, before = centred(rates.now), centred(rates.before)
        shock = now - before * (before @ now) / (before @ before)
        # The errors are those of the fitted intercept and slope.
        doubt = jnp.stack([rates.used / jnp.sqrt(count), before / jnp.linalg.norm(before)])
        return shock * jnp.sqrt(count / (shock @ shock)), doubt * jnp.sqrt(count / (count - 2))
    # News has mean zero in the population, so its mean in this sample is news too.
    shock = rates.used * (rates.now - rates.before if news == "difference" else rates.given)
    return shock * jnp.sqrt(count / (shock @ shock)), exact
