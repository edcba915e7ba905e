"""Turning `observe=` into functions of the state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..chain.arrays import on_host
from ..chain.operators.mpo import MPO
from ..chain.operators.opsum import OpSum
from ..chain.states.expectations import Measurable, measurement
from ..chain.states.mps import MPS, engine_of, view_of

Observe = Mapping[str, Measurable | Callable[[MPS], Any]]
Observer = Callable[[Any], Any]


def observers(observe: Observe | None, state: MPS) -> dict[str, Callable[[MPS], Any]]:
    """Operators are checked here, before any work is done."""

    def measuring(op: Any, remedy: str) -> Callable[[MPS], Any]:
        measure = measurement(state.sites, engine_of(state), op, None, remedy)
        return lambda later: measure(view_of(later))

    return observers_by(measuring, observe)


def observers_by(measuring: Callable[[Any, str], Observer], observe: Observe | None) -> dict[str, Observer]:
    """For any kind of state. `measuring` takes an operator, and the remedy if only some sites have it."""
    if not isinstance(observe, Mapping | None):
        raise TypeError("observe must be a dict from names to operators, MPOs or functions, such as {'z': 'Z'}")
    return {name: _observer(measuring, name, what) for name, what in (observe or {}).items()}


def _observer(measuring: Callable[[Any, str], Observer], name: str, what: Any) -> Observer:
    if callable(what):
        return lambda state: on_host(f"the value of observe[{name!r}]", what(state))
    remedy = "to measure on some sites, observe a function such as lambda state: state.expect(op, sites)"
    try:
        return measuring(what, remedy)
    except TypeError:
        if isinstance(what, MPO | OpSum):
            raise
        raise TypeError(
            f"observe[{name!r}] must be an operator, an MPO, an OpSum, a list of those two or a function of the "
            f"state, not {what!r}; {remedy}"
        ) from None


def stacked(rows: list[Any]) -> np.ndarray:
    """One row a time. Rows of unequal shapes, such as Schmidt values, give an array of objects."""
    try:
        return np.array(rows)
    except ValueError:
        ragged = np.empty(len(rows), dtype=object)
        for k, row in enumerate(rows):
            ragged[k] = row
        return ragged
