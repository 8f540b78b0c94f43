"""A snapshot of the outside values that a function can read.

`jax.jit` keeps using a global's old value after it is reassigned. Comparing snapshots tells
when a cached trace has gone stale in that way.
"""

import dis
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

Snapshot = dict[tuple[Hashable, ...], Hashable]


class Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def snapshot(function: Any) -> Snapshot:
    """A comparable token for each value reachable from `function`, by its access path."""
    tokens: Snapshot = {}
    seen: set[Same] = set()
    pending: list[tuple[tuple[Hashable, ...], Any, frozenset[str]]] = [((), function, frozenset())]
    while pending:
        path, value, names = pending.pop()
        if (token := _contents(value)) is not None:
            tokens[path] = token
            continue
        # Modules are read again for each function, which may use other attributes of theirs.
        repeat = isinstance(value, types.ModuleType) and not (path and path[-1] in path[:-1])
        if Same(value) in seen and not repeat:
            tokens[path] = Same(value)
            continue
        seen.add(Same(value))
        if isinstance(value, types.FunctionType):
            names = _names(value.__code__)[1]
        parts = list(_parts(value, names))
        tokens[path] = (Same(value), tuple(key for key, _ in parts))
        pending += [((*path, key), part, names) for key, part in parts]
    return tokens


def _contents(value: Any) -> Hashable | None:
    """A token for a value with nothing further to follow, else None."""
    if isinstance(value, jax.Array):
        return Same(value)
    if value is None or isinstance(value, numbers.Number | str | bytes | np.generic):
        return type(value).__name__, repr(value)
    if isinstance(value, np.ndarray):
        raw = repr(value.tolist()).encode() if value.dtype.hasobject else value.tobytes()
        return value.shape, value.dtype, hashlib.sha1(raw, usedforsecurity=False).digest()
    if isinstance(value, set | frozenset):
        return frozenset(value)
    library = type(value).__module__.partition(".")[0]
    if library in ("pandas", "polars") and hasattr(value, "to_numpy"):
        if not hasattr(value, "columns"):
            return _contents(value.to_numpy())
        columns = value.items() if library == "pandas" else value.to_dict().items()
        return Same(getattr(value, "index", None)), tuple((name, _contents(c)) for name, c in columns)
    return None


def _parts(value: Any, names: frozenset[str]) -> Iterable[tuple[Hashable, Any]]:
    if isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, functools.partial):
        yield from {"func": value.func, "args": value.args, "keywords": value.keywords}.items()
    elif isinstance(value, types.MethodType):
        yield from {"func": value.__func__, "self": value.__self__}.items()
    elif isinstance(value, types.FunctionType):
        yield from _function_parts(value)
    elif isinstance(value, property | staticmethod | classmethod):
        yield "func", value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, types.ModuleType):
        if not _installed(value.__name__):
            yield from ((name, vars(value)[name]) for name in sorted(names & vars(value).keys()))
    elif isinstance(value, type):
        if not _installed(value.__module__):
            own = vars(value).items()
            yield from ((k, v) for k, v in own if isinstance(v, types.FunctionType) or not k.startswith("__"))
            yield "__bases__", value.__bases__
    elif (
        not _installed(type(value).__module__)
        or isinstance(value, types.SimpleNamespace)
        or type(value).__name__ == "Namespace"
        or hasattr(value, "__dataclass_fields__")
    ):
        yield from getattr(value, "__dict__", {}).items()
        yield from ((name, getattr(value, name, None)) for name in getattr(value, "__slots__", ()))
        yield "__class__", type(value)
    elif callable(value):  # a library's wrapper, such as jax.custom_jvp, around the user's functions
        yield from ((k, v) for k, v in getattr(value, "__dict__", {}).items() if callable(v))


def _function_parts(function: types.FunctionType) -> Iterable[tuple[Hashable, Any]]:
    for i, cell in enumerate(function.__closure__ or ()):
        try:
            yield i, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if not _installed(function.__module__):
        yield "__code__", function.__code__
        yield "__defaults__", function.__defaults__
        yield "__kwdefaults__", function.__kwdefaults__
        yield "__dict__", function.__dict__
        imported = _imports(function.__code__) & sys.modules.keys()
        yield from ((("import", name), sys.modules[name]) for name in sorted(imported))
        scope = function.__globals__
        yield from ((name, scope[name]) for name in sorted(_names(function.__code__)[0] & scope.keys()))


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that `code` loads, and every name that it uses, nested functions included."""
    inner = [_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    loaded = frozenset(i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    return loaded.union(*(n[0] for n in inner)), frozenset(code.co_names).union(*(n[1] for n in inner))


@functools.lru_cache(maxsize=1024)
def _imports(code: types.CodeType) -> frozenset[str]:
    inner = [_imports(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    return frozenset(i.argval for i in dis.get_instructions(code) if i.opname == "IMPORT_NAME").union(*inner)


@functools.cache
def _installed(module: str | None) -> bool:
    """Whether a module is a library, whose globals do not change under the user's hands."""
    root = (module or "__main__").partition(".")[0]
    if root == "eulerjax" or root in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(root), "__file__", None) or ""
    libraries = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    return root != "__main__" and (file.startswith(libraries) or "-packages" in file)
