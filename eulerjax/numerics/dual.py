"""Forward-mode derivatives of NumPy code, for the route that compiles no solver.

Only the estimators' own formulas are differentiated here; JAX differentiates the user's function. An
operation with no rule below raises, so a derivative is never lost in silence.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Dual(NDArrayOperatorsMixin):
    """An array with its derivatives along several directions, which lie on a new first axis of `slopes`.

    Either part may be a `Dual` of a lower `level`, which gives derivatives of higher order.
    """

    __slots__ = ("level", "ndim", "shape", "slopes", "value")

    def __init__(self, value: Any, slopes: Any, level: int) -> None:
        self.value, self.slopes, self.level = value, slopes, level
        self.shape: tuple[int, ...] = value.shape
        self.ndim = len(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object, out: object = None) -> Any:
        # `out` comes from `x += y`, which rebinds x to the result, as it does in JAX.
        if ufunc in _FLAT:
            return ufunc(*map(primal, args))
        if ufunc in _SLOPES:
            value = ufunc(self.value)
            return Dual(value, _SLOPES[ufunc](self.value, value) * self.slopes, self.level)
        return _RULES[ufunc](*args) if method == "__call__" and ufunc in _RULES else NotImplemented

    def __array_function__(
        self, function: object, types: object, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        return _RULES[function](*args, **kwargs) if function in _RULES else NotImplemented

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError("Turning this value into a plain array would lose its derivatives.")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Dual":
        index = index if isinstance(index, tuple) else (index,)
        return Dual(self.value[index], self.slopes[slice(None), *index], self.level)

    def reshape(self, *shape: Any) -> "Dual":
        value = self.value.reshape(*shape)
        return Dual(value, self.slopes.reshape(len(self.slopes), *value.shape), self.level)

    def ravel(self) -> "Dual":
        return self.reshape(-1)

    def sum(self, axis: int | None = None) -> "Dual":
        if axis is None:
            return self.ravel().sum(0)
        return linear(lambda x: x.sum(_from_end(axis, self.ndim)), self)

    def mean(self, axis: int | None = None) -> "Dual":
        return self.sum(axis) / (np.prod(self.shape) if axis is None else self.shape[axis])

    @property
    def T(self) -> "Dual":
        return self if self.ndim < 2 else linear(lambda x: x.swapaxes(-1, -2), self)

    @property
    def real(self) -> "Dual":
        return linear(np.real, self)


def primal(x: Any) -> Any:
    """`x` without its derivatives."""
    while type(x) is Dual:
        x = x.value
    return x


@functools.lru_cache(maxsize=64)
def identity(k: int) -> np.ndarray:
    """The directions of the coordinates: always the same array, so that multiplying by it can be skipped."""
    eye = np.eye(k)
    eye.flags.writeable = False
    return eye


def linear(function: Callable[[np.ndarray], np.ndarray], x: Any) -> Any:
    """Apply a linear map that acts on the last axes, and so leaves the directions alone."""
    if type(x) is not Dual:
        return function(x)
    return Dual(linear(function, x.value), linear(function, x.slopes), x.level)


def peel(*args: Any) -> tuple[int, list[Any], list[Any]]:
    """The highest level among `args`, and each one's value and slopes there; None for a constant's slopes."""
    level, values, slopes = 0, [], []
    for x in args:
        if type(x) is Dual and x.level > level:
            level = x.level
    for x in args:
        moves = type(x) is Dual and x.level == level
        values.append(x.value if moves else x)
        slopes.append(x.slopes if moves else None)
    return level, values, slopes


def _from_end(axis: int, ndim: int) -> int:
    return axis - ndim if axis >= 0 else axis


def _aligned(slopes: Any, value: Any) -> Any:
    """`slopes` with room after the directions for the axes that broadcasting gave `value`."""
    if slopes is None or not (missing := value.ndim + 1 - slopes.ndim):
        return slopes
    return slopes.reshape(len(slopes), *(1,) * missing, *slopes.shape[1:])


def _binary(operation: Callable[..., Any], left: Callable[..., Any], right: Callable[..., Any]) -> Any:
    """The rule from each argument's term, a function of its slopes, both arguments and the result."""

    def rule(a: object, b: object) -> Dual:
        level, (a, b), (da, db) = peel(a, b)
        value = operation(a, b)
        slopes = None if da is None else left(_aligned(da, value), a, b, value)
        if db is not None:
            term = right(_aligned(db, value), a, b, value)
            slopes = term if slopes is None else slopes + term
        return Dual(value, _filled(slopes, value), level)

    return rule


def _filled(slopes: Any, value: Any) -> Any:
    return slopes if slopes.shape[1:] == value.shape else _broadcast(slopes, (len(slopes), *value.shape))


def _broadcast(x: Any, shape: tuple[int, ...]) -> Any:
    if type(x) is not Dual:
        return np.broadcast_to(x, shape)
    value = _broadcast(x.value, shape)
    return Dual(value, _filled(_aligned(x.slopes, value), value), x.level)


def _power(x: Dual, exponent: float) -> Dual:
    if exponent in (1, 2):
        return x if exponent == 1 else x * x
    return Dual(x.value**exponent, exponent * x.value ** (float(exponent) - 1) * x.slopes, x.level)


def _where(condition: Any, a: Any, b: Any) -> Dual:
    level, values, slopes = peel(a, b)
    value = np.where(condition, *values)
    chosen = np.where(condition, *(0.0 if d is None else _aligned(d, value) for d in slopes))
    return Dual(value, _filled(chosen, value), level)


_matrix_product = _binary(np.matmul, lambda da, a, b, _: da @ b, lambda db, a, b, _: a @ db)


def _matmul(a: Any, b: Any) -> Dual:
    if b.ndim == 1:
        return _matmul(a, b[:, None])[..., 0]
    return _matrix_product(a[None], b)[..., 0, :] if a.ndim == 1 else _matrix_product(a, b)


def _joining(join: Callable[..., Any]) -> Callable[..., Dual]:
    def rule(parts: Sequence[Any], axis: int = 0) -> Dual:
        level, values, slopes = peel(*parts)
        value, count = join(values, axis), next(len(d) for d in slopes if d is not None)
        slopes = [
            np.zeros((count, *np.shape(x))) if d is None else d for x, d in zip(values, slopes, strict=True)
        ]
        return Dual(value, join(slopes, _from_end(axis, value.ndim)), level)

    return rule


def solve_or_nan(a: Any, b: Any) -> Any:
    """a⁻¹b for a matrix b; NaN, as in JAX, if `a` is singular."""
    if type(a) is Dual or type(b) is Dual:
        return _solution(a, b)
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        return np.full(b.shape, np.nan)


_solution = _binary(
    solve_or_nan, lambda da, a, b, x: -solve_or_nan(a, da @ x), lambda db, a, b, _: solve_or_nan(a, db)
)

# Functions whose derivative is zero wherever they have one.
_FLAT: set[np.ufunc] = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
_FLAT |= {np.sign, np.isfinite, np.isnan}
# The slope of a function of one argument, from the argument and the result.
_SLOPES: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.negative: lambda x, y: -1.0,
    np.exp: lambda x, y: y,
    np.log: lambda x, y: 1 / x,
    np.sqrt: lambda x, y: 0.5 / y,
    np.absolute: lambda x, y: np.sign(x),
    np.sin: lambda x, y: np.cos(x),
    np.cos: lambda x, y: -np.sin(x),
}
_RULES: dict[Any, Callable[..., Any]] = {
    np.add: _binary(np.add, lambda da, *_: da, lambda db, *_: db),
    np.subtract: _binary(np.subtract, lambda da, *_: da, lambda db, *_: -db),
    np.multiply: _binary(np.multiply, lambda da, a, b, _: da * b, lambda db, a, b, _: a * db),
    np.divide: _binary(np.divide, lambda da, a, b, _: da / b, lambda db, a, b, y: db * (-y / b)),
    np.maximum: lambda a, b: _where(a < b, b, a),
    np.power: _power,
    np.matmul: _matmul,
    np.where: _where,
    np.concatenate: _joining(np.concatenate),
    np.stack: _joining(np.stack),
    np.sum: Dual.sum,
    np.mean: Dual.mean,
    np.shape: lambda x: x.shape,
    np.ones_like: lambda x: np.ones(x.shape),
    np.fft.rfft: lambda x, size: linear(lambda y: np.fft.rfft(y, size), x),
    np.fft.irfft: lambda x, size: linear(lambda y: np.fft.irfft(y, size), x),
}
