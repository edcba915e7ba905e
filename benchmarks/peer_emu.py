"""emu-mps's side of the work-precision plots."""

import logging
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import emu_mps
import numpy as np
import pulser

from benchmarks import precision_grid
from benchmarks.cases import Result
from benchmarks.precision_problems import ATOMS, PROBLEMS, measured, step_lengths


def point(name: str, method: str, **settings: Any) -> Result:
    _warm_up()
    backend = _backend(ATOMS, **settings)
    return measured(name, backend.run, lambda result: result.occupation[-1]) | {"version": version("emu-mps")}


def _backend(
    atoms: np.ndarray,
    steps: int,
    bond: int = 1024,
    cut: float = 1e-10,
    first: int = 0,
    krylov: float = 1e-6,
    reorder: bool = False,
) -> emu_mps.MPSBackend:
    problem = PROBLEMS["rydberg"]
    duration = round(1000 * problem.end)
    sequence = pulser.Sequence(pulser.Register.from_coordinates(atoms, prefix="q"), pulser.MockDevice)
    sequence.declare_channel("all", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(duration, 2 * problem.field, 0, 0), "all")
    # A step ends at each time of measurement, which is how to ask for short first steps.
    times = [*np.cumsum(step_lengths(1.0, steps, first))[:first], 1.0]
    config = emu_mps.MPSConfig(
        dt=duration / steps,
        precision=cut,
        max_bond_dim=bond,
        extra_krylov_tolerance=krylov / cut,
        optimize_qubit_ordering=reorder,
        observables=[emu_mps.Occupation(evaluation_times=times)],
        gpu=False,
        log_level=logging.ERROR,
    )
    return emu_mps.MPSBackend(sequence, config=config)


@cache
def _warm_up() -> None:
    _backend(ATOMS[:4], 2).run()


search = partial(precision_grid.search, point)
