"""A run to a `tol`: sharing it among the steps, choosing the order, and following errors that get amplified.

A unitary step keeps earlier errors as they are, so their sum bounds the whole. Any other may amplify them. Then a
second state, the shadow, takes each step whole and cuts less, while the run takes it in halves. Their distance shows
what has become of the errors. If they have outgrown `tol`, the run starts again with less to spend.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ..algorithms.methods import TDVP
from ..algorithms.stages import WEIGHTS, Report, stages
from ..chain.states.mps import MPS
from ..sweep.frame import Frame
from .aims import CUT_SHARE, TIME_SHARE, Aim, rounding, step_budget, tolerance_aim
from .bonds import Bonds
from .controller import Controller, ControlState, Outcome, Request
from .doubling import state_distance
from .drives import DriveReader
from .problem import Problem

MOST_BOLDNESS = 4.0  # so that no step cuts more than twice its share
SPARE = 4
SHADOW_CUT = 1 / 4  # of the run's, in amplitude, so that their distance shows most of what the run cuts
SETTLED_STEPS = 10
WORTH_A_TRIAL = 100  # steps still to go; trying the higher order costs fifteen


@dataclass
class Errors:
    """Distances from the exact state, by their cause."""

    truncation: float = 0.0
    projection: float = 0.0
    time_step: float = 0.0
    krylov: float = 0.0

    @property
    def total(self) -> float:
        return self.truncation + self.projection + self.time_step + self.krylov

    def __add__(self, other: Errors) -> Errors:
        return Errors(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def __mul__(self, factor: float) -> Errors:
        return Errors(*(factor * part for part in vars(self).values()))


@dataclass
class ToleranceState:
    spent: Errors = field(default_factory=Errors)  # before any amplification
    steps: int = 0
    boldness: float = 2.0
    spare: int = 0  # Schmidt values kept beyond the cut
    tightening: float = 1.0  # of `tol`, against amplification
    amplification: float = 1.0
    distance: float = 0.0  # from the shadow
    grown: float = 0.0  # the part of it that the errors of the run can account for
    next_trial: int = 0  # of the other order, in steps
    step_before_trial: float = 0.0  # while one is under way
    capped_from: float | None = None  # the time at which max_bond first cut more than its share
    needed_bond: int = 0


class ToleranceRun:
    def __init__(
        self, problem: Problem, method: TDVP, controller: Controller, state: ToleranceState, shadow: MPS | None
    ) -> None:
        self._hamiltonian, self._rate, self._start, self._origin, self._duration, self._stops = problem
        self._method, self._tol, self.state = method, method.tol or 0.0, state
        self._controller, self._frame = controller, controller.frame
        self._reader = DriveReader(problem.hamiltonian, problem.rate, problem.duration)
        self._stages = functools.partial(stages, problem.hamiltonian, averaged=True)
        self.shadow = None if shadow is None else Frame(problem.hamiltonian.operators, shadow)

    @property
    def errors(self) -> Errors:
        return self.state.spent * self.state.amplification

    def step(self, time: float, span: float, left: float, report: Report) -> float:
        """Take one step towards `time + span`, with the time `left` to go in all. Returns its length."""
        had_shadow, length = self.shadow is not None, self._advance(time, span, left, report)
        if self.shadow is not None and not had_shadow and self.state.steps > 1:  # it has missed the earlier errors
            self._replay(time + length, left - abs(length), self.state.tightening, report)
        while self._needs_replay():
            tightening = self.state.tightening * max(10 * self.errors.total / self._tol, self.state.tightening)
            self._replay(time + length, left - abs(length), min(tightening, self._tol / rounding(self._frame)), report)
        return length

    def _needs_replay(self) -> bool:
        """Only if the run has kept to its budget, for else a smaller one is out of reach too."""
        budget = self._tol / self.state.tightening
        return self.errors.total > self._tol and 10 * rounding(self._frame) < budget >= self.state.spent.total

    def _replay(self, end: float, left: float, tightening: float, report: Report) -> None:
        """From the start straight to the time `end`, after which the time `left` is to come."""
        self._frame.restore(self._start)
        self.state, self.shadow = ToleranceState(tightening=tightening), Frame(self._hamiltonian.operators, self._start)
        self._controller.state = ControlState(max(2, self._method.order))
        first, last = sorted([self._origin, end])
        stops = sorted({first, last, *(t for t in self._stops if first < t < last)}, reverse=end < self._origin)
        for time, stop in itertools.pairwise(stops):
            rest = stop - time
            while rest:
                rest -= self._advance(stop - rest, rest, abs(rest) + abs(end - stop) + left, report)

    def _advance(self, time: float, span: float, left: float, report: Report) -> float:
        controller, state = self._controller, self.state

        def budget(length: float) -> float:
            tol = self._tol / state.tightening
            return step_budget(tol, state.spent.total, length, left, max(left, self._duration), state.steps)

        def harmless(length: float) -> float:
            return max(TIME_SHARE * budget(length) / 4, rounding(self._frame))

        while True:
            controller.state.step = min(controller.state.step, self._method.dt or math.inf)
            stretch = self._reader.smooth_stretch(time, controller.next_length(span), harmless)
            unitary = all(self._hamiltonian.is_unitary(c, self._rate) for c in (stretch.first, stretch.last))
            if not unitary and self.shadow is None:
                self.shadow = Frame(self._hamiltonian.operators, self._frame.state())
            allowed = budget(abs(stretch.length))
            request = Request(time, stretch, self._stages, self._aims(allowed), True, self.shadow is not None, left)
            outcome = controller.attempt(request)
            report.products += outcome.report.products * (not outcome.kept)
            if outcome.kept:
                self._account(request, outcome, allowed, report)
            elif outcome.report.detours and controller.state.since_edge > SETTLED_STEPS * abs(stretch.length):
                # A new direction costs an error of second order as it comes in, and a step short enough for that
                # would cut it again, so the run stalls. Spare values let it in and keep it.
                state.spare = SPARE
            if outcome.measured:
                self._choose_order(abs(stretch.length), abs(span), left)
            if outcome.kept:
                return stretch.length

    def _aims(self, budget: float) -> Callable[[float], Aim]:
        passes, boldness = self._controller.passes, self.state.boldness
        spare = self.state.spare
        return lambda share: tolerance_aim(self._method, self._frame, share * budget, passes, boldness, spare)

    def _account(self, request: Request, outcome: Outcome, budget: float, report: Report) -> None:
        state, own = self.state, outcome.report
        krylov = own.krylov_error / math.sqrt(max(1, own.solves))
        state.spent, state.steps = state.spent + Errors(outcome.cut, 0.0, outcome.time_step, krylov), state.steps + 1
        state.spent += Errors(time_step=own.ranks_error)
        wanted = (CUT_SHARE * budget / max(outcome.cut, 1e-100)) ** 2
        state.boldness = min(MOST_BOLDNESS, max(0.25, state.boldness * min(2.0, wanted)))
        if wanted < 1 and (needed := self._controller.bonds.needed(own, request.aim(1.0).rule.discarded_weight)):
            state.needed_bond = max(state.needed_bond, needed)
            state.capped_from = request.time if state.capped_from is None else state.capped_from
        report.add(own)
        if self.shadow is not None:
            report.products += self._follow(
                self.shadow, request, outcome.cut + outcome.time_step + krylov + rounding(self._frame)
            )

    def _follow(self, shadow: Frame, request: Request, added: float) -> int:
        """Returns the shadow's products. It must hold on to the faint amplitudes that the run drops, or it would
        not see them grow.
        """
        state, bonds = self.state, Bonds(shadow, self._hamiltonian, self._method.max_bond)
        control = dataclasses.replace(self._controller.state)
        stepper = Controller(shadow, self._hamiltonian, self._rate, bonds, control, one_way=False)
        aim = request.aim(SHADOW_CUT)
        aim = Aim(aim.allowance, dataclasses.replace(aim.rule, spare=2 * SPARE, spare_weight=1e-26), 1e-13)
        products = stepper.sweep(request, request.time, request.stretch.length, aim).products
        shown = state_distance(self._frame.state(), shadow.state())
        # Errors grow by a factor that H bounds. Whatever more the distance gains is a fresh error of the shadow's.
        phase = abs(self._rate * request.stretch.length) * self._hamiltonian.scale(request.stretch.most)
        growth = min(shown / (state.distance or math.inf), math.exp(min(2 * shadow.n * phase, 100.0)))
        state.distance, state.grown = shown, min(shown, growth * state.grown + added)
        state.amplification = max(1.0, state.grown / max(state.spent.total, 1e-300))
        return products

    def _choose_order(self, length: float, span: float, left: float) -> None:
        """Now and then the other order gets a step of the same cost, and stays if it could have gone further."""
        control, state = self._controller.state, self.state
        if self._method.order > 2:
            return
        if control.order > 2 and control.since_edge < 2 * length:
            control.order, state.step_before_trial, state.next_trial = 2, 0.0, state.steps
            return
        other = 6 - control.order
        equal_cost = len(WEIGHTS[other]) / len(WEIGHTS[control.order])
        if state.step_before_trial:
            if min(control.step, span) < equal_cost**-1 * state.step_before_trial:
                control.order, control.step, control.too_long = other, state.step_before_trial, math.inf
            state.step_before_trial, state.next_trial = 0.0, 2 * state.steps + 8
        elif state.steps >= state.next_trial:
            step, ceiling = min(control.step, span), min(span, self._method.dt or math.inf)
            # Steps that are still growing away from an edge gain nothing from a higher order.
            settled = control.step < 1.5 * length and control.since_edge > SETTLED_STEPS * step
            settled &= left > WORTH_A_TRIAL * step and ceiling > equal_cost * step
            if other == 2 or settled:
                control.order, control.step, state.step_before_trial = other, equal_cost * step, step
                control.too_long = math.inf
