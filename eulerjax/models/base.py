"""What the ready models share: residuals times instruments."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eulerjax.data.layout import no_such_column
from eulerjax.models.checks import refuse_missing_codes

Names = str | Iterable[str]
Params = Mapping[str, Any]
Row = Mapping[str, ArrayLike]
CONSTANT = "const"


class AbstractModel(eqx.Module):
    """E[residual ⊗ instruments] = 0: all the first residual's, then all the second's."""

    instruments: eqx.AbstractVar[tuple[str, ...]]
    constant: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        if not (self.constant or self.instruments):
            raise ValueError("With constant=False the model needs at least one instrument.")

    def __call__(self, params: Params, row: Row) -> Float[Array, " moments"]:
        if not isinstance(params, Mapping) or set(params) != set(self.start):
            given = list(params) if isinstance(params, Mapping) else f"a {type(params).__name__}"
            raise ValueError(f"{type(self).__name__} takes parameters like {self.start}, but got {given}.")
        return jnp.outer(self.residuals(params, row), stack(row, self.instruments, self.constant)).ravel()

    @abc.abstractmethod
    def residuals(self, params: Params, row: Row) -> Float[Array, " equations"]:
        """The errors of one observation, before they are multiplied by the instruments."""

    @property
    @abc.abstractmethod
    def start(self) -> dict[str, float]:
        """Default starting values."""

    @property
    @abc.abstractmethod
    def _equations(self) -> tuple[str, ...]:
        """A name for each residual."""

    @property
    def moment_names(self) -> tuple[str, ...]:
        """'equation*instrument' for each moment, in order."""
        instruments = (CONSTANT,) * self.constant + self.instruments
        return tuple(f"{equation}*{z}" for equation in self._equations for z in instruments)

    def check(self, columns: Mapping[str, np.ndarray]) -> None:
        """Raise ValueError if a column is in the wrong units or holds a code for missing values.

        `columns` are those that the model reads, by name, with incomplete rows removed.
        """
        for name, values in columns.items():
            refuse_missing_codes(name, values)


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


def stack(row: Row, names: Sequence[str], constant: bool = False) -> Float[Array, " names"]:
    """These entries of a row as a vector, after a 1 if `constant`."""
    for name in names:
        if name not in row:
            raise ValueError(no_such_column(name, list(row) if isinstance(row, Mapping) else []))
        if shape := np.shape(row[name]):
            raise ValueError(
                f"Column {name!r} must hold one number a row, but a row of it has shape {shape}."
            )
    return jnp.array([1.0] * constant + [row[name] for name in names], dtype=float)
