"""Compiling small problems for the CPU as a few long loops, not as hundreds of tiny kernels.

XLA dispatches each fused operation on its own, which for a sample of a few hundred rows costs several times
the arithmetic (`benchmarks/internals.py`). `graph` reads a jaxpr, `series` splits arrays into one vector for
each moment, and `emit` writes the result back as JAX operations. Results change only by rounding.
"""

import functools
import logging
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from eulerjax.numerics.arrays import is_traced
from eulerjax.numerics.fusion.emit import emit
from eulerjax.numerics.fusion.reader import read

_log = logging.getLogger("eulerjax")


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, rewritten. It must be compiled for the CPU with no further transformation."""

    @functools.wraps(function)
    def rewritten(*args: Any) -> Any:
        arrays, static = eqx.partition(args, eqx.is_array)
        flat = jax.make_jaxpr(lambda a: function(*eqx.combine(a, static)), return_shape=True)
        closed, output = flat(arrays)
        if closed.effects:
            return function(*args)
        return jax.tree.unflatten(jax.tree.structure(output), emit(read(closed, jax.tree.leaves(arrays))))

    return rewritten


def fused_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `eqx.filter_jit`, and fused when called with concrete arrays on the CPU.

    `function` returns only arrays. EULERJAX_FUSE=0 turns fusing off, and "always" the fallback from it.
    """
    plain = eqx.filter_jit(function)
    # XLA cannot share an operation among threads inside a single kernel.
    options: Any = {"compiler_options": {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}}
    fast = eqx.filter_jit(fused(plain), **options)
    refused: set[Any] = set()

    def signature(args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        return structure, tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not applies(args) or (refused and signature(args) in refused):
            return plain(*args)
        try:
            return fast(*args)
        except Exception:
            if os.environ.get("EULERJAX_FUSE") == "always":
                raise
            # An error of the caller's own comes back here; anything else was the compiler declining.
            result = plain(*args)
            _log.info("Fusing failed; %s is compiled as usual.", function.__name__, exc_info=True)
            refused.add(signature(args))
            return result

    return call


def applies(args: Any) -> bool:
    """Whether a call with these arguments runs now, on one CPU device, with fusing allowed."""
    if os.environ.get("EULERJAX_FUSE") == "0" or jax.config.values["jax_disable_jit"] or is_traced(args):
        return False
    # Inside jit even a constant is traced.
    probe = jax.device_put(np.zeros(()))
    if is_traced(probe):
        return False
    arrays = [x for x in jax.tree.leaves(args) if isinstance(x, jax.Array)] or [probe]
    return all([device.platform for device in x.devices()] == ["cpu"] for x in arrays)
