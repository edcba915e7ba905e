"""The three problems of the work-precision plots, as numbers that need no tnflow, and their exact answers."""

import hashlib
import itertools
import pickle
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from benchmarks.cases import ALPHA, Result
from benchmarks.couplings import power_law
from benchmarks.noisy import C6, SPACING

CACHE = Path(__file__).parent / ".cache"
ATOMS = SPACING * np.array(list(itertools.product(range(4), range(4))))


class Problem(NamedTuple):
    """H = Σ_{i<j} [hopping_ij (Sp_i Sm_j + h.c.) + couplings_ij D_i D_j] + field Σ X_i, with a diagonal D.

    The error of a run is the largest deviation of any ⟨D_i⟩ at the time `end`.
    """

    title: str
    observable: str
    diagonal: tuple[float, float]
    hopping: np.ndarray
    couplings: np.ndarray
    field: float
    start: tuple[int, ...]
    end: float


_SZ, _NEEL, _NEIGHBOURS = ("Sz", (0.5, -0.5)), (0, 1) * 10, np.eye(20, k=1)
_VAN_DER_WAALS = np.triu(C6 / (np.linalg.norm(ATOMS[:, None] - ATOMS, axis=2) + np.eye(16)) ** 6, 1)
PROBLEMS = {
    "heisenberg": Problem("Heisenberg chain, 20 spins", *_SZ, _NEIGHBOURS / 2, _NEIGHBOURS, 0.0, _NEEL, 4.0),
    "xy": Problem("Long-range XY chain, 20 spins", *_SZ, power_law(20, ALPHA), 0 * _NEIGHBOURS, 0.0, _NEEL, 1.5),
    "rydberg": Problem(
        "4 × 4 Rydberg atoms", "N", (0, 1), np.zeros((16, 16)), _VAN_DER_WAALS, 2 * np.pi, (0,) * 16, 0.3
    ),
}


def measured(name: str, run: Callable[[], Any], values: Callable[[Any], Any]) -> Result:
    """Times `run`. Then `values` takes each ⟨D_i⟩ from what it returned."""
    wall, cpu = time.perf_counter(), time.process_time()
    state = run()
    times = {"seconds": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return times | {"error": float(np.abs(np.asarray(values(state)) - exact_values(name)).max())}


def step_lengths(end: float, steps: int, first: int) -> list[float]:
    """`steps` equal steps, the first of which is cut into `first` + 1 that end at 1/4^first, ..., 1/4 and 1 of it."""
    return [*np.diff(end / steps / 4.0 ** np.arange(first, -1, -1), prepend=0), *[end / steps] * (steps - 1)]


def exact_values(name: str) -> np.ndarray:
    n, weights = len(PROBLEMS[name].start), np.abs(exact_state(name)) ** 2
    return np.array([weights.reshape(2**i, 2, -1).sum(axis=(0, 2)) @ PROBLEMS[name].diagonal for i in range(n)])


def exact_state(name: str) -> np.ndarray:
    """The final state, in the order of `np.kron`."""
    problem = PROBLEMS[name]
    digest = hashlib.sha256(pickle.dumps([np.asarray(part).tolist() for part in problem[2:]], 4)).hexdigest()
    path = CACHE / f"exact-{name}-{digest[:8]}.npz"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=CACHE, delete=False) as file:
            np.savez_compressed(file, state=_evolved(problem))
        Path(file.name).replace(path)
    return np.load(path)["state"]


def sparse_hamiltonian(problem: Problem, basis: np.ndarray) -> scipy.sparse.sparray:
    """On the basis states with these ascending numbers, which H must not leave."""
    bits = 1 << np.arange(len(problem.start))[::-1]
    states = np.sign(basis[:, None] & bits)
    values = np.take(problem.diagonal, states)

    def flips(which: np.ndarray, mask: int, amplitude: float) -> scipy.sparse.csr_array:
        places = np.searchsorted(basis, basis[which] ^ mask), np.flatnonzero(which)
        return scipy.sparse.csr_array((np.full(which.sum(), amplitude), places), shape=(len(basis),) * 2)

    H = scipy.sparse.diags_array(((values @ problem.couplings) * values).sum(axis=1), dtype=float)
    for i, j in np.argwhere(problem.hopping):
        H = H + flips(states[:, i] != states[:, j], bits[i] | bits[j], problem.hopping[i, j])
    for bit in bits if problem.field else ():
        H = H + flips(basis >= 0, bit, problem.field)
    return H


def _evolved(problem: Problem) -> np.ndarray:
    """By a sparse exponential, in the sector of the start unless the field leaves it."""
    state, basis = np.zeros(2 ** len(problem.start), complex), np.arange(2 ** len(problem.start))
    state[int("".join(map(str, problem.start)), 2)] = 1
    if not problem.field:
        basis = basis[np.bitwise_count(basis) == sum(problem.start)]
    exponent = -1j * problem.end * sparse_hamiltonian(problem, basis)
    state[basis] = scipy.sparse.linalg.expm_multiply(exponent, state[basis])
    return state
