"""A pytree of results as a JSON description and named arrays, and back.

The names written here are the file format. Later releases may add to them, but never change one.
"""

from __future__ import annotations

import collections
import copyreg
import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from eulerjax.core.fit import Fit
from eulerjax.core.hypothesis import HypothesisTest
from eulerjax.core.parameters import Parameters, in_order
from eulerjax.core.result import About, about_of

Node = dict[str, Any]

# Stored name: attribute. An attribute added later needs a default, for the files that lack it.
FIT_ARRAYS = {
    "estimate": "estimate",
    "cov": "cov",
    "tests": "tests",
    "details": "details",
    "status": "_code",
    "solver.steps": "steps",
    "solver.decrement": "decrement",
    "solver.last_stat": "last_stat",
    "solver.last_params": "_last",
    "solver.travel": "_travel",
}
FIT_FACTS = {
    "free": "free",
    "estimator": "estimator",
    "conventions": "conventions",
    "nobs": "nobs",
    "moment_names": "moment_names",
    "span": "span",
    "warnings": "warnings",
    "has_wald": "has_wald",
}
TEST_ARRAYS = {"stat": "stat", "shape": "shape"}
TEST_FACTS = {"df": "df", "law": "law"}


def describe(results: PyTree) -> tuple[Node, dict[str, np.ndarray]]:
    """The description, and each array under a name such as `results['KLIC'].cov`."""
    arrays: dict[str, np.ndarray] = {}

    def keep(leaf: Any, name: str) -> Node:
        array = np.asarray(leaf)
        if array.dtype != bool and not jnp.issubdtype(array.dtype, jnp.number):
            raise TypeError(f"{name} is a {type(leaf).__name__}; only fits, tests and numbers can be stored.")
        if name in arrays:
            raise ValueError(f"Two results are both called {name}. Rename one of them.")
        arrays[name] = array
        return {"type": "array", "name": name}

    return _encode(results, "results", keep), arrays


def names(structure: jax.tree_util.PyTreeDef) -> tuple[Node, list[str]]:
    """The description of a pytree structure, and the name of each of its leaves, in JAX's order."""
    description, positions = describe(structure.unflatten(list(np.arange(structure.num_leaves))))
    if len(positions) != structure.num_leaves:
        raise TypeError("The results hold arrays that the file format has no name for.")
    return description, sorted(positions, key=lambda name: int(positions[name]))


def rebuild(description: Node, arrays: Mapping[str, np.ndarray], like: PyTree = None) -> PyTree:
    return _decode(description, like, "results", lambda node: arrays[node["name"]])


def _encode(value: object, name: str, leaf: Callable[[Any, str], Node]) -> Node:
    def fields(table: Mapping[str, str]) -> Node:
        return {k: _encode(getattr(value, field), f"{name}.{k}", leaf) for k, field in table.items()}

    if value is None:
        return {"type": "none"}
    if isinstance(value, HypothesisTest):
        return {"type": "test", "fields": fields(TEST_ARRAYS), "facts": _facts(value, TEST_FACTS)}
    if isinstance(value, Fit):
        about = about_of(value)
        start = _encode_start(about.parameters)
        return {
            "type": "fit",
            "fields": fields(FIT_ARRAYS),
            "facts": _facts(about, FIT_FACTS),
            "start": start,
        }
    if (children := _children(value)) is None:
        return leaf(value, name)
    kind = _kind(value)
    keys = [_plain(key, f"A key of {name}") for key in children]
    steps = [f".{k}" if kind in ("namedtuple", "object") else f"[{k!r}]" for k in keys]
    items = [_encode(child, name + step, leaf) for child, step in zip(children.values(), steps, strict=True)]
    node: Node = {"type": kind, "keys": keys, "items": items}
    if isinstance(value, collections.OrderedDict):
        # JAX would sort a plain dict, and a fit's first test is its `overid`.
        node["ordered"] = True
    if kind in ("namedtuple", "object"):
        node |= {"class": type(value).__name__, "static": _static(value, children)}
    return node


def _encode_start(parameters: Parameters) -> Node:
    def leaf(value: Any, _: str) -> Node:
        return {"type": "function"} if callable(value) else {"type": "parameter", "index": int(value)}

    tree = _encode(parameters.assemble(list(np.arange(len(parameters.leaves)))), "start", leaf)
    return {"tree": tree, "names": parameters.leaves, "shapes": parameters.shapes}


def _facts(value: object, table: Mapping[str, str]) -> Node:
    return {stored: _plain(getattr(value, field), stored) for stored, field in table.items()}


def _static(value: object, children: Mapping[Any, Any]) -> Node:
    """The simple static fields of a module, by which a wrong template is recognised."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    static = {f.name: getattr(value, f.name, None) for f in fields if f.name not in children}
    return {name: x for name, x in static.items() if type(x) in (str, int, float, bool) and x == x}


def _kind(value: object) -> str:
    if isinstance(value, dict):
        return "dict"
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return "namedtuple"
    return type(value).__name__ if type(value) in (tuple, list) else "object"


def _children(value: object) -> dict[Any, Any] | None:
    """A node's children by key, field or position; None for a leaf."""
    if isinstance(value, dict):
        return value
    if isinstance(value, np.ndarray | np.generic) or jax.tree_util.all_leaves([value]):
        return None
    found = jax.tree.leaves_with_path(value, is_leaf=lambda child: child is not value)
    keys = [next(getattr(k, a) for a in ("key", "name", "idx") if hasattr(k, a)) for (k,), _ in found]
    if len(set(keys)) < len(keys):
        raise TypeError(f"A {type(value).__name__} cannot be stored: its children do not have distinct keys.")
    return {key: child for key, (_, child) in zip(keys, found, strict=True)}


def _plain(value: object, what: str) -> Any:
    if isinstance(value, tuple):
        return tuple(_plain(item, what) for item in value)
    if isinstance(value, enum.Enum) and isinstance(value, int | str):
        value = value.value
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{what} is {value!r}. Only strings, numbers, None and tuples of them can be stored.")


def _tuples(value: object) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def _decode(node: Node, like: object, name: str, leaf: Callable[[Node], Any]) -> PyTree:
    def fields(table: Mapping[str, str]) -> Node:
        return {table[k]: _decode(v, None, name, leaf) for k, v in node["fields"].items() if k in table}

    def facts(table: Mapping[str, str]) -> Node:
        return {table[k]: _tuples(v) for k, v in node["facts"].items() if k in table}

    match node["type"]:
        case "none" | "function":
            return None
        case "array" | "parameter":
            return leaf(node)
        case "test":
            return HypothesisTest(**fields(TEST_ARRAYS), **facts(TEST_FACTS))
        case "fit":
            about = About(_decode_start(node["start"], like, name), **facts(FIT_FACTS))
            return Fit(**fields(FIT_ARRAYS), _workings=None, _about=about)
        case "dict" | "tuple" | "list" | "namedtuple" | "object":
            return _decode_container(node, like, name, leaf)
    raise ValueError(f"{name} is a {node['type']!r}, which this release cannot read. Upgrade eulerjax.")


def _decode_container(node: Node, like: object, name: str, leaf: Callable[[Node], Any]) -> PyTree:
    kind, keys = node["type"], _tuples(node["keys"])
    guides = dict.fromkeys(keys) if like is None else _children(like) or {}
    if guides.keys() != set(keys):
        raise ValueError(f"like does not match the file: {name} holds {list(keys)}, not {list(guides)}.")
    items = {
        key: _decode(item, guides[key], f"{name}[{key!r}]", leaf)
        for key, item in zip(keys, node["items"], strict=True)
    }
    if like is not None and kind in ("namedtuple", "object") and not isinstance(like, dict):
        for field, stored in node["static"].items():
            if (given := getattr(like, field, stored)) != stored:
                raise ValueError(
                    f"like does not match the file: {name}.{field} is {stored!r}, not {given!r}."
                )
        top = jax.tree.structure(like, is_leaf=lambda child: child is not like)
        return jax.tree.unflatten(top, [items[key] for key in guides])
    if node.get("ordered"):
        return collections.OrderedDict(items)
    if kind == "namedtuple":
        return _look_alike(node["class"], keys)(*items.values())
    return {"tuple": tuple, "list": list}[kind](items.values()) if kind in ("tuple", "list") else items


def _decode_start(start: Node, like: object, name: str) -> Parameters:
    leaves, shapes = _tuples(start["names"]), _tuples(start["shapes"])
    if like is not None:
        given = about_of(like).parameters if isinstance(like, Fit) else None
        if given is None or (given.leaves, given.shapes) != (leaves, shapes):
            raise ValueError(f"like does not match the file: {name} is a fit of {', '.join(leaves)}.")
        return given
    order, structure = jax.tree.flatten(in_order(_decode(start["tree"], None, name, lambda n: n["index"])))
    if order != list(range(len(leaves))):
        raise ValueError(f"The parameters of {name} cannot be put in order without their class. Pass like=.")
    return Parameters(structure, (None,) * len(leaves), leaves, shapes)


class _LookAlike(type):
    """The type of namedtuples made from a file. It lets them pickle, though no module holds them."""


@functools.cache
def _look_alike(name: str, fields: tuple[str, ...]) -> Any:
    # With rename, any field that is not a plain identifier is replaced by its position.
    base = collections.namedtuple("Record", fields, rename=True)  # type: ignore[misc]
    return _LookAlike(name, (base,), {"__slots__": ()})


copyreg.pickle(_LookAlike, lambda cls: (_look_alike, (cls.__name__, cls._fields)))  # type: ignore[attr-defined]
