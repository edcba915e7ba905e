"""TDVP(tol=...) stays within `tol` of the exact state, says how far it is, and warns when it cannot."""

import re

import numpy as np
import pytest
from dense_chains import DenseChain
from exact import embed, evolved, heisenberg_terms, long_range_xy_terms, matrix_of, mpo_of
from long_work import assert_same
from problems import distance, in_sector, neel, random_neighbour_terms, spins
from scipy.linalg import expm
from tolerance_battery import errors_over_tol, piecewise

import tnflow as tn

ROUND = 63  # runs in which every kind meets every tolerance


@pytest.mark.long
@pytest.mark.parametrize("first", range(0, 5 * ROUND, ROUND))
def test_battery(first):
    errors, estimates = np.array([errors_over_tol(seed) for seed in range(first, first + ROUND)]).T
    assert np.mean(errors < 1) >= 0.95 and errors.max() < 2
    assert np.median(errors) > 1 / 30
    assert np.mean(estimates > errors) >= 0.9


@pytest.mark.parametrize("seed", [0, 7, 8, 14, 15, 21, 22, 28, 29, 34])
def test_a_run_of_each_kind(seed):
    error, estimate = errors_over_tol(seed)
    assert error / 2 < estimate < 1 and error < 1


def test_a_looser_tolerance_is_cheaper(engine, charged):
    sites, terms = spins(10, charged), random_neighbour_terms(np.random.default_rng(0), 10, charged)
    exact, runs = evolved(matrix_of(10, terms), neel(sites).to_dense(), -1j), {}
    for tol in 1e-2, 1e-5:
        run = runs[tol] = tn.evolve(mpo_of(sites, terms), neel(sites), [0, 0.4, 1], tn.TDVP(tol=tol))
        assert tol / 100 < distance(run.state, exact) < run.error[-1] < tol
        assert run.error == pytest.approx(sum(run.error_parts.values())) and run.error[0] == 0
    for name in "products", "bond":
        assert runs[1e-2].diagnostics[name][-1] < runs[1e-5].diagnostics[name][-1]


def test_the_other_settings_are_ceilings():
    sites, terms = spins(8), heisenberg_terms(8)
    H, exact = mpo_of(sites, terms), evolved(matrix_of(8, terms), neel(sites).to_dense(), -0.5j)
    plain = tn.evolve(H, neel(sites), [0, 0.5], tn.TDVP(tol=1e-2))
    for options in {"dt": 0.02}, {"krylov_tol": 1e-13}, {"order": 4}:
        run = tn.evolve(H, neel(sites), [0, 0.5], tn.TDVP(tol=1e-2, **options))
        assert distance(run.state, exact) < 1e-2
        assert run.diagnostics["products"][-1] > plain.diagnostics["products"][-1]
    fine = tn.evolve(H, neel(sites), [0, 0.5], tn.TDVP(tol=1e-2, discarded_weight=1e-20))
    assert fine.diagnostics["discarded_weight"][-1] < 1e-17 < 1e-10 < plain.diagnostics["discarded_weight"][-1]


@pytest.mark.parametrize("far", [False, True])
@pytest.mark.long
def test_too_small_a_bond_warns_once_and_is_not_made_up_for_by_short_steps(charged, far):
    sites, terms, end = (
        spins(12, charged),
        *((long_range_xy_terms(12, 1.5), 0.6) if far else (heisenberg_terms(12), 2)),
    )
    H, exact = mpo_of(sites, terms), evolved(matrix_of(12, terms), neel(sites).to_dense(), -1j * end)
    products = []
    for tol in 1e-4, 1e-8:
        with pytest.warns(tn.AccuracyWarning, match="max_bond=8 has been too small since t =") as caught:
            run = tn.evolve(H, neel(sites), [0, end], tn.TDVP(tol=tol, max_bond=8))
        assert len(caught) == 1 and 8 < int(re.search(r"about (\d+)", str(caught[0].message))[1]) <= 64
        assert 0.8 < run.error[-1] / distance(run.state, exact) < 10
        products.append(run.diagnostics["products"][-1])
    assert products[1] < 8 * products[0]  # for a hundredfold shorter step


def test_single_precision(engine):
    terms = heisenberg_terms(6)
    with tn.use_backend(engine, "single"):
        H, psi = mpo_of(spins(6), terms), neel(spins(6))
    exact = evolved(matrix_of(6, terms), psi.to_dense(), -1j)
    assert distance(tn.evolve(H, psi, [0, 1]).state, exact) < 1e-4
    with pytest.warns(tn.AccuracyWarning, match="single precision") as caught:
        run = tn.evolve(H, psi, [0, 1], tn.TDVP(tol=6e-7))
    assert len(caught) == 1 and distance(run.state, exact) < 2 * run.error[-1]
    with pytest.raises(ValueError, match="below the precision"):
        tn.evolve(H, psi, [0, 1], tn.TDVP(tol=1e-8))


def false_vacuum(n, field):
    """All up is nearly an eigenstate, and imaginary time will favour all down."""
    terms = [(-1, "Z", i, "Z", i + 1) for i in range(n - 1)]
    return [*terms, *((c, op, i) for i in range(n) for c, op in ((field, "X"), (0.3, "Z")))]


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_a_faint_amplitude_that_takes_over_in_imaginary_time(tol):
    terms, psi = false_vacuum(4, 0.01), tn.product_state(spins(4), "up")
    for now in tn.steps(mpo_of(psi.sites, terms), psi, [0, 6, 12], tn.TDVP(tol=tol), imaginary=True):
        assert distance(now.state, expm(-now.time * matrix_of(4, terms)) @ psi.to_dense()) < tol


def test_a_new_start_lands_on_the_requested_times():
    terms, psi, (start, end) = false_vacuum(6, 0.3), tn.product_state(spins(6), "up"), (0.1, 0.1 + 1e-6)
    H = [mpo_of(psi.sites, terms), (mpo_of(psi.sites, [(1, "Z", 0)]), lambda t: 1e6 * (start <= t < end))]
    run = tn.evolve(H, psi, [0, start, end, 8], tn.TDVP(tol=1e-3), imaginary=True)
    matrix = matrix_of(6, terms)
    exact = expm((start - 8) * matrix) @ expm(-matrix_of(6, [(1, "Z", 0)])) @ expm(-start * matrix) @ psi.to_dense()
    assert distance(run.state, exact) < 1e-3


def test_errors_of_a_unitary_stretch_grow_in_a_later_one():
    parts = [heisenberg_terms(6), [(-1j * (-1) ** j, "Z", j) for j in range(6)]]
    case = piecewise(spins(6), parts, neel(spins(6)), [0, 0.2, 3.2], [0.2], [(1, 0), (0, 1)])
    assert distance(tn.evolve(case.H, case.psi, case.times).state, case.exact[-1]) < 1e-4


def test_thermal_states(engine, charged):
    terms, betas = [*long_range_xy_terms(4, 1), (0.4, "Z", 1), (2.0,)], [0.3, 1]
    run = tn.thermal(mpo_of(spins(4, charged), terms), betas, observe={"z": "Z"})
    assert run.method == tn.TDVP(tol=1e-4) and 0 < run.error[0] < run.error[1] < 1e-4
    for k, beta in enumerate(betas):
        weights = expm(-beta * matrix_of(4, terms))
        assert run.log_z[k] == pytest.approx(np.log(np.trace(weights).real), abs=2e-4)
        moments = [np.trace(embed(4, "Z", i) @ weights).real / np.trace(weights).real for i in range(4)]
        assert run.values["z"][k] == pytest.approx(moments, abs=2e-4)


@pytest.mark.parametrize("method", [None, tn.TEBD(0.1, order=4)])
def test_thermal_state_of_one_sector(engine, method):
    terms, rows = [*heisenberg_terms(5), (0.4, "Z", 1)], in_sector(5, 2)
    run = tn.thermal(mpo_of(spins(5, True), terms), [0, 0.8], method, sector={"Sz": 0.5})
    levels = np.linalg.eigvalsh(matrix_of(5, terms)[np.ix_(rows, rows)])
    weights = np.exp(-0.8 * levels)
    assert run.log_z == pytest.approx([np.log(10), np.log(weights.sum())], abs=2e-4)
    assert run.energy[-1] == pytest.approx(levels @ weights / weights.sum(), abs=5e-4)


@pytest.mark.parametrize("method", [None, tn.TDVP(tol=1e-7)])
def test_dynamic_correlation(method):
    sites, terms = spins(6, True), long_range_xy_terms(6, 1.5)
    found = tn.dynamic_correlation(mpo_of(sites, terms), neel(sites), "Y", "X", 2, [0, 0.5], method)
    u, vector = expm(-0.5j * matrix_of(6, terms)), neel(sites).to_dense()
    exact = [np.vdot(u @ vector, embed(6, "Y", r) @ u @ embed(6, "X", 2) @ vector) for r in range(6)]
    assert found[-1] == pytest.approx(exact, abs=method.tol if method else 1e-4)


@pytest.mark.parametrize("imaginary", [False, True])
def test_a_run_resumes_between_two_times_with_the_same_numbers(charged, imaginary, tmp_path):
    sites, stop = spins(6, charged), [0.37]

    def drive(t):
        return np.cos(3 * t) if t < stop[0] else 1 / 0

    def run(checkpoint):
        H = [mpo_of(sites, long_range_xy_terms(6, 2)), (mpo_of(sites, [(1, "Z", 1)]), drive)]
        return tn.evolve(H, neel(sites), [0, 0.1, 0.6], tn.TDVP(0.1, 1e-4), imaginary=imaginary, checkpoint=checkpoint)

    with pytest.raises(ZeroDivisionError):
        run(tmp_path / "run.h5")
    stop[0] = 1
    assert_same(run(tmp_path / "run.h5"), run(None), 1e-9)
    assert tn.load(tmp_path / "run.h5").method == tn.TDVP(dt=0.1, tol=1e-4)


def test_a_finished_run_is_extended_with_an_honest_error(tmp_path):
    sites, terms = spins(8), heisenberg_terms(8)
    for times in [0, 0.5], [0, 0.5, 1.5]:
        run = tn.evolve(mpo_of(sites, terms), neel(sites), times, checkpoint=tmp_path / "run.h5")
    assert distance(run.state, evolved(matrix_of(8, terms), neel(sites).to_dense(), -1.5j)) < run.error[-1] < 1e-4


@pytest.mark.parametrize("checkpoint", [None, "run.h5"])
@pytest.mark.parametrize("verb", ["evolve", "thermal"])
def test_a_callback_sees_each_time_and_can_stop_the_run(verb, checkpoint, tmp_path):
    H, seen, times = mpo_of(spins(4), heisenberg_terms(4)), [], [0, 0.1, 0.2, 0.3]

    def run(callback):
        start = [neel(H.sites)] * (verb == "evolve")
        path = checkpoint and tmp_path / checkpoint
        return getattr(tn, verb)(H, *start, times, observe={"z": "Z"}, checkpoint=path, callback=callback)

    stopped = run(lambda snapshot: seen.append(snapshot) or snapshot.time > 0.15)
    assert [snapshot.time for snapshot in seen] == times[:3]
    assert np.array_equal([snapshot.values["z"] for snapshot in seen], stopped.values["z"])
    assert distance(stopped.state, seen[-1].state.to_dense()) < 1e-14
    assert len(run(lambda snapshot: seen.append(snapshot) or 7).values["z"]) == 4
    assert len(seen) == (4 if checkpoint else 7)
    with pytest.raises(TypeError, match="callback"):
        run(True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "tol=.*dt="),
        ({"max_bond": 8}, "tol=.*dt="),
        ({"tol": -1e-3}, "tol must be a positive"),
        ({"tol": 0}, "tol must be a positive"),
        ({"tol": np.nan}, "tol must be finite"),
        ({"tol": 1e-17}, "below the precision"),
        ({"tol": 2}, "tol must be .* below 1"),
        ({"tol": 1e-3, "scheme": "two-site"}, "scheme='auto'"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        tn.TDVP(**options)


@pytest.mark.parametrize("method", [tn.TDVP(1e-9), tn.TEBD(1e-9), tn.TDVP(1e12), None])
def test_an_absurd_number_of_steps_is_refused(method):
    with pytest.raises(ValueError, match="limit on the number of time steps"):
        tn.evolve(mpo_of(spins(4), heisenberg_terms(4)), neel(spins(4)), [0, 1e12], method)


def test_gates_leave_the_ancillas_alone(engine, charged):
    lowering, betas = np.diag(np.sqrt(np.arange(1, 7)), 1), [0.05]
    b = [np.kron(np.kron(np.eye(7**i), lowering), np.eye(7 ** (2 - i))) for i in range(3)]
    matrix = sum((1j * b[i].T @ b[i + 1] - 1j * b[i + 1].T @ b[i]) for i in range(2))
    terms = [term for i in range(2) for term in ((1j, "Bdag", i, "B", i + 1), (-1j, "Bdag", i + 1, "B", i))]
    run = tn.thermal(mpo_of(tn.bosons(3, 6, conserve="N" if charged else None), terms), betas, tn.TEBD(0.05, order=4))
    weights = expm(-0.05 * matrix)
    assert run.state.density_matrix([0, 1, 2]) == pytest.approx(weights / np.trace(weights), abs=1e-8)


@pytest.mark.parametrize("tol", [1e-3, 3e-4])
def test_a_direction_that_comes_in_at_second_order(tol):
    """Its whole amplitude is wrong in the step that it enters, however short that is."""
    chain = DenseChain("fermion-parity", False)
    terms = [
        (-0.174 - 0.257j, "Cdag", 1, "Cdag", 4),
        (1.683, "N", 3),
        (0.030 + 2.171j, "Cdag", 2, "N", 1, "Cdag", 1),
        (0.644 - 1.578j, "Cdag", 3, "C", 2),
        (-0.488, "C", 2, "Cdag", 2),
        (1.312 + 0.424j, "N", 3, "Cdag", 3, "Cdag", 4),
        (-0.706 - 0.194j, "N", 4, "Cdag", 1, "C", 3),
        (0.421 - 1.405j, "Cdag", 3, "Cdag", 2),
        (-0.997 - 2.879j, "N", 3, "C", 4, "C", 1),
    ]
    h, matrix, psi = tn.OpSum(chain.sites), chain.matrix(terms), tn.product_state(chain.sites, [1, 1, 1, 1, 0])
    for term in terms:
        h.add(*term, plus_hc=True)
    run = tn.evolve(h.to_mpo(), psi, [0, 0.1], tn.TDVP(tol=tol))
    error = distance(run.state, evolved(matrix + matrix.conj().T, psi.to_dense(), -0.1j))
    assert error < run.error[-1] < tol
