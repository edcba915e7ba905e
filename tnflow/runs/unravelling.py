"""Quantum trajectories of one problem. Those with the same jumps so far are evolved as one.

    with a fixed dt, up to order 2: jumps on one site   half a channel, a step, half a channel; see channels.py
    all others                                          steps by H - i Σ c†c / 2, until the norm has fallen to a
                                                        random level; there one c acts

What happens to a trajectory depends only on its own random numbers, and not on which others it is evolved with.
"""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate

from .._limits import STEPS, require_memory
from ..algorithms.channels import Channel, chosen, outcomes, site_channels
from ..algorithms.methods import TDVP, Integrator
from ..chain.operators.jumps import Jump
from ..chain.operators.mpo import MPO
from ..chain.operators.opsum import OpSum
from ..chain.states.expectations import as_mpo, measurement
from ..chain.states.mps import MPS, engine_of, view_of
from ..control.problem import Problem
from ..control.stepper import Stepper, StepperState
from ..control.tolerance import ToleranceState
from ..control.warnings import RunWarnings, Totals
from ..sweep.hamiltonian import Hamiltonian
from .observers import Observe, observers
from .open_problem import require_gates

Record = dict[str, Any]  # of one trajectory: "values" and "diagnostics", by name and then by time, and "warnings"
JUMP_ACCURACY = 1e-4  # of the log of the level at which a jump is made, unless `tol` is less


class Leg(NamedTuple):
    """A stretch without jumps. With `tol`, each is a run of its own, that may spend what the earlier ones left."""

    problem: Problem
    method: Integrator
    earlier_error: float = 0.0


class Point(NamedTuple):
    """A moment in the life of some trajectories. It is never changed."""

    action: int  # the next in the programme
    time: float
    state: MPS
    leg: Leg
    totals: Totals
    carried: StepperState | None = None
    shadow: MPS | None = None
    error: float = 0.0
    jumped: bool = False


@dataclass
class Member:
    number: int
    generator: np.random.Generator
    level: float = 0.0  # the log of the squared norm at which it will jump
    values: dict[str, list[Any]] = field(default_factory=dict)
    diagnostics: dict[str, list[Any]] = field(default_factory=dict)

    def draw_level(self) -> None:
        self.level = -self.generator.exponential()


Branch = tuple[Point, list[Member]]


class _KeptWarnings(RunWarnings):
    """A worker's warnings would never reach the user."""

    def __init__(self, stepper: Stepper, totals: Totals, messages: dict[str, str]) -> None:
        super().__init__(stepper, totals)
        self._messages, self._said = messages, set(messages)

    def _say(self, cause: str, message: str) -> None:
        self._messages.setdefault(cause, message)


class Unravelling:
    """A checked problem. It pickles, if its drives and observers do."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        start: MPS,
        times: np.ndarray,
        method: Integrator,
        jumps: Sequence[Jump],
        observe: Observe,
    ) -> None:
        self.start, self.times, self.method, self.observe = start.normalized(), times, method, observe
        self.tol, chain, engine = getattr(method, "tol", None), start.sites.physical, engine_of(start)
        splits = not self.tol and method.order <= 2
        self.split = [jump for jump in jumps if splits and jump.local]
        self.timed = [jump for jump in jumps if not (splits and jump.local)]
        rates, total = [jump.rate(chain) for jump in self.timed], OpSum(chain)
        self.rates = [rate.to(engine.name, engine.precision) if isinstance(rate, MPO) else rate for rate in rates]
        for rate in (rate for rate in rates if isinstance(rate, OpSum)):
            total += rate
        terms: list[Any] = list(zip(hamiltonian.given, hamiltonian.drives))
        compiled = (rate for rate in self.rates if isinstance(rate, MPO))
        self.total_rate = sum(compiled, total.to_mpo().to(engine.name, engine.precision))
        own = {jump.place: rate for jump, rate in zip(self.timed, self.rates)}
        require_gates(method, self.timed, self.total_rate, lambda jump: as_mpo(own[jump.place], chain, engine))
        if self.timed:
            constant = sum((op for op, drive in terms if drive is None), -0.5j * self.total_rate)
            terms = [constant, *(term for term in terms if term[1] is not None)]
        self.hamiltonian = Hamiltonian.acting_on(terms, start)
        duration = float(times[-1] - times[0])
        scale = self.hamiltonian.scale(self.hamiltonian.coefficients(float(times[0])))
        STEPS.require(duration * scale, "that is the time × the largest coupling or rate, so check their units")
        if method.dt:
            STEPS.require(steps := duration / method.dt, "check the units of times and dt")
            require_memory(f"a trajectory of {steps:,.0f} steps", int(200 * steps), "raise dt")
        if self.tol and self.tol < 4 * engine.eps:
            raise ValueError(f"tol={self.tol:g} is below the precision of {engine}; raise it, or use double precision")
        stops = tuple(times.tolist())
        self.first_leg = Leg(Problem(self.hamiltonian, -1j, self.start, stops[0], duration, stops), method)

    def programme(self) -> Iterator[tuple[str, float]]:
        """What every trajectory goes through: ("record", time), ("noise", length) and ("move", end time)."""
        yield "record", float(self.times[0])
        for start, end in itertools.pairwise(self.times.tolist()):
            dt = None if self.tol else self.method.dt
            count = math.ceil((end - start) / dt * (1 - 1e-9)) if dt else int(end > start)
            for k in range(count):
                if self.split:
                    yield "noise", (end - start) / count / (1 + (not k))
                yield "move", end if k == count - 1 else start + (k + 1) * (end - start) / count
            if count and self.split:
                yield "noise", (end - start) / count / 2
            yield "record", end

    def run(self, seed: int, numbers: Sequence[int]) -> Iterator[tuple[int, Record]]:
        """Each of these trajectories, as it finishes."""
        members = [Member(k, np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k,)))) for k in numbers]
        for member in members:
            member.draw_level()
        return _Walk(self).follow(Point(0, float(self.times[0]), self.start, self.first_leg, Totals()), members)


class _Walk:
    """Depth first through the tree of histories."""

    def __init__(self, plan: Unravelling) -> None:
        self._plan, self._programme, start = plan, list(plan.programme()), plan.start
        self._observers = observers(plan.observe, start)
        self._rates = measurement(start.sites, engine_of(start), plan.rates, None) if plan.timed else None
        self._accuracy = max(min(JUMP_ACCURACY, plan.tol or 1.0), 100 * engine_of(start).eps)
        self._channels: dict[str, list[Channel]] = {}
        self._live: tuple[Point, Stepper] | None = None  # going on from here keeps the environments
        self._warnings: dict[str, str] = {}

    def follow(self, point: Point, members: list[Member]) -> Iterator[tuple[int, Record]]:
        while point.action < len(self._programme):
            kind, number = self._programme[point.action]
            branches = {"record": self._record, "noise": self._noise, "move": self._move}[kind](point, members, number)
            left = len(members)
            for point, members in branches:
                if left := left - len(members):  # the last is the largest, so the recursion stays shallow
                    yield from self.follow(point, members)
        for member in members:
            warnings = list(self._warnings.values()) if member.number == 0 else []
            yield member.number, {"values": member.values, "diagnostics": member.diagnostics, "warnings": warnings}

    def _record(self, point: Point, members: list[Member], time: float) -> Iterator[Branch]:
        state, given = point.state.normalized(), self._plan.observe
        figures = {
            "bond": max(state.bond_dims, default=1),
            "discarded_weight": float(point.totals.discarded_weight),
            "error": point.error,
            "jumped": point.jumped,
        }
        shared = {name: observer(state) for name, observer in self._observers.items() if not callable(given[name])}
        for member in members:
            for name, observer in self._observers.items():  # a function may draw samples, which must not be shared
                member.values.setdefault(name, []).append(shared[name] if name in shared else observer(state))
            for name, figure in figures.items():
                member.diagnostics.setdefault(name, []).append(figure)
        yield point._replace(action=point.action + 1), members

    def _noise(self, point: Point, members: list[Member], length: float) -> Iterator[Branch]:
        if (key := f"{length:.12e}") not in self._channels:  # even spacings differ by rounding
            self._channels[key] = site_channels(point.state.sites, self._plan.split, float(key))
        for outcome, group in outcomes(point.state, self._channels[key], members, lambda m, n: m.generator.random(n)):
            carried = _forgetting(point.carried) if outcome.projected else point.carried
            jumped = point.jumped or outcome.jumped
            yield point._replace(action=point.action + 1, state=outcome.state, carried=carried, jumped=jumped), group

    def _move(self, point: Point, members: list[Member], end: float) -> Iterator[Branch]:
        after = self._step(point, end, watched=members[0].number == 0)
        reached = 2 * after.state.log_norm if self._plan.timed else math.inf
        staying = [member for member in members if member.level <= reached]
        for member in [member for member in members if member.level > reached]:
            yield self._jump(self._point_of_jump(point, after, member.level), member), [member]
        if staying:
            yield after._replace(action=after.action + (after.time == end)), staying

    def _step(self, point: Point, end: float, watched: bool = False) -> Point:
        """Towards `end`, which with `tol` it may not reach. The first trajectory is `watched` as `evolve` would be."""
        span, final, leg = end - point.time, float(self._plan.times[-1]), point.leg
        if not span:
            return point
        if self._live and self._live[0].state is point.state and self._live[0].leg is leg:
            stepper = self._live[1]
        else:
            stepper = Stepper(leg.problem, leg.method, point.state, point.carried, point.shadow)
        totals = copy.copy(point.totals)
        warner = _KeptWarnings(stepper, totals, self._warnings) if watched and not self._plan.tol else None
        if warner:
            warner.before_step(point.time, span, end == final)
        report, length = stepper.step(point.time, span, True, final - point.time)
        totals.discarded_weight += report.discarded + report.unresolved
        totals.steps, totals.elapsed = totals.steps + 1, totals.elapsed + length
        if warner:
            warner.after_step(point.time + length, report, end == final)
        run = stepper.tolerance
        after = point._replace(
            time=end if length == span else point.time + length,
            state=stepper.frame.state(),
            totals=totals,
            carried=copy.deepcopy(stepper.carried),
            shadow=run.shadow.state() if run and run.shadow else None,
            error=leg.earlier_error + run.errors.total if run else 0.0,
        )
        self._live = after, stepper
        return after

    def _point_of_jump(self, early: Point, late: Point, level: float) -> Point:
        """Where the norm passes `level`. Its slope is known too, so the first guess is nearly always good enough."""
        for attempt in itertools.count():
            ends = early, late
            gaps = [2 * point.state.log_norm - level for point in ends]
            if min(gaps[0], -gaps[1]) <= self._accuracy or late.time - early.time <= 4 * math.ulp(late.time):
                break
            slopes = [-point.state.expect(self._plan.total_rate).real * (late.time - early.time) for point in ends]
            roots = scipy.interpolate.CubicHermiteSpline([0, 1], gaps, slopes).roots(extrapolate=False)
            share = float(roots[0]) if len(roots) and attempt % 4 < 3 else 0.5
            time, point = (
                min(
                    max(early.time + share * (late.time - early.time), math.nextafter(early.time, math.inf)), late.time
                ),
                early,
            )
            while point.time != time:
                point = self._step(point, time)
            early, late = (point, late) if 2 * point.state.log_norm > level else (early, point)
        return early if gaps[0] < -gaps[1] else late

    def _jump(self, point: Point, member: Member) -> Point:
        plan, state, totals = self._plan, point.state.normalized(), copy.copy(point.totals)
        assert self._rates is not None
        weights, uniform = self._rates(view_of(state)).real, member.generator.random()
        jump = plan.timed[int(chosen(weights, uniform))]
        cut: Any = {"max_bond": plan.method.max_bond, "discarded_weight": 1e-20}
        after = state.apply(jump.local[1], jump.local[0]) if jump.local else state.apply(jump.operator, **cut)
        if after.log_norm > -math.inf:  # else only the errors of a dark state have lowered its norm
            state = after.normalized()
        member.draw_level()
        totals.discarded_weight += state.discarded_weight
        left, method, carried = float(plan.times[-1]) - point.time, plan.method, _forgetting(point.carried)
        error = point.error + math.sqrt(state.discarded_weight)
        if isinstance(method, TDVP) and plan.tol:
            least = max(0.2 * plan.tol * left / plan.first_leg.problem.duration, 4 * engine_of(state).eps, 1e-15)
            method = dataclasses.replace(method, tol=max(plan.tol - error / 0.8, least))
            if carried:
                carried.tolerance = ToleranceState(steps=carried.tolerance.steps, boldness=carried.tolerance.boldness)
        leg = Leg(plan.first_leg.problem._replace(start=state, origin=point.time, duration=left), method, error)
        return Point(point.action, point.time, state, leg, totals, carried, None, error, True)


def _forgetting(carried: StepperState | None) -> StepperState | None:
    """After a jump the controller must look at the state afresh, as at the start of a run."""
    return carried and dataclasses.replace(carried, control=dataclasses.replace(carried.control, drives=[]))
