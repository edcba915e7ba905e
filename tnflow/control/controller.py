"""The controller of scheme="auto": it tries a step, reads what the sweeps saw, and keeps it or asks for a shorter one.

    a bond had too little room for H|ψ⟩      more room
    a Schmidt value leapt                    a shorter step
    a backward step amplified                measure the error, by two half steps
    with `tol`, any step that is not like the last one measured: the same

So a fixed `dt` is cut into parts only where the integrator loses its order, and a `tol` wherever the error asks.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..algorithms.stages import WEIGHTS, Report, Stage, enter_stage
from ..algorithms.tdvp import TdvpSweeps
from ..algorithms.tdvp_expansion import ExpandingSweep
from ..chain.states.mps import MPS, spectra_of
from ..sweep.frame import Frame
from ..sweep.hamiltonian import Hamiltonian
from .aims import Aim
from .bonds import GAP, Bonds, Spectra
from .doubling import CAUTION, Measurement, beyond_cuts, ordinary_error, state_distance
from .drives import Stretch
from .shortcuts import Shortcuts, ShortcutState

LEAST_ROOM, MOST_ROOM = 0.125, 8.0  # new directions for each old one; the least costs a third more than none
GROWTH = 3.0  # of a step over the last; see `bonds.LEAP`
DETOUR_SHARE = 1 / 8  # of a detour × the phase stays: each half sweep leaves (1/2)² / 2 at second order
FORGETTING = 1.2  # of a failed step's length: a factor of two in four steps
MEASURING_COST = 4  # in steps: two for the halves, and as much again for the risk of a failure
MOST_LOG_GAIN = 2.0  # a backward step may amplify its errors by less than a digit, unchecked


@dataclass
class ControlState:
    """With the state of the chain, this determines all later steps."""

    order: int
    spectra: Spectra = field(default_factory=list)
    step: float = math.inf  # the longest to try next
    since_edge: float = 0.0  # the time since a sudden change met a state at an edge
    too_long: float = math.inf  # the last step that failed
    room: float = LEAST_ROOM
    drives: list[list[float]] = field(default_factory=list)  # each as [real, imaginary], at the end of the last step
    recent: list[float] = field(default_factory=list)  # the largest size of each in that step
    faintest: list[float] = field(default_factory=list)  # the least size of each, since H last counted as changed
    measurement: Measurement | None = None
    shortcuts: ShortcutState = field(default_factory=ShortcutState)


class Request(NamedTuple):
    """A step to try."""

    time: float
    stretch: Stretch
    stages: Callable[[int, float, float], list[Stage]]  # from the order, the time and the length
    aim: Callable[[float], Aim]  # for a share of the stretch
    bounded: bool  # its error must be known, as with `tol`
    halved: bool = False  # it must be taken in two halves
    left: float = math.inf  # the time that the run has to go


class Outcome(NamedTuple):
    report: Report
    kept: bool
    cut: float = 0.0  # the distances that it added
    time_step: float = 0.0
    measured: bool = False


class _Signs(NamedTuple):
    """What a step has shown."""

    scale: float  # of H, in inverse time
    allowance: float  # as asked, or what the worst cut loses anyway
    edge_error: float  # from leaps and detours
    leap_at_cap: float
    tail: float
    lumpy: bool  # ranks changed in a way that no other step's error speaks for
    starving: bool  # bonds left out more of H|ψ⟩ than they cut


class _Saved(NamedTuple):
    start: MPS
    spectra: Spectra
    shortcuts: ShortcutState
    last_discarded: list[float]


class Controller:
    def __init__(
        self, frame: Frame, hamiltonian: Hamiltonian, rate: complex, bonds: Bonds, state: ControlState, one_way: bool
    ) -> None:
        self.frame, self._hamiltonian, self._rate = frame, hamiltonian, rate
        self.bonds, self.state, self._one_way = bonds, state, one_way

    def next_length(self, remaining: float) -> float:
        """Of equal steps, or of growing ones if that leaves no sliver."""
        count = math.ceil(abs(remaining) / self.state.step * 0.99)
        return remaining / max(1, count) if count < 1e6 else math.copysign(self.state.step, remaining)

    def attempt(self, request: Request) -> Outcome:
        """If the step is not kept, the frame is as before, and `next_length` is shorter or the bonds get more room."""
        state, stretch, aim = self.state, request.stretch, request.aim(1.0)
        length, scale = abs(stretch.length), abs(self._rate) * self._hamiltonian.scale(stretch.most)
        self._notice_changes(request, aim, scale)
        if length > 1.02 * state.step:
            return Outcome(Report(), kept=False)
        saved = self._saved() if self._may_redo(request) else None
        one_way = self._one_way and state.order == 2
        shortcuts = Shortcuts(state.shortcuts, self.frame, self.bonds, length, aim.allowance, one_way)
        report = self.sweep(request, request.time, stretch.length, aim, None if request.bounded else shortcuts)
        signs = self._signs(report, aim, length, scale)
        room = min(2 * state.room, MOST_ROOM) if signs.starving else max(0.9 * state.room, LEAST_ROOM)
        outcome, step = Outcome(report, True, report.cut_amplitude(self.passes)), GROWTH * length
        if saved and report.starved > signs.allowance and room > state.room:
            outcome, step = outcome._replace(kept=False), state.step
        elif saved and (request.bounded or report.log_gain > MOST_LOG_GAIN):
            outcome, step = self._foreseen(request, outcome, signs) or self._measured(request, outcome, signs, saved)
        elif saved and signs.edge_error > signs.allowance:
            shorter = 0.7 * math.sqrt(signs.allowance / signs.edge_error)
            outcome, step = outcome._replace(kept=False), length * min(0.5, max(1e-3, shorter))
        cut_short = step > length and length < state.step / 2  # which says nothing against longer steps
        state.step, state.room = max(step, state.step) if cut_short else step, room
        if saved and not outcome.kept:
            self._restore(saved)
            return outcome
        if not request.bounded:
            shortcuts.review(outcome.report, length * scale, signs.leap_at_cap > aim.allowance)
        state.since_edge += length
        state.drives, state.recent = [[c.real, c.imag] for c in stretch.last], stretch.most
        state.faintest = list(map(min, state.faintest, stretch.least))
        return outcome

    def _may_redo(self, request: Request) -> bool:
        """That takes a second copy of the state, which a routine step on full bonds is not worth."""
        routine = not request.bounded and self.state.shortcuts.loss_age > 0 and self.bonds.are_saturated()
        return not (routine and self._hamiltonian.is_unitary(request.stretch.last, self._rate))

    def _signs(self, report: Report, aim: Aim, length: float, scale: float) -> _Signs:
        bonds, spectra, shortcuts = self.bonds, self.state.spectra, self.state.shortcuts
        detour, lumpy = DETOUR_SHARE * bonds.detour(spectra, report), bonds.have_fallen(spectra)
        leap, leap_at_cap = bonds.leaps(spectra, report, (shortcuts.age - shortcuts.loss_age) / length)
        weights = [aim.rule.weight_limit(self.frame.engine), *(split.discarded for split in report.cuts.values())]
        cut, edge_error = math.sqrt(max(weights)), max(leap, detour) * min(1.0, length * scale)
        # A direction that comes in by two terms in turn may be wrong by all of its amplitude, however short the step.
        lumpy |= bool(report.detours) and max(leap, detour) > aim.allowance and bonds.are_small()
        tail, starving = max(bonds.tail(spectra), aim.allowance), report.starved > 3 * cut
        return _Signs(scale, max(aim.allowance, cut), edge_error, leap_at_cap, tail, lumpy, starving)

    @property
    def passes(self) -> int:
        """That cut, in one step."""
        return len(WEIGHTS[self.state.order]) * (2 if self.bonds.take_pairs else 1)

    def sweep(self, request: Request, time: float, dt: float, aim: Aim, shortcuts: Shortcuts | None = None) -> Report:
        frame, report, and_back = self.frame, Report(), self.state.order > 1
        for stage in request.stages(self.state.order, time, dt):
            z = enter_stage(frame, stage, self._rate) / (1 + and_back)
            sweeps = TdvpSweeps(frame, aim.rule, aim.krylov_tol, report)
            if shortcuts:
                shortcuts.sweep(sweeps, z, and_back, self.state.room)
            elif self.bonds.take_pairs:
                sweeps.two_site(z, and_back)
            else:
                ExpandingSweep(sweeps, self.state.room, expand_full=True, weigh_detours=True)(z, and_back)
        return report

    def _notice_changes(self, request: Request, aim: Aim, scale: float) -> None:
        """After a jump, or once a term has doubled, the past says nothing about what the bonds will need."""
        state, stretch, first = self.state, request.stretch, not self.state.drives
        jumps = stretch.most if first else [abs(c - complex(*old)) for c, old in zip(stretch.first, state.drives)]
        # What has come too suddenly to have left its directions in the Schmidt states.
        sudden = [
            most if most > GAP * before else jump * (jump > most / GAP)
            for most, before, jump in zip(stretch.most, state.recent or stretch.most, jumps)
        ]
        if not (first or any(sudden) or any(most > 2 * least for most, least in zip(stretch.most, state.faintest))):
            return
        if first or (any(sudden) and state.shortcuts.age > state.shortcuts.loss_age):
            state.spectra = [values.tolist() for values in spectra_of(self.frame.state())]
        state.faintest, state.shortcuts, state.measurement = stretch.most, ShortcutState(), None
        # The second-order amplitude that a step would miss is its length² times this.
        hidden = scale * abs(self._rate) * self._hamiltonian.scale(sudden)
        if hidden and self.bonds.at_edge(state.spectra, math.sqrt(aim.allowance)):
            # Two-site updates get one order more right, and a step that is measured may count on it.
            power = 1 / 3 if self.bonds.take_pairs and request.bounded else 1 / 2
            state.step = min(state.step, aim.allowance**power / math.sqrt(hidden))
            state.since_edge = 0.0
        elif hidden and request.bounded:
            state.step = min(state.step, 1 / math.sqrt(hidden))

    def _foreseen(self, request: Request, whole: Outcome, signs: _Signs) -> tuple[Outcome, float] | None:
        """The outcome with its time-step error and the next length, if the step needs no measuring."""
        if request.halved or signs.lumpy:
            return None
        length, slope = abs(request.stretch.length), abs(self._rate) * request.stretch.slope
        last, allowance = self.state.measurement, _deserved(request, whole.cut)
        bound = signs.edge_error + CAUTION * ordinary_error(self.frame.n, signs.scale * length, slope * length**2)
        if bound <= allowance and whole.report.log_gain <= MOST_LOG_GAIN:
            return whole._replace(time_step=bound / CAUTION), GROWTH * length
        if not (last and last.order == self.state.order and last.covers(length, signs.scale, slope, signs.tail)):
            return None
        if (
            signs.edge_error > max(2 * last.leap, allowance)
            or (error := last.predicted(length, signs.tail)) > allowance
        ):
            return None
        last.used, last.unmeasured = last.used + 1, last.unmeasured + length
        self.state.too_long *= FORGETTING
        return whole._replace(time_step=error), self._grown(length, error, allowance)

    def _measured(self, request: Request, whole: Outcome, signs: _Signs, saved: _Saved) -> tuple[Outcome, float]:
        """Take the step again in halves, which then stand for it."""
        state, dt, coarse = self.state, request.stretch.length, self.frame.state()
        self._restore(saved)
        report, cut, length = Report(products=whole.report.products), 0.0, abs(dt)
        for time in request.time, request.time + dt / 2:
            half = self.sweep(request, time, dt / 2, request.aim(0.5))
            self.bonds.leaps(state.spectra, half, 0.0)
            report.add(half)
            cut += half.cut_amplitude(self.passes)
        error = beyond_cuts(state_distance(self.frame.state(), coarse), whole.cut)
        order = 1 if signs.edge_error > error else state.order  # at an edge there is none to speak of
        halves = error / max(2.0, 2.0 ** (order - 1))  # half of the gain that the order promises
        # What an amplifying step cuts may be its own noise.
        allowance = _deserved(request, min(whole.cut, cut) if whole.report.log_gain > MOST_LOG_GAIN else whole.cut)
        state.too_long *= FORGETTING
        step = self._grown(length, error / (2 if request.halved else 1), allowance)
        if halves > allowance and length * signs.scale > allowance:  # a still shorter step could only measure noise
            state.too_long = length
            return Outcome(report, False, measured=True), min(step, 0.6 * length)
        last, slope = state.measurement, abs(self._rate) * request.stretch.slope
        state.measurement = Measurement(length, error, state.order, signs.edge_error, signs.scale, slope, signs.tail)
        if request.bounded and (signs.lumpy or not (last and last.resembles(signs.scale, slope, signs.tail))):
            # No step vouches for the next yet. If that is measured anyway, its halves are what must meet the allowance.
            bolder = self._grown(length, halves * state.measurement.trend(last), allowance)
            step = _cheaper(step, bolder, request.left - length)
        elif request.bounded and not request.halved:
            step = _cheaper(min(step, state.measurement.reach(allowance)), step, request.left - length)
        return Outcome(report, True, cut, halves + state.measurement.follow(last, allowance), True), step

    def _grown(self, length: float, error: float, allowance: float) -> float:
        """The error rises at least as fast as its order says, and often far faster, which a failed step has shown."""
        state = self.state
        factor = min(GROWTH, max(0.1, 0.9 * (allowance / max(error, 1e-300)) ** (1 / (state.order + 1))))
        return min(length * factor, max(0.5 * state.too_long, length))

    def _saved(self) -> _Saved:
        frame, state = self.frame, self.state
        return _Saved(frame.state(), list(state.spectra), copy.copy(state.shortcuts), list(frame.last_discarded))

    def _restore(self, saved: _Saved) -> None:
        self.frame.restore(saved.start)
        self.state.spectra, self.frame.last_discarded[:] = list(saved.spectra), saved.last_discarded
        vars(self.state.shortcuts).update(vars(saved.shortcuts))


def _deserved(request: Request, cut: float) -> float:
    """The allowance of a step that has cut this amplitude. Finer steps than that would be paid for in vain."""
    return max(request.aim(1.0).allowance, cut / 2)


def _cheaper(safe: float, longer: float, left: float) -> float:
    """The `longer` step has to be measured, which the steps that it saves in the time `left` must repay."""
    return longer if left * (1 / safe - 1 / longer) > MEASURING_COST else safe
