"""The folder in which `trajectories` keeps its problem, and one file for each finished trajectory."""

from __future__ import annotations

import itertools
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..chain.operators.jumps import Jump
from ..chain.states.mps import engine_of
from ..chain.states.starts import random_in_sector
from ..control.drives import SAMPLES_A_RUN, SAMPLES_A_STEP
from ..runs.observers import observers
from ..runs.unravelling import Record, Unravelling
from ..storage.files import PathLike, checked_path, load, require_writable, save
from ..storage.identity import hamiltonian_difference, state_ratio
from ..sweep.hamiltonian import Hamiltonian
from .fingerprint import Fingerprint

PROBLEM = "problem.h5"


class TrajectoryFolder:
    """`seed` is the user's, or else the folder's, or else `fresh`."""

    def __init__(
        self,
        folder: PathLike,
        hamiltonian: Hamiltonian,
        jumps: Sequence[Jump],
        plan: Unravelling,
        seed: int | None,
        fresh: int,
    ) -> None:
        self._folder = checked_path(folder, "folder")
        functions = Fingerprint({name: what for name, what in plan.observe.items() if callable(what)}, "observe")
        # Operators are told apart by their values in a state without symmetries.
        probe = random_in_sector(plan.start.sites, 2, np.random.default_rng(0), None, True, engine_of(plan.start))
        operators = observers({name: what for name, what in plan.observe.items() if not callable(what)}, probe)
        problem: dict[str, Any] = {
            "hamiltonian": list(hamiltonian.given),
            "drives": hamiltonian.sampled(np.linspace(plan.times[0], plan.times[-1], 1009)),
            "pulses": _pulses(hamiltonian, plan.times),
            "jumps": np.concatenate([np.zeros(0), *(jump.as_numbers() for jump in jumps)]),
            "start": plan.start,
            "times": plan.times,
            "method": plan.method,
            "precision": plan.start.precision,
            "names": sorted(plan.observe),
            "operators": np.concatenate([np.zeros(0), *(np.ravel(operators[k](probe)) for k in sorted(operators))]),
            "functions": json.dumps(functions.digests),
            "seed": fresh if seed is None else seed,
        }
        self._folder.mkdir(parents=True, exist_ok=True)
        if (path := self._folder / PROBLEM).exists():
            stored = load(path)
            if not (isinstance(stored, dict) and set(problem) - {"pulses"} <= set(stored)):
                self._refuse(f"its {PROBLEM} was not written by trajectories")
            problem["seed"] = stored["seed"] if seed is None else seed
            if cause := _difference({"pulses": problem["pulses"]} | stored, problem):
                self._refuse(cause)
            if changed := functions.differences(json.loads(stored["functions"])):
                message = f"the trajectories in {self._folder} are reused, but {max(changed, key=len)} has changed"
                warnings.warn(f"{message}; give another folder to measure them anew", UserWarning, stacklevel=3)
        elif next(self._folder.glob("*.trajectory.h5"), None):
            self._refuse(f"it has lost its {PROBLEM}")
        else:
            save(path, problem)
        self.seed: int = problem["seed"]

    def _refuse(self, cause: str) -> None:
        raise ValueError(f"cannot use the folder {self._folder}: {cause}. It is unchanged; give another, or delete it")

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:06d}.trajectory.h5"

    def finished(self, count: int) -> dict[int, Record]:
        found = {k: load(path) for k in range(count) if (path := self._path(k)).exists()}
        for number, record in found.items():
            if not isinstance(record, dict) or (record.get("seed"), record.get("number")) != (self.seed, number):
                raise ValueError(f"{self._path(number)} is not this folder's trajectory; delete it to compute it again")
        if len(found) < count:
            require_writable(self._path(count))
        return found

    def keep(self, number: int, record: Record) -> None:
        try:
            save(self._path(number), record | {"seed": self.seed, "number": number})
        except OSError as error:
            message = f"trajectory {number} is in the result, but not in the folder: {error}"
            warnings.warn(message, UserWarning, stacklevel=3)


def _pulses(hamiltonian: Hamiltonian, times: np.ndarray) -> np.ndarray:
    """Weighted means of the drives, which show any pulse that a run would find. Older folders have none."""
    grid = np.linspace(times[0], times[-1], SAMPLES_A_RUN // SAMPLES_A_STEP + 1)
    stretches = [*itertools.pairwise(grid), *itertools.pairwise(times)]
    shares = (np.arange(SAMPLES_A_STEP) + 0.5) / SAMPLES_A_STEP
    return np.array([(1 + shares) @ hamiltonian.sampled(a + (b - a) * shares) for a, b in stretches])


def _difference(stored: dict[str, Any], given: dict[str, Any]) -> str | None:
    for key in "seed", "method", "precision":
        if stored[key] != given[key]:
            return f"it was made with {key}={stored[key]!r}"
    if cause := hamiltonian_difference(stored["hamiltonian"], given["hamiltonian"]):
        return cause
    single = given["precision"] == "single"
    if state_ratio(stored["start"], given["start"], single) is None:
        return "it belongs to another starting state"
    if stored["names"] != given["names"]:
        return f"it observed {stored['names']}"
    causes = {"times": "other times", "drives": "other drives", "pulses": "other drives", "jumps": "other jumps"}
    for key, cause in (causes | {"operators": "other observed operators"}).items():
        old, new, tolerance = stored[key], given[key], 1e-4 if single and key == "operators" else 1e-10
        floor = tolerance * np.abs(old).max(initial=0) * (key != "jumps")
        if np.shape(old) != new.shape or not np.allclose(old, new, tolerance, floor):
            return f"it belongs to {cause}"
    return None
