"""Immutable dataclasses that are pytrees.

They stand in for `equinox.Module`, whose import and whose wrapping of every method call would double the
time of a small fit (`benchmarks/internals.py`). Equinox's functions and fields work with them.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

# Fields declared with these types are static without saying so.
_SETTINGS = (bool, int, str, "bool", "int", "str")
_unfinished: set[int] = set()


def static(**options: Any) -> Any:
    """A field that is part of the structure, not a leaf: compiled code depends on its value."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static, dataclasses.field))
class Record(abc.ABC):
    """A subclass is a dataclass whose fields are set in `__init__`. Any `__check_init__` runs next."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _written_init = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._written_init |= "__init__" in vars(cls)
        dataclasses.dataclass(
            cls, init=not cls._written_init, eq=False, repr="__repr__" not in _inherited(cls)
        )
        cls.__init__ = _finished(cls)  # type: ignore[method-assign]
        _register(cls)

    def __setattr__(self, name: str, value: object) -> None:
        if id(self) not in _unfinished or name not in self.__dataclass_fields__:
            raise dataclasses.FrozenInstanceError(f"A {type(self).__name__} cannot be changed: {name!r}.")
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"A {type(self).__name__} cannot be changed: {name!r}.")

    def __eq__(self, other: object) -> bool:
        alike = operator.eq(jax.tree.structure(self), jax.tree.structure(other))
        return alike and all(map(np.array_equal, jax.tree.leaves(self), jax.tree.leaves(other)))

    def __hash__(self) -> int:
        return hash((type(self), *jax.tree.leaves(self)))


def _inherited(cls: type) -> set[str]:
    """The names that the class or one of its bases defines by hand."""
    written = (vars(base).items() for base in cls.__mro__ if issubclass(base, Record))
    return {name for items in written for name, value in items if not hasattr(value, "__wrapped__")}


def _finished(cls: type[Record]) -> Callable[..., None]:
    """`__init__`, followed by equinox's converters and the checks. Only within it can fields be set."""
    plain, fields = cls.__init__, cls.__dataclass_fields__.items()
    converters = {name: f.metadata["converter"] for name, f in fields if f.metadata.get("converter")}
    checks = [vars(base)["__check_init__"] for base in cls.__mro__ if "__check_init__" in vars(base)]

    @functools.wraps(plain)
    def init(self: Record, *args: object, **kwargs: object) -> None:
        if id(self) in _unfinished:  # called through super()
            return plain(self, *args, **kwargs)
        _unfinished.add(id(self))
        try:
            plain(self, *args, **kwargs)
        finally:
            _unfinished.remove(id(self))
        vars(self).update({name: convert(getattr(self, name)) for name, convert in converters.items()})
        for check in checks:
            check(self)

    return init


def _register(cls: type[Record]) -> None:
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static") or field.type in _SETTINGS]
    leaves = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

    def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(record, name) for name in leaves], tuple([getattr(record, name) for name in fixed])

    def with_keys(record: Record) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, values = flatten(record)
        return list(zip(keys, children, strict=True)), values

    def unflatten(values: tuple[Any, ...], children: Iterable[Any]) -> Record:
        record = object.__new__(cls)
        vars(record).update(zip(names, (*children, *values), strict=True))
        return record

    names = leaves + fixed
    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


class Editable(Record):
    """A record that the library passes on with changes."""

    def replace(self, **changes: object) -> Self:
        """A copy with these fields changed, and unchecked."""
        if unknown := changes.keys() - self.__dataclass_fields__.keys():
            raise TypeError(f"{type(self).__name__} has no field {unknown.pop()!r}.")
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other
