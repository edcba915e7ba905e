"""What to warn of when an infinite search has finished.

A cell that is too small shows in the transfer matrix only if the search finds the sum of the shifted ground states. It
may as well settle in a uniform state that no small change improves, which a test of stability would pass. So short
searches from random starts are its rivals. Their energies are upper bounds: a lower one proves that the state is wrong.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..algorithms.methods import DMRG
from ..algorithms.vumps import CAUTION
from ..chain.infinite.mps import InfiniteMPS
from ..chain.infinite.spectrum import NEARLY_LASTING, period_of, second_eigenvalues
from ..chain.infinite.starts import random_uniform
from .infinite_search import FIRST_BOND, InfiniteProgress, InfiniteSearch

# By the number of cells. A rival also holds a longer period, as a sum of shifted states that share its bond.
RIVAL_BONDS = {1: 16, 2: 12, 3: 8}
MOST_SITES = 12  # of a rival with more than two cells
MOST_SWEEPS = 5
ROUGH = 1e-3  # of a typical coupling: the least gain that counts, against a state of unknown error


class _Rival(NamedTuple):
    period: int  # in cells
    energy: float


def _repeats(state: InfiniteMPS, n: int) -> bool:
    """Whether sites that are n apart have the same density matrix and the same entropy."""
    centres, entropies = [state.uniform.centre(i).to_dense() for i in range(len(state.sites))], state.entropy()
    local = [np.append(np.einsum("asb,atb->st", a, a.conj()), entropy) for a, entropy in zip(centres, entropies)]
    return all(np.abs(a - b).max() < 1e-2 for a, b in zip(local, local[n:]))


def _rival(search: InfiniteSearch, cells: int, bond: int, to_beat: float) -> _Rival | None:
    """On the host, since its tensors are tiny. It is given up once its gains no longer promise to reach `to_beat`."""
    H, moduli = search.operator.to("numpy", "double").repeated(cells), search.operator.sites.cell.moduli
    charge = tuple(cells * q % m if m else cells * q for q, m in zip(search.frame.charge, moduli))
    start = random_uniform(H.sites, charge, min(FIRST_BOND, bond), np.random.default_rng(cells), False, H.engine)
    progress = InfiniteProgress(cautious=CAUTION, step=0.5)
    trial = InfiniteSearch(H, start, DMRG(bond, tol=1e-8, max_sweeps=MOST_SWEEPS), progress)
    while not progress.finished:
        before = progress.energy
        trial.sweep()
        if progress.energy - 3 * abs(before - progress.energy) > to_beat:
            return None
    state = trial.frame.state()
    if progress.energy > to_beat or (energy := state.expect(H).real) > to_beat:
        return None
    state = state.compress(discarded_weight=1e-6)  # the faintest states have not settled, and may have any period
    with state.uniform.scope():
        period = period_of(state.uniform)
    return _Rival(
        period if math.gcd(period, cells) == 1 and _repeats(state, search.frame.n) else cells * period, energy
    )


def _lower_state(search: InfiniteSearch) -> _Rival | None:
    """One that is lower by more than truncation explains, with the shortest period that gains about the most."""
    p, frame = search.progress, search.frame
    if search.method.scheme == "one-site":  # it has not measured what its bonds cost
        most, lost = frame.tensors.bond, ROUGH
    else:
        most, lost = search.cap, 30 * max(p.discarded, search.weight)
    margin = max(1e-7, 1e3 * frame.engine.eps, lost, search.method.tol or 0.0, min(10 * p.gradient**2, ROUGH))
    rivals = [
        rival
        for cells, bond in RIVAL_BONDS.items()
        if cells <= max(2, MOST_SITES // frame.n)
        if (rival := _rival(search, cells, min(bond, most), p.energy - margin * frame.scale))
    ]
    gain = max((p.energy - rival.energy for rival in rivals), default=0.0)
    return min((rival for rival in rivals if p.energy - rival.energy >= 0.9 * gain), default=None)


def doubts(search: InfiniteSearch, state: InfiniteMPS) -> list[str]:
    p, n, cell, found = search.progress, search.frame.n, state.sites.cell, []
    lasting = 1 - max(1e-6, 1e3 * state.engine.eps)
    with state.uniform.scope():
        values = second_eigenvalues(state.uniform, cell, max(1e-7, 10 * state.engine.eps), wide=False)
        charge, value = max(values.items(), key=lambda item: abs(item[1]))
        neutral = values[(0,) * len(charge)]
        period = period_of(state.uniform) if abs(neutral) > NEARLY_LASTING else 1
    if period == 1 and (rival := _lower_state(search)) and (p.converged or rival.period > 1):
        lower = f"a short search found the energy {rival.energy:.8g} per site, below its {p.energy:.8g}"
        found.append(
            f"the cell is too small: {lower}; use a cell of {rival.period * n} sites"
            if rival.period > 1
            else f"this is a local minimum, not the ground state: {lower}; try another seed or initial state"
        )
    elif period > 1:
        found.append(
            f"the cell is too small: the ground state repeats only after {period} cells; "
            f"use a cell of {period * n} sites"
        )
    elif abs(value) > lasting and any(charge) and not any(any(site.fermion_number) for site in cell):
        names = " and ".join(name for name, q in zip(cell.conserved, charge) if q)
        found.append(
            f"this is a cat state, since the ground state breaks the conservation of {names}; its entropy is too "
            "high. For one pure state, call its without_charges(), or build the sites with conserve=None"
        )
    elif abs(neutral) > lasting:
        found.append("this may be a cat state: its transfer matrix has a second eigenvalue of 1; try another seed")
    if not p.converged:
        found.append(
            f"VUMPS did not converge in {p.sweeps} sweeps: its gradient is {p.gradient:.1e}; raise max_sweeps or "
            "loosen tol, or try a longer cell"
        )
    if search.method.max_bond is None and state.uniform.bond >= search.cap - 2 and p.discarded > 10 * search.weight:
        found.append(
            f"with no max_bond, an infinite search stops at bond {search.cap}, where it still discards a weight of "
            f"{p.discarded:.1e}; set max_bond"
        )
    return found
