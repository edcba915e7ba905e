"""`ground_state` and `excitations` on an infinite chain."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import warn, whole_number
from .._limits import BOND
from ..algorithms.excitations import TangentSpace
from ..algorithms.methods import DMRG
from ..chain.infinite.mpo import InfiniteMPO
from ..chain.infinite.mps import InfiniteMPS
from ..chain.infinite.sites import cell_charge, in_own_units
from ..chain.infinite.starts import random_uniform
from ..chain.sites.site import Chain, numeric_array
from ..control.dmrg_search import SweepRecord
from ..control.infinite_doubts import doubts
from ..control.infinite_search import FIRST_BOND, InfiniteProgress, InfiniteSearch
from ..engine import same_engine
from ..results.ground import Sweep
from ..results.infinite import Excitations, InfiniteGroundState
from ..storage.checkpoints import CheckpointFile
from ..storage.hints import from_hints, to_hints
from ..storage.infinite_identity import same_operator, same_state
from ..sweep.hamiltonian import require_mpo, require_state
from ..tensor.legs import Charge
from .progress import progress_bar
from .time_loop import asks_to_stop


def require_infinite(H: Any, *states: Any) -> InfiniteMPO:
    """An operator and states of one infinite chain, on one engine."""
    if not isinstance(H, InfiniteMPO):
        if not hasattr(H, "to_mpo"):
            require_mpo(H)
            raise ValueError("the chains do not match: H is on a finite chain, and an infinite one is needed")
        raise TypeError("H must be an MPO, not OpSum; call its to_mpo()")
    for state in states:
        H.sites.require_match(state.sites if isinstance(state, InfiniteMPS) else require_state(state).sites)
        same_engine(H.engine, state.engine)
    return H


def _require_hermitian(H: InfiniteMPO, verb: str) -> None:
    if not H.is_hermitian or abs(H.constant.imag) > 1e-13 * (abs(H.constant) + H.scale):
        raise ValueError(
            f"{verb} needs a Hermitian H, and this one is not; add the conjugate of each term that lacks it"
        )


def _start(H: InfiniteMPO, method: DMRG, initial: InfiniteMPS | None, sector: Any) -> InfiniteMPS:
    cell, cap = H.sites.cell, (*method.earlier_bonds, method.max_bond)[0]
    generator, grows = np.random.default_rng(method.seed), method.scheme != "one-site"
    bond = min(FIRST_BOND, cap or FIRST_BOND) if grows else cap
    if initial is not None:
        if any(initial.charge[k] != value for k, value in in_own_units(cell, sector).items()):
            raise ValueError(f"initial is in the sector {initial.sector}, not {dict(sector)}; give only one of them")
        if grows and initial.uniform.bond == 1:  # it may be an eigenstate, or too symmetric to lead anywhere
            return random_uniform(H.sites, initial.charge, bond, generator, False, H.engine, initial)
        return initial.compress(cap) if cap and initial.uniform.bond > cap else initial
    if bond is None:
        raise ValueError("one-site DMRG cannot grow its bonds; set max_bond, or give an initial state")
    charge = cell_charge(cell, sector)
    if set(cell.conserved) - set(sector or {}):
        warn(
            f"no sector was given in full, so DMRG searches only {cell.describe(charge)} in each cell, and a lower "
            "state may lie in another; pass sector= or initial="
        )
    return random_uniform(H.sites, charge, bond, generator, False, H.engine)


def infinite_ground_state(
    H: Any,
    method: DMRG,
    initial: Any,
    orthogonal_to: Any,
    sector: Mapping[str, float] | None,
    checkpoint: Any,
    progress: bool | None,
    callback: Callable[[Any], object] | None,
) -> InfiniteGroundState:
    H = require_infinite(H, *([] if initial is None else [initial]))
    if not isinstance(method, DMRG):
        raise TypeError(f"method must be DMRG(...), not {method!r}; for imaginary time use evolve(imaginary=True)")
    if not isinstance(orthogonal_to, Iterable) or list(orthogonal_to):
        raise ValueError("orthogonal_to needs a finite chain, and this one is infinite; use excitations")
    if method.scheme == "two-site" or method.imaginary_dt:
        raise ValueError("scheme='two-site' and imaginary_dt need a finite chain, and this one is infinite")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one sweep, not {callback!r}")
    _require_hermitian(H, "DMRG")
    BOND.require(method.max_bond or 1, "lower max_bond")
    loop = _Loop(H, method, initial, _start(H, method, initial, sector))
    if checkpoint is None:
        return loop.complete(progress, callback, None)
    file = CheckpointFile(checkpoint, "ground_state of an infinite chain", H.engine)
    if found := file.stored():
        loop.resume(file, *found)
    with file:
        return loop.complete(progress, callback, file)


class _Loop:
    def __init__(self, H: InfiniteMPO, method: DMRG, initial: InfiniteMPS | None, start: InfiniteMPS) -> None:
        self.H, self.method, self.initial, self.search = H, method, initial, InfiniteSearch(H, start, method)
        self.records: list[SweepRecord] = []
        self.places: list[int] = []

    def resume(self, file: CheckpointFile, result: Any, stored: dict[str, Any], same_release: bool) -> None:
        if not (isinstance(result, InfiniteGroundState) and {"start", "hints", "precision"} <= set(stored)):
            file.refuse("it is damaged: a part of the search is missing")
        old: Any = result.state
        if not same_operator(result.hamiltonian, self.H):
            file.refuse("it belongs to another Hamiltonian")
        if old.charge != self.search.frame.charge:
            file.refuse(f"it belongs to another starting state, in the sector {old.sector}")
        if not same_state(stored["start"], self.initial) or result.method.seed != self.method.seed:
            file.refuse("it belongs to another starting state; pass the same initial and seed as before")
        state, method = InfiniteMPS(self.H.sites, old.charge, old.isometries, old.guess), self.method
        self.records, self.places = list(result.sweeps), list(result.converged_sweeps)
        alike = dataclasses.replace(result.method, max_sweeps=method.max_sweeps) == method
        if same_release and alike and stored["precision"] == self.H.precision:
            p = from_hints(InfiniteProgress, stored["hints"])
            p.finished = p.converged or (p.finished and p.sweeps >= method.max_sweeps)
        else:
            bond = self.records[-1].bond
            state = state.compress(method.max_bond) if bond > (method.max_bond or bond) else state
            self.places = [k for k in self.places if self.records[k].bond < (method.max_bond or math.inf)]
            stage = sum(b < bond + bool(result.converged) for b in method.earlier_bonds)
            p = InfiniteProgress(stage=stage, growing=method.scheme != "one-site")
        self.search = InfiniteSearch(self.H, state, method, p)

    def _so_far(self) -> InfiniteGroundState:
        p, state = self.search.progress, self.search.frame.state()
        parts: Any = p.energy, state, p.converged, tuple(self.records), self.method, self.H, tuple(self.places)
        return InfiniteGroundState(*parts)

    def complete(self, progress: bool | None, callback: Any, file: CheckpointFile | None) -> InfiniteGroundState:
        search = self.search
        with progress_bar(progress, None, "sweep") as bar:
            while not search.progress.finished:
                record, settled = search.sweep()
                self.places += [len(self.records)] * settled
                self.records.append(record)
                bar.set_postfix_str(f"energy {record.energy:.12g}, bond {record.bond}", False)
                bar.update()
                result, sweep = self._so_far(), Sweep(*record)
                sweep.state = result.state
                if file:
                    resume = {"start": self.initial, "hints": to_hints(search.progress), "precision": self.H.precision}
                    file.offer(lambda point=(result, resume): point, True)  # type: ignore[misc]
                if asks_to_stop(callback, sweep) and not search.progress.finished:  # type: ignore[arg-type]
                    return result
        result = self._so_far()
        for doubt in doubts(search, result.state):  # type: ignore[arg-type]
            warn(doubt)
        return result


def _changes_fermion_parity(cell: Chain, charge: Charge) -> bool:
    """Whether a conserved quantity that counts the fermions is odd."""
    for k, modulus in enumerate(cell.moduli):
        unit = 1 if modulus else 2
        counts = [(table[:, k] / unit - site.fermion_number) % 2 for table, site in zip(cell.charges, cell)]
        halves = [(table[:, k] - site.fermion_number) % 2 for table, site in zip(cell.charges, cell)]  # as Sz does
        if not modulus % 2 and not any(map(np.any, counts)):
            return bool(charge[k] // unit % 2)
        if not modulus and not any(map(np.any, halves)):
            return bool(charge[k] % 2)
    return False


def excitations(
    H: Any,
    state: Any,
    momenta: ArrayLike,
    count: int = 1,
    *,
    sector: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> Excitations:
    """The lowest `count` excitation energies of an infinite chain at each momentum, by the tangent-space ansatz.

    An isolated band converges fast with the bond of `state`. Within a continuum the values are only rough. They are
    not upper bounds. Domain walls between two ground states, such as spinons, are not found.

    Args:
        state: the ground state of H, from `ground_state`.
        momenta: per site, in radians, of Σ_j exp(ipj) B_j. A cell of n sites cannot tell p from p + 2π/n.
        sector: the charge that an excitation adds, such as {"Sz": 1}; by default none.
        progress: force the progress bar on or off.
    """
    H, count = require_infinite(H, state), whole_number("count", count)
    _require_hermitian(H, "excitations")
    listed, cell = np.atleast_1d(numeric_array("momenta", momenta)), H.sites.cell
    if listed.ndim != 1 or np.iscomplexobj(listed):
        raise ValueError("momenta must be a list of real numbers, such as np.linspace(0, np.pi, 9)")
    wanted = in_own_units(cell, sector)
    if any(value % 1 for value in wanted.values()):
        raise ValueError(f"no excitation adds {sector}: a charge is a multiple of 1/2, and a parity a whole number")
    added = tuple(int(wanted.get(k, 0)) % n if n else int(wanted.get(k, 0)) for k, n in enumerate(cell.moduli))
    # A fermion's string gives a sign for each cell on its left that holds an odd number.
    twist = math.pi / len(cell) * (_changes_fermion_parity(cell, added) and _changes_fermion_parity(cell, state.charge))
    accuracy, rows = H.engine.eps**0.5, []
    with state.uniform.scope(), progress_bar(progress, len(listed), "momentum") as bar:
        space = TangentSpace(H, state, added, min(accuracy, 1e-5))
        if space.dimension < count:
            raise ValueError(
                f"this state has {space.dimension} excitations that add {cell.describe(added)}, and count is {count}; "
                "name all the charges that one excitation adds, or take a state of a larger bond"
            )
        if space.gradient > 1e-3:
            warn(f"the state is not a ground state of H: its gradient is {space.gradient:.1e}; converge it first")
        for momentum in listed.tolist():
            energies, residual = space.lowest(momentum + twist, count)
            if residual > 100 * accuracy:
                warn(f"the excitations at momentum {momentum:g} did not converge: the residual is {residual:.1e}")
            rows.append(energies)
            bar.update()
    return Excitations(listed, np.array(rows).reshape(len(listed), count), cell.describe(added))
