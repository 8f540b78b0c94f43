"""Where a data set keeps its dates and its panel units, and what to call a row."""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eulerjax.data.columns import (
    ALL,
    Codes,
    Column,
    Rows,
    combine,
    factorize,
    holds_dates,
    is_pandas,
    quote,
    show,
    take,
    to_numbers,
    to_numpy,
    type_name,
)
from eulerjax.data.dates import Dates, UnreadableDates, looks_like_date, parse
from eulerjax.data.timeline import Timeline, arrange
from eulerjax.numerics.arrays import is_traced

if TYPE_CHECKING:
    import pandas as pd

ATTRS_KEY = "eulerjax"
_DAY_NAMES = ("date", "observation_date", "datetime")
_DATE_NAMES = (*_DAY_NAMES, "yyyymm", "period", "time", "quarter", "month", "year", "t")
_UNIT_NAME = re.compile("id|unit|household|hh|hhid|pid|person|individual|firm|entity|country|.*_id")
_SEASONS = {"month": 12, "quarter": 4}


class Key(NamedTuple):
    """A column or an index level that says when, or whose, a row is."""

    name: Hashable
    values: Any  # a `Column`, or a tracer that goes on to JAX

    def at(self, row: int) -> str:
        value = take(self.values, slice(row, row + 1))
        return show(next(iter(value if is_pandas(value) else to_numpy(value))))


class Layout:
    """The named columns and the index of a data set, with its dates and units found on demand.

    `time` and `unit` are the names that the user gave, if any.
    """

    def __init__(
        self,
        columns: Mapping[Hashable, Column],
        index: pd.Index | None,
        nrows: int,
        time: Sequence[Hashable] = (),
        unit: Sequence[Hashable] = (),
    ) -> None:
        self.columns, self.index, self.nrows = columns, index, nrows
        self._time_names, self._unit_names = time, unit

    def with_roles(self, time: Sequence[Hashable] = (), unit: Sequence[Hashable] = ()) -> Layout:
        return Layout(self.columns, self.index, self.nrows, time, unit)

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
    def _flat(self) -> list[Key]:
        """The columns that hold one value a row."""
        return [Key(name, column) for name, column in self.columns.items() if len(column.shape) == 1]

    @cached_property
    def time(self) -> list[Key]:
        """No key, the date, or the year and the quarter or month within it."""
        if self._time_names:
            return [self.key(name) for name in self._time_names]
        if typed := [key for key in self.levels if holds_dates(key.values)]:
            return typed[-1:]
        concrete = [key for key in self._flat if not is_traced(key.values)]
        if found := _named_dates(self.levels + concrete):
            return found
        if written := [key for key in self.levels if looks_like_date(key.values[0])]:
            return written[-1:]
        if len(typed := [key for key in concrete if holds_dates(key.values)]) == 1:
            return typed
        if self.levels and (last := self.levels[-1].values).dtype.kind in "iuf":
            if len(self.levels) > 1:
                return self.levels[-1:] if last.has_duplicates and last.name not in self._unit_names else []
            if last.min() >= 1700 and last.max() <= 2200:  # years
                return self.levels
        return []

    @cached_property
    def unit(self) -> list[Key]:
        if self._unit_names:
            return [self.key(name) for name in self._unit_names]
        others = [key for key in self.levels if not any(key is date for date in self.time)]
        return others if len(others) < len(self.levels) else []

    def likely_units(self) -> list[Key]:
        """Columns whose names suggest a panel's unit."""
        return [key for key in self._flat + self.levels if _UNIT_NAME.fullmatch(str(key.name).lower())]

    @property
    def time_source(self) -> str:
        return " and ".join("the index" if key.name is None else quote(key.name) for key in self.time)

    @cached_property
    def _dates(self) -> Dates | None:
        """Every row's date, if all can be read."""
        try:
            return self._read_dates(ALL)
        except UnreadableDates:
            return None

    @cached_property
    def line(self) -> Timeline | None:
        """All the rows in order, unless some date cannot be read."""
        if self.time and self._dates is None:
            return None
        return arrange(np.arange(self.nrows), self.codes(self.unit), self._dates if self.time else None)

    def dates(self, rows: Rows = ALL) -> Dates:
        """The dates of these rows, whatever the others hold. Raises `UnreadableDates`."""
        return self._read_dates(rows) if self._dates is None else self._dates.take(rows)

    def timeline(self, rows: Rows = ALL) -> Timeline:
        """These rows in order, whatever the others hold. Raises `UnreadableDates`."""
        if self.line is None:
            return arrange(np.arange(self.nrows)[rows], self.codes(self.unit, rows), self.dates(rows))
        kept = np.zeros(self.nrows, bool)
        kept[rows] = True
        return self.line if kept.all() else self.line.within(kept)

    def _read_dates(self, rows: Rows) -> Dates:
        parts = []
        for key in self.time:
            codes, labels = factorize(take(key.values, rows))
            if np.any(codes < 0):
                raise UnreadableDates(f"row {np.arange(self.nrows)[rows][np.argmin(codes)]} has none")
            parts.append(parse(labels).take(codes))
        if len(parts) == 1:
            return parts[0]
        year, season = (part.values for part in parts)
        name = str(self.time[1].name).lower()
        per_year = _SEASONS.get(name, 4 if name.startswith("q") else 12)
        if season.min() < 1 or season.max() > per_year:
            raise UnreadableDates(f"{quote(self.time[1].name)} does not run from 1 to {per_year}")
        return Dates(12 * year + 12 // per_year * season, "month")

    def codes(self, keys: Sequence[Key], rows: Rows = ALL) -> Codes:
        """One code for each combination of the keys' labels, in sorted order."""
        return combine([self.groups(key, rows)[0] for key in keys] or [np.zeros(self.nrows, np.int64)[rows]])

    def groups(self, key: Key, rows: Rows = ALL) -> tuple[Codes, Column]:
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
        if not label and self.index is not None and (name := show(self.index[row])) != str(row):
            label = f"index {name}"
        return f"row {row} ({label})" if label else f"row {row}"

    def describe_gap(self, line: Timeline, gap: int) -> str:
        before, after = line.rows[gap : gap + 2]
        whose = f" for {self.unit_at(before)}" if self.unit else ""
        return f"from {self.date_at(before)} to {self.date_at(after)}{whose}"

    def describe_repeat(self, line: Timeline) -> str:
        """What follows the word 'rows' in a message about the first repeated date."""
        first, second = line.rows[line.repeats[0] :][:2]
        whose = f" for {self.unit_at(second)}" if self.unit else ""
        return f"{first} and {second} repeat the date {self.date_at(second)} in {self.time_source}{whose}"


def _named_dates(keys: list[Key]) -> list[Key]:
    named = {str(key.name).strip().lower(): key for key in reversed(keys)}
    for name in _DATE_NAMES:
        if name not in named:
            continue
        if name in _SEASONS and "year" in named:
            for season, per_year in _SEASONS.items():
                if season in named and _at_most(named[season].values, per_year):
                    return [named["year"], named[season]]
        if name == "t" and not type_name(named[name].values).startswith(("int", "uint")):
            continue  # a tax or a temperature
        return [named[name]]
    return []


def _at_most(column: Column, limit: int) -> bool:
    values = to_numbers(column)
    return values is not None and not np.any(values > limit)


def recorded_names(data: object, layout: Layout) -> dict[str, Sequence[Hashable]]:
    """The `time` and `unit` that `with_lags` left in a pandas frame, if those columns are still there."""
    record = getattr(data, "attrs", {}).get(ATTRS_KEY, {})
    return {role: names for role, names in record.items() if all(map(layout.has, names))}


def no_such_column(name: Hashable, known: Sequence[Hashable]) -> str:
    close = difflib.get_close_matches(str(name), [str(other) for other in known], n=1)
    listing = ", ".join(map(quote, known[:30])) + (", ..." if len(known) > 30 else "")
    return (
        f"The data have no column {quote(name)}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + (f"The columns are {listing}." if known else "Pass a frame or a dict, whose columns have names.")
    )
