"""Dates as people store them, turned into integers that sort the same way."""

from __future__ import annotations

import datetime
import re
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eulerjax.data.columns import Column, Rows, is_a, is_pandas, show, to_numpy

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTH_NAMES)})[a-z]*"
_YEAR = r"(?P<year>\d{4})"
_FORMATS = (
    rf"{_YEAR}[-:/. ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-:/. ]?{_YEAR}",
    rf"{_YEAR}:(?P<quarter>[1-4])",
    rf"{_YEAR}(?:[-:/]|[- ]?m)(?P<month>\d\d?)",
    rf"(?P<month>\d\d?)[-/]{_YEAR}",
    rf"{_YEAR}[- ]?{_NAME}",
    rf"{_NAME}[- ]?{_YEAR}",
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    rf"(?P<day>\d\d?)[- ]?{_NAME}[- ]?{_YEAR}",
    rf"{_NAME} (?P<day>\d\d?),? {_YEAR}",
)
_DAY_FIRST = rf"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.]{_YEAR}"
_MONTH_FIRST = rf"(?P<month>\d\d?)[-/.](?P<day>\d\d?)[-/.]{_YEAR}"
_ISO = r"\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"


class Dates(NamedTuple):
    """Dates on a scale: a plain count of periods, months since 1970, or microseconds since 1970."""

    values: Int[np.ndarray, " dates"]
    scale: Literal["count", "month", "instant"]

    def take(self, rows: Rows) -> Dates:
        return Dates(self.values[rows], self.scale)


class UnreadableDates(ValueError):
    """The labels are not dates, or could be read in two ways."""


def looks_like_date(value: object) -> bool:
    if not isinstance(value, str):
        return isinstance(value, datetime.date)
    patterns = (*_FORMATS, _ISO, r"\d\d?[-/.]\d\d?[-/.]\d{2,4}")
    return any(re.fullmatch(pattern, value.strip().lower()) for pattern in patterns)


def parse(labels: Column) -> Dates:
    """Read distinct labels, none of them missing, as dates."""
    if is_pandas(labels) and is_a(labels, "pandas", "PeriodIndex"):
        daily = labels.freqstr == "D"
        return _from_datetimes(labels.asi8.astype("datetime64[D]")) if daily else Dates(labels.asi8, "count")
    if is_pandas(labels) and is_a(labels, "pandas", "DatetimeIndex"):
        labels = labels.tz_localize(None)
    values = to_numpy(labels)
    if values.dtype.kind == "M":
        return _from_datetimes(values)
    if values.dtype.kind in "iuf":
        return _from_numbers(values)
    items = values.tolist()
    if all(isinstance(item, datetime.date) for item in items):
        local = [item.replace(tzinfo=None) if isinstance(item, datetime.datetime) else item for item in items]
        return _from_datetimes(np.array(local, "datetime64[us]"))
    return _from_text([(item.decode() if isinstance(item, bytes) else str(item)).strip() for item in items])


def _from_datetimes(values: np.ndarray) -> Dates:
    return Dates(values.astype("datetime64[us]").astype(np.int64), "instant")


def _from_calendar(year: np.ndarray, month: np.ndarray, day: np.ndarray | None = None) -> Dates | None:
    """None if some month or day does not exist."""
    if not np.all((year >= 1000) & (year < 10_000) & (month >= 1) & (month <= 12)):
        return None
    months = (year - 1970) * 12 + month - 1
    if day is None:
        return Dates(months, "month")
    days = months.astype("datetime64[M]").astype("datetime64[D]") + (day - 1)
    return _from_datetimes(days) if np.all(days.astype("datetime64[M]").astype(np.int64) == months) else None


def _from_numbers(values: np.ndarray) -> Dates:
    if not np.all(np.isfinite(values)):
        raise UnreadableDates("one of them is infinite")
    if np.any(values != np.round(values)):
        return _from_fractions(values.astype(np.float64))
    n = values.astype(np.int64)
    return (
        _from_calendar(n // 10_000, n // 100 % 100, n % 100)  # 19590131
        or _from_calendar(n // 100, n % 100)  # 195901
        or _from_calendar(n // 10, 3 * (n % 10))  # 19591, a quarter
        or Dates(n, "count")
    )


def _from_fractions(values: Float[np.ndarray, " dates"]) -> Dates:
    hundredths = np.round(100 * values).astype(np.int64)
    if np.allclose(100 * values, hundredths, rtol=0, atol=0.02):
        year, code = np.divmod(hundredths, 100)
        quarters = None if np.any(code % 10) else _from_calendar(year, 3 * code // 10)  # 1959.1 to 1959.4
        coded = quarters or _from_calendar(year, code)  # 1959.01 to 1959.12
        if coded:
            return coded
    elapsed = values - values.min()
    steps = np.diff(np.unique(values))
    # Twelfths of a year are often printed with two decimals, which moves them by up to 0.12 of a month.
    for step, slack in ((1 / 12, 0.13), (steps.min() if steps.size else 1.0, 0.01)):
        counts = np.round(elapsed / step)
        if np.all(np.abs(elapsed / step - counts) < slack) and len(np.unique(counts)) == len(steps) + 1:
            return Dates(counts.astype(np.int64), "count")
    raise UnreadableDates(f"numbers such as {show(values[-1])} are not evenly spaced")


def _from_text(texts: list[str]) -> Dates:
    lower = [text.lower() for text in texts]
    try:
        if all(re.fullmatch(_ISO, text) for text in lower):
            return _from_datetimes(np.array([text.upper() for text in texts], "datetime64[us]"))
        numbers = np.array(texts, np.float64)
    except ValueError:
        pass
    else:
        return _from_numbers(numbers)
    for pattern in _FORMATS:
        if dates := _read_as(pattern, lower):
            return dates
    day_first, month_first = _read_as(_DAY_FIRST, lower), _read_as(_MONTH_FIRST, lower)
    if day_first and month_first:
        raise UnreadableDates(f"{texts[-1]!r} is ambiguous, since either the day or the month may come first")
    if dates := day_first or month_first:
        return dates
    odd = next((text for text in texts if not looks_like_date(text)), None)
    if odd is not None:
        raise UnreadableDates(f"{odd!r} is not a date in a known format")
    raise UnreadableDates(f"values such as {texts[0]!r} are ambiguous, impossible or in several formats")


def _read_as(pattern: str, texts: list[str]) -> Dates | None:
    """The dates, if every text has this format."""
    matches = []
    for text in texts:
        if not (match := re.fullmatch(pattern, text)):
            return None
        matches.append(match)
    fields = {
        field: np.array(
            [_MONTH_NAMES.index(m[field]) + 1 if field == "name" else int(m[field]) for m in matches]
        )
        for field in matches[0].groupdict()
    }
    month = 3 * fields["quarter"] if "quarter" in fields else fields["name" if "name" in fields else "month"]
    return _from_calendar(fields["year"], month, fields.get("day"))
