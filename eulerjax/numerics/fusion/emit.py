"""Writing a graph back as JAX operations, with runs of simple nodes marked as single kernels."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from eulerjax.numerics.fusion.graph import Node, reach

# Sums taken in one pass: about as many as there are vector registers to hold them.
_SUMS = 12
Values = dict[Node, Any]


def emit(
    outputs: Sequence[Node], known: Values | None = None, scope: int = 0, in_kernel: bool = False
) -> list[Any]:
    """The values of `outputs`, given those of the enclosing scopes and of this one's loop variables."""
    values = dict(known or {})
    nodes = reach(outputs, scope)[0]
    values.update({node: node.apply() for node in nodes if node.kind == "given"})  # type: ignore[misc]
    nodes = [node for node in nodes if node not in values]
    for _, group in itertools.groupby(nodes, key=lambda node: node.phase):
        run = list(group)
        if in_kernel or not run[0].simple or (len(run) < 8 and all(node.kind == "op" for node in run)):
            _run(run, values, in_kernel)
            continue
        inside = set(run)
        wanted = set(outputs).union(*(node.inputs for node in nodes if node not in inside))
        results = [node for node in run if node in wanted]

        def kernel(run: list[Node] = run, results: list[Node] = results) -> list[Any]:
            local = _run(run, dict(values), True)
            return [local[node] for node in results]

        values.update(zip(results, _as_one_kernel(kernel), strict=True))
    return [values[node] for node in outputs]


def _as_one_kernel(function: Callable[[], list[Any]]) -> list[Any]:
    """Mark a call as XLA marks the small loops that it compiles whole."""

    def unmarked() -> list[Any]:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return function()

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(unmarked)()


def _run(nodes: Sequence[Node], values: Values, in_kernel: bool) -> Values:
    for (is_sum, _), group in itertools.groupby(nodes, key=lambda node: (node.kind == "sum", node.depth)):
        if is_sum:
            _sums(list(group), values)
            continue
        for node in group:
            if node.apply is None:
                values[node] = _loop(node, values, in_kernel)
            else:
                values[node] = node.apply(*(values[x] for x in node.inputs))
    return values


def _sums(nodes: list[Node], values: Values) -> None:
    for shape in dict.fromkeys(node.inputs[0].shape for node in nodes):
        alike = [node for node in nodes if node.inputs[0].shape == shape]
        size = -(-len(alike) // -(-len(alike) // _SUMS))
        for batch in (alike[i : i + size] for i in range(0, len(alike), size)):
            terms = [values[node.inputs[0]] for node in batch]
            # The compiler would break a lone sum into a tree, or hand it to a library.
            terms += [lax.full(shape, np.float64(1))] * (len(terms) == 1)
            zeros = [np.float64(0)] * len(terms)
            totals = lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))
            values.update(zip(batch, totals, strict=False))


def _loop(node: Node, values: Values, in_kernel: bool) -> list[Any]:
    loop = node.loop
    assert loop is not None

    def results(outputs: Sequence[Node], state: list[Any]) -> list[Any]:
        known = {x: values[x] for x in node.inputs} | dict(zip(loop.carries, state, strict=True))
        return emit(outputs, known, node.scope + 1, in_kernel)

    initial = [values[x] for x in node.inputs[: len(loop.carries)]]
    return lax.while_loop(
        lambda s: results([loop.condition], s)[0], lambda s: results(loop.updates, s), initial
    )
