"""Reading a study's results: its fits, tests and plain arrays by name, one value a replication."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from eulerjax.core.fit import Fit
from eulerjax.core.hypothesis import HypothesisTest
from eulerjax.montecarlo.statistics import Draws


class Outcome(NamedTuple):
    """One thing that an experiment returns. `path` holds the keys that lead to it."""

    path: tuple[str, ...]
    value: Any

    @property
    def label(self) -> str:
        return ".".join(self.path)


def outcomes(results: PyTree, path: tuple[str, ...] = ()) -> Iterator[Outcome]:
    """Fits and tests whole, and other leaves as they are. Dicts keep their order, which JAX would sort."""
    if isinstance(results, Mapping):
        for key, value in results.items():
            yield from outcomes(value, (*path, str(key)))
        return
    leaves = jax.tree.leaves_with_path(
        results, is_leaf=lambda node: isinstance(node, Fit | HypothesisTest | Mapping)
    )
    for keys, leaf in leaves:
        inner = (*path, *(jax.tree_util.keystr((key,), simple=True) for key in keys))
        if isinstance(leaf, Mapping):
            yield from outcomes(leaf, inner)
        else:
            yield Outcome(inner, leaf)


def entries(label: str, shape: tuple[int, ...]) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """The name and index of each series in an array whose first axis is the replication."""
    if not shape or not shape[0]:
        raise ValueError(
            f"{label or 'The result'} holds no replications. Pass the results of ej.monte_carlo, "
            "which have one entry a replication on their first axis."
        )
    for index in np.ndindex(shape[1:]):
        yield label + (f"[{','.join(map(str, index))}]" if index else ""), (slice(None), *index)


def numbers(label: str, value: Any) -> np.ndarray:
    array = None if jax.dtypes.issubdtype(_dtype(value), jax.dtypes.extended) else np.asarray(value)
    if array is None or array.dtype.kind not in "biuf":
        raise TypeError(f"{label or 'The result'} must hold real numbers, fits or tests; leave it out.")
    return array


def _dtype(value: object) -> Any:
    return value.dtype if isinstance(value, jax.Array) else float


class TestDraws(NamedTuple):
    """One test in every replication. `name` is empty for a test that is not part of a fit."""

    result: str
    name: str
    stat: Draws
    pvalue: Draws

    @property
    def rank(self) -> Draws:
        """Small where the test rejects: the p-value, or minus the statistic once that underflows."""
        return np.where(self.pvalue == 0, -np.nan_to_num(np.abs(self.stat)), self.pvalue)


def tests_of(outcome: Outcome) -> Iterator[TestDraws]:
    """An outcome's tests. An exactly identified fit has none."""
    value = outcome.value
    if isinstance(value, Fit):
        tests = {name: test for name, test in value.tests.items() if np.any(np.asarray(test.df) != 0)}
    else:
        tests = {"": value} if isinstance(value, HypothesisTest) else {}
    for name, test in tests.items():
        stat, pvalue = np.asarray(test.stat, float), np.asarray(test.pvalue, float)
        for label, index in entries(outcome.label, pvalue.shape):
            yield TestDraws(label, name, stat[index], pvalue[index])
