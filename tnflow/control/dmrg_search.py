"""Which DMRG sweep comes next, and when to stop: the bond ramp, the convergence test, and the second start.

At each bond, two-site sweeps go on until they have settled, and then one-site sweeps do. The yardstick of both is
the energy that a two-site sweep is measured to lose to its cuts, which a doubled bond would win.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..algorithms.dmrg import Findings, SweepPlan, planned_sweep
from ..algorithms.methods import DMRG, truncation_rule
from ..chain.operators.form import OperatorForm
from ..chain.operators.mpo import MPO, form_of
from ..chain.states.mps import MPS, compressed
from ..solvers.split import Truncation
from ..sweep.block_solver import Effort
from ..sweep.frame import Frame, bond_limits

FIRST_BOND = 16
CHEAP_BOND = 64  # up to here a sweep costs mostly Python's overhead
# Below this `Cuts.tail` a state is weakly entangled, as it is when H is localised and local updates stick.
WEAK_TAIL = 1e-6
# `converged` promises that this many more sweeps gain under this share of what a doubled bond gains.
PROMISED_SWEEPS, PROMISED_SHARE = 10, 0.05
WON_BY_DOUBLING = 0.5  # of the loss to truncation, at the least; 0.7 to 1.3 is usual
TWO_SITE_LEAD = 4.0  # over the pace of one-site sweeps in a shallow valley, as seen on frustrated cylinders
DEFAULT_TOL = 1e-10
SAME_STATE = 0.9  # a fidelity: far above the half that an even mix of two levels has with each


class SweepRecord(NamedTuple):
    """One DMRG sweep, there and back."""

    energy: float  # of the state after the sweep
    bond: int  # the largest
    discarded_weight: float  # summed over the sweep's splits
    scheme: str


@dataclasses.dataclass
class SearchProgress:
    """With the state, this determines all later sweeps. Energies leave out the operator's constant."""

    energy: float
    bond: int  # of the next two-site sweep
    gap: float  # see BlockSolver
    last_discarded: list[float]  # by bond
    stage: int = 0  # the place in the schedule of bonds
    stage_start: int = 0  # the sweeps before it
    change: float = math.inf  # of the energy, in the last sweep
    discarded: float = 1.0  # by the last two-site sweep
    loss: float = 0.0  # the energy that this cost
    growing: bool = True  # the next sweep is the first at its bond
    polishing: bool = False  # with one-site sweeps
    energies: list[float] = dataclasses.field(default_factory=list)  # since the bond or the kind of sweep changed
    polished: float = math.inf  # where one-site sweeps last settled at this bond
    converged: bool = False
    weakly_entangled: bool = False
    confirming: bool = False  # sweeps over several ranks have settled, and the next goes in series
    records: list[tuple[float, int, float, str]] = dataclasses.field(default_factory=list)
    converged_sweeps: list[int] = dataclasses.field(default_factory=list)  # places in `records`, one a stage


def energy_tolerance(method: DMRG, energy: float, form: OperatorForm, eps: float) -> float:
    """The gain that `tol` counts as none, at an energy that leaves out the operator's constant."""
    # The mean of the spectrum is in the constant, and lies far up if a cutoff is generous. So the smaller of the
    # energies with and without it counts, short of one that merely happens to vanish.
    size = min(abs(energy), max(abs(energy + form.constant.real), 1e-3 * abs(energy)))
    return max((DEFAULT_TOL if method.tol is None else method.tol) * size, 20 * eps * max(abs(energy), form.scale))


class Search:
    """Sweeps from one start."""

    def __init__(
        self, operator: MPO, start: MPS, method: DMRG, lower: Sequence[MPS], progress: SearchProgress | None = None
    ) -> None:
        self.operator, self.method, self.rule = operator, method, truncation_rule(method)
        self.frame = frame = Frame([operator], start.normalized().canonical(0), lower)
        if progress is None:
            with frame.scope():
                bond = max([FIRST_BOND, *frame.bond_dims()])
                progress = SearchProgress(frame.energy().real, bond, frame.scale or 1.0, frame.last_discarded)
        self.progress = copy.deepcopy(progress)
        frame.last_discarded = self.progress.last_discarded

    @property
    def records(self) -> list[SweepRecord]:
        return [SweepRecord(*record) for record in self.progress.records]

    @property
    def finished(self) -> bool:
        return self._is_last_stage and (self.progress.converged or self._sweeps_left <= 0)

    @property
    def converged(self) -> bool:
        return self._is_last_stage and bool(self.progress.converged)

    @property
    def _is_last_stage(self) -> bool:
        return self.progress.stage == len(self.method.earlier_bonds)

    @property
    def _sweeps_left(self) -> int:
        return self.method.max_sweeps - len(self.progress.records) + self.progress.stage_start

    @property
    def _cap(self) -> int | None:
        return (*self.method.earlier_bonds, self.method.max_bond)[self.progress.stage]

    @property
    def _rounding(self) -> float:
        return 20 * self.frame.engine.eps * max(abs(self.progress.energy), self.frame.scale)

    @property
    def tolerance(self) -> float:
        return energy_tolerance(self.method, self.progress.energy, form_of(self.operator), self.frame.engine.eps)

    @property
    def allowance(self) -> float:
        """What further sweeps may still gain."""
        return max(self.tolerance, PROMISED_SHARE * WON_BY_DOUBLING * self.progress.loss)

    def sweep(self) -> None:
        frame, progress = self.frame, self.progress
        if not self._is_last_stage and (progress.converged or self._sweeps_left <= 0):
            self._next_stage()
        one_site = self.method.scheme == "one-site" or progress.polishing or frame.n == 1
        bond, jumps = self._next_bond(), self._wants_jumps()
        rules = None if one_site else self._rules(bond)
        plan = SweepPlan(self._effort(), progress.gap, rules, self._new_directions(bond), jumps and not one_site)
        with frame.scope():
            if frame.ranks:  # a jump may cross any cut
                in_series = plan.jumps or progress.confirming
                found = frame.ranks.dmrg(frame, plan, in_series, progress.energy + self._rounding)
            else:
                found = planned_sweep(frame, plan)
            energy, progress.confirming = frame.energy().real, False
        if one_site:
            progress.discarded *= progress.polishing
        else:
            progress.discarded, progress.weakly_entangled = found.cuts.discarded, found.cuts.tail < WEAK_TAIL
            progress.loss = found.loss
        largest = max(frame.bond_dims(), default=1)
        discarded, scheme = (0.0, "one-site") if one_site else (progress.discarded, "two-site")
        progress.records.append((energy + frame.constant.real, largest, discarded, scheme))
        progress.energies = [*(progress.energies or [progress.energy]), energy]
        progress.energy, progress.change = energy, energy - progress.energy
        # If no probe found anything left, the solves may have been needlessly fine.
        progress.gap = found.measured_gap if found.measured_gap < math.inf else min(10 * found.gap, frame.scale or 1.0)
        progress.growing = not one_site and largest >= bond != self._cap and bond < max(bond_limits(frame.sites))
        if progress.growing:
            progress.bond, progress.energies = 4 * bond, []
        elif (one_site or jumps or not self._wants_jumps()) and self._has_settled(found.left_over):
            progress.confirming = self._needs_confirming(found, one_site)
            if not progress.confirming:
                self._move_on(one_site)

    def _needs_confirming(self, found: Findings, one_site: bool) -> bool:
        """Only a sweep in series may end the two-site sweeps while more skips a cut between ranks than is truncated."""
        frame = self.frame
        if not frame.ranks or frame.ranks.in_series or one_site:
            return False
        return bool(frame.ranks.skipped(frame).max() ** 2 > found.loss * frame.scale)

    def _next_stage(self) -> None:
        progress = self.progress
        progress.bond = 4 * (self._cap or 0)
        progress.stage, progress.stage_start = progress.stage + 1, len(progress.records)
        progress.converged, progress.polishing, progress.growing = False, False, True
        progress.energies, progress.polished = [], math.inf

    def _has_settled(self, left_over: float) -> bool:
        """Whether more sweeps like the last keep the promise. None is expected to gain more than the last could."""
        progress, energies = self.progress, self.progress.energies
        pace = abs(progress.change)  # a rise is no sign of rest
        if len(energies) > 6:  # but cuts can make two-site sweeps wander, and then only a new low is a gain
            pace = min(pace, max(min(energies[1:-3]) - min(energies[-3:]), -progress.change, 0.0))
        if progress.polishing and len(energies) > 2 and pace > self.tolerance:
            if (slowing := energies[-3] - energies[-2] - pace) <= 0:
                return False  # a descent that gathers pace is leaving a plateau
            # One that hardly slows follows a shallow valley, down which two-site sweeps go faster.
            pace *= min(max(1.0, pace / slowing), TWO_SITE_LEAD)
        last_phase = progress.polishing or self.method.scheme != "auto"
        if self.method.tol is not None and last_phase and abs(progress.change) > self.tolerance:
            return False
        return PROMISED_SWEEPS * (pace + left_over - self._rounding) <= self.allowance

    def _move_on(self, one_site: bool) -> None:
        progress = self.progress
        if self.method.scheme != "auto" or self.frame.n == 1:
            progress.converged = True
        elif not one_site:
            # One-site sweeps never raise the energy, and win back some of what the cuts lose.
            progress.converged = progress.loss <= self.tolerance
            progress.polishing = not progress.converged
        else:
            # If they gain more than all of it, they have found another state, whose bonds are not settled yet.
            gain = min(progress.energies[0], progress.polished) - progress.energy
            progress.converged = progress.polishing = gain <= 2 * progress.loss + self.tolerance
            progress.polished = progress.energy
        progress.energies = []
        if progress.converged:
            progress.converged_sweeps.append(len(progress.records) - 1)

    def _wants_jumps(self) -> bool:
        """They cost two diagonalisations and a second solve a bond, so a well entangled state goes without."""
        frame, method = self.frame, self.method
        if method.scheme != "auto" or method.imaginary_dt or frame.n <= 2:
            return False
        # Without a constraint, the two ends of a jump can each change on their own.
        return bool(frame.overlaps or frame.sites.moduli) and self.progress.weakly_entangled

    def _new_directions(self, bond: int) -> int:
        if self.method.scheme != "auto":
            return 0
        if not self.progress.records and self.frame.n > 2 and 4 * max(self.frame.bond_dims()) <= bond:
            return 4  # alone, two-site updates of spins would only double the bonds of a product state
        return 4 + bond // 16 if self.frame.overlaps or not form_of(self.operator).is_nearest_neighbour else 0

    def _next_bond(self) -> int:
        bond, cap = self.progress.bond, self._cap
        if cap is None:
            return bond
        return min(cap, max(bond, cap >> max(0, self._sweeps_left - 2)))  # with few sweeps, skip some of the ramp

    def _rules(self, bond: int) -> dict[int, Truncation]:
        """While the bond grows, the way there takes half: its environments are too poor to make good use of more."""
        there = bond
        if self.method.scheme == "auto" and self.progress.records and self.progress.growing:
            there = min(bond, max(bond // 2, self.progress.records[-1][1]))
        return {way: dataclasses.replace(self.rule, max_bond=most) for way, most in ((+1, there), (-1, bond))}

    def _effort(self) -> Effort:
        frame, method, progress = self.frame, self.method, self.progress
        solves, count = 2 * frame.n, len(progress.records)
        strict = progress.polishing and method.tol is not None
        # What the solves leave counts against the promise, and may take a third of it.
        needed = (self.tolerance if strict else self.allowance) / (3 * PROMISED_SWEEPS)
        if method.scheme != "auto" or frame.n <= 2:  # solved to the end, as in the paper
            exact = frame.scale * max(1e-11, 10 * frame.engine.eps)
            return Effort(needed / solves, 200, True, residual=exact, imaginary_dt=method.imaginary_dt)
        # An odd stride, and a start that moves, so that no period of the chain hides from the probes.
        stride = min(31 if progress.growing else 15, (frame.n // 2) | 1)
        probes = range((stride // 2 + 2 * count) % stride, solves, stride)
        if not count:  # it only finds the bearings, unless the start turns out to be converged
            at_rest = progress.energy - self.tolerance
            return Effort(needed / solves, 4, False, probes, at_rest, self.allowance, imaginary_dt=method.imaginary_dt)
        # A sweep seldom gains under a ten-thousandth of what the last did, and a hundredth of that is fine enough.
        accuracy = max(needed, 1e-6 * abs(progress.change)) / solves
        if progress.growing:  # the next bond changes every block again, so long solves are wasted
            return Effort(accuracy, 6, False, probes, imaginary_dt=method.imaginary_dt)
        # Beyond 16 products, two diagonalisations for a preconditioner cost less than going on.
        return Effort(accuracy, 16, True, probes, probe_residual=self.allowance, imaginary_dt=method.imaginary_dt)

    def state(self) -> MPS:
        """Without the directions that expansion left unused."""
        state = self.frame.state()
        if self._new_directions(FIRST_BOND):
            return compressed(state, Truncation(driver="svd"), variational=False)[0]
        return state


class SecondStart:
    """Decides how long a search from a random start goes on, once the user's start has converged.

    A start can be an exact excited state, or lie behind a symmetry or a barrier that no local noise
    crosses. A second search does not care which. It is dropped only when it is seen to lead nowhere new.
    """

    @staticmethod
    def method(method: DMRG) -> DMRG:
        """The user's, with a first stop at a bond where settling is cheap."""
        if ((*method.earlier_bonds, method.max_bond)[0] or math.inf) <= CHEAP_BOND:
            return method
        return dataclasses.replace(method, earlier_bonds=(CHEAP_BOND, *method.earlier_bonds))

    def __init__(self, main: Search) -> None:
        self._state, self._energy = main.frame.state(), main.progress.energy
        # Two searches for one level end about this far apart, and then the user's start decides.
        self._margin = 10 * main.tolerance + main.progress.loss

    def has_won(self, search: Search) -> bool:
        return search.progress.energy < self._energy - self._margin

    def is_hopeless(self, search: Search) -> bool:
        """It may pass through the user's state on its way to a lower one, so it must have come to rest."""
        progress = search.progress
        if self.has_won(search) or not (progress.polishing or progress.converged):
            return False
        return progress.loss <= search.tolerance or abs(self._state.overlap(search.frame.state())) ** 2 > SAME_STATE
