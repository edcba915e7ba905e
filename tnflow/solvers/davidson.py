"""Davidson's method for the lowest eigenpair, for spectra too wide for Lanczos."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..engine import Array, Engine
from ..engine.vectors import combined

Operator = Callable[[Array], Array]  # returns a new array

MAX_BASIS = 8  # each vector is held with its image, so this is about the memory of a Lanczos basis


class Iterate(NamedTuple):
    value: float
    residual: float  # the norm of (H - value) vector


def davidson(
    apply: Operator,
    precondition: Operator,
    start: Array,
    engine: Engine,
    residual: float,
    max_products: int,
    avoid: Sequence[Array] = (),
) -> tuple[Array, list[Iterate]]:
    """The lowest vector orthogonal to the orthonormal `avoid`, from a unit `start`, and the way there.

    `precondition` is positive, and roughly inverts the operator less its lowest eigenvalue.
    """
    vdot = engine.xp.vdot
    basis, images, history = [start], [apply(start)], []
    matrix, previous = np.zeros((0, 0)), np.zeros(0)
    while True:
        column = np.array(engine.read(*[vdot(v, images[-1]) for v in basis]))
        matrix = np.block([[matrix, column[:-1, None]], [column[None].conj()]])
        values, vectors = np.linalg.eigh(matrix)
        lowest = vectors[:, 0]
        vector = combined(engine, basis, lowest)
        rest = combined(engine, images, lowest)
        engine.add_multiple(rest, -float(values[0]), vector)
        history.append(Iterate(float(values[0]), _project(engine, rest, avoid)))
        if history[-1].residual <= residual or len(history) >= max_products:
            break
        if len(basis) == MAX_BASIS:  # with the previous vector, a restart keeps the pace of conjugate gradients
            kept = np.linalg.qr(np.column_stack([lowest, np.append(previous, 0), vectors[:, 1]]))[0]
            basis, images = ([combined(engine, old, c) for c in kept.T] for old in (basis, images))
            matrix, lowest = kept.conj().T @ matrix @ kept, kept.conj().T @ lowest
        previous, new = lowest, precondition(rest * (1 / history[-1].residual))
        for _ in range(2):
            if not (length := _project(engine, new, [*avoid, *basis])):
                break
            new *= 1 / length
        if length < 0.5:  # what the first pass left was rounding: the basis is complete
            break
        basis.append(new)
        images.append(apply(new))
    return vector * (1 / _project(engine, vector, ())), history


def _project(engine: Engine, vector: Array, orthonormal: Sequence[Array]) -> float:
    """Takes these directions out of `vector`, in place, and returns the norm that is left."""
    for v in orthonormal:
        engine.add_multiple(vector, -engine.xp.vdot(v, vector), v)
    return math.sqrt(engine.read(engine.xp.vdot(vector, vector))[0].real)
