"""What the second eigenvalue of the transfer matrix tells: correlation lengths, cat states, and cells too small."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ...engine import Array
from ...solvers.arnoldi import Ritz, leading_eigenpair
from ...tensor.legs import Charge, Leg, negate
from ...tensor.tensor import Tensor, upload
from ..sites.site import Chain
from .environments import fixed_point
from .sites import plus
from .uniform import (
    RESTRICT,
    Transfer,
    Uniform,
    canonical,
    dagger,
    fitting,
    matrix_of,
    polar,
    shifted,
    sizes_of,
)

LONGEST_PERIOD = 12  # cells
NEARLY_LASTING = 0.99  # an eigenvalue that may stand for order


def second_eigenpair(
    state: Uniform,
    charge: Charge,
    residual: float,
    restarts: int = 30,
    rank: Callable[[np.ndarray], np.ndarray] = np.abs,
) -> Ritz | None:
    """The highest in `rank`, for a cell, among matrices of this charge, and without the fixed point."""
    engine, fixed = state.engine, fixed_point(state, +1)
    transfer = Transfer([shifted(a, charge) for a in state.AL], state.AL, +1)
    if not transfer.steps or transfer.size == (not any(charge)):
        return None

    def deflated(x: Array) -> Array:
        return x if any(charge) else x - engine.xp.vdot(fixed.weight, x) * fixed.vector

    start = engine.xp.astype(upload(engine, np.random.default_rng(0).normal(size=transfer.size)), transfer.dtype)
    return leading_eigenpair(lambda x: deflated(transfer(x)), deflated(start), engine, rank, residual, restarts)


def second_eigenvalues(state: Uniform, cell: Chain, residual: float, wide: bool = True) -> dict[Charge, complex]:
    """For no charge, and for each that an operator on one site can add, or if `wide` on two."""
    moduli = cell.moduli
    steps = {tuple(q) for i in range(len(cell)) for q in cell.charge_changes(i).reshape(cell[i].dim ** 2, -1).tolist()}
    steps = set(sorted(steps, key=lambda q: sum(map(abs, q)))[:9])
    charges = {
        max(q, negate(q, moduli)) for q in {plus(a, b, moduli) for a in steps for b in steps} if wide or q in steps
    }
    found = {q: second_eigenpair(state, q, residual) for q in sorted(charges)}
    return {q: 0.0 if pair is None else pair.value for q, pair in found.items()}


def period_of(state: Uniform) -> int:
    """In cells. A period of k gives all k-th roots of 1 as eigenvalues, or nearly so; the first of them tells k."""
    neutral, residual = (0,) * len(state.C[0].layout.moduli), max(1e-7, 10 * state.engine.eps)

    def is_root(values: np.ndarray) -> np.ndarray:
        return (np.abs(values) > NEARLY_LASTING) & (np.abs(np.angle(values)) > math.pi / LONGEST_PERIOD)

    root = second_eigenpair(state, neutral, residual, rank=lambda x: np.where(is_root(x), 3 + np.real(x), np.abs(x)))
    if root is None or not is_root(np.array(root.value)):
        return 1
    # The slow waves of a critical state come with about as slow a part that does not oscillate. Order has none.
    if (decay := 1 - abs(root.value)) > 10 * residual:
        plain = second_eigenpair(state, neutral, residual, rank=np.real)
        if plain and not is_root(np.array(plain.value)) and 1 - plain.value.real < 30 * decay:
            return 1
    nearest = Fraction(turns := abs(cmath.phase(root.value)) / (2 * math.pi)).limit_denominator(LONGEST_PERIOD)
    return nearest.denominator if abs(nearest - turns) < 1e-3 else 1  # no cell fits a spiral


def pure_parts(state: Uniform, vector: Array) -> list[Uniform]:
    """The two halves of a cat state, the heavier first, from a second eigenvector of value 1.

    That commutes with the tensors, so its own eigenvectors sort the states of each bond into the halves.
    """
    engine, n, moduli = state.engine, len(state.C), state.C[0].layout.moduli
    transfer, found = Transfer(state.AL, state.AL, +1), []
    matrix = Tensor(vector, transfer.layouts[0], engine)
    # An eigenvector is Hermitian but for its phase.
    square = complex(engine.read(engine.xp.vdot(dagger(matrix).data, vector))[0])
    vector = vector * cmath.exp(-0.5j * cmath.phase(square)) if matrix.is_complex else vector
    for layout, step in zip(transfer.layouts, transfer.steps):
        blocks = layout.views(engine.download(vector))
        found.append({q: np.linalg.eigh(m + m.conj().T) for q, m in blocks.items()})
        vector = step(vector)
    levels = np.sort(np.concatenate([values for values, _ in found[0].values()]))
    # The fixed point has been taken out, so the heavier half has the values nearer to zero.
    border, parts = (levels[0] + levels[-1]) / 2, []
    for side in (1, -1) if border < 0 else (-1, 1):
        sizes = [{q: int(np.sum(side * (values - border) > 0)) for q, (values, _) in bond.items()} for bond in found]
        if not all(sizes := fitting(sizes, [a.legs[1] for a in state.AL])) or sizes[0] == sizes_of(state.bonds[0]):
            continue
        maps = [
            matrix_of(
                {q: upload(engine, bond[q][1][:, ::-side][:, :k]) for q, k in kept.items()},
                old,
                Leg.of_sizes(kept, moduli),
                engine,
            )
            for bond, kept, old in zip(found, sizes, state.bonds)
        ]
        parts.append(canonical([polar(RESTRICT(maps[i], state.AL[i], maps[(i + 1) % n])) for i in range(n)])[0])
    return parts


def without_cats(state: Uniform) -> Uniform:
    """The state itself, or if it is a sum of several that no local operator joins, the heaviest of them."""
    near = state.engine.eps**0.5
    while (pair := second_eigenpair(state, (0,) * len(state.C[0].layout.moduli), near)) and abs(pair.value - 1) < near:
        if not (parts := pure_parts(state, pair.vector)):
            break
        state = parts[0]
    return state
