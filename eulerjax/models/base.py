"""What the ready models share: residuals times instruments."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eulerjax.data.layout import no_such_column
from eulerjax.data.units import refuse_missing_codes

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
