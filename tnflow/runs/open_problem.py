"""The checks that `lindblad` and `trajectories` share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..algorithms.methods import TEBD, Integrator
from ..chain.operators.jumps import Jump
from ..chain.operators.mpo import MPO, form_of
from ..chain.states.mps import MPS
from ..sweep.hamiltonian import Hamiltonian, require_state
from .time_loop import DEFAULT_METHOD, checked_times

PROBES = np.array([0.137, 0.52, 0.894])  # shares of the run, at which no ordinary drive has a zero


def checked_start(verb: str, psi: Any) -> MPS:
    if require_state(psi).sites.has_total_spin:
        raise ValueError(f"{verb} cannot conserve the total spin 'S' (SU(2)); pass H.to_sz() and psi.to_sz()")
    return psi


def ascending_times(times: ArrayLike) -> np.ndarray:
    array = checked_times("times", times)
    if (np.diff(array) < 0).any():
        raise ValueError("times must be ascending: a master equation cannot be run backwards")
    return array


def checked_method(method: Any) -> Integrator:
    if not isinstance(method, Integrator | None):
        raise TypeError(f"method must be TDVP(tol=...), TDVP(dt=...), TEBD(dt=...) or WII(dt=...), not {method!r}")
    return method or DEFAULT_METHOD


def require_gates(method: Integrator, jumps: Sequence[Jump], damping: MPO, part_of: Callable[[Jump], MPO]) -> None:
    """`damping` is the sum of the jumps' parts. It joins H, on which TEBD would put the blame."""
    if not isinstance(method, TEBD) or form_of(damping).is_nearest_neighbour:
        return
    for jump in sorted(jumps, key=lambda jump: jump.place):
        sites = {site for _, factors in jump.products for site in factors}
        if max(sites) - min(sites) > 1 and not form_of(part_of(jump)).is_nearest_neighbour:
            string = ", with its Jordan-Wigner string," if jump.local else ""
            raise ValueError(
                f"TEBD takes nearest-neighbour terms only, and jumps[{jump.place}]{string} spans sites "
                f"{min(sites)} to {max(sites)}; use TDVP"
            )


def require_hermitian(hamiltonian: Hamiltonian, times: np.ndarray) -> None:
    """The terms of H(t) need not be Hermitian one by one."""
    plain = all(form_of(operator).has_real_spectrum for operator in hamiltonian.given)
    grid = np.linspace(times[0], times[-1], 129)
    phases = np.abs(hamiltonian.sampled(grid).imag)
    if plain and not phases.any():
        return
    whole = Hamiltonian(hamiltonian.given, hamiltonian.drives, hamiltonian.given)
    for time in {*(times[0] + PROBES * (times[-1] - times[0])).tolist(), *grid[phases.argmax(axis=0)].tolist()}:
        form, scale = form_of(whole.at(time)), hamiltonian.scale(hamiltonian.coefficients(time))
        if max(form.antihermitian_share * form.scale, abs(form.constant.imag)) > 1e-10 * scale:
            raise ValueError(
                f"H must be Hermitian, and at t = {time:g} it is not: add the conjugate of each term that lacks it, "
                "and leave the damping to jumps"
            )
