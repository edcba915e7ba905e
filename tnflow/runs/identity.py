"""Whether a checkpoint's operators and states are the caller's, apart from gauge, engine and rounding."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence

import numpy as np

from ..chain.mpo import MPO
from ..chain.mps import MPS


def hamiltonian_difference(stored: Sequence[MPO], given: Sequence[MPO]) -> str | None:
    if stored[0].sites != given[0].sites:
        return f"it belongs to another Hamiltonian, on {stored[0].sites}"
    if len(stored) != len(given) or not all(map(_same_operator, stored, given)):
        return "it belongs to another Hamiltonian"
    return None


def _same_operator(first: MPO, second: MPO) -> bool:
    if first._constant == second._constant and all(map(np.array_equal, first._arrays, second._arrays)):
        return True
    if first._parts or second._parts:  # long products of projectors are too faint to show in the norm of a difference
        if not (first._parts and second._parts and all(map(_close, first._parts[1], second._parts[1]))):
            return False
        first, second = (
            MPO._of(op.sites, rest, op._constant, op.error, op._engine)
            for op, rest in ((first, first._parts[0]), (second, second._parts[0]))
        )
    n, scale = len(first.sites), max(first._scale, second._scale)
    # Rounding can tip a lossy compression into keeping one channel more or fewer.
    allowed = 1e-11 * scale + min(math.sqrt(n) * min(first.error, second.error), 1e-7 * scale)
    difference = first.without_charges() - second.without_charges()
    return difference._scale <= allowed and abs(difference._constant) <= n * allowed + 1e-13 * abs(first._constant)


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    noise = 1e-14 * np.abs(first[:-1, :, :, 1:]).max()  # without the two identities, which have no units
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-11, atol=noise)


def state_ratio(stored: MPS, given: MPS, single: bool) -> complex | None:
    """log c if stored = c × given, and else None. `single` says that one of them was ever in single precision."""
    if stored.sites != given.sites or stored._charge != given._charge:
        return None
    first, second = (state.to("numpy", "double").normalized() for state in (given, stored))
    overlap = first.overlap(second)
    if 1 - abs(overlap) / math.sqrt(abs(first.overlap(first) * second.overlap(second))) > (1e-8 if single else 1e-12):
        return None
    return complex(stored.log_norm - given.log_norm, cmath.phase(overlap))


def start_difference(stored: MPS, given: MPS, single: bool) -> str | None:
    ratio = state_ratio(stored, given, single)
    if ratio is None:
        return "it belongs to another starting state (if a computation makes the start, save it or checkpoint it too)"
    if abs(ratio) > (1e-4 if single else 1e-6) * max(1.0, abs(given.log_norm)):
        return f"it belongs to another starting state, which is this one times exp({ratio:.9g})"
    return None
