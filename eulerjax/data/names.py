"""Arguments that name columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

Names = str | Iterable[str]


def as_names(argument: str, names: Names, *, required: bool = True) -> tuple[str, ...]:
    """One column name or several, as a tuple."""
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"{argument}= takes column names, which are strings, such as {argument}='x'. The values go to "
            "fit."
        )
    if required and not listed:
        raise ValueError(f"{argument}= needs at least one column name.")
    return tuple(map(str, listed))


def as_name(argument: str, name: str) -> str:
    first, *others = as_names(argument, name)
    if others:
        raise ValueError(f"{argument}= takes one column name, but got {name!r}.")
    return first


def require_predetermined(instruments: Sequence[str], outcomes: Sequence[str]) -> None:
    for name in instruments:
        if name in outcomes:
            raise ValueError(
                f"{name!r} is realised together with the Euler error, so it cannot be an instrument. "
                "Use its value from an earlier row; with_lags builds one."
            )
