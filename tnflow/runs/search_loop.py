"""The loop beneath `ground_state`: its checks, its starts, and one sweep after another."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._checks import warn
from .._limits import BOND
from ..algorithms.methods import DMRG
from ..chain.operators.mpo import MPO, acting_on, form_of
from ..chain.states.mps import MPS, charge_of, engine_of
from ..chain.states.sectors import sector_size
from ..chain.states.starts import random_in_sector
from ..control.dmrg_search import FIRST_BOND, Search, SecondStart, SweepRecord
from ..control.memory import explained_memory_errors, warn_if_too_large
from ..results.ground import GroundState, Sweep
from ..sweep.collector import seldom_collected
from ..sweep.frame import Frame, bond_limits
from ..sweep.hamiltonian import require_mpo, require_state
from ..sweep.residual import gram_size, residuals
from .progress import progress_bar
from .time_loop import asks_to_stop

Callback = Callable[[Sweep], object]


class SearchLoop:
    """One call of `ground_state`: the main search, then one from a second start. It checks its arguments."""

    def __init__(
        self,
        H: MPO,
        method: DMRG,
        initial: MPS | None,
        orthogonal_to: Iterable[MPS] | MPS,
        sector: Mapping[str, float] | None,
        callback: Callback | None = None,
    ) -> None:
        self.operator, self.method = require_mpo(H), method
        if not isinstance(method, DMRG):
            raise TypeError(f"method must be DMRG(...), not {method!r}; for imaginary time use evolve(imaginary=True)")
        if not form_of(H).has_real_spectrum:
            raise ValueError(
                "DMRG needs a Hermitian H, and this one is not; add the conjugate of each term that lacks it"
            )
        lower = [orthogonal_to] if not isinstance(orthogonal_to, Iterable) else list(orthogonal_to)
        for state in lower if initial is None else [initial, *lower]:
            H.sites.require_match(require_state(state).sites)
            acting_on(H, state.sites, engine_of(state))
        if lower and method.imaginary_dt:
            raise ValueError("orthogonal_to needs the eigensolver; leave imaginary_dt unset")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one sweep, not {callback!r}")
        # A huge max_bond is a fair way to say "no limit" where the chain cannot reach it.
        BOND.require(min(method.max_bond or 1, max(bond_limits(H.sites), default=1)), "lower max_bond, or leave it out")
        warn_if_too_large([H], method)
        self.start = self._starting_state(initial, lower, sector)
        self.lower = [state.normalized() for state in lower if charge_of(state) == charge_of(self.start)]
        self._require_room()
        self.checks_start = initial is not None and method.scheme == "auto"
        with explained_memory_errors(Frame([H], self.start), method):
            self.main = Search(H, self.start, method, self.lower)
        self.second: Search | None = None
        self.initial = initial
        self.earlier: list[SweepRecord] = []  # sweeps of a checkpoint, made before `main` began
        self.earlier_converged: list[int] = []  # as GroundState.converged_sweeps
        self.stopped = False  # by the callback, before the end
        self._callback, self._second_won = callback, False

    @property
    def space(self) -> str:
        return f"the sector {self.start.sector}" if self.start.sector else "the Hilbert space"

    def _require_room(self) -> None:
        count = len(self.lower)
        if not count or (size := sector_size(self.start.sites, charge_of(self.start), at_most=count + 1)) > count:
            return
        gram = np.array([[a.overlap(b) for b in self.lower] for a in self.lower])
        if np.linalg.matrix_rank(gram, tol=100 * size * engine_of(self.start).eps) >= size:  # states may repeat
            raise ValueError(
                f"orthogonal_to spans all {size} states of {self.space}, so no other is left; ask for fewer"
            )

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
        cap, H = (*self.method.earlier_bonds, self.method.max_bond)[0], self.operator
        bond = cap or 1024 if self.method.scheme == "one-site" else min(FIRST_BOND, cap or FIRST_BOND)
        return random_in_sector(H.sites, bond, np.random.default_rng(self.method.seed), sector, False, engine_of(H))

    def complete(self, progress: bool | None, after_sweep: Callable[[], None] = lambda: None) -> GroundState:
        """`after_sweep` is called whenever `main` and `second` describe a point from which the run can resume."""
        sweeps: Any = seldom_collected(self._sweeps())  # closing it lets the collector in again
        with progress_bar(progress, None, "sweep") as bar, contextlib.closing(sweeps):
            for search in sweeps:
                record = search.records[-1]
                bar.set_postfix_str(f"energy {record.energy:.12g}, bond {record.bond}", False)
                bar.update()
                after_sweep()
                if search is self._leader and self._asks_to_stop(search):
                    self.stopped = not search.finished or (search is self.main and self._needs_second_start)
                    break
        return self._result()

    def _sweeps(self) -> Iterator[Search]:
        while not self.main.finished:
            yield self._swept(self.main)
        if self._needs_second_start:
            judge = SecondStart(self.main)
            second = self.second = self.second or Search(
                self.operator, self._random(self.start.sector), SecondStart.method(self.method), self.lower
            )
            self._second_won = judge.has_won(second)
            while not (second.finished or judge.is_hopeless(second)):
                self._second_won = judge.has_won(self._swept(second))
                yield second

    def _swept(self, search: Search) -> Search:
        with explained_memory_errors(search.frame, self.method):
            search.sweep()
        return search

    @property
    def _needs_second_start(self) -> bool:
        return self.checks_start and self.main.converged

    @property
    def _leader(self) -> Search:
        return self.second if self.second and self._second_won else self.main

    def _asks_to_stop(self, search: Search) -> bool:
        if self._callback is None:
            return False
        sweep = Sweep(*search.records[-1])
        sweep.state = search.frame.state()
        return asks_to_stop(self._callback, sweep)  # type: ignore[arg-type]

    def so_far(self, state: MPS | None = None, converged: bool = False) -> GroundState:
        """The result as it stands, with no checks. By default it has the state of the sweeps as it is."""
        search, records = self._leader, self.earlier + self.main.records
        if search is self.main:
            places = self.earlier_converged + [len(self.earlier) + k for k in search.progress.converged_sweeps]
        else:  # the bonds converged before belong to another state
            records, places = records + search.records, [len(records) + k for k in search.progress.converged_sweeps]
        energy, state = search.progress.energy + search.frame.constant.real, state or search.frame.state()
        return GroundState(energy, state, converged, tuple(records), self.method, self.operator, tuple(places))

    def _result(self) -> GroundState:
        search = self._leader
        state, converged = search.state(), search.converged and not self.stopped
        if self.stopped:
            return self.so_far(state)
        if not converged:
            progress = search.progress
            lacking = ", and the closing one-site sweeps were not reached" * (
                progress.polishing and not progress.energies
            )
            warn(
                f"DMRG did not converge in {len(search.records)} sweeps: the last changed the energy by "
                f"{progress.change:+.1e}{lacking}; raise max_sweeps or max_bond, or loosen tol"
            )
        overlap = max((abs(state.overlap(other)) for other in self.lower), default=0.0)
        if overlap > max(1e-5, 1e3 * engine_of(state).eps, 10 * math.sqrt(search.progress.discarded)):
            converged = False
            warn(f"the state has an overlap of {overlap:.1e} with one in orthogonal_to; raise max_bond")
        if converged and self.method.scheme != "auto":
            self._check_projection(state)
        return self.so_far(state, converged)

    def _check_projection(self, state: MPS) -> None:
        """The paper's schemes can stall with room to spare in their bonds."""
        H, scheme = self.operator, self.method.scheme
        if max(state.bond_dims, default=1) >= (self.method.max_bond or math.inf) or gram_size(H, state) > 1024:
            return
        found = residuals(H, state)
        missed = math.sqrt((found.one_site if scheme == "one-site" else found.two_site).sum())
        if missed > form_of(H).scale * max(1e-3, 30 * math.sqrt(self.main.progress.discarded)):
            warn(
                f"{scheme} DMRG has stalled with a projection error of {missed:.1e}, so this is no eigenstate; "
                "use scheme='auto'"
            )
