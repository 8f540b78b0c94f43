"""Rows arranged by unit and date, and the faults that this brings to light."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from eulerjax.data import periods
from eulerjax.data.layout import Layout


class Timeline(NamedTuple):
    """Row positions sorted by unit and date, and how each of them stands to the next."""

    rows: Int[np.ndarray, " rows"]
    same_unit: Bool[np.ndarray, " rows-1"]
    steps: Int[np.ndarray, " rows-1"]

    @property
    def repeats(self) -> Int[np.ndarray, " repeats"]:
        return np.flatnonzero(self.same_unit & (self.steps == 0))

    @property
    def gaps(self) -> Int[np.ndarray, " gaps"]:
        return np.flatnonzero(self.same_unit & (self.steps > 1))

    def describe_gap(self, layout: Layout, gap: int) -> str:
        before, after = self.rows[gap : gap + 2]
        whose = f" for {layout.unit_at(before)}" if layout.unit else ""
        return f"from {layout.date_at(before)} to {layout.date_at(after)}{whose}"


def arrange(layout: Layout, rows: Any = slice(None)) -> Timeline:
    """Sort the rows; without dates, each unit keeps its own order. Raises `UnreadableDates`."""
    positions, units = np.arange(layout.nrows)[rows], layout.codes(layout.unit, rows)
    dates = layout.dates(rows) if layout.time else None
    order = np.argsort(units, kind="stable") if dates is None else np.lexsort((dates.values, units))
    same_unit = np.diff(units[order]) == 0
    if dates is None:
        return Timeline(positions[order], same_unit, np.ones(len(same_unit), np.int64))
    return Timeline(
        positions[order], same_unit, periods.steps(dates._replace(values=dates.values[order]), same_unit)
    )
