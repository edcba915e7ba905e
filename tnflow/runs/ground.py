"""Ground states and excited states."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from .._checks import warn
from ..algorithms.dmrg_search import FIRST_BOND, Scout, Search, SweepRecord
from ..algorithms.methods import DMRG
from ..chain.mpo import MPO
from ..chain.mps import MPS
from ..chain.states import _state_counts, random_in_sector
from ..sweep.collector import seldom_collected
from ..sweep.frame import Frame
from ..sweep.hamiltonian import require_mpo, require_state
from ..sweep.residual import gram_size, residuals
from .checkpoints import Checkpoint, Keeper
from .files import PathLike
from .ground_resumption import run_descent
from .memory import explained_memory_errors, warn_if_too_large
from .progress import progress_bar
from .results import GroundState


def ground_state(
    H: MPO,
    method: DMRG | None = None,
    *,
    initial: MPS | None = None,
    orthogonal_to: Iterable[MPS] | MPS = (),
    sector: Mapping[str, float] | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    progress: bool | None = None,
) -> GroundState:
    """The lowest state of a Hermitian H, by DMRG. A run that does not converge warns.

    Args:
        initial: where to start; by default a seeded random state. With charges it fixes the sector.
        orthogonal_to: states to stay orthogonal to. Pass the lower ones to get the next excited state.
        sector: with charges and no `initial`, their totals, such as {"N": 6, "Sz": 0}.
        checkpoint: a `Checkpoint` or a path. The same call then resumes, also with a larger bond or more sweeps.
        progress: force the progress bar on or off.
    """
    descent = Descent(H, DMRG() if method is None else method, initial, orthogonal_to, sector)
    if checkpoint is not None:
        return run_descent(descent, Keeper(checkpoint, "ground_state", H._engine), progress)
    for _ in seldom_collected(descent.run(progress)):
        pass
    return descent.result()


class Descent:
    """One call of `ground_state`: the main search, and then the scout's. Checks its arguments when it is made."""

    def __init__(
        self,
        H: MPO,
        method: DMRG,
        initial: MPS | None,
        orthogonal_to: Iterable[MPS] | MPS,
        sector: Mapping[str, float] | None,
    ) -> None:
        self.operator, self.method = require_mpo(H), method
        if not isinstance(method, DMRG):
            raise TypeError(f"method must be DMRG(...), not {method!r}; for imaginary time use evolve(imaginary=True)")
        if not H._has_real_spectrum:
            raise ValueError(
                "DMRG needs a Hermitian H, and this one is not; add the conjugate of each term that lacks it"
            )
        lower = [orthogonal_to] if not isinstance(orthogonal_to, Iterable) else list(orthogonal_to)
        for state in lower if initial is None else [initial, *lower]:
            H.sites.require_match(require_state(state).sites)
            H._acting_on(state.sites, state._engine)
        if lower and method.imaginary_dt:
            raise ValueError("orthogonal_to needs the eigensolver; leave imaginary_dt unset")
        warn_if_too_large([H], method)
        self.start = self._starting_state(initial, lower, sector)
        self.lower = [state.normalized() for state in lower if state._charge == self.start._charge]
        self._require_room()
        self.scouts = initial is not None and method.scheme == "auto"
        with explained_memory_errors(Frame([H], self.start), method):
            self.main = Search(H, self.start, method, self.lower)
        self.second: Search | None = None
        self.initial = initial
        self.earlier: list[SweepRecord] = []  # sweeps of a checkpoint, made before `main` began

    def _require_room(self) -> None:
        if not self.lower:
            return
        sites = self.start.sites
        totals = _state_counts(sites, tuple(sites.neutral[0].tolist()), +1)[-1]
        size = sum(count for charge, count in totals.items() if sites.describe(charge) == self.start.sector)
        if len(self.lower) < size:
            return
        gram = np.array([[a.overlap(b) for b in self.lower] for a in self.lower])
        if np.linalg.matrix_rank(gram, tol=100 * size * self.start._engine.eps) >= size:  # states may repeat
            space = f"the sector {self.start.sector}" if self.start.sector else "the Hilbert space"
            raise ValueError(f"orthogonal_to spans all {size} states of {space}, so no other is left; ask for fewer")

    def _starting_state(self, initial: MPS | None, lower: list[MPS], sector: Mapping[str, float] | None) -> MPS:
        if initial is not None:
            if sector is not None and not dict(sector).items() <= initial.sector.items():
                raise ValueError(
                    f"initial is in the sector {initial.sector}, not {dict(sector)}; give only one of them"
                )
            too_wide = self.method.max_bond and max(initial.bond_dims, default=1) > self.method.max_bond
            return initial.compress(self.method.max_bond) if too_wide and self.method.scheme == "one-site" else initial
        if self.method.scheme == "one-site" and not self.method.max_bond and len(self.operator.sites) > 20:
            raise ValueError("one-site DMRG cannot grow its bonds; set max_bond, or give an initial state")
        if sector is None and lower:
            sector = lower[0].sector
        start = self._random(sector)
        if set(start.sector) - set(sector or {}):
            warn(
                f"no sector was given in full, so DMRG searches only {start.sector}, and a lower state may lie in "
                "another; pass sector= or initial="
            )
        return start

    def _random(self, sector: Mapping[str, float] | None) -> MPS:
        cap, H = self.method.max_bond, self.operator
        bond = cap or 1024 if self.method.scheme == "one-site" else min(FIRST_BOND, cap or FIRST_BOND)
        return random_in_sector(H.sites, bond, np.random.default_rng(self.method.seed), sector, False, H._engine)

    def run(self, progress: bool | None) -> Iterator[None]:
        """Yields after each sweep, when `main` and `second` describe a point from which the run can resume."""
        with progress_bar(progress, None, "sweep") as bar:

            def sweep(search: Search, hold_bond: bool = False) -> None:
                with explained_memory_errors(search.frame, self.method):
                    search.sweep(hold_bond)
                bar.set_postfix_str(f"energy {search.records[-1].energy:.12g}, bond {search.records[-1].bond}", False)
                bar.update()

            while not self.main.finished:
                sweep(self.main)
                yield
            if self.scouts and self.main.memory["converged"]:
                scout = Scout(self.main)
                second = self.second = self.second or Search(
                    self.operator, self._random(self.start.sector), self.method, self.lower
                )
                while not (second.finished or scout.is_hopeless(second)):
                    sweep(second, hold_bond=not second.records)
                    yield
                self._second_won = scout.has_won(second)

    _second_won = False

    def result(self) -> GroundState:
        search = self.second if self.second and self._second_won else self.main
        records = self.earlier + self.main.records + (search.records if search is not self.main else [])
        state, converged = search.state(), bool(search.memory["converged"])
        if not converged:
            warn(
                f"DMRG did not converge in {len(search.records)} sweeps: the last changed the energy by "
                f"{search.memory['change']:+.1e}; raise max_sweeps or max_bond, or loosen tol"
            )
        overlap = max((abs(state.overlap(other)) for other in self.lower), default=0.0)
        if overlap > max(1e-5, 1e3 * state._engine.eps, 10 * math.sqrt(search.memory["discarded"])):
            converged = False
            warn(f"the state has an overlap of {overlap:.1e} with one in orthogonal_to; raise max_bond")
        if converged and self.method.scheme != "auto":
            self._check_projection(state)
        return GroundState(records[-1].energy, state, converged, tuple(records), self.method, self.operator)

    def _check_projection(self, state: MPS) -> None:
        """The paper's schemes can stall with room to spare in their bonds."""
        H, scheme = self.operator, self.method.scheme
        if max(state.bond_dims, default=1) >= (self.method.max_bond or math.inf) or gram_size(H, state) > 1024:
            return
        found = residuals(H, state)
        missed = math.sqrt((found.one_site if scheme == "one-site" else found.two_site).sum())
        if missed > H._scale * max(1e-3, 30 * math.sqrt(self.main.memory["discarded"])):
            warn(
                f"{scheme} DMRG has stalled with a projection error of {missed:.1e}, so this is no eigenstate; "
                "use scheme='auto'"
            )
