"""The warnings of an evolution."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._checks import warn
from ..algorithms.methods import TEBD, WII
from ..algorithms.stages import Report
from ..sweep.residual import gram_size
from .doubling import CAUTION, ordinary_error, state_distance
from .estimate import cut_amplitude, projection_rate, steps_in_pieces
from .stepper import Stepper
from .tolerance import ToleranceRun

SPOILT_AMPLITUDE = 1e-3
SPOILT_BY_STEPS = 5e-2  # summed over the steps, which typically overstates the distance a few times
SPOILT_WEIGHT = 1e-2
SPOILT_ENERGY = 0.02  # a site, in units of the coupling
LONG_STEP = 0.5  # in units of the inverse coupling
_AMPLIFIED_IN_IMAGINARY_TIME = (
    "the backward steps of imaginary time have amplified rounding errors: the state still tends to the "
    "ground state, but its path and log_norm are unreliable; lower dt"
)
_AMPLIFIED_BY_DAMPING = (
    "the backward steps of a damped evolution have amplified rounding errors, so the state is unreliable; lower dt"
)


@dataclass
class Totals:
    """Sums over the steps of a run."""

    discarded_weight: float = 0.0
    products: int = 0
    steps: int = 0
    elapsed: float = 0.0
    projection: float = 0.0  # error, up to the elapsed time `checked`
    checked: float = 0.0
    risk: float = 0.0  # the most time-step error that couplings of this size would make
    time_step: float = 0.0  # error, as measured up to the risk `checked_risk`
    checked_risk: float = 0.0
    ranks: int = 1  # the most that the run has had
    parallel_sweeps: int = 0
    ranks_error: float = 0.0


class RunWarnings:
    """Warns, once for each cause, when a run is being spoilt. `totals` are the run's own."""

    def __init__(self, stepper: Stepper, totals: Totals) -> None:
        self._stepper, self._totals = stepper, totals
        self._said: set[str] = set()
        self._first_energy: complex | None = None
        self._check: tuple[Stepper, float, float, float] | None = None

    def _say(self, cause: str, message: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            warn(message)

    def before_step(self, time: float, dt: float, last: bool) -> None:
        """A check of the time step costs two more, so it waits until the risk is real, and then until it quadruples."""
        stepper, totals, self._check = self._stepper, self._totals, None
        if stepper.tolerance or not stepper.controller or "time_step" in self._said:
            return
        hamiltonian, length = stepper.problem.hamiltonian, abs(stepper.problem.rate * dt)
        early, middle, late = np.array([hamiltonian.coefficients(time + x * dt) for x in (0.1, 0.5, 0.9)])
        phase, drift, bend = (length * hamiltonian.scale(c) for c in (middle, late - early, early + late - 2 * middle))
        risk = CAUTION * ordinary_error(stepper.frame.n, phase, drift) + math.sqrt(stepper.frame.n) * bend / 4
        totals.risk += risk
        if risk and totals.risk > max(SPOILT_BY_STEPS / 2, (2 if last else 4) * totals.checked_risk):
            self._check = stepper.fork(), time, dt, risk

    def _check_time_step(self, fork: Stepper, time: float, dt: float, risk: float, report: Report) -> None:
        stepper, totals = self._stepper, self._totals
        pieces = steps_in_pieces(fork, time, dt, stepper.longest_part)
        difference = state_distance(fork.frame.state(), stepper.frame.state())
        explained = max(math.sqrt(report.unresolved), *(cut_amplitude(stepper, r) for r in (report, *pieces)))
        error = math.sqrt(max(0.0, difference**2 - 4 * explained**2)) / (1 - 0.5**stepper.method.order)
        totals.time_step += error * (totals.risk - totals.checked_risk) / risk
        totals.checked_risk = totals.risk
        if totals.time_step > SPOILT_BY_STEPS:
            self._say(
                "time_step",
                f"by t = {time + dt:g} the length of the time step may have moved the state by {totals.time_step:.1e} "
                "of its norm; lower dt, or let TDVP(tol=...) choose it",
            )

    def _check_tolerance(self, run: ToleranceRun, time: float) -> None:
        state, method, error = run.state, self._stepper.method, run.errors.total
        tol = getattr(method, "tol", None) or math.inf
        if error <= tol:
            return
        if state.capped_from is not None:
            cause = (
                f"max_bond={method.max_bond} has been too small since t = {state.capped_from:.3g}, and up to now a "
                f"bond of about {state.needed_bond} is needed; raise max_bond or tol"
            )
        elif state.amplification > 1:
            cause = f"the evolution has amplified errors of rounding {state.amplification:.0e} times; raise tol"
        elif self._stepper.frame.engine.precision == "single":
            cause = "single precision cannot hold it; raise tol, or use double precision"
        else:
            cause = "the precision cannot hold it, or a shorter run has already spent it; raise tol"
        self._say("tol", f"at t = {time:g} the error has passed tol={tol:g}: {cause}. `error` says what was reached")

    def after_step(self, time: float, report: Report, last: bool) -> None:
        totals, method = self._totals, self._stepper.method
        if self._stepper.tolerance:
            self._check_tolerance(self._stepper.tolerance, time)
            return
        if self._check:
            self._check_time_step(*self._check, report)
            self._check = None
        weight = totals.discarded_weight * max(1.0, self._coherent_steps() / 4)
        if weight > SPOILT_WEIGHT:
            self._say(
                "truncation",
                f"by t = {time:g} truncation has discarded a weight of {totals.discarded_weight:.1e}, which may "
                "have moved the state by a tenth of its norm or more; raise max_bond or lower discarded_weight",
            )
        rate, krylov_tol = self._stepper.problem.rate, getattr(method, "krylov_tol", None) or 1e-6
        if rate.real and report.krylov_error > SPOILT_AMPLITUDE + 100 * self._stepper.frame.n * krylov_tol:
            self._say("krylov", _AMPLIFIED_IN_IMAGINARY_TIME if rate.real < 0 else _AMPLIFIED_BY_DAMPING)
        if getattr(method, "scheme", "auto") != "auto" and "projection" not in self._said and self._is_due(last):
            self._check_projection(time, report)

    def after_record(self, time: float, energy: complex) -> None:
        """Long steps of TEBD and WII are exact if the gates commute, and otherwise betray themselves by heating."""
        stepper, frame, totals = self._stepper, self._stepper.frame, self._totals
        if self._first_energy is None:
            self._first_energy = energy
        conserved = stepper.problem.hamiltonian.is_static and not stepper.problem.rate.real and frame.is_hermitian
        if not (isinstance(stepper.method, TEBD | WII) and conserved):
            return
        drift = abs(energy - self._first_energy)
        if totals.elapsed * frame.scale > LONG_STEP * totals.steps and drift > SPOILT_ENERGY * frame.n * frame.scale:
            self._say(
                "time_step",
                f"by t = {time:g} the energy has drifted by {drift:.2g}: the steps are too long for couplings of "
                f"size {frame.scale:.2g}; lower dt",
            )

    def _coherent_steps(self) -> float:
        """Steps within one inverse coupling cut the same thing, so their amplitudes add, and not their weights."""
        stepper, totals = self._stepper, self._totals
        if stepper.problem.rate.real < 0:  # imaginary time forgets its errors
            return 1.0
        return totals.steps / max(1.0, totals.elapsed * stepper.frame.scale)

    def _is_due(self, last: bool) -> bool:
        """The check costs up to a step or two, so large runs get it only at ever longer intervals."""
        count, state = self._totals.steps, self._stepper.frame.state()
        size = sum(gram_size(operator, state) for operator in self._stepper.problem.hamiltonian.operators)
        if size <= 256:
            return last or count.bit_count() == 1
        return size <= 2048 and count >= 16 and count.bit_count() == 1

    def _check_projection(self, time: float, report: Report) -> None:
        stepper, totals = self._stepper, self._totals
        rate = projection_rate(stepper, stepper.frame.state(), time, report)
        totals.projection += rate * (totals.elapsed - totals.checked)
        totals.checked = totals.elapsed
        if totals.projection > max(SPOILT_AMPLITUDE, 3 * math.sqrt(totals.steps * totals.discarded_weight)):
            self._say(
                "projection",
                f"by t = {time:g} the projection error of this scheme has reached about "
                f"{totals.projection:.1e}: H leads out of the state's bonds, and the discarded weight does not "
                "show it; use scheme='auto', with a larger max_bond if the bonds are full",
            )
