"""The long-range XY chain on 101 sites, under mpiexec: `python -m benchmarks.ranks KIND FOLDER`, for rows_ranks.py."""

import functools
import json
import struct
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI

import tnflow as tn
from benchmarks.rows_ranks import BOND, BYTES_A_SECOND, DENSE_BOND, DT, FINER_BOND, SITES, STEPS
from tnflow.ranks import member, messages, skipped

COMM = MPI.COMM_WORLD
STAMP = struct.Struct("3d")


class CriticalPath:
    """The time that a run would take if each rank had a core, however few there are.

    A rank counts its own CPU time without the waits. Each message carries the sender's count, which the receiver
    takes over if it is ahead. The count has three parts: the seconds of work on one segment, all other seconds, and
    the bytes that have been waited for.
    """

    def __init__(self) -> None:
        self._count, self._since, self._part = np.zeros(3), time.process_time(), 1
        wait, send, receive = messages.wait_until, messages.Post.send_bytes, messages.Post.receive_bytes

        def waiting(done):
            self.read()
            wait(done)
            self._since = time.process_time()

        def receiving(post, rank):
            data = receive(post, rank)
            self._count = max(self.read(), np.array(STAMP.unpack_from(data)), key=lambda count: count[:2].sum())
            self._count[[self._part, 2]] += len(data) / BYTES_A_SECOND, len(data)
            return data[STAMP.size :]

        messages.wait_until, messages.Post.receive_bytes = waiting, receiving
        messages.Post.send_bytes = lambda post, rank, data: send(post, rank, STAMP.pack(*self.read()) + data)
        member.Member.sweep, skipped.own_sketches = map(self._on_a_segment, (member.Member.sweep, skipped.own_sketches))

    def read(self) -> np.ndarray:
        since, self._since = self._since, time.process_time()
        self._count[self._part] += self._since - since
        return self._count.copy()

    def _on_a_segment(self, function):
        @functools.wraps(function)
        def counted(*arguments):
            self.read()
            self._part = 0
            found = function(*arguments)
            self.read()
            self._part = 1
            return found

        return counted


def chain(sites: int) -> tn.MPO:
    return tn.models.long_range_xy(sites, 1.5, conserve="Sz").to_mpo(tol=1e-8)


def kicked(ground: tn.MPS) -> tn.MPS:
    return ground.apply("Sm", len(ground.sites) // 2).normalized()


def together() -> float:
    messages.wait_until(COMM.Ibarrier().Test)
    return time.perf_counter()


def speed(H: tn.MPO, folder: Path, path: CriticalPath | None) -> dict:
    """Every evolution starts from the ground state that one rank has found."""
    small = chain(15)  # this loads the compiled loops
    tn.evolve(small, kicked(tn.ground_state(small, tn.DMRG(BOND), sector={"Sz": 0.5}).state), [0, DT], tn.TDVP(DT))
    counts: list[np.ndarray] = []

    def note(_=None) -> None:
        counts.append(path.read() if path else np.array([time.process_time(), 0.0, 0.0]))

    start = together()
    note()
    ground = tn.ground_state(H, tn.DMRG(BOND), sector={"Sz": 0.5}, comm=COMM)
    note()
    dmrg = {"seconds": together() - start, "path": list(counts[1] - counts[0]), "sweeps": len(ground.sweeps)}
    if COMM.Get_size() == 1:
        tn.save(folder / "ground.h5", ground.state)
    psi, times = kicked(tn.load(folder / "ground.h5")), np.linspace(0, DT * STEPS, 3)
    start = together()
    run = tn.evolve(H, psi, times, tn.TDVP(DT, max_bond=BOND), observe={"z": "Sz"}, callback=note, comm=COMM)
    tdvp = {"seconds": together() - start, "path": list(counts[-1] - counts[-2])}
    if not COMM.Get_rank():
        tn.save(folder / f"evolved-{COMM.Get_size()}.h5", run.state)
    return {"DMRG": dmrg | {"energy": ground.energy, "converged": ground.converged}, "TDVP": tdvp}


def memory(H: tn.MPO, folder: Path) -> dict:
    H, psi = H.without_charges(), kicked(tn.load(folder / "ground.h5")).compress(DENSE_BOND).without_charges()
    tracemalloc.start()
    tn.evolve(H, psi, [0, 0.001], tn.TDVP(0.001, max_bond=DENSE_BOND), comm=COMM)
    return {"peak": tracemalloc.get_traced_memory()[1]}


def reference(H: tn.MPO, folder: Path) -> dict:
    run = tn.evolve(H, kicked(tn.load(folder / "ground.h5")), [0, DT * STEPS], tn.TDVP(DT, max_bond=FINER_BOND))
    tn.save(folder / "reference.h5", run.state)
    return {}


KINDS = {
    "clock": lambda H, folder: speed(H, folder, None),
    "path": lambda H, folder: speed(H, folder, CriticalPath()),
    "memory": memory,
    "reference": reference,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", tn.AccuracyWarning)
    kind, where = sys.argv[1], Path(sys.argv[2])
    found = KINDS[kind](chain(SITES), where)
    (where / f"{kind}-{COMM.Get_size()}-{COMM.Get_rank()}.json").write_text(json.dumps(found))
    together()
