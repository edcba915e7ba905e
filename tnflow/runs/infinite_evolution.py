"""`evolve` and `steps` on an infinite chain."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import warn
from .._limits import STEPS
from ..algorithms.methods import TDVP
from ..chain.infinite.mps import InfiniteMPS
from ..control.drives import DriveReader
from ..control.infinite_stepper import UniformProgress, UniformStepper
from ..control.tolerance import Errors
from ..results.evolution import Evolution, Snapshot
from ..storage.checkpoints import CheckpointFile
from ..storage.hints import from_hints, to_hints
from ..storage.infinite_identity import same_operator, same_state
from ..sweep.hamiltonian import split_terms
from .infinite_ground import require_infinite
from .observers import Observer, observers_by
from .progress import progress_bar
from .time_loop import DEFAULT_METHOD, Callback, History, asks_to_stop, checked_times

NOTICEABLE = 1e-2  # the amplitude per site that may find no room in the bonds before a run warns
DRIFT = 1e-2  # of the energy per site, over a typical coupling


def is_infinite(*given: Any) -> bool:
    """Whether any of these states, operators or lists of them is."""
    return any(is_infinite(*x) if isinstance(x, list | tuple) else hasattr(x, "is_infinite") for x in given)


def _checked(method: Any) -> TDVP:
    if not isinstance(method, TDVP):
        raise TypeError(f"an infinite chain evolves by TDVP(...); {type(method).__name__} needs a finite chain")
    if method.order > 2 or method.scheme == "two-site":
        setting = f"order={method.order}" if method.order > 2 else "scheme='two-site'"
        raise ValueError(f"{setting} needs a finite chain, and this one is infinite; leave it out")
    return method


def _measuring(start: InfiniteMPS, what: Any, remedy: str) -> Observer:
    def compiled(op: Any) -> Any:
        return op.to_mpo().to(start.backend, start.precision) if hasattr(op, "to_mpo") else op

    operator = list(map(compiled, what)) if isinstance(what, list | tuple) else compiled(what)
    start.expect(operator)  # a slip shows before any work is done
    return lambda state: state.expect(operator)


class InfiniteLoop:
    """Checks its arguments when it is made. The state evolves by exp(rate × H × time), and keeps its norm."""

    def __init__(
        self, H: Any, psi: Any, times: ArrayLike, method: Any, observe: Any, rate: complex, estimate_error: bool
    ) -> None:
        self.terms: Any = [(require_infinite(operator, psi), drive) for operator, drive in split_terms(H)]
        self.times, self.start, self.rate = checked_times("times", times), psi, rate
        self.method, self._estimate_error = _checked(DEFAULT_METHOD if method is None else method), estimate_error
        self.observers = observers_by(partial(_measuring, psi), observe)
        self._operators = [name for name, what in (observe or {}).items() if not callable(what)]
        self.stepper, self.history = self._stepper(psi), History(self.times)
        self.offset, self.landed = 0.0, psi  # the time since the last record, and the state of that
        self._last_step = 0.0, 0.0  # its midpoint and length
        # By these a checkpoint knows H(t). Each step has its midpoint and the coefficients there; and if it is driven,
        # its midpoint, length, number of samples, and their mean.
        self._drives: list[list[complex]] = []
        self._averages: list[list[complex]] = []
        self._precision = psi.precision  # the lowest so far
        self._first_energy: complex | None = None
        self._warned: set[str] = set()
        hamiltonian, tol = self.stepper.hamiltonian, self.method.tol
        longest = min(self.method.dt or math.inf, 1 / (hamiltonian.scale(hamiltonian.coefficients(self.times[0])) or 1))
        STEPS.require(self.stepper.duration / longest, "check the units of times, dt and H")
        if tol and tol < 1e3 * psi.engine.eps:
            raise ValueError(f"tol={tol:g} is below the precision of {psi.engine}; raise it, or use double precision")
        if len(self.times) == 1 and (time := self.times[0]):
            warn(f"times[0] is the time of the given state, so nothing evolves; to get there, pass [0, {time:g}]")

    def _stepper(self, state: InfiniteMPS) -> UniformStepper:
        duration = float(np.abs(np.diff(self.times)).sum())
        return UniformStepper(self.terms, state, self.method, self.rate, duration, self._estimate_error)

    def run(self, progress: bool | None) -> Iterator[Snapshot | None]:
        """Yields a Snapshot at each requested time, and None after each step between them."""
        times, stepper = self.times.tolist(), self.stepper
        with progress_bar(progress, len(times), "time", self.history.count) as bar:
            while (k := self.history.count) < len(times):
                if rest := (span := times[k] - times[max(k - 1, 0)]) - self.offset:
                    dt = stepper.step(time := times[k - 1] + self.offset, rest)
                    self._last_step = time + dt / 2, dt
                    self.offset = span if abs(rest - dt) <= 1e-14 * abs(span) else self.offset + dt
                bar.update(int(arrived := self.offset == span))
                yield self._record(times[k]) if arrived else None

    def _record(self, time: float) -> Snapshot:
        stepper, p = self.stepper, self.stepper.progress
        energy = stepper.energy(time)
        state: Any = stepper.frame.state(is_canonical=True)
        diagnostics = {"bond": state.uniform.bond, "discarded_weight": p.discarded, "energy": energy}
        values = {name: observer(state) for name, observer in self.observers.items()}
        parts = dataclasses.asdict(p.errors) if stepper.estimates else None
        snapshot = Snapshot(
            time, state, values, diagnostics | {"products": p.products}, p.errors.total if parts else None, parts
        )
        self.history.add(snapshot)
        self.offset, self.landed = 0.0, state
        for cause, message in self._doubts(energy):
            if cause not in self._warned:
                self._warned.add(cause)
                warn(f"by t = {time:g}, {message}")
        return snapshot

    def _doubts(self, energy: complex) -> Iterator[tuple[str, str]]:
        p, frame, method = self.stepper.progress, self.stepper.frame, self.method
        more = "use scheme='auto'" if method.scheme == "one-site" else "raise max_bond or lower discarded_weight"
        if method.tol and p.errors.total > method.tol:
            yield "bond", f"the estimated error per site is {p.errors.total:.1e}, above tol; raise max_bond or tol"
        elif not method.tol and self.rate.imag and (lost := p.missed + math.sqrt(p.discarded)) > NOTICEABLE:
            yield "bond", f"an amplitude of {lost:.1e} per site has found no room in the bonds; {more}"
        if self._first_energy is None:
            self._first_energy = energy
        conserved = self.rate.imag and self.stepper.hamiltonian.is_static and frame.is_hermitian
        if conserved and (drift := abs(energy - self._first_energy)) > DRIFT * frame.scale:
            yield "drift", f"the energy per site has drifted by {drift:.1e}; lower dt, or {more}"

    def _result(self) -> Evolution:
        return self.history.result(self.history.count, self.landed, self.method)

    def collect(self, checkpoint: Any, progress: bool | None, callback: Callback | None) -> Evolution:
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of a snapshot, not {callback!r}")
        if checkpoint is None:
            return self._finish(None, progress, callback)
        file = CheckpointFile(checkpoint, "evolve on an infinite chain", self.start.engine)
        if found := file.stored():
            self._resume(file, *found)
        with file:
            return self._finish(file, progress, callback)

    def _finish(self, file: CheckpointFile | None, progress: bool | None, callback: Callback | None) -> Evolution:
        for snapshot in self.run(progress):
            if file:
                self._note_drives()
                self._offer(file, snapshot is not None)
            if snapshot is not None and asks_to_stop(callback, snapshot):
                break
        return self._result()

    def _note_drives(self) -> None:
        (midpoint, length), stepper = self._last_step, self.stepper
        if stepper.progress.steps > len(self._drives):
            self._drives.append([midpoint, *stepper.hamiltonian.coefficients(midpoint)])
            if not stepper.hamiltonian.is_static:
                count = DriveReader(stepper.hamiltonian, self.rate, stepper.duration).sample_count(length)
                self._averages.append([midpoint, length, count, *self._average(midpoint, length, count)])

    def _average(self, midpoint: float, length: float, count: int) -> np.ndarray:
        """Later samples weigh more, so that a pulse cannot move within a step unseen."""
        offsets = (np.arange(count) + 0.5) / count - 0.5
        return (1.5 + offsets) @ self.stepper.hamiltonian.sampled(midpoint + length * offsets) / count

    def _offer(self, file: CheckpointFile, landmark: bool) -> None:
        count, steps, landed, p = self.history.count, len(self._drives), self.landed, self.stepper.progress
        resume = {"hamiltonian": [operator for operator, _ in self.terms], "start": self.start, "rate": self.rate}
        resume |= {"state": self.stepper.frame.state(), "offset": self.offset, "hints": to_hints(p)}
        resume |= {"discarded": p.discarded, "products": p.products, "errors": dataclasses.asdict(p.errors)}
        averaged, resume["precision"] = len(self._averages), self._precision

        def contents() -> tuple[Any, dict[str, Any]]:
            tables = {"drives": np.array(self._drives[:steps]), "averages": np.array(self._averages[:averaged])}
            return self.history.result(count, landed, self.method), resume | tables

        file.offer(contents, landmark)

    def _resume(self, file: CheckpointFile, run: Any, stored: dict[str, Any], same_release: bool) -> None:
        needed = {"hamiltonian", "start", "rate", "state", "offset", "hints", "drives"}
        needed |= {"discarded", "products", "errors"}
        if not isinstance(run, Evolution) or not needed <= set(stored):
            file.refuse("it is damaged: a part of the run is missing")
        if cause := self._other_problem(run, stored):
            file.refuse(cause)
        old, finished = run.method, len(run.times) == len(self.times)
        cuts: Any = {"max_bond": self.method.max_bond, "discarded_weight": self.method.discarded_weight}
        precision = stored.get("precision", self._precision)
        if (old if finished else dataclasses.replace(old, **cuts)) != self.method or precision != self._precision:
            warn(
                f"the results up to {run.times[-1]:g} come from {file.path}, made with {old} in {precision} precision; "
                "the new settings apply only to later times. To redo them, give another path"
            )
        self._precision = "single" if precision == "single" else self._precision
        self._averages = stored.get("averages", np.zeros(0)).tolist()
        self.method = _checked(old) if finished else self.method
        points: Any = stored["state"], run.state
        state, self.landed = (InfiniteMPS(self.start.sites, s.charge, s.isometries, s.guess) for s in points)
        self.history.restore(run)
        self.stepper, self.offset, self._drives = self._stepper(state), stored["offset"], stored["drives"].tolist()
        self._first_energy = run.diagnostics["energy"][0]
        p = UniformProgress(
            math.inf, len(self._drives), stored["products"], stored["discarded"], 0.0, Errors(**stored["errors"])
        )
        self.stepper.progress = from_hints(UniformProgress, stored["hints"]) if same_release else p

    def _other_problem(self, run: Evolution, stored: dict[str, Any]) -> str | None:
        operators, count = [operator for operator, _ in self.terms], len(run.times)
        if len(operators) != len(stored["hamiltonian"]) or not all(
            map(same_operator, stored["hamiltonian"], operators)
        ):
            return "it belongs to another Hamiltonian"
        for time, *then in stored["drives"].tolist():
            if not np.allclose(
                self.stepper.hamiltonian.coefficients(time.real), then, 1e-10, 1e-10 * max(map(abs, then))
            ):
                return f"it belongs to another Hamiltonian: a coefficient f(t) differs at t = {time.real:g}"
        averages = stored.get("averages", np.zeros(0))  # the first files have none
        largest = np.abs(averages[:, 3:]).max(axis=0) if len(averages) else 0.0
        for midpoint, length, samples, *then in averages.tolist():
            now = self._average(midpoint.real, length.real, int(samples.real))
            if (np.abs(now - then) > 1e-10 * largest + 1e-14 * np.abs(now)).any():
                return f"it belongs to another Hamiltonian: a coefficient f(t) differs near t = {midpoint.real:g}"
        if stored["rate"] != self.rate:
            return f"it was made with imaginary={not stored['rate'].imag}"
        if not same_state(stored["start"], self.start):
            return (
                "it belongs to another starting state (if a computation makes the start, save it or checkpoint it too)"
            )
        if count > len(self.times) or not np.allclose(
            self.times[:count], run.times, 0, 1e-13 * np.abs(run.times).max()
        ):
            return (
                f"it has reached {run.times[-1]:g}, and the requested times must begin with those that it has recorded"
            )
        if stored["offset"] and (
            count == len(self.times) or (self.times[count] - run.times[-1]) / stored["offset"] < 1
        ):
            return f"it has gone on to {run.times[-1] + stored['offset']:g}, so the next requested time must lie beyond"
        if (run.error is not None) != self.stepper.estimates:
            return f"it was made with estimate_error={run.error is not None} and {run.method}"
        if set(run.values) != set(self.observers):
            return f"it observed {list(run.values)}, not {list(self.observers)}, and the past cannot be measured"
        last: Any = run.state
        last = InfiniteMPS(self.start.sites, last.charge, last.isometries, last.guess)
        for name in self._operators:
            now, then = self.observers[name](last), run.values[name][-1]
            if np.shape(now) != np.shape(then) or not np.allclose(now, then, 1e-4, 1e-4):
                return f"it observed another operator under the name {name!r}"
        return None
