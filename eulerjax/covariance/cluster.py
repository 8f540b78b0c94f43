"""The covariance of moments that are correlated within groups."""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from eulerjax.covariance.base import Covariance, Groups


class Cluster(Covariance):
    """S = Σ_c (Σ_{t in c} u_t)(Σ_{t in c} u_t)' / T, with no small-sample factor.

    Args:
        column: The column of the data that labels each row's cluster.
        center: Subtract each moment's mean over all rows first.
    """

    column: Hashable = eqx.field(static=True)
    center: bool = eqx.field(static=True)

    def __init__(self, column: Hashable, center: bool = True) -> None:
        if not isinstance(column, str | int):
            raise TypeError(
                f"Cluster takes the name of a column, not a {type(column).__name__}. "
                "Put the labels in the data and name that column."
            )
        self.column = column
        self.center = center

    @property
    def group_columns(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def spread(self, x: Float[Array, "... n"], groups: Groups) -> Float[Array, "... n"]:
        # Room for n clusters keeps the shapes free of the data.
        return jnp.zeros_like(x).at[..., groups[0]].add(x)[..., groups[0]]

    def describe(self) -> str:
        return f"clustered by {self.column}, {self._centring()}"
