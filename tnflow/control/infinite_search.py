"""When VUMPS grows its bonds, when it has converged, and when it is in a cat state."""

from __future__ import annotations

import dataclasses
import math

from ..algorithms.methods import DMRG, truncation_rule
from ..algorithms.vumps import Pace, Vumps, environment_accuracy
from ..chain.infinite.mpo import InfiniteMPO
from ..chain.infinite.mps import InfiniteMPS, cell_value
from ..chain.infinite.spectrum import pure_parts, second_eigenpair
from ..chain.infinite.uniform import cut
from ..solvers.split import Truncation
from ..sweep.infinite import InfiniteFrame
from ..sweep.infinite_growth import Growth, grow_by_pairs
from .dmrg_search import SweepRecord

FIRST_BOND = 8
PAIRS_FROM = 12  # a bond that is entangled enough to grow by pairs of sites
PAIRS_UP_TO = 6  # states of a site; beyond, the matrix of a pair costs more than it saves
MOST_FACTOR = 2.5  # by which a bond grows in a sweep
DEFAULT_CAP = 256  # a critical chain would take any bond
ROUNDS = 12  # of a sweep at fixed bonds
ROUNDS_WIDE, ROUNDS_CUT = 3, 2  # of a sweep that grows: before its cut, and after it
# At convergence the gradient is this share of the amplitude that the bond cuts off, so it costs a millionth as much.
SHARE_OF_CUT = 1e-3
MOST_CATS = 4
MOST_SETTLING = 3  # short sweeps
PATIENCE = 4  # sweeps
# Eigenvectors, over the gradient. Near a critical point their error is far above their residual, and rough ones keep
# the weakest states from ever settling.
ROUGH, FINE = 0.15, 1e-3


@dataclasses.dataclass
class InfiniteProgress(Pace):
    """With the state, this determines all later sweeps."""

    stage: int = 0  # in the list of bonds
    growing: bool = True
    settling: int = 0  # short sweeps that the states which filled the bonds may still take, before the next growth
    pull: float = 0.0  # the gradient at which the newest states have done most of their work
    stalls: int = 0  # sweeps in a row that were to grow, and only moved states between sectors
    rechecked: bool = False  # whether the bonds have been tried again from a settled state
    gradient: float = 1.0
    discarded: float = 0.0
    energy: float = math.inf
    cats: int = 0
    creeping: int = 0  # sweeps in a row that gained next to nothing
    sweeps: int = 0  # of this stage
    finished: bool = False
    converged: bool = False


class InfiniteSearch:
    def __init__(
        self, operator: InfiniteMPO, start: InfiniteMPS, method: DMRG, progress: InfiniteProgress | None = None
    ) -> None:
        self.operator, self.method, self.frame = operator, method, InfiniteFrame([operator], start)
        self.progress = progress or InfiniteProgress(growing=method.scheme != "one-site")
        self.caps = [*method.earlier_bonds, method.max_bond or max(DEFAULT_CAP, start.uniform.bond)]
        self.weight = max(truncation_rule(method).weight_limit(start.engine), (100 * start.engine.eps) ** 2)

    @property
    def cap(self) -> int:
        return self.caps[self.progress.stage]

    @property
    def target(self) -> float:
        """Of the gradient. The energy is off by about its square."""
        tol, floor = self.method.tol, 200 * self.frame.engine.eps
        if tol is not None:
            return max(math.sqrt(tol) / 10, floor)
        return max(SHARE_OF_CUT * math.sqrt(self.progress.discarded), 1e-9, floor)

    def sweep(self) -> tuple[SweepRecord, bool]:
        """The record, and whether the search has converged at the present bond."""
        p, frame = self.progress, self.frame
        grows, settles, before = p.growing, p.growing and p.settling > 0 and p.gradient > p.pull, p.energy
        with frame.scope():
            if settles:
                p.settling -= 1
                self._rounds(ROUNDS_CUT, 0.0)
            elif grows:
                self._grow()
            else:
                self._rounds(ROUNDS, self.target)
            self._measure()
            was_cat = self._resolve_cat(abs(p.energy - before) if before < math.inf else 0.0)
        p.sweeps += 1
        grew = grows and not settles
        record = SweepRecord(p.energy, frame.tensors.bond, p.discarded * grew, "two-site" if grew else "one-site")
        may_grow = self.method.scheme != "one-site"
        crept = self._has_crept(abs(p.energy - before))
        settled = not (grows or was_cat) and (p.gradient <= self.target or crept)
        if was_cat:
            p.growing, p.stalls, p.gradient = may_grow, 0, 1.0
        elif (
            may_grow and not (grows or p.rechecked) and (p.gradient <= 30 * self.target or p.creeping or p.sweeps > 16)
        ):
            p.rechecked = True
            with frame.scope():
                trimmed = cut(frame.tensors, Truncation(None, self.weight))[0]
            if frame.sites.cell.moduli or min(leg.dim for leg in trimmed.bonds) < self.cap:
                p.growing, p.stalls, settled = True, 2, False
        if settled or p.sweeps >= self.method.max_sweeps:
            if p.stage + 1 < len(self.caps):
                self.progress = InfiniteProgress(stage=p.stage + 1, gradient=p.gradient, energy=p.energy)
            else:
                p.finished, p.converged = True, settled
        return record, settled

    def _rounds(self, count: int, target: float, least: int = 1) -> None:
        p = self.progress
        vumps = Vumps(self.frame, p)
        for done in range(1, count + 1):
            p.gradient = vumps.round(p.gradient, ROUGH if p.growing else FINE)
            if p.gradient <= target and done >= least:
                break

    def _has_crept(self, change: float) -> bool:
        """Whether ten more sweeps would gain next to nothing. A critical state may need thousands for `target`."""
        p, tol = self.progress, self.method.tol
        negligible = max(0.05 * p.discarded, 1e-10, 100 * self.frame.engine.eps) if tol is None else tol
        is_small = 10 * change / self.frame.scale <= negligible and p.gradient**2 <= negligible
        p.creeping = p.creeping + 1 if is_small and not p.growing else 0
        return p.creeping >= PATIENCE

    def _measure(self) -> None:
        self.frame.solve(0.02 * min(self.progress.gradient, 0.1 if self.progress.growing else 1e-3) ** 2, [+1])
        self.progress.energy = self.frame.energy().real

    def _next_bond(self) -> int:
        """Equal factors lead to the cap, and from there a little beyond it."""
        bond, cap = self.frame.tensors.bond, self.cap
        if bond >= 0.9 * cap:
            return cap + cap // 4 + 2
        if bond < PAIRS_FROM:
            return min(max(2 * bond, FIRST_BOND), cap)
        # A site of d states allows a factor of d. The last step asks for less, so that there is a choice of states.
        d = max(2, min(site.dim for site in self.frame.sites))
        if (last := math.ceil(cap / min(MOST_FACTOR, 0.8 * d))) * 0.9 <= bond:
            return cap
        steps = math.ceil(math.log(last / bond, min(MOST_FACTOR, d)) - 0.05) or 1
        return round(bond * (last / bond) ** (1 / steps))

    def _grow(self) -> None:
        """Bonds are widened, or taken beyond the cap and cut back, which shares them out among the sectors."""
        p, frame, cap = self.progress, self.frame, self.cap
        if p.energy == math.inf:
            self._rounds(2 * ROUNDS_WIDE, 1e-2)
        old, bond, threshold = frame.tensors.bonds, self._next_bond(), frame.scale * math.sqrt(self.weight) / 4
        frame.solve(environment_accuracy(p.gradient))
        # A small or stalled state gets the thorough growth, which also follows terms that skip sites.
        has_small_sites = max(site.dim for site in frame.sites) <= PAIRS_UP_TO
        if by_pairs := has_small_sites and PAIRS_FROM <= frame.tensors.bond < bond <= cap and not p.stalls:
            rate = grow_by_pairs(frame, bond, threshold)
        else:
            growth = Growth(frame, max(1, bond - min(leg.dim for leg in old)), threshold)
            frame.tensors, rate = growth.grown(bond)[0], growth.rate
        p.pull = rate / frame.scale / 10
        self._rounds(ROUNDS_WIDE + ROUNDS_CUT * (bond == cap and not by_pairs), p.pull, ROUNDS_CUT)
        wide = frame.tensors.bond
        p.settling = MOST_SETTLING * (by_pairs and wide >= 0.9 * cap)
        frame.tensors, p.discarded = cut(frame.tensors, Truncation(cap, self.weight))
        if wide > frame.tensors.bond:
            self._rounds(ROUNDS_CUT, 0.0)
        larger = sum(leg.dim for leg in frame.tensors.bonds) > 1.02 * sum(leg.dim for leg in old)
        p.stalls = 0 if larger and bond <= cap else p.stalls + 1
        p.growing = p.stalls < 3 and (by_pairs or frame.tensors.bonds != old)

    def _resolve_cat(self, slack: float) -> bool:
        """A critical state also has a second eigenvalue near 1. Only of a cat is one part as low as the whole."""
        p, frame, operator = self.progress, self.frame, self.operator
        if p.cats >= MOST_CATS:
            return False
        pair = second_eigenpair(frame.tensors, (0,) * len(frame.charge), 1e-2 if p.growing else 1e-4, 0)
        if pair is None or abs(pair.value - 1) > 0.01:
            return False
        pair = second_eigenpair(frame.tensors, (0,) * len(frame.charge), frame.engine.eps**0.5, 3) or pair
        slack = slack * (abs(pair.value - 1) < 1e-4) + (1e3 * frame.engine.eps + self.weight) * frame.scale
        for part in pure_parts(frame.tensors, pair.vector):
            if (
                energy := (cell_value(operator, frame.charge, part) + operator.constant).real / frame.n
            ) <= p.energy + slack:
                frame.tensors, p.energy, p.cats = part, energy, p.cats + 1
                return True
        return False
