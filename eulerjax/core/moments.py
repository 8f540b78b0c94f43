"""Tracing a user's moment function, and explaining what is wrong with one that cannot be used."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from eulerjax.compiler.tracing import Trace, trace
from eulerjax.core.estimator import Estimator
from eulerjax.core.mistakes import ONE_ROW, check_indices, explained
from eulerjax.core.parameters import Parameters, in_order
from eulerjax.core.sample import Sample
from eulerjax.covariance.cluster import with_intersection
from eulerjax.data.selection import Selection
from eulerjax.data.table import Table
from eulerjax.numerics.arrays import is_traced
from eulerjax.numerics.records import Record, static
from eulerjax.numerics.types import Array

Moments = Callable[[Any, Any], Any]


class WholeSample(Record):
    function: Moments

    def __call__(self, params: PyTree, data: PyTree) -> Float[Array, "n m"]:
        return self.function(params, data)


def whole_sample(function: Moments) -> Moments:
    """Mark a moment function as taking all the rows at once, as a recursive model must.

    The function takes the parameters and the data, and returns a matrix with a row for each observation and
    a column for each moment, or a dict of columns. It may return fewer rows than it is given; they are then
    taken to be the last ones. Use it as a decorator.
    """
    if not callable(function):
        raise TypeError(f"whole_sample takes a function of (params, data), not {function!r}.")
    return function if isinstance(function, WholeSample) else WholeSample(function)


class _Named(Record):
    values: Array
    names: tuple[str, ...] = static()


class Bound(NamedTuple):
    estimator: Estimator
    sample: Sample  # with every parameter free
    selection: Selection
    moment_names: tuple[str, ...]


def bind(
    moments: Moments, table: Table, parameters: Parameters, start: Float[Array, " k"], estimator: Estimator
) -> Bound:
    """Trace the function, and give it the rows that the estimator selects of the columns that it reads."""
    whole = isinstance(moments, WholeSample)
    function = moments.function if isinstance(moments, WholeSample) else moments
    leaves, structure = jax.tree.flatten(table.arrays)
    count = len(parameters.shapes)

    def call(*arrays: Array) -> _Named:
        params, row = (
            parameters.assemble(arrays[:count]),
            jax.tree.unflatten(structure, map(_widened, arrays[count:])),
        )
        with explained(params, row, whole):
            output = function(params, row)
        return _as_moments(output, whole, len(arrays[count]) if whole else 0)

    def traced_for(rows: int) -> Trace:
        shapes = [jax.ShapeDtypeStruct(shape, np.float64) for shape in parameters.shapes]
        shapes += [jax.ShapeDtypeStruct((rows,) * whole + leaf.shape[1:], leaf.dtype) for leaf in leaves]
        return trace(call, shapes, differentiable=True, required=count)

    traced, output, takes = traced_for(len(leaves[0]))
    check_indices(traced.program)
    used = takes[count:]
    selection = estimator.select(table, used)
    if whole and selection.nobs != len(leaves[0]):
        traced, output, _ = traced_for(selection.nobs)
    *rows, size = output.values.shape
    if not any(used):
        raise ValueError(
            f"The moment function reads nothing from its second argument, and returns shape {(*rows, size)}. "
            + ("It must compute the moments from the data that it is given." if whole else ONE_ROW)
        )
    nobs = rows[0] if whole else selection.nobs
    if nobs > selection.nobs or nobs < 2:
        raise ValueError(f"There are {nobs} row(s) of moments from {selection.nobs} of data; {_ROWS}")
    _check_columns(function, selection)

    # A copy, so that later changes to the user's arrays cannot reach a finished fit.
    columns = [_own(column) for column in selection.columns]
    groups = with_intersection(tuple(_last(codes, nobs) for codes in selection.groups))
    free = (True,) * len(start)
    sample = Sample(
        traced, columns, groups, start, parameters.shapes, free, whole, nobs, size, selection.names
    )
    names = output.names or tuple(getattr(function, "moment_names", ()))
    names = names if len(names) == size else tuple(f"moment {i}" for i in range(size))
    return Bound(*estimator.arrange(sample, table), selection, names)


_ROWS = "estimation needs at least two, and at most one for each observation."


def _own(column: Array) -> Array:
    if not isinstance(column, np.ndarray):
        return column
    # A long column goes to the device once, not at every later step.
    return jax.device_put(column.copy()) if column.size > 2**14 else column.copy()


def _last(codes: Int[Array, " rows"], count: int) -> Int[Array, " count"]:
    if len(codes) == count or is_traced(codes):
        return codes[-count:]
    return np.unique(codes[-count:], return_inverse=True)[1].astype(np.int32)


def _check_columns(function: Moments, selection: Selection) -> None:
    """Let a ready model inspect the columns that it reads."""
    if hasattr(function, "moment_names") and hasattr(function, "check") and not is_traced(selection.columns):
        function.check(dict(zip(selection.names, map(np.asarray, selection.columns), strict=True)))


def _widened(a: Array) -> Array:
    return a.astype(float) if a.dtype != float and jnp.issubdtype(a.dtype, jnp.floating) else a


def _as_moments(output: object, whole: bool, rows: int) -> _Named:
    if output is None:
        raise TypeError("The moment function returned None. Is its return statement missing?")
    names: tuple[str, ...] = ()
    if isinstance(output, Mapping | list | tuple):
        parts = [_as_vector(part, whole, rows) for part in jax.tree.leaves(in_order(output))]
        if isinstance(output, Mapping):
            one_row = jax.tree.map(lambda x: np.zeros(jnp.shape(x)[whole:]), in_order(output))
            names = Parameters.read(one_row)[0].names
        output = jnp.concatenate(parts, axis=-1) if parts else jnp.zeros((rows,) * whole + (0,))
    return _Named(_as_vector(output, whole, rows), names)


def _as_vector(output: object, whole: bool, rows: int) -> Float[Array, "... m"]:
    values = jnp.asarray(output)
    if jnp.issubdtype(values.dtype, jnp.complexfloating):
        raise TypeError("The moments are complex. Return their real and imaginary parts as separate moments.")
    if whole and (values.ndim not in (1, 2) or (values.ndim == 2 and len(values) < values.shape[1] == rows)):
        raise ValueError(
            f"The whole-sample function returned shape {values.shape}, but it needs (observations, moments), "
            f"with at most {rows} rows."
        )
    if not whole and values.ndim > 1:
        raise ValueError(
            f"The moment function returned a matrix of shape {values.shape} for one observation. {ONE_ROW} "
            "If the matrix holds one observation's moments, end with .ravel()."
        )
    return (values[..., None] if values.ndim == whole else values).astype(float)
