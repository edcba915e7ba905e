"""One chain over two MPI ranks, and what the counted work and messages of four project for 8 to 64."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import tnflow as tn
from benchmarks.cases import XY_ENERGIES
from benchmarks.figures import Figure
from benchmarks.jobs import ROOT, THREAD_VARIABLES, Runner
from tnflow.control.doubling import state_distance

SITES, BOND, FINER_BOND, DENSE_BOND = 101, 64, 96, 48
DT, STEPS = 0.1, 30
COUNTED_RANKS, PROJECTED_RANKS = 4, (8, 16, 32, 64)
BYTES_A_SECOND = 1e9  # assumed for the network

Found = dict[str, Any]


def launch(kind: str, ranks: int, folder: Path) -> list[Found]:
    """What each rank reports."""
    env = os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | {"TNFLOW_BACKEND": "numpy", "TNFLOW_PRECISION": "double"}
    env |= {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "backends")]), "MPIEXEC_TIMEOUT": "900"}
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)]
    subprocess.run([*launcher, sys.executable, "-m", "benchmarks.ranks", kind, folder], cwd=ROOT, env=env, check=True)
    return [json.loads((folder / f"{kind}-{ranks}-{rank}.json").read_text()) for rank in range(ranks)]


def speed(name: str, alone: Found, pair: Found, goal: float) -> Figure:
    one, two = alone[name]["seconds"], pair[name]["seconds"]
    return Figure(f"{name} on 2 ranks: speed-up", one / two, "x", f"{one:.3g} s / {two:.3g} s", at_least=goal)


def ratio(label: str, two: float, one: float, goal: float, unit: str = "", faults: list[str] | None = None) -> Figure:
    detail = f"{two:.3g} / {one:.3g}{unit}"
    return Figure(f"{label}, over that of 1 rank", two / one, "x", detail, None, goal, faults or [])


def projection(name: str, alone: Found, counted: Found) -> list[Figure]:
    """With as many sites on each rank, the work on a segment stays the same, and all else grows with the chain."""
    on_segment, other, size = counted[name]["path"]
    basis = f"from {COUNTED_RANKS} ranks: {on_segment:.2g} s on a segment, {other:.2g} s other, {size / 1e6:.2g} MB"
    figures = []
    for ranks in PROJECTED_RANKS:
        longer = ranks / COUNTED_RANKS
        gain = longer * alone[name]["path"][0] / (on_segment + longer * other)
        label = f"{name} speed-up, projected: {ranks} ranks, {ranks * (SITES // COUNTED_RANKS)} sites"
        figures.append(Figure(label, gain, "x", f"efficiency {gain / ranks:.0%}" + f"; {basis}" * (not figures)))
    return figures


def figures_of(alone: Found, pair: Found, counted: Found, distances: list[float], peaks: list[float]) -> list[Figure]:
    """`distances` and `peaks` are those of two ranks and of one."""
    faults = [] if all(run["DMRG"]["converged"] for run in (alone, pair, counted)) else ["a search did not converge"]
    energies = [run["DMRG"]["energy"] - XY_ENERGIES[1.5] for run in (pair, alone)]
    return [
        speed("TDVP", alone, pair, 1.7),
        ratio(f"TDVP on 2 ranks: distance from bond dimension {FINER_BOND}", *distances, 1.5),
        ratio("TDVP on 2 ranks: peak memory of a rank", *peaks, 0.65, " MB"),
        speed("DMRG", alone, pair, 1.5),
        ratio("DMRG on 2 ranks: error of the energy", *energies, 1.5, "", faults),
        *projection("TDVP", alone, counted),
        *projection("DMRG", alone, counted),
    ]


def over_ranks(_: Runner) -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        alone, pair = (launch("clock", ranks, folder)[0] for ranks in (1, 2))
        with ThreadPoolExecutor(2) as pool:  # none of these reads the wall clock
            jobs = ("reference", 1), ("path", COUNTED_RANKS), ("memory", 2), ("memory", 1)
            _, counted, *memory = pool.map(lambda job: launch(*job, folder), jobs)
        finer, *states = (tn.load(folder / f"{stem}.h5") for stem in ("reference", "evolved-2", "evolved-1"))
    peaks = [max(rank["peak"] for rank in ranks) / 1e6 for ranks in memory]
    return figures_of(alone, pair, counted[0], [state_distance(finer, state) for state in states], peaks)


ROWS = {"ranks": over_ranks}
