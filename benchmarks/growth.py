"""Every public operation whose job is linear in the length, at a small bond, where bookkeeping shows most.

Left out are those whose input or answer is itself larger: all pairs, dense vectors, and thermal states in a sector.
"""

import gc
import pickle
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tnflow as tn
from benchmarks.cases import Result, neel
from benchmarks.toolbox import EXCHANGE, GATE

BOND, LENGTHS = 4, (200, 2000)
# An operation that grows by more, or is quicker, is measured again.
DOUBTFUL_FROM, LEAST_SECONDS, MOST_ROUNDS = 12, 0.005, 3


def operations(n: int, conserve: str | None, folder: Path) -> dict[str, Callable[[], Any]]:
    h = tn.models.xxz(n, conserve=conserve)
    sites, H, sector = h.sites, h.to_mpo(), {"Sz": 0} if conserve else None
    start, pairs = tn.product_state(sites, neel(n)), [(i, i + 1) for i in range(n - 1)]
    electrons = tn.electrons(n, conserve and ("N", "Sz"))
    modes, cut = tn.product_state(tn.fermions(n, conserve and "N"), [0, 1] * (n // 2)), {"max_bond": BOND}

    def circuit() -> tn.MPS:
        state = start
        for pair in pairs[::2] + pairs[1::2]:
            state = state.apply(GATE, pair, **cut)
        return state

    def bond_terms() -> list[tn.OpSum]:
        terms = [tn.OpSum(sites) for _ in pairs]
        for term, (i, j) in zip(terms, pairs):
            term.add(1, "Sp", i, "Sm", j, plus_hc=True)
        return terms

    def psi() -> tn.MPS:
        """A new object, which has nothing cached."""
        return state.normalized()

    def one_by_one(given: tn.MPS, *names: str) -> list[complex]:
        given = given.normalized()
        return [given.expect_product(names[0], i, names[1], j) for i, j in pairs]

    state, terms = circuit(), bond_terms()
    arrays, w = ([t.to_dense() if conserve else t for t in x.tensors] for x in (state, H))
    # With a finer cut the one step of TDVP would be five graded ones, at either length.
    tdvp, tebd, times = tn.TDVP(0.05, discarded_weight=1e-5, **cut), tn.TEBD(0.05, **cut), [0, 0.05]
    tn.save(folder / f"{n}.h5", [state, H])
    return {
        "model": lambda: tn.models.xxz(n, conserve=conserve),
        "to_mpo": h.to_mpo,
        "fermion model": lambda: tn.models.fermi_hubbard(n, U=4, conserve=conserve and ("N", "Sz")).to_mpo(),
        "an OpSum a bond": bond_terms,
        "OpSum algebra": lambda: h + 2 * h,
        "MPO from arrays": lambda: tn.MPO(sites, w),
        "MPO sum": lambda: H + 2 * H,
        "MPO product": lambda: H @ H,
        "adjoint": H.adjoint,
        "MPO tensors": lambda: (H + 1).tensors,
        "product_state": lambda: tn.product_state(sites, neel(n)),
        "random_state": lambda: tn.random_state(sites, BOND, 0, sector=sector),
        "random electrons": lambda: tn.random_state(electrons, BOND, 0),
        "MPS from arrays": lambda: tn.MPS(sites, arrays),
        "canonical": lambda: state.canonical(n - 1),
        "compress": lambda: psi().compress(2),
        "without_charges": state.without_charges,
        "to": lambda: state.to("numpy", "single"),
        "sum": lambda: state + start,
        "circuit": circuit,
        "apply Sp": lambda: state.apply("Sp", 1),
        "apply Cdag": lambda: modes.apply("Cdag", n - 2),
        "apply far gate": lambda: state.apply(GATE, (0, n - 1), **cut),
        "apply MPO": lambda: state.apply(H, **cut),
        "overlap": lambda: state.log_overlap(start, H),
        "expect Z": lambda: psi().expect("Z"),
        "expect C": lambda: modes.normalized().expect("C"),
        "expect MPO": lambda: psi().expect(H),
        "expect OpSum": lambda: psi().expect(h),
        "expect OpSums": lambda: psi().expect(terms),
        "expect matrix": lambda: psi().expect(EXCHANGE, pairs),
        "expect_product": lambda: one_by_one(state, "Sp", "Sm"),
        "expect_product, fermions": lambda: one_by_one(modes, "Cdag", "C"),
        "correlation": lambda: psi().correlation("Z", "Z", [0, n // 2, n - 1], string="Z"),
        "density_matrix": lambda: list(map(psi().density_matrix, pairs)),
        "entropy": lambda: psi().entropy(2),
        "schmidt_values": lambda: psi().schmidt_values(n // 2, by_sector=True),
        "variance": lambda: state.variance(H),
        "sample": lambda: state.sample(10, 0),
        "pickle": lambda: pickle.loads(pickle.dumps([psi(), H])),
        "save": lambda: tn.save(folder / "saved.h5", [state, H]),
        "load": lambda: tn.load(folder / f"{n}.h5"),
        "estimate_memory": lambda: tn.estimate_memory(H, tdvp),
        "projection_error": lambda: tn.projection_error(H, state),
        "DMRG": lambda: tn.ground_state(H, tn.DMRG(BOND, max_sweeps=1), sector=sector),
        "TDVP": lambda: tn.evolve(H, state, times, tdvp, observe={"z": "Z"}),
        "TEBD": lambda: tn.evolve(H, state, times, tebd),
        "thermal": lambda: tn.thermal(H, times[1:], tebd),
        "dynamic_correlation": lambda: tn.dynamic_correlation(H, start, "Z", "Z", n // 2, times, tebd),
    }


def _shared_caches() -> list[Any]:
    modules = [module for name, module in sys.modules.items() if name.partition(".")[0] == "tnflow"]
    values = [value for module in modules for value in vars(module).values()]
    return [value for value in values if hasattr(type(value), "cache_clear")]


def _cold_seconds(operation: Callable[[], Any]) -> float:
    """From empty caches: the plans of a short chain would still be there from its last call, and a long one's not."""
    for cache in _shared_caches():
        cache.cache_clear()
    gc.collect()
    start = time.process_time()
    operation()
    return time.process_time() - start


def _least_seconds(short: Callable[[], Any], long: Callable[[], Any]) -> list[float]:
    """One call of each settles a clear case. A doubtful one is measured in rounds, of which each keeps its least.

    In a round the short chain gets as many sites as the long one. A lone short call would fit into a quiet moment of
    the machine, as a long one cannot, and the ratio would come out too high.
    """
    least, rounds, repeats = [_cold_seconds(short), _cold_seconds(long)], [], LENGTHS[1] // LENGTHS[0]
    while len(rounds) < MOST_ROUNDS and (least[1] > DOUBTFUL_FROM * least[0] or least[0] < LEAST_SECONDS):
        rounds.append((sum(_cold_seconds(short) for _ in range(repeats)) / repeats, _cold_seconds(long)))
        least = [min(seconds) for seconds in zip(*rounds)]
    return least


def costs(conserve: str | None) -> Result:
    """By name, the CPU seconds at the two lengths."""
    warnings.simplefilter("ignore", tn.AccuracyWarning)  # the bond is far too small for the answers to matter
    with tempfile.TemporaryDirectory() as folder:
        warm_up, *cases = (operations(n, conserve, Path(folder)) for n in (12, *LENGTHS))
        found = {}
        for name in warm_up:
            warm_up[name]()  # for its imports
            gc.collect()
            gc.freeze()  # a collection must not charge one operation for the inputs of all the others
            found[name] = _least_seconds(*(case[name] for case in cases))
    return found
