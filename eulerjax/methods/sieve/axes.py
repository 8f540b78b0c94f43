"""Families of functions of one variable. They are hashable, so that they can be static fields."""

from __future__ import annotations

import abc
import functools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from eulerjax.numerics.arrays import namespace
from eulerjax.numerics.types import Array


@dataclass(frozen=True)
class Axis(abc.ABC):
    """`size` functions on the range from `low` to `high`."""

    low: float
    high: float
    size: int

    def __call__(self, x: Float[Array, "..."]) -> Float[Array, "... size"]:
        return self.on_unit((x - self.low) / (self.high - self.low))

    @abc.abstractmethod
    def on_unit(self, u: Float[Array, "..."], derivative: int = 0) -> Float[Array, "... size"]:
        """The functions, or a derivative, with the range mapped to [0, 1]."""

    @property
    def edges(self) -> Float[np.ndarray, " pieces+1"]:
        """The ends of the stretches of [0, 1] on which the functions are smooth."""
        return np.array([0.0, 1.0])

    @property
    def smoothness(self) -> float:
        """The highest derivative that is a function, with no point mass at a knot."""
        return math.inf

    def gram(self, derivative: int) -> Float[np.ndarray, "size size"]:
        """The integrals over [0, 1] of the products of a derivative, by Gauss-Legendre quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(2 * self.size + 16)
        widths = np.diff(self.edges)[:, None]
        values = self.on_unit((self.edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), derivative)
        return np.asarray(values.T * (widths * weights / 2).ravel() @ values)


@dataclass(frozen=True)
class Monomials(Axis):
    """1, z, z², ... for z running from -1 to 1 over the range."""

    def on_unit(self, u: Float[Array, "..."], derivative: int = 0) -> Float[Array, "... size"]:
        z = 2 * u - 1
        terms = [math.perm(j, derivative) * z ** max(j - derivative, 0) for j in range(self.size)]
        return 2.0**derivative * namespace(u).stack(terms, axis=-1)


@dataclass(frozen=True)
class Waves(Axis):
    """1, cos 2πu, sin 2πu, cos 4πu, ..."""

    def on_unit(self, u: Float[Array, "..."], derivative: int = 0) -> Float[Array, "... size"]:
        j = np.arange(self.size)
        speed, is_sine = 2 * np.pi * ((j + 1) // 2), (j > 0) & (j % 2 == 0)
        phase = np.pi / 2 * (derivative - is_sine)
        return speed**derivative * namespace(u).cos(u[..., None] * speed + phase)


@dataclass(frozen=True)
class Splines(Axis):
    """B-splines, held as a polynomial for each stretch between knots and one for each side of the range.

    Attributes:
        knots: The whole sequence, on the unit scale.
        outside: "linear", "constant", "polynomial" or "nan"; or "zero", which puts a constant first.
    """

    order: int
    knots: tuple[float, ...]
    outside: str

    @property
    def edges(self) -> Float[np.ndarray, " pieces+1"]:
        return np.unique(self.knots)

    @property
    def smoothness(self) -> float:
        return self.order - 1

    def on_unit(self, u: Float[Array, "..."], derivative: int = 0) -> Float[Array, "... size"]:
        xp, (origins, table) = namespace(u), _pieces(self)
        if len(origins) == 3 and self.outside == "polynomial":
            offset, rows = u[..., None], table[1]
        else:
            # The upper end of the range belongs to the last piece inside it.
            piece = (u[..., None] >= self.edges[:-1]).sum(-1) + (u > 1)
            offset, rows = (u - xp.asarray(origins)[piece])[..., None], xp.asarray(table)[piece]
        value = 0 * offset
        for j in reversed(range(derivative, self.order)):
            value = value * offset + math.perm(j, derivative) * rows[..., j, :]
        return xp.broadcast_to(value, (*u.shape, self.size))


@functools.lru_cache(maxsize=256)
def _pieces(axis: Splines) -> tuple[Float[np.ndarray, " pieces"], Float[np.ndarray, "pieces order size"]]:
    """Each piece's origin, and its Taylor coefficients there."""
    origins = np.concatenate([[0.0], axis.edges])
    # The two outer pieces continue the polynomials beside them.
    inside = np.concatenate([axis.edges[:1], axis.edges[:-1], axis.edges[-2:-1]])
    table = np.stack(
        [_taylor(np.array(axis.knots), axis.order, *at) for at in zip(origins, inside, strict=True)]
    )
    kept = {"polynomial": axis.order, "linear": 2, "constant": 1, "zero": 0, "nan": 0}[axis.outside]
    table[[0, -1], kept:] = np.nan if axis.outside == "nan" else 0.0
    if axis.outside == "zero":
        constant = np.broadcast_to(np.eye(axis.order, 1), (len(origins), axis.order, 1))
        table = np.concatenate([constant, table], axis=-1)
    return origins, table


def _taylor(knots: np.ndarray, order: int, origin: float, inside: float) -> Float[np.ndarray, "order size"]:
    """The B-splines on the stretch that starts at `inside`, as polynomials about `origin` (de Boor 1972).

    Importing SciPy's would double the time of a first sieve fit. The tests compare the two.
    """
    table = np.zeros((order, len(knots) - 1))
    table[0] = (knots[:-1] <= inside) & (inside < knots[1:])
    for degree in range(1, order):
        widths = knots[degree:] - knots[:-degree]
        # Each spline times (x - its first knot) / its width.
        rising = (np.roll(table, 1, axis=0) + (origin - knots[:-degree]) * table) / np.where(
            widths, widths, 1
        )
        table = rising[:, :-1] + (table - rising)[:, 1:]
    return table
