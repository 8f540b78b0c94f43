"""Tracing a user's function once, into a value that `jit` and `custom_jvp` can take as an argument.

Arrays that the function closes over become leaves, so derivatives reach them and new values
compile nothing. Programs compare by structure, so a fresh lambda compiles nothing either.
"""

import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from eulerjax.numerics.arrays import is_traced
from eulerjax.numerics.snapshot import Same, Snapshot, snapshot

_CACHE_SIZE = 64


class Program:
    """A jaxpr that equals any other jaxpr doing the same operations."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _structure(jaxpr)
        self._hash = hash(self._key)
        live = {v for v in jaxpr.outvars if not isinstance(v, core.Literal)}
        for eqn in reversed(jaxpr.eqns):
            if eqn.effects or live.intersection(eqn.outvars):
                live.update(v for v in eqn.invars if not isinstance(v, core.Literal))
        self.reads = tuple(v in live for v in jaxpr.invars)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


class Traced(eqx.Module):
    """A function from flat arrays to flat arrays."""

    constants: list[Array]
    program: Program = eqx.field(static=True)

    def __call__(self, *args: Array | None) -> list[Array]:
        """Evaluate; None stands for an argument that the program never reads."""
        jaxpr = self.program.jaxpr
        filled = [
            np.zeros(v.aval.shape, v.aval.dtype) if a is None else a  # type: ignore[attr-defined]
            for a, v in zip(args, jaxpr.invars, strict=True)
        ]
        return jax.core.eval_jaxpr(jaxpr, self.constants, *filled)


_cache: OrderedDict[Hashable, tuple[Snapshot, set[Hashable], Traced, PyTree]] = OrderedDict()
_lock = threading.Lock()


def trace(
    function: Callable[..., Any],
    adapter: Callable[..., PyTree],
    setting: Hashable,
    shapes: Sequence[jax.ShapeDtypeStruct],
) -> tuple[Traced, PyTree]:
    """Trace `adapter(function, setting, *arrays)`; also give the shapes of what it returns.

    The trace is reused for as long as nothing that `function` can read has changed.
    """
    bound = isinstance(function, types.MethodType)
    identity = (function.__func__, Same(function.__self__)) if bound else Same(function)  # type: ignore[attr-defined]
    key = (identity, adapter, setting, tuple((s.shape, s.dtype) for s in shapes))
    root = (function.__func__, function.__self__) if bound else (function,)  # type: ignore[attr-defined]
    before = _snapshot(root)
    with _lock:
        if key in _cache:
            _cache.move_to_end(key)
            saved, own, traced, output = _cache[key]
            if _changes(saved, before) <= own:
                return traced, output

    closed, output = jax.make_jaxpr(lambda *a: adapter(function, setting, *a), return_shape=True)(*shapes)
    # A copy, so that changing a NumPy array later cannot alter a finished fit.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    traced = Traced(constants, Program(closed.jaxpr))  # type: ignore[arg-type]
    if not is_traced(constants):
        after = _snapshot(root)
        with _lock:
            # What the call itself changed, such as a counter, is its output and not its input.
            _cache[key] = (after, _changes(before, after), traced, output)
            while len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return traced, output


def _snapshot(roots: tuple[Any, ...]) -> Snapshot:
    return {(i, *path): token for i, root in enumerate(roots) for path, token in snapshot(root).items()}


def _changes(old: Snapshot, new: Snapshot) -> set[Hashable]:
    # An entry that comes or goes shows in its container's token.
    return {path for path in old.keys() & new.keys() if old[path] != new[path]}


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    """A key that two jaxprs share only if they compute the same thing."""
    origin: dict[Any, Hashable] = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def atom(v: Any) -> Hashable:
        return (v.aval, np.asarray(v.val).tobytes()) if isinstance(v, core.Literal) else origin[v]

    steps = []
    for i, eqn in enumerate(jaxpr.eqns):
        params = tuple((name, parameter_key(p)) for name, p in eqn.params.items())
        steps.append((eqn.primitive, params, tuple(map(atom, eqn.invars))))
        origin.update({v: (i, j) for j, v in enumerate(eqn.outvars)})
    inputs = tuple(tuple(v.aval for v in group) for group in (jaxpr.constvars, jaxpr.invars))
    return inputs, tuple(steps), tuple(map(atom, jaxpr.outvars))


def parameter_key(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(map(Same, getattr(value, "consts", ())))
        inner: Any = getattr(value, "jaxpr", value)
        return _structure(inner), constants
    if isinstance(value, tuple | list):
        return tuple(map(parameter_key, value))
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value
