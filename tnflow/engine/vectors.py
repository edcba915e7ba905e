"""Passes over long flat arrays. They are shared among the threads of a sweep, if there are any and it pays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .cores import in_slices, threads_for_vectors
from .protocol import Array, Engine


def combined(engine: Engine, vectors: Sequence[Array], coefficients: np.ndarray) -> Array:
    """Σ coefficient × vector, over as many vectors as there are coefficients."""
    first, *others = coefficients.tolist()  # Python numbers keep the vectors' dtype
    total = vectors[0] * first
    if threads_for_vectors(total, len(coefficients)) > 1:
        add_and_measure(engine, total, list(zip(others, vectors[1:])), ())
    else:
        for c, v in zip(others, vectors[1:]):
            engine.add_multiple(total, c, v)
    return total


def add_and_measure(
    engine: Engine, total: Array, multiples: Sequence[tuple[complex, Array]], against: Sequence[Array]
) -> list[Any]:
    """Adds the multiples to `total`, and returns its overlaps ⟨v|total⟩ after that, for arrays on the host."""

    def one_slice(part: Array, *others: Array) -> list[Any]:
        for (factor, _), v in zip(multiples, others):
            engine.add_multiple(part, factor, v)
        return [engine.xp.vdot(v, part).item() for v in others[len(multiples) :]]

    return list(map(sum, zip(*in_slices(one_slice, total, *[v for _, v in multiples], *against))))


def converted(engine: Engine, vector: Array, dtype: Any, factor: float = 1.0) -> Array:
    """factor × vector, as a new array of another dtype."""

    def one_slice(source: Array, target: Array) -> None:
        with np.errstate(under="ignore"):
            target[...] = source
            if factor != 1:
                target *= factor

    if threads_for_vectors(vector, 2) == 1:
        result = engine.xp.astype(vector, dtype)
        if factor != 1:
            result *= factor
        return result
    in_slices(one_slice, vector, result := engine.xp.empty(vector.shape, dtype=dtype))
    return result
