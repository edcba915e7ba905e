"""What a checkpoint holds of an evolution, and how the run is taken up again."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import warn
from ..chain.mps import MPS
from ..sweep.collector import seldom_collected
from .checkpoints import Keeper
from .identity import hamiltonian_difference, start_difference
from .results import Evolution, Thermal
from .trajectory import History, Position, Trajectory, make_stepper


def hints_text(memory: Mapping[str, Any]) -> str:
    """A frozen copy of an algorithm's memory. Its keys are no part of the file format."""
    return json.dumps(memory, default=lambda value: value.tolist())


def on_sites_of(state: MPS, given: Any) -> MPS:
    """The caller's sites equal the stored ones, but may have gained operators."""
    return MPS._of(given.sites, state._tensors, state.center, state.log_norm)


def run_evolution(trajectory: Trajectory, keeper: Keeper, progress: bool | None, present: Callable[..., Any]) -> Any:
    """`present` turns an Evolution into the verb's own result."""
    run = _KeptEvolution(trajectory, keeper, present)
    if run.history.count < len(trajectory.times):
        with keeper:
            run.finish(progress)
    return present(run.history.result(run.history.count, run.landed["state"], run.method))


class _KeptEvolution:
    """Two points are kept: `landed` on the last requested time, and one under way to the next.

    The second serves only if the run goes on with the same step towards the same time.
    """

    def __init__(self, trajectory: Trajectory, keeper: Keeper, present: Callable[..., Any]) -> None:
        self.trajectory, self.keeper, self.present = trajectory, keeper, present
        self.history, self.method = History(trajectory.times), trajectory.method
        self.landed: dict[str, Any] = {}
        self.drives: list[list[complex]] = []  # for each step its midpoint, and the coefficients of H there
        self.precision = trajectory.start.precision
        if stored := keeper.stored():
            self._resume(*stored)

    def finish(self, progress: bool | None) -> None:
        trajectory = self.trajectory
        for snapshot in seldom_collected(trajectory.run(progress)):
            if trajectory.position.totals["steps"] > len(self.drives):
                self.drives.append([trajectory.midpoint, *trajectory.hamiltonian.coefficients(trajectory.midpoint)])
            point = self._point()
            if snapshot is not None:
                self.history.add(snapshot)
                self.landed = point
            self._offer(point)

    def _point(self) -> dict[str, Any]:
        position, stepper = self.trajectory.position, self.trajectory.stepper
        return {
            "state": stepper.frame.state(),
            "steps": position.steps,
            "totals": dict(position.totals),
            "errors": dict(position.errors),
            "waiting": np.array(stepper.memory.get("waiting", [])).reshape(-1, 2),
            "hints": hints_text({key: value for key, value in stepper.memory.items() if key != "waiting"}),
        }

    def _offer(self, point: dict[str, Any]) -> None:
        trajectory, landed, count, steps = self.trajectory, self.landed, self.history.count, len(self.drives)

        def contents() -> tuple[Any, dict[str, Any]]:
            run = self.history.result(count, landed["state"], self.method)
            resume = {
                "hamiltonian": trajectory.operators,
                "drives": np.array(self.drives[:steps]),
                "start": trajectory.start,
                "rate": trajectory.rate,
                "precision": self.precision,
                "run": run,
                "landed": landed,
                "under_way": None if point is landed else point | {"towards": trajectory.times[count]},
            }
            return self.present(run), resume

        self.keeper.offer(contents, point is landed)

    def _resume(self, _: Evolution | Thermal, stored: dict[str, Any], same_release: bool) -> None:
        trajectory, run, point = self.trajectory, stored["run"], stored["under_way"]
        count, old, new = len(run.times), run.method, trajectory.method
        if stored["precision"] == "single":
            self.precision = "single"
        self.landed = stored["landed"] | {"state": on_sites_of(run.state, trajectory.start)}
        if not (same_release and old == new):
            self.landed["hints"] = "{}"
        if not (
            point is not None
            and count < len(trajectory.times)
            and _same_times(trajectory.times[count], point["towards"])
            and (type(old), old.dt) == (type(new), new.dt)
        ):
            point = self.landed
        self.drives = stored["drives"].tolist()[: int(point["totals"]["steps"])]
        if cause := self._other_problem(stored) or self._other_record(run):
            self.keeper.refuse(cause)
        self._warn_of_new_settings(run, stored["precision"])
        self.history.restore(run)
        state = on_sites_of(point["state"], trajectory.start)
        arguments = trajectory.hamiltonian, state, new, trajectory.rate
        trajectory.stepper = make_stepper(*arguments)
        memory = trajectory.stepper.memory | (json.loads(point["hints"]) if same_release and old == new else {})
        if len(point["waiting"]):
            memory["waiting"] = point["waiting"].tolist()
        trajectory.stepper = make_stepper(*arguments, memory)
        fresh = Position()
        trajectory.position = Position(
            count, point["steps"], fresh.totals | point["totals"], fresh.errors | point["errors"]
        )

    def _other_problem(self, stored: dict[str, Any]) -> str | None:
        trajectory, hamiltonian = self.trajectory, self.trajectory.hamiltonian
        if cause := hamiltonian_difference(stored["hamiltonian"], trajectory.operators):
            return cause
        if stored["rate"] != trajectory.rate:
            return f"it was made with imaginary={not stored['rate'].imag}"
        if self.drives:
            table = np.array(self.drives)
            times, then = table[:, 0].real.tolist(), table[:, 1:]
            now = np.array([hamiltonian.coefficients(time) for time in times])
            if (differs := (np.abs(now - then) > 1e-10 * np.abs(then).max(axis=0)).any(axis=1)).any():
                return (
                    f"it belongs to another Hamiltonian: a coefficient f(t) differs at t = {times[differs.argmax()]:g}"
                )
        return start_difference(stored["start"], trajectory.start, self.precision == "single")

    def _other_record(self, run: Evolution) -> str | None:
        trajectory, count = self.trajectory, len(run.times)
        if count > len(trajectory.times) or not _same_times(trajectory.times[:count], run.times):
            return (
                f"it has reached {run.times[-1]:g}, and the requested times must begin with those that it has "
                "recorded; load(path) gives them, with their values"
            )
        if (run.error is not None) != trajectory.estimate_error:
            return f"it was made with estimate_error={run.error is not None}"
        if set(run.values) != set(trajectory.observers):
            return f"it observed {list(run.values)}, not {list(trajectory.observers)}, and the past cannot be measured"
        # Functions are not called again: they may draw random numbers, or have effects.
        tolerance = 1e-3 if self.precision == "single" else 1e-7
        for name in trajectory.observed_operators:
            now, then = trajectory.observers[name](self.landed["state"]), run.values[name][-1]
            if np.shape(now) != np.shape(then) or not np.allclose(now, then, tolerance, tolerance):
                return f"it observed another operator under the name {name!r}"
        return None

    def _warn_of_new_settings(self, run: Evolution, precision: str) -> None:
        """Someone who checks convergence must not take old numbers for new ones."""
        old, new, start = run.method, self.method, self.trajectory.start
        finished = len(run.times) == len(self.trajectory.times)
        if finished:
            self.method = old
        else:  # a new truncation is the ordinary way to go on
            old = dataclasses.replace(old, max_bond=new.max_bond, discarded_weight=new.discarded_weight)
        if old != new or precision != start.precision:
            warn(
                f"the results up to {run.times[-1]:g} come from {self.keeper.path}, made with {run.method} in "
                f"{precision} precision; the new settings apply only to later times. To redo them, give another path"
            )


def _same_times(first: Any, second: Any) -> bool:
    """A longer `linspace` has the same times only to rounding."""
    return bool(np.abs(first - second).max() <= 1e-13 * np.abs(second).max())
