"""Derivatives of a root by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from eulerjax.numerics.linalg import solve_general

Equations = Callable[[Float[Array, " n"], PyTree], Float[Array, " n"]]


def frozen(tree: PyTree) -> PyTree:
    """`tree` with no derivative flowing back through it."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


@eqx.filter_custom_jvp
def implicit_root(root: Float[Array, " n"], inputs: PyTree, *, equations: Equations) -> Float[Array, " n"]:
    """`root`, which solves `equations(root, inputs) = 0`, as a function of `inputs` to any order.

    `equations` must reach every traced value through `inputs`.
    """
    return root


@implicit_root.def_jvp
def _implicit_root_jvp(primals: PyTree, tangents: PyTree, *, equations: Equations) -> tuple[Array, Array]:
    inputs = primals[1]
    root = implicit_root(*primals, equations=equations)
    if not jax.tree.leaves(tangents[1]):
        return root, jnp.zeros_like(root)
    _, push = eqx.filter_jvp(lambda i: equations(root, i), (inputs,), (tangents[1],))
    if push is None:
        return root, jnp.zeros_like(root)
    return root, -solve_general(jax.jacfwd(equations)(root, inputs), push)


def only_if(keep: Bool[Array, ""], tangent: Float[Array, "..."]) -> Float[Array, "..."]:
    """`tangent`, or zero. Unlike a product, this stops a NaN in either direction."""
    return jnp.where(keep, tangent, 0.0)


def poison(failed: Bool[Array, ""], tangent: Float[Array, "..."]) -> Float[Array, "..."]:
    """NaN where `failed` and `tangent` is not zero, else zero; the same when transposed.

    A failed solve thus has NaN derivatives, yet spoils nothing that does not depend on it.
    """

    def mark(_: Callable[[Array], Array], t: Array) -> Array:
        return jnp.where(failed & (t != 0), jnp.nan, 0.0).astype(t.dtype)

    # A linear solve is the one public way to declare a map linear and say what its transpose is.
    return jax.lax.custom_linear_solve(lambda t: t, tangent, mark, symmetric=True)
