"""What test_ranks.py runs under mpiexec: `python on_ranks.py FUNCTION [ARGUMENT ...]`. Every rank checks its result."""

import os
import signal
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse.linalg
from exact import embed, evolved, heisenberg_terms, long_range_xy_terms, mpo_of
from mpi4py import MPI
from problems import distance, hopping_terms, neel, spins, with_conjugate
from threadpoolctl import threadpool_info

import tnflow as tn
from tnflow.ranks import balance, stack, tdvp, team

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.Get_rank(), COMM.Get_size()
stack.SMALLEST = 0  # so that even these small environments travel


def sparse(n, terms):
    total = 0
    for coefficient, *factors in terms:
        product = embed(n, *factors[:2])
        for op, site in zip(factors[2::2], factors[3::2]):
            product = product @ embed(n, op, site)
        total = total + coefficient * product
    return total


def twisted(n):
    """Complex couplings that decay slowly."""
    pairs = [(i, j) for i in range(n) for j in range(i + 1, n)]
    return [t for i, j in pairs for t in with_conjugate(np.exp(0.3j * (j + i)) / (j - i) ** 2, "Sp", i, "Sm", j)]


def quench(n, terms, method, charged=False, time=0.6, rate=-1j, **options):
    """The run, and its distance from the exact state."""
    H, psi = mpo_of(sites := spins(n, charged), terms), neel(sites)
    run = tn.evolve(H, psi, [0, time / 2, time], method, comm=COMM, imaginary=rate == -1, **options)
    exact = evolved(sparse(n, terms), psi.to_dense(), rate * time)
    return run, np.linalg.norm(run.state.to_dense() - exact) / np.linalg.norm(exact), exact


def serial_error(n, terms, method, exact, time=0.6):
    H, psi = mpo_of(sites := spins(n), terms), neel(sites)
    return distance(tn.evolve(H, psi, [0, time / 2, time], method).state, exact)


def long_range():
    """From a product state, with truncation, and with every kind of observable."""
    n, method, seen = 8, tn.TDVP(0.05, max_bond=8), []
    terms = twisted(n)
    observe = {"z": "Z", "H": mpo_of(spins(n), terms), "entropy": lambda state: state.entropy(), "plus": "Sp"}
    run, error, exact = quench(n, terms, method, observe=observe, callback=seen.append)
    assert run.diagnostics["parallel_sweeps"][-1] >= 3 and max(run.state.bond_dims) == 8
    assert [snapshot.time for snapshot in seen] == [0, 0.3, 0.6]
    assert error < 3e-3
    if not RANK:
        assert 1e-5 < error < 1.5 * serial_error(n, terms, method, exact)
    vector = run.state.to_dense()
    assert np.allclose(run.values["z"][-1], [np.vdot(vector, embed(n, "Z", i) @ vector) for i in range(n)], 0, 1e-12)
    assert np.allclose(run.values["H"], run.diagnostics["energy"], 0, 1e-12)
    assert np.allclose(run.values["entropy"][-1], run.state.entropy()) and run.values["plus"].shape == (3, n)


def neighbours():
    for options in {}, {"order": 4, "scheme": "two-site"}:
        method = tn.TDVP(0.1 if options else 0.05, **options)
        run, error, _ = quench(8, heisenberg_terms(8), method, charged=not options, time=0.4)
        assert error < 2e-6 and run.diagnostics["parallel_sweeps"][-1] >= 3


def skipping():
    """Two chains woven together: no pair of neighbouring sites can make a bond grow."""
    n = 10
    terms = [(0.5, op, i, op, i + 2) for i in range(n - 2) for op in "XY"] + [(0.3, "X", i) for i in range(n)]
    terms += [(1.0, "X", 0, "X", n - 1)]
    _, error, exact = quench(n, terms, tn.TDVP(0.05))
    assert error < 2e-4
    if not RANK:
        assert error < 1.5 * serial_error(n, terms, tn.TDVP(0.05), exact) + 1e-5


def drive():
    """A term across the cuts is switched on late, on fermions."""
    n, sites = 8, tn.fermions(8, conserve="N")
    near = hopping_terms(np.kron(np.eye(n // 2), [[0, 1.0], [1.0, 0]]))
    far = hopping_terms(0.6j * (np.eye(n, k=3) - np.eye(n, k=-3)))
    psi, switch = tn.product_state(sites, [0, 1] * 4), lambda t: float(t > 0.3)
    H = [mpo_of(sites, near), (mpo_of(sites, far), switch)]
    run = tn.evolve(H, psi, [0, 0.3, 0.6], tn.TDVP(0.05), observe={"n": "N", "c": "C"}, comm=COMM)
    exact = evolved(sparse(n, near + far), evolved(sparse(n, near), psi.to_dense(), -0.3j), -0.3j)
    assert distance(run.state, exact) < 5e-5 and run.diagnostics["parallel_sweeps"][-1] > 0
    assert np.allclose(run.values["n"][-1], [np.vdot(exact, embed(n, "N", i) @ exact) for i in range(n)], 0, 1e-4)


def smooth_drive():
    n, field = 8, [(1.0, "X", i) for i in range(8)]
    H, psi = [mpo_of(sites := spins(n), heisenberg_terms(n)), (mpo_of(sites, field), np.cos)], neel(sites)
    run = tn.evolve(H, psi, [0, 0.5], tn.TDVP(0.05), comm=COMM)
    # The field commutes with the rest.
    exact = evolved(0.5 * sparse(n, heisenberg_terms(n)) + np.sin(0.5) * sparse(n, field), psi.to_dense(), -1j)
    assert distance(run.state, exact) < 3e-4 and run.diagnostics["parallel_sweeps"][-1] >= 3


def imaginary():
    """The norm counts too."""
    run, error, _ = quench(8, heisenberg_terms(8), tn.TDVP(0.05), rate=-1)
    assert error < 1e-5 and run.diagnostics["parallel_sweeps"][-1] >= 3


def moving_cuts():
    """The chain is divided anew before every sweep, which must lose neither the norm nor the phase of a constant."""
    cost, balance.SHARING_COST = balance.SHARING_COST, -1.0
    for rate in -1, -1j:
        terms = [*heisenberg_terms(8), (0.7, "Sp", 3, "Sm", 3)]
        run, error, _ = quench(8, terms, tn.TDVP(0.05), time=0.3, rate=rate)
        assert error < 1e-5 and run.diagnostics["parallel_sweeps"][-1] >= 3
    balance.SHARING_COST = cost


def far_term():
    """It joins the ends of the chain, so that no two neighbouring ranks can see it."""
    terms = [(1.0, "X", 0, "X", 7), *((0.3 + 0.1 * i, "Y", i) for i in range(8))]
    run, error, _ = quench(8, terms, tn.TDVP(0.05), time=0.3)
    assert error < 1e-4 and min(run.state.bond_dims) == 2


def far_term_on_a_long_chain():
    """Its size is not lost on the way along the chain."""
    n, seen, skipped = 60, [], team.Team.skipped
    team.Team.skipped = lambda *arguments: seen.append(skipped(*arguments)) or seen[-1]
    H = mpo_of(sites := spins(n), [(0.7, "X", 0, "X", n - 1)])
    tn.evolve(H, neel(sites), [0, 1e-7], tn.TDVP(1e-7), comm=COMM)
    team.Team.skipped = skipped
    assert RANK or np.allclose(seen[0], [0.7] * (SIZE - 1))


def long_segments(path):
    """They are longer than the trial, and sweep on without a pass along the chain, also with a checkpoint."""
    n, method, joins, join = 24, tn.TDVP(0.05, max_bond=8), [], team.in_one_gauge
    terms = [(1 / (j - i) ** 2, "Z", i, "Z", j) for j in range(n) for i in range(j)]
    H = mpo_of(sites := spins(n), terms + [(1.5, "X", i) for i in range(n)] + [(0.4, "Sp", 0, "Sm", 0)])
    psi = tn.evolve(H, tn.product_state(sites, [0] * n), [0, 0.4], tn.TDVP(0.2, max_bond=8)).state
    team.in_one_gauge = lambda parts: joins.append(1) or join(parts)
    run = tn.evolve(H, psi, [0, 0.6], method, observe={"x": "X"}, checkpoint=path, comm=COMM)
    assert run.diagnostics["parallel_sweeps"][-1] >= 11 and len(joins) <= 5
    assert np.allclose(run.values["x"][-1], run.state.expect("X"), 0, 1e-11)
    assert abs(run.diagnostics["energy"][-1] - run.state.expect(H)) < 1e-10
    resumed = tn.evolve(H, psi, [0, 0.6, 0.8], method, observe={"x": "X"}, checkpoint=path, comm=COMM)
    assert np.diff(resumed.diagnostics["parallel_sweeps"])[-1] == 4
    if not RANK:
        serial, finer = (tn.evolve(H, psi, [0, 0.6], tn.TDVP(0.05, max_bond=bond)).state for bond in (8, 20))
        added, ours, usual = (np.exp(d.log_norm) for d in (run.state - serial, run.state - finer, serial - finer))
        assert added / 3 < run.diagnostics["ranks_error"][-1] < 10 * added and ours < 1.2 * usual


def estimates():
    for method, options in (None, {}), (tn.TDVP(0.1, max_bond=6), {"estimate_error": True}):
        run, error, _ = quench(8, long_range_xy_terms(8, 2), method, **options)
        assert error <= run.error[-1] <= (30 * error if method else 1e-4)
        assert run.diagnostics["parallel_sweeps"][-1] > 0


def long_steps():
    """The cuts would spoil these, so they go in series, and the user hears why."""
    n, method = 12, tn.TDVP(0.4, scheme="two-site", discarded_weight=1e-10)
    terms = [(1 / (j - i) ** 0.5, "Z", i, "Z", j) for j in range(n) for i in range(j)] + [
        (2.5, "X", i) for i in range(n)
    ]
    H, psi = mpo_of(sites := spins(n), terms), tn.product_state(sites, [0] * n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = tn.evolve(H, psi, [0, 2], method, comm=COMM)
        serial = tn.evolve(H, psi, [0, 2], method)
    assert RANK or any("ranks" in str(warning.message) for warning in caught)
    assert distance(run.state, serial.state.to_dense()) < 1e-3


def added_error():
    """With no truncation to hide behind, the estimate is held against the distance from the serial run."""
    H, method = mpo_of(sites := spins(10), twisted(10)), tn.TDVP(0.05, scheme="two-site")
    psi = tn.evolve(H, neel(sites), [0, 0.5], tn.TDVP(0.1)).state
    limit, tdvp.SPOILT_AMPLITUDE = tdvp.SPOILT_AMPLITUDE, 1e-12
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = tn.evolve(H, psi, [0, 0.5], method, comm=COMM)
    tdvp.SPOILT_AMPLITUDE = limit
    added = distance(run.state, tn.evolve(H, psi, [0, 0.5], method).state.to_dense())
    assert added / 3 < run.diagnostics["ranks_error"][-1] < 10 * added
    assert RANK or any("have added an error" in str(warning.message) for warning in caught)


def lowest(n, terms):
    return scipy.sparse.linalg.eigsh(sparse(n, terms), 1, which="SA", v0=np.cos(np.arange(2**n) ** 2.0))[0][0]


def counting_parallel_sweeps():
    counts, swept = [], team.Team.swept
    team.Team.swept = lambda *arguments: counts.append(1) or swept(*arguments)
    return counts


def ground():
    counts, n = counting_parallel_sweeps(), 10
    terms = twisted(n) + [(0.3 * np.cos(i), "X", i) for i in range(n)]
    found = tn.ground_state(mpo_of(spins(n), terms), comm=COMM)
    assert found.converged and abs(found.energy - lowest(n, terms)) < 1e-8 and (RANK or counts)
    assert abs(found.state.expect(found.hamiltonian) - found.energy) < 1e-10


def long_promise():
    """On a critical chain, whose slowest modes are longer than a segment."""
    promise(32, 0.0)


def short_promise():
    """On two ranks, the only bond that is truncated lies between them."""
    promise(8, 0.0)


def promise(n=16, closing=1.0):
    """On a ring, whose last bond skips every cut."""
    counts = counting_parallel_sweeps()
    H = mpo_of(spins(n), heisenberg_terms(n) + [(closing, op, 0, op, n - 1) for op in ("Sx", "Sy", "Sz")])
    found = tn.ground_state(H, tn.DMRG(12), comm=COMM)
    assert found.converged and (RANK or counts)
    if not RANK:
        with warnings.catch_warnings(action="ignore"):
            more = [tn.DMRG(12, scheme=scheme, max_sweeps=10, tol=1e-14) for scheme in ("one-site", "two-site")]
            gain = found.energy - min(tn.ground_state(H, method, initial=found.state).energy for method in more)
        assert gain < 0.05 * (found.energy - tn.ground_state(H, tn.DMRG(24)).energy)


def charged_ground():
    terms = long_range_xy_terms(10, 1.5)
    found = tn.ground_state(mpo_of(sites := spins(10, True), terms), initial=neel(sites), comm=COMM)
    assert found.converged and abs(found.energy - lowest(10, terms)) < 1e-8 and found.state.sector == {"Sz": 0}


def dmrg_schemes():
    H, exact = mpo_of(spins(8), heisenberg_terms(8)), lowest(8, heisenberg_terms(8))
    for method in tn.DMRG(16, scheme="one-site"), tn.DMRG(16, scheme="two-site"), tn.DMRG([6, 16]):
        seen = []
        found = tn.ground_state(H, method, callback=seen.append, comm=COMM)
        assert found.converged and abs(found.energy - exact) < 1e-9 and len(seen) == len(found.sweeps)
        assert abs(seen[-1].state.expect(H) - exact) < 1e-9


def resumed_search(path):
    H = mpo_of(spins(8), heisenberg_terms(8))
    first = tn.ground_state(H, tn.DMRG(8), checkpoint=path, callback=lambda _: True, comm=COMM)
    found = tn.ground_state(H, tn.DMRG(8), checkpoint=path, comm=COMM)
    assert not first.converged and found.converged and found.sweeps[0] == first.sweeps[0]
    assert 0 < found.energy - lowest(8, heisenberg_terms(8)) < 1e-4


def purified():
    """A thermal state stays as it is."""
    H = mpo_of(spins(6), [*heisenberg_terms(6), (0.4, "Z", 2)])
    state = tn.thermal(H, [0.3], tn.TDVP(0.1, max_bond=12)).state
    run = tn.evolve(H, state, [0, 0.15], tn.TDVP(0.05, max_bond=12), observe={"z": "Z"}, comm=COMM)
    assert np.allclose(run.values["z"], state.expect("Z"), 0, 1e-5) and run.diagnostics["parallel_sweeps"][-1] > 0


def other_engines(name):
    """Rank 1 has an engine of its own, as it would have its own GPU."""
    with tn.use_backend(name if RANK == 1 else "numpy"):
        run, error, _ = quench(8, twisted(8), tn.TDVP(0.05), charged=True, time=0.4)
    assert error < 1e-5 and run.state.backend.startswith(name if RANK == 1 else "numpy")
    assert run.diagnostics["parallel_sweeps"][-1] > 0
    with tn.use_backend(name, "single"):
        run, error, _ = quench(8, heisenberg_terms(8), tn.TDVP(0.05), time=0.4)
    assert error < 1e-4 and run.diagnostics["parallel_sweeps"][-1] > 0


def refusals():
    """Every rank gets the error, and the ranks can go on together afterwards."""
    H, psi = mpo_of(sites := spins(8), heisenberg_terms(8)), neel(sites)
    short = mpo_of(spins(2 * SIZE - 1), heisenberg_terms(2 * SIZE - 1))
    with pytest.raises(ValueError, match=f"at most {SIZE - 1} fit"):
        tn.ground_state(short, comm=COMM)
    for method, name in (tn.TEBD(0.1), "TEBD"), (tn.TDVP(0.1, order=1), "order=1"):
        with pytest.raises(ValueError, match=name):
            tn.evolve(H, psi, [0, 1], method, comm=COMM)
    with pytest.raises(ValueError, match="SU"):
        tn.ground_state(tn.models.xxz(8, conserve="S").to_mpo(), sector={"S": 0}, comm=COMM)
    with pytest.raises(ValueError, match="orthogonal_to"):
        tn.ground_state(H, orthogonal_to=[psi], comm=COMM)
    with pytest.raises(ValueError, match="another H"):
        tn.evolve(H * (1 + RANK), psi, [0, 1], comm=COMM)
    with pytest.raises(ValueError, match="another starting state"):
        tn.evolve(H, tn.random_state(sites, 2, seed=RANK), [0, 1], comm=COMM)
    with pytest.raises(ValueError, match="another times"):
        tn.evolve(H, psi, [0, 1 + RANK], comm=COMM)
    with pytest.raises(ZeroDivisionError):
        tn.evolve(H, psi, [0, 1], callback=lambda _: 1 / (SIZE - 1 - RANK), comm=COMM)
    assert len(tn.evolve(H, psi, [0, 0.01, 1], callback=lambda now: RANK == 1 and now.time > 0, comm=COMM).times) == 2


def alone():
    H, psi = mpo_of(sites := spins(4), heisenberg_terms(4)), neel(sites)
    for method in None, tn.TEBD(0.1):
        runs = [tn.evolve(H, psi, [0, 0.3], method, comm=comm) for comm in (COMM, None)]
        assert np.array_equal(*(run.state.to_dense() for run in runs)) and "ranks_error" not in runs[0].diagnostics
    with pytest.raises(TypeError, match="COMM_WORLD"):
        tn.evolve(H, psi, [0, 1], comm=4)


def threads():
    H, psi, seen = mpo_of(sites := spins(8), heisenberg_terms(8)), neel(sites), []
    before = [pool["num_threads"] for pool in threadpool_info()]
    tn.evolve(H, psi, [0], callback=lambda _: seen.extend(pool["num_threads"] for pool in threadpool_info()), comm=COMM)
    assert max(seen) <= max(1, (os.cpu_count() or 1) // SIZE)
    assert [pool["num_threads"] for pool in threadpool_info()] == before


def checkpointed(path, fault=None, comm=COMM):
    def callback(snapshot):
        if fault and RANK == SIZE - 1 and snapshot.time > {"raise": 0.15, "kill": 0.35}[fault]:
            if fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise KeyError("planted")

    H, psi = mpo_of(sites := spins(8), heisenberg_terms(8)), neel(sites)
    options = {"checkpoint": tn.Checkpoint(path, every=0), "observe": {"z": "Z"}, "callback": callback}
    run = tn.evolve(H, psi, np.arange(7) / 10, tn.TDVP(0.05), comm=comm, **options)
    assert distance(run.state, evolved(sparse(8, heisenberg_terms(8)), psi.to_dense(), -0.6j)) < 2e-6
    assert {len(rows) for rows in (*run.values.values(), *run.diagnostics.values())} == {7}


def failing_between_runs():
    H = mpo_of(sites := spins(8), heisenberg_terms(8))
    for _ in range(2):
        tn.evolve(H, neel(sites), [0], comm=COMM)
        assert RANK != 1, "planted"


if __name__ == "__main__":
    warnings.simplefilter("error", tn.AccuracyWarning)
    for name in sys.argv[1].split(","):
        globals()[name](*sys.argv[2:])
