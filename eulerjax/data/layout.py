"""Where a data set keeps its dates and its panel units, and what to call a row."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from eulerjax.data import dates
from eulerjax.data.columns import (
    factorize,
    holds_dates,
    is_a,
    is_traced,
    quote,
    show,
    take,
    to_numbers,
    to_numpy,
)

ATTRS_KEY = "eulerjax"
_DATE_NAMES = (
    "date",
    "observation_date",
    "datetime",
    "yyyymm",
    "period",
    "time",
    "quarter",
    "month",
    "year",
    "t",
)
_UNIT_NAMES = (
    "id",
    "unit",
    "household",
    "hh",
    "hhid",
    "pid",
    "person",
    "individual",
    "firm",
    "entity",
    "country",
)
_SEASONS = {"month": 12, "quarter": 4}


class Key(NamedTuple):
    """A column or an index level that says when, or whose, a row is."""

    name: Hashable
    values: Any

    def at(self, row: int) -> str:
        value = take(self.values, slice(row, row + 1))
        return show(next(iter(value if is_a(value, "pandas", "Series", "Index") else to_numpy(value))))


class Layout:
    """The named columns and the index of a data set, with its dates and units found on demand.

    `time` and `unit` are the names that the user gave, if any.
    """

    def __init__(
        self,
        columns: Mapping[Hashable, Any],
        index: Any,
        nrows: int,
        time: Sequence[Hashable] = (),
        unit: Sequence[Hashable] = (),
    ) -> None:
        self.columns, self.index, self.nrows = columns, index, nrows
        self._time_names, self._unit_names = time, unit

    @cached_property
    def levels(self) -> list[Key]:
        if self.index is None:
            return []
        return [Key(name, self.index.get_level_values(i)) for i, name in enumerate(self.index.names)]

    def has(self, name: Hashable) -> bool:
        return name in self.columns or (name is not None and any(key.name == name for key in self.levels))

    def key(self, name: Hashable) -> Key:
        if not self.has(name):
            known = [*self.columns, *(key.name for key in self.levels if key.name is not None)]
            raise ValueError(no_such_column(name, known))
        if name not in self.columns:
            return next(key for key in self.levels if key.name == name)
        if len(shape := np.shape(self.columns[name])) != 1:
            raise ValueError(f"Column {quote(name)} must hold one label a row, but its shape is {shape}.")
        return Key(name, self.columns[name])

    @cached_property
    def _candidates(self) -> list[Key]:
        keys = [Key(*item) for item in self.columns.items()]
        return [
            key for key in keys if len(getattr(key.values, "shape", ())) == 1 and not is_traced(key.values)
        ]

    @cached_property
    def time(self) -> list[Key]:
        """No key, the date, or the year and the quarter or month within it."""
        if self._time_names:
            return [self.key(name) for name in self._time_names]
        if typed := [key for key in self.levels if holds_dates(key.values)]:
            return typed[-1:]
        if found := _named_dates(self.levels + self._candidates):
            return found
        if written := [key for key in self.levels if dates.looks_like_date(key.values[0])]:
            return written[-1:]
        if len(typed := [key for key in self._candidates if holds_dates(key.values)]) == 1:
            return typed
        if self.levels and (last := self.levels[-1]).values.dtype.kind in "iuf":
            if len(self.levels) > 1:
                return [last] if last.values.has_duplicates and last.name not in self._unit_names else []
            if last.values.min() >= 1700 and last.values.max() <= 2200:  # years
                return [last]
        return []

    @cached_property
    def unit(self) -> list[Key]:
        if self._unit_names:
            return [self.key(name) for name in self._unit_names]
        others = [key for key in self.levels if not any(key is date for date in self.time)]
        return others if len(others) < len(self.levels) else []

    def likely_units(self) -> list[Key]:
        """Columns whose names suggest a panel's unit."""
        keys = [Key(*item) for item in self.columns.items()] + self.levels
        named = [k for k in keys if str(k.name).lower() in _UNIT_NAMES or str(k.name).lower().endswith("_id")]
        return [key for key in named if len(getattr(key.values, "shape", ())) == 1]

    @property
    def time_source(self) -> str:
        return " and ".join("the index" if key.name is None else quote(key.name) for key in self.time)

    def dates(self, rows: Any = slice(None)) -> dates.Dates:
        """The dates of these rows. Raises `UnreadableDates`."""
        parts = []
        for key in self.time:
            codes, labels = factorize(take(key.values, rows))
            if np.any(codes < 0):
                raise dates.UnreadableDates(f"row {np.arange(self.nrows)[rows][np.argmin(codes)]} has none")
            parsed = dates.parse(labels)
            parts.append(parsed._replace(values=parsed.values[codes]))
        if len(parts) == 1:
            return parts[0]
        year, season = (part.values for part in parts)
        name = str(self.time[1].name).lower()
        per_year = _SEASONS.get(name, 4 if name.startswith("q") else 12)
        if season.min() < 1 or season.max() > per_year:
            raise dates.UnreadableDates(f"{quote(self.time[1].name)} does not run from 1 to {per_year}")
        return dates.Dates(12 * year + 12 // per_year * season, "month")

    def codes(self, keys: Sequence[Key], rows: Any = slice(None)) -> Int[np.ndarray, " rows"]:
        """One code for each combination of the keys' labels, in sorted order."""
        combined = None
        for key in keys:
            codes = self.groups(key, rows)[0]
            if combined is not None:
                codes = np.unique(combined * (codes.max() + 1) + codes, return_inverse=True)[1]
            combined = codes
        return np.zeros(self.nrows, np.int64)[rows] if combined is None else combined

    def groups(self, key: Key, rows: Any) -> tuple[Int[np.ndarray, " rows"], Any]:
        codes, labels = factorize(take(key.values, rows))
        if np.any(codes < 0):
            raise ValueError(
                f"Column {quote(key.name)} has no label in row "
                f"{np.arange(self.nrows)[rows][np.argmin(codes)]}, so that row belongs to no group. Fill in "
                "the label or drop the row."
            )
        return codes, labels

    def date_at(self, row: int) -> str:
        return ":".join(key.at(row) for key in self.time)

    def unit_at(self, row: int) -> str:
        return ", ".join(f"{'unit' if key.name is None else key.name} {key.at(row)}" for key in self.unit)

    def describe(self, row: int) -> str:
        """'row 40 (1969Q1)', counting from zero."""
        label = ", ".join(filter(None, [self.unit_at(row), self.date_at(row)]))
        if not label and self.levels and (name := show(self.index[row])) != str(row):
            label = f"index {name}"
        return f"row {row} ({label})" if label else f"row {row}"


def _named_dates(keys: list[Key]) -> list[Key]:
    named = {str(key.name).strip().lower(): key for key in reversed(keys)}
    for name in _DATE_NAMES:
        if name not in named:
            continue
        if name in _SEASONS and "year" in named:
            for season, per_year in _SEASONS.items():
                if season in named and _at_most(named[season].values, per_year):
                    return [named["year"], named[season]]
        if name == "t" and not str(named[name].values.dtype).lower().startswith(("int", "uint")):
            continue  # a tax or a temperature
        return [named[name]]
    return []


def _at_most(column: Any, limit: int) -> bool:
    values = to_numbers(column)
    return values is not None and not np.any(values > limit)


def recorded_names(data: Any, layout: Layout) -> dict[str, Sequence[Hashable]]:
    """The `time` and `unit` that `with_lags` left in a pandas frame, if those columns are still there."""
    record = data.attrs.get(ATTRS_KEY, {}) if is_a(data, "pandas", "DataFrame") else {}
    return {role: names for role, names in record.items() if all(map(layout.has, names))}


def no_such_column(name: Hashable, known: Sequence[Hashable]) -> str:
    close = difflib.get_close_matches(str(name), [str(other) for other in known], n=1)
    listing = ", ".join(map(quote, known[:30])) + (", ..." if len(known) > 30 else "")
    return (
        f"The data have no column {quote(name)}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + (f"The columns are {listing}." if known else "Pass a frame or a dict, whose columns have names.")
    )
