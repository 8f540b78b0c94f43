"""Matching the true values that a user gives to the fits and arrays of a study."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import PyTree

from eulerjax.core.fit import Fit
from eulerjax.core.hypothesis import HypothesisTest
from eulerjax.data.columns import is_a
from eulerjax.montecarlo.outcomes import Outcome, numbers


def true_values(found: list[Outcome], truth: PyTree) -> list[np.ndarray]:
    """For each outcome, its true values, with NaN where none is given.

    A name serves every fit that has such a parameter and every array stored under it. The name of a
    result gives that result values of its own. A name that nothing uses is an error.
    """
    truth = _by_name(truth)
    if truth is not None and not isinstance(truth, Mapping):
        targets = [o for o in found if isinstance(o.value, Fit)] or [o for o in found if _is_number(o)]
        if not targets or (len(targets) > 1 and not isinstance(targets[0].value, Fit)):
            raise ValueError(f"Give truth as a dict, so that each value has a name: {_known(found)}.")
        truth = {outcome.label: truth for outcome in targets}
    given = {str(name): value for name, value in (truth or {}).items()}
    usable = {name for outcome in found for name in given if _uses(outcome, name)}
    if unknown := [name for name in given if name not in usable]:
        raise ValueError(f"truth names {unknown[0]!r}, which the results lack. They have {_known(found)}.")
    return [_values(outcome, given) for outcome in found]


def _by_name(truth: Any) -> Any:
    """A labelled Series as a dict, so that its order does not matter."""
    if is_a(truth, "pandas", "Series") and truth.index.dtype.kind != "i":
        return truth.to_dict()
    return {name: _by_name(value) for name, value in truth.items()} if isinstance(truth, Mapping) else truth


def _is_number(outcome: Outcome) -> bool:
    if isinstance(outcome.value, Fit | HypothesisTest):
        return False
    return numbers(outcome.label, outcome.value).dtype != bool


def _has_parameter(fit: Fit, name: str) -> bool:
    return any(re.match(re.escape(name) + r"($|[\[.])", full) for full in fit.names)


def _uses(outcome: Outcome, name: str) -> bool:
    if isinstance(outcome.value, Fit):
        return name == outcome.label or _has_parameter(outcome.value, name)
    return _is_number(outcome) and name in (outcome.label, *outcome.path[-1:])


def _values(outcome: Outcome, given: dict[str, Any]) -> np.ndarray:
    label, value = outcome.label, outcome.value
    if isinstance(value, Fit):
        shared = {name: true for name, true in given.items() if _has_parameter(value, name)}
        flat = value.flatten(shared) if shared else np.full(len(value.names), np.nan)
        if label in given and label not in shared:
            own = value.flatten(given[label])
            flat = np.where(np.isnan(own), flat, own)
        return _finite(label, np.asarray(flat))
    if not _is_number(outcome):
        return np.array(np.nan)
    shape = np.shape(value)[1:]
    name = next((name for name in (label, *outcome.path[-1:]) if name in given), None)
    true = np.asarray(np.nan if name is None else given[name])
    if true.dtype.kind not in "iuf" or true.shape not in ((), shape):
        raise ValueError(f"The truth for {label!r} must be a number or an array of shape {shape}.")
    return _finite(label, np.broadcast_to(true.astype(float), shape))


def _finite(label: str, true: np.ndarray) -> np.ndarray:
    if np.isinf(true).any():
        raise ValueError(f"The truth for {label or 'the result'!r} is infinite.")
    return true


def _known(found: list[Outcome]) -> str:
    names: list[str] = []
    for outcome in found:
        if isinstance(outcome.value, Fit):
            names += outcome.value.names
        elif _is_number(outcome) and outcome.label:
            names.append(outcome.label)
    return ", ".join(map(repr, dict.fromkeys(names))) or "no named estimates"
