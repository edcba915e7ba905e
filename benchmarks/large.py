"""Single sweeps and steps at the sizes that people publish, from saved states. The last release runs these too."""

import importlib
import os
import pickle
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import tnflow as tn
from benchmarks.cases import HUBBARD_U, Result
from benchmarks.compiled import load_compiled_loops
from benchmarks.molecules import hydrogen_chain, molecular_sum
from benchmarks.probes import CACHE, peak_bytes
from benchmarks.product import timed, warm_up

BONDS = {"hubbard": 800, "hydrogen": 200}
PRODUCTS = 6  # in each solve of a DMRG sweep, so that two releases do the same work whatever their stopping rules


def hamiltonian(case: str, repulsion: float = HUBBARD_U) -> tn.MPO:
    if case == "hydrogen":
        return molecular_sum(*hydrogen_chain(20)).to_mpo()
    return tn.models.fermi_hubbard(tn.models.cylinder(6, 4), U=repulsion, conserve=("N", "Sz")).to_mpo()


def _path(case: str) -> Path:
    return CACHE / f"{case}-{BONDS[case]}.pickle"


def prepare(case: str) -> Result:
    """Saves a state near the ground state, with full bonds. The last release does this, so that both can read it."""
    if not _path(case).exists():
        H = hamiltonian(case)
        labels = ["up" if (i + (i // 4) * (case == "hubbard")) % 2 else "down" for i in range(len(H.sites))]
        state = tn.product_state(H.sites, labels)
        for bond in BONDS[case] // 8, BONDS[case] // 4, BONDS[case] // 2, BONDS[case]:
            state = _swept(H, state, bond).state()
        CACHE.mkdir(exist_ok=True)
        _path(case).write_bytes(pickle.dumps(state))
    return {"seconds": 0.0}


def _swept(H: tn.MPO, state: tn.MPS, bond: int) -> Any:
    """One two-site sweep, there and back. It uses private parts, which the last release has under `linalg`."""
    package = "solvers" if (Path(tn.__file__).parent / "solvers").is_dir() else "linalg"
    krylov, split, frames = map(
        importlib.import_module, (f"tnflow.{package}.krylov", f"tnflow.{package}.split", "tnflow.sweep.frame")
    )
    frame, rule = frames.Frame([H], state.canonical(0)), split.Truncation(bond, 1e-14)
    with frame.scope():
        for site, direction, _, _ in frames.itinerary(frame.n, 2):
            pair = frame.pair(site)
            block = frame.hamiltonian(site, 2, pair)
            options = {"rough": block.rough} if hasattr(block, "rough") else {}  # as in `ground_state`
            found = krylov.lowest_eigenpair(block, pair.data, frame.engine, 0.0, PRODUCTS, **options)
            del block, options
            frame.split_pair(site, pair.like(found.vector), direction, rule)
    return frame


def _clocked(owner: Any, names: list[str]) -> list[float]:
    """The seconds spent from now on in these functions of `owner`, as the first item of a list."""
    spent = [0.0, 0]

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            spent[1] += 1
            start = time.perf_counter()
            try:
                result = function(*arguments)
            finally:
                spent[1] -= 1
                spent[0] += 0.0 if spent[1] else time.perf_counter() - start
            return clocked(result) if callable(result) else result

        return call

    for name in names:
        if hasattr(owner, name):
            setattr(owner, name, clocked(getattr(owner, name)))
    return spent


def work(case: str, kind: str, numba: bool = True) -> Result:
    """A DMRG sweep, or a TDVP step after a quench of U. Environments are built within the time."""
    if not numba:
        os.environ["NUMBA_DISABLE_JIT"] = "1"
    H = hamiltonian(case, HUBBARD_U / (2 if kind == "tdvp" else 1))
    state = pickle.loads(_path(case).read_bytes()).canonical(0)
    warm_up()
    load_compiled_loops()
    engine = importlib.import_module("tnflow.engine").current_engine()
    names = ["bind_products", "matmul_blocks", "combine_rows", "svd", "eigh", "qr", "reveal_leading"]
    arithmetic, together, once = _clocked(engine, names), [0.0], [0.0]
    if hasattr(engine, "blockwise"):
        together = _clocked(importlib.import_module("tnflow.engine.cores"), ["in_team"])
        once = _clocked(importlib.import_module("tnflow.sweep.listed"), ["block_terms", "site_terms"])
    if kind == "dmrg":
        seconds, frame = timed(_swept, H, state, BONDS[case])
        spent = {"arithmetic": arithmetic[0], "together": together[0], "once": once[0]}
        answer = (frame.energy() + frame.constant).real
    else:
        method = tn.TDVP(0.02, max_bond=BONDS[case], scheme="two-site", krylov_tol=1e-8, discarded_weight=1e-14)
        with warnings.catch_warnings(action="ignore", category=tn.AccuracyWarning):  # full bonds lose weight
            seconds, run = timed(tn.evolve, H, state, [0, method.dt], method, progress=False)
        spent = {"arithmetic": arithmetic[0], "together": together[0], "once": once[0]}
        answer = float(np.real(run.state.expect(np.diag([0.0, 0.0, 0.0, 1.0]))).sum())
    return {
        "seconds": seconds,
        "answer": answer,
        "possible": _gain_of_two_threads() if spent["together"] else 1.0,
    } | spent


def _gain_of_two_threads() -> float:
    """What this machine gives two threads that only multiply matrices in their caches."""

    def multiply(_: Any = None) -> None:
        matrix, out = np.ones((2, 128, 128))
        for _ in range(1000):
            matrix.dot(matrix, out)

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(2) as pool:
        rounds = [(timed(multiply)[0], timed(lambda: list(pool.map(multiply, range(2))))[0]) for _ in range(3)]
    one, two = np.median(rounds, axis=0).tolist()
    return 2 * one / two


def scratch(on_disk: bool, length: int = 100, bond: int = 512) -> Result:
    """A sweep of the long-range XY chain, and its peak memory above the interpreter's, the starting state included."""
    H = tn.models.long_range_xy(length, 1.5, conserve="Sz").to_mpo(tol=1e-8)
    warm_up()
    load_compiled_loops()
    interpreter = peak_bytes()
    with tempfile.TemporaryDirectory(dir=CACHE if CACHE.exists() else None) as folder:
        os.environ["TNFLOW_SCRATCH"] = folder if on_disk else ""
        seconds, frame = timed(_swept, H, tn.random_state(H.sites, bond=bond, seed=0), bond)
        return {"seconds": seconds, "bytes": peak_bytes() - interpreter, "answer": frame.energy().real}
