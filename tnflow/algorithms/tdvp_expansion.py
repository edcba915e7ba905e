"""The one-site sweep, with bonds expanded on the way right and truncated on the way back.

Each left basis gains, at zero weight, the leading directions of the part of H|ψ⟩ that the tangent space lacks.
The next environment is built on the larger basis, so they travel along the chain until their term ends, as
after a global Krylov expansion (Yang and White, arXiv:2005.06104).
"""

from __future__ import annotations

import math

from ..solvers.enlarge import OVERSAMPLING, enlarge
from ..solvers.split import Split
from ..sweep.frame import itinerary
from ..sweep.residual import ResidualSketch, norm_outside
from ..tensor.legs import Charge
from ..tensor.tensor import Tensor
from .tdvp import TdvpSweeps

SMALL_BOND = 64  # up to about this size Python's overhead dominates, so new directions are free


class ExpandingSweep:
    """One sweep. A bond gains up to `room` new directions for each old one; at max_bond only if `expand_full`."""

    def __init__(self, sweeps: TdvpSweeps, room: float, expand_full: bool, weigh_detours: bool = False) -> None:
        self._sweeps, self._room, self._expand_full = sweeps, room, expand_full
        self._frame, self._rule, self._report = sweeps.frame, sweeps.rule, sweeps.report
        self._cap, self._limits = sweeps.rule.max_bond or math.inf, sweeps.frame.bond_limits
        self._to_cut: set[int] = set()
        self._weigh_detours, self._old_rows = weigh_detours, dict[Charge, int]()

    def __call__(self, z: complex, and_back: bool) -> None:
        frame, sweeps = self._frame, self._sweeps
        if frame.ranks:
            return frame.ranks.tdvp(sweeps, 1, z, and_back, +1, self._room, self._expand_full, self._weigh_detours)
        self._length = abs(z) * (1 + and_back)
        first, end = sweeps.active_sites(1)
        if self._cap not in frame.bond_dims():
            # Ranks should be free to fall. While the innermost complete bond loses nothing, those beyond it cannot.
            first, end = max(first - 1, 0), min(end + 1, frame.n)
        self._sketches = [
            (abs(c), ResidualSketch(term, lambda rank: self._most(rank) + OVERSAMPLING, end))
            for c, term in zip(frame.coefficients, frame.terms)
            if c
        ]
        sweeps.one_site_updates(itinerary(end, 1, and_back, first), z, self._leave, self._arrive)
        while frame.centre > first:  # a first-order step has no way back of its own
            frame.absorb(self._leave(frame.tensors[frame.centre], -1), -1)
        self._sketches.clear()  # they refer back to this sweep, and hold arrays

    def _most(self, rank: int) -> int:
        return int(self._room * (rank + SMALL_BOND))

    def _leave(self, a_c: Tensor, direction: int) -> Tensor:
        frame = self._frame
        if direction < 0:
            bond = frame.centre - 1
            if bond not in self._to_cut and a_c.shape[0] <= self._cap:
                return frame.split_site(a_c, -1).centre
            split = frame.split_site(a_c, -1, self._rule)
            self._report.count(bond, split)
            return split.centre
        bond, split = frame.centre, frame.split_site(a_c, +1)
        if split.kept >= self._cap and not self._expand_full:
            if split.kept < self._limits[bond]:
                self._report.fixed_bonds.append(bond)
            return split.centre
        centre = self._expand(bond, a_c, split) if split.kept < self._limits[bond] and self._sketches else split.centre
        if centre.shape[0] == split.kept:
            self._report.complete_bonds.add(bond)
        elif self._weigh_detours:
            self._old_rows = {q: rows for q, (_, (rows, _)) in split.centre.layout.blocks.items()}
        if self._expand_full or split.kept < self._limits[bond]:  # with nothing to add, the rank may yet have fallen
            self._to_cut.add(bond)
        return centre

    def _arrive(self, c: Tensor, direction: int) -> None:
        """What the backward step puts into new directions, the next forward step takes out again, but only to first
        order: the way back has other bases, so the sweep is not symmetric there.
        """
        if self._old_rows:
            engine, rows, self._old_rows = c.engine, self._old_rows, {}
            new = [block[rows.get(q, 0) :].reshape(-1) for q, block in c.blocks().items()]
            weight = sum(x.real for x in engine.read(*(engine.xp.vdot(part, part) for part in new)))
            detours, bond = self._report.detours, self._frame.centre
            detours[bond] = max(weight, detours.get(bond, 0.0))
        self._frame.absorb(c, direction)

    def _expand(self, bond: int, a_c: Tensor, split: Split) -> Tensor:
        """Returns the centre in the larger basis."""
        frame, rule, report, most = self._frame, self._rule, self._report, self._most(split.kept)
        wanted = [sketch.directions(bond, a_c, split.centre).scaled(size) for size, sketch in self._sketches]
        faintest = (
            max(rule.spare_weight, (4 * frame.engine.eps) ** 2) if rule.spare else rule.weight_limit(frame.engine)
        )
        least = max(math.sqrt(faintest) / (2 * self._length), 20 * frame.engine.eps * frame.scale)
        isometry, centre, limited = enlarge(split.isometry, split.centre, wanted, +1, most, least)
        frame.put(bond, isometry)
        missed = self._length * math.hypot(*(norm_outside(isometry, directions) for directions in wanted))
        if limited:  # the basis was fitted to this same sketch, all but its spare columns
            missed *= math.sqrt(1 + most / OVERSAMPLING)
            report.starved = max(report.starved, missed)
        report.unresolved += missed**2
        if split.kept >= self._cap:
            report.offered += sum((self._length * norm_outside(split.isometry, part)) ** 2 for part in wanted)
            report.missed += missed**2
        return centre
