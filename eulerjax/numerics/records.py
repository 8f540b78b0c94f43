"""Immutable dataclasses that are pytrees.

They stand in for `equinox.Module`, whose import and whose wrapping of every method call would double the
time of a small fit (`benchmarks/internals.py`). Equinox's functions and its static fields work with them.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

# Fields declared with these types are static without saying so.
_SETTINGS = (bool, int, str, "bool", "int", "str")


def static(**options: Any) -> Any:
    """A field that is part of the structure, not a leaf: compiled code depends on its value."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static, dataclasses.field))
class Record(abc.ABC):  # noqa: B024
    """A subclass is a dataclass whose fields are set once. Any `__check_init__` runs after that."""

    _written_init = False

    def __init_subclass__(cls) -> None:
        cls._written_init |= "__init__" in vars(cls)
        dataclasses.dataclass(
            cls, init=not cls._written_init, eq=False, repr="__repr__" not in _inherited(cls)
        )
        if checks := [vars(base)["__check_init__"] for base in cls.__mro__ if "__check_init__" in vars(base)]:
            cls.__init__ = _checked(cls, checks)  # type: ignore[method-assign]
        _register(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or name not in self.__dataclass_fields__:  # type: ignore[attr-defined]
            raise dataclasses.FrozenInstanceError(f"A {type(self).__name__} cannot be changed: {name!r}.")
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"A {type(self).__name__} cannot be changed: {name!r}.")

    def __eq__(self, other: object) -> bool:
        (ours, structure), (theirs, shape) = jax.tree.flatten(self), jax.tree.flatten(other)
        return structure == shape and all(map(np.array_equal, ours, theirs))

    def __hash__(self) -> int:
        return hash((type(self), *jax.tree.leaves(self)))


def _inherited(cls: type) -> set[str]:
    """The names that the class or one of its bases defines by hand."""
    written = (vars(base).items() for base in cls.__mro__ if issubclass(base, Record))
    return {name for items in written for name, value in items if not hasattr(value, "__wrapped__")}


def _checked(cls: type, checks: Sequence[Callable[[Any], None]]) -> Callable[..., None]:
    plain = cls.__init__  # type: ignore[misc]

    @functools.wraps(plain)
    def init(self: Any, *args: Any, **kwargs: Any) -> None:
        plain(self, *args, **kwargs)
        for check in checks if type(self) is cls else ():
            check(self)

    return init


def _register(cls: Any) -> None:
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static") or field.type in _SETTINGS]
    leaves = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

    def flatten(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(record, name) for name in leaves], tuple([getattr(record, name) for name in fixed])

    def with_keys(record: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, values = flatten(record)
        return list(zip(keys, children, strict=True)), values

    def unflatten(values: tuple[Any, ...], children: Sequence[Any]) -> Any:
        record = object.__new__(cls)
        vars(record).update(zip(names, (*children, *values), strict=True))
        return record

    names = leaves + fixed
    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


class Editable(Record):
    """A record that the library passes on with changes."""

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed, and unchecked."""
        if unknown := changes.keys() - self.__dataclass_fields__.keys():  # type: ignore[attr-defined]
            raise TypeError(f"{type(self).__name__} has no field {unknown.pop()!r}.")
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other
