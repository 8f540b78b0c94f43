"""A graph of array operations in which equal operations are one node."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(eq=False, slots=True)
class Node:
    """One operation. Sums, loops and loop variables have no `apply`: the emitter knows them by `kind`."""

    kind: str  # "given", "op", "sum", "loop" or "carry"
    apply: Callable[..., Any] | None
    inputs: tuple["Node", ...]
    shape: tuple[int, ...]
    dtype: Any
    simple: bool  # whether it can be part of a single kernel
    scope: int  # how many loops it must be inside; whatever is invariant is thereby hoisted
    phase: int  # even for simple nodes and odd for the rest, never below an input's
    depth: int  # the longest chain of sums behind it; sums of one depth share one pass
    order: int
    loop: "Loop | None" = None


@dataclass(frozen=True)
class Loop:
    """A while loop. Its node's inputs are the initial values, then the outer nodes that it reads."""

    carries: Sequence[Node]
    condition: Node
    updates: Sequence[Node]


class Graph:
    def __init__(self) -> None:
        self._known: dict[Hashable, Node] = {}
        self._count = itertools.count()

    def add(
        self,
        key: Hashable | None,
        apply: Callable[..., Any] | None,
        inputs: Sequence[Node],
        shape: Sequence[int] = (),
        dtype: Any = None,
        *,
        simple: bool = True,
        kind: str = "op",
        scope: int = 0,
    ) -> Node:
        """The node for `apply(*inputs)`; an earlier one if it has these inputs and a `key` that is equal."""
        identity = (key, *inputs)
        if key is not None and identity in self._known:
            return self._known[identity]
        scope = max([scope, *(node.scope for node in inputs)])
        local = [node for node in inputs if node.scope == scope]
        phase = max((node.phase for node in local), default=0)
        phase += phase % 2 == simple
        depth = max((node.depth for node in local), default=0) + (kind == "sum")
        node = Node(
            kind, apply, tuple(inputs), tuple(shape), dtype, simple, scope, phase, depth, next(self._count)
        )
        self._known[identity] = node
        return node

    def given(self, value: Any) -> Node:
        """A node for an array that exists already."""
        if isinstance(value, np.ndarray) and value.size <= 64:
            key: Hashable = (value.dtype, value.shape, value.tobytes())
        else:
            key = id(value)
        return self.add(("given", key), lambda: value, (), value.shape, value.dtype, kind="given")

    def pick(self, node: Node, index: int, shape: Sequence[int], dtype: Any) -> Node:
        """One of the results of a node that has several."""
        return self.add(
            ("pick", index), lambda results: results[index], [node], shape, dtype, simple=node.simple
        )


def reach(outputs: Iterable[Node], scope: int) -> tuple[list[Node], list[Node]]:
    """The nodes of this scope that `outputs` need, in running order, and the outer ones that they read."""
    seen, pending = set(), list(outputs)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if node.scope == scope:
                pending += node.inputs
    ordered = sorted(seen, key=lambda n: (n.phase, n.depth, n.kind != "sum", n.order))
    return [n for n in ordered if n.scope == scope], [n for n in ordered if n.scope != scope]
