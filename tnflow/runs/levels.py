"""Several of the lowest levels, unmixed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from .._checks import whole_number
from ..algorithms.methods import DMRG, truncation_rule
from ..chain.environments import Environments
from ..chain.operators.mpo import MPO, form_of
from ..chain.states.mps import MPS, charge_of, engine_of, scope_of, tensors_of
from ..chain.states.sectors import sector_size
from ..results.ground import GroundState
from .ground import ground_state
from .search_loop import SearchLoop

NOTICEABLE = 1e-3  # the weight from which an unconverged search taints a level


def lowest_states(
    H: MPO,
    count: int,
    method: DMRG | None = None,
    *,
    sector: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> list[GroundState]:
    """The `count` lowest states of a Hermitian H, by rising energy. Close levels among them come out unmixed.

    Each is sought orthogonal to those before. H is then diagonalised among them, and its eigenvectors are truncated
    to `max_bond`. So `energy` is that of `state`, while `sweeps` and `discarded_weight` are those of the search that
    gave most of it. The highest state can still be mixed with a close level beyond `count`.

    Args:
        sector: with charges, their totals, such as {"N": 6, "Sz": 0}.
        progress: force the progress bar on or off.
    """
    count, method = whole_number("count", count), DMRG() if method is None else method
    loop = SearchLoop(H, method, None, (), sector)
    if count > 1 and method.imaginary_dt:
        raise ValueError("lowest_states needs the eigensolver; leave imaginary_dt unset")
    if (size := sector_size(H.sites, charge_of(loop.start), at_most=count)) < count:
        raise ValueError(f"count is {count}, but {loop.space} has only {size} states; ask for fewer")
    found = [loop.complete(progress)]
    while len(found) < count:
        found.append(ground_state(H, method, orthogonal_to=[level.state for level in found], progress=progress))
    return _unmixed(H, found, method, loop.main.tolerance)


def _unmixed(H: MPO, found: list[GroundState], method: DMRG, tolerance: float) -> list[GroundState]:
    states, constant = [level.state for level in found], form_of(H).constant.real
    overlaps = np.array([[a.overlap(b) for b in states] for a in states])
    matrix = np.array([[_element(a, H, b) for b in states] for a in states])
    matrix = matrix - matrix[0, 0].real * overlaps
    # Between degenerate states, rotating by noise would add entanglement and gain nothing.
    matrix = np.where((np.abs(matrix) > tolerance) | np.eye(len(found), dtype=bool), matrix, 0)
    if np.linalg.eigvalsh(overlaps)[0] < 0.5:  # a search has failed to stay orthogonal, and has warned
        return sorted(found, key=lambda level: level.energy)
    levels = []
    for weights in scipy.linalg.eigh(matrix, overlaps)[1].T:
        sizes = np.abs(weights) ** 2
        main, kept = found[sizes.argmax()], np.flatnonzero(sizes > truncation_rule(method).weight_limit(engine_of(H)))
        if len(kept) > 1:
            state = _combined([states[k] for k in kept], weights[kept], method)
            converged = all(level.converged for level, size in zip(found, sizes) if size > NOTICEABLE)
            energy = _element(state, H, state).real + constant
            main = dataclasses.replace(main, energy=energy, state=state, converged=converged)
        levels.append(main)
    return sorted(levels, key=lambda level: level.energy)


def _element(bra: MPS, H: MPO, ket: MPS) -> complex:
    """Between states of norm 1, and without the constant, which could drown a small splitting."""
    with scope_of(ket):
        return Environments(tensors_of(bra), form_of(H).site_tensors, tensors_of(ket)).value()


def _combined(states: Sequence[MPS], weights: np.ndarray, method: DMRG) -> MPS:
    """The smallest parts come first, so that the cuts on the way cost the least."""
    rule, order = truncation_rule(method), np.abs(weights).argsort()
    total, *others = (states[k] * weights[k].item() for k in order)
    for part in others:
        total = total.compress(rule.max_bond and 2 * rule.max_bond) + part
    return total.compress(rule.max_bond, rule.discarded_weight).normalized()
