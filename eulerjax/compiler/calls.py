"""`jax.jit` for functions whose arguments mix arrays with other values, which are then static."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from eulerjax.numerics.types import Array

_ARRAYS = (np.ndarray, np.generic, jax.Array)


class Static(NamedTuple):
    """All of a pytree but its arrays."""

    structure: Any
    # The type keeps 1, 1.0 and True apart.
    others: tuple[tuple[type, Any] | None, ...]

    def join(self, arrays: Sequence[Array]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if other is None else other[1] for other in self.others])


def split(tree: PyTree) -> tuple[Static, list[Array]]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple([None if isinstance(x, _ARRAYS) else (type(x), x) for x in leaves])
    return Static(structure, others), [x for x, other in zip(leaves, others, strict=True) if other is None]


def signature(static: Static, arrays: Sequence[Array]) -> Hashable:
    """What two calls have in common if they share compiled code."""
    return static, *[(x.shape, x.dtype) for x in arrays]


def flat_jit(function: Callable[..., PyTree], **options: Any) -> Callable[[Static, list[Array]], PyTree]:
    """`function`, compiled, taking its arguments as `split` gives them. It must return only arrays."""

    def joined(static: Static, arrays: list[Array]) -> PyTree:
        return function(*static.join(arrays))

    joined.__name__ = getattr(function, "__name__", "piece")
    return jax.jit(joined, static_argnums=0, **options)


def jit(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    compiled = flat_jit(function)
    return functools.wraps(function)(lambda *args: compiled(*split(args)))
