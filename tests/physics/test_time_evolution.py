"""Real and imaginary time against dense and closed-form answers."""

import numpy as np
import pytest
from exact import embed, evolved, heisenberg_terms, matrix_of, mpo_of
from problems import distance, driven, neel, random_neighbour_terms, random_start, random_terms, spins

import tnflow as tn

METHODS = {
    "auto": lambda dt, **options: tn.TDVP(dt, **options),
    "two-site": lambda dt, **options: tn.TDVP(dt, scheme="two-site", **options),
    "tebd": lambda dt, **options: tn.TEBD(dt, **options),
}
every_method = pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)


@every_method
@pytest.mark.parametrize("imaginary", [False, True], ids=["real", "imaginary"])
def test_matches_dense_evolution(engine, charged, make, imaginary):
    terms = [*random_neighbour_terms(np.random.default_rng(1), 5, charged), (0.7,)]
    sites = spins(5, charged)
    psi, times = 3j * neel(sites), [0.5, 0.62, 0.8]
    run = tn.evolve(mpo_of(sites, terms), psi, times, make(0.1, order=4), observe={"z": "Z"}, imaginary=imaginary)
    for k, time in enumerate(times):
        exact = evolved(matrix_of(5, terms), psi.to_dense(), (-1 if imaginary else -1j) * (time - 0.5))
        norm = np.linalg.norm(exact)
        z = [np.vdot(exact, embed(5, "Z", i) @ exact).real / norm**2 for i in range(5)]
        assert run.values["z"][k] == pytest.approx(z, abs=2e-5)
        assert run.diagnostics["log_norm"][k] == pytest.approx(np.log(norm), abs=2e-5)
    assert distance(run.state, exact) < 2e-5


@every_method
def test_truncated_run_is_near_the_best_of_its_bond(engine, charged, make):
    sites, terms = spins(8, charged), heisenberg_terms(8)
    run = tn.evolve(mpo_of(sites, terms), neel(sites), [0, 1.2], make(0.1, max_bond=5))
    exact = evolved(matrix_of(8, terms), neel(sites).to_dense(), -1.2j)
    least = np.linalg.norm(np.linalg.svd(exact.reshape(16, 16), compute_uv=False)[5:])
    assert max(run.state.bond_dims) == 5
    assert run.diagnostics["discarded_weight"][-1] > 0
    assert least < distance(run.state, exact) < 5 * least


@pytest.mark.parametrize("entangled", [False, True], ids=["product", "entangled"])
def test_far_many_body_terms(engine, charged, entangled):
    rng, sites = np.random.default_rng(5), spins(6, charged)
    terms, psi = random_terms(rng, 6, 5, charged), random_start(rng, sites, entangled)
    run = tn.evolve(mpo_of(sites, terms), psi, [0, 0.2], tn.TDVP(0.02))
    assert distance(run.state, evolved(matrix_of(6, terms), psi.to_dense(), -0.2j)) < 1e-4


def test_term_that_skips_a_site_moves_a_product_state(engine, charged):
    sites = spins(4, charged)
    H = mpo_of(sites, [(1, "Sp", 0, "Sm", 2), (1, "Sm", 0, "Sp", 2)])
    psi, times = tn.product_state(sites, ["up", "up", "down", "down"]), np.linspace(0, 1, 6)
    run = tn.evolve(H, psi, times, tn.TDVP(0.1), observe={"z": "Z"})
    assert run.values["z"][:, 0] == pytest.approx(np.cos(2 * times), abs=1e-6)
    with pytest.warns(tn.AccuracyWarning, match="projection error"):
        frozen = tn.evolve(H, psi, times, tn.TDVP(0.1, scheme="two-site"), observe={"z": "Z"})
    assert frozen.values["z"][:, 0] == pytest.approx(1)
    assert frozen.diagnostics["discarded_weight"][-1] < 1e-20


@pytest.mark.parametrize("make", [*METHODS.values(), lambda dt: tn.TDVP(dt, scheme="one-site")])
@pytest.mark.parametrize("constant", [0, 2.5])
def test_global_phase(engine, charged, make, constant):
    sites = spins(5, charged)
    psi = tn.product_state(sites, "up")
    run = tn.evolve(mpo_of(sites, [*heisenberg_terms(5, -1), (constant,)]), psi, [0, 0.7], make(0.4))
    assert psi.overlap(run.state) == pytest.approx(np.exp(0.7j * (1 - constant)), abs=1e-10)


@every_method
def test_real_state_meets_real_time(engine, make):
    sites, times = spins(3), np.linspace(0, 1, 4)
    H = mpo_of(sites, [(1, "X", i) for i in range(3)])
    run = tn.evolve(H, tn.product_state(sites, "up"), times, make(0.2), observe={"y": "Y"})
    assert run.values["y"] == pytest.approx(-np.sin(2 * times)[:, None] * np.ones(3), abs=1e-9)


@every_method
def test_real_problem_stays_real_in_imaginary_time(engine, charged, make):
    sites = spins(4, charged)
    run = tn.evolve(mpo_of(sites, heisenberg_terms(4)), neel(sites), [0, 0.2], make(0.1), imaginary=True)
    assert run.state.to_dense().dtype == np.float64


@pytest.mark.parametrize("make", [*METHODS.values(), lambda dt: tn.TDVP(dt, scheme="one-site")])
def test_chains_of_one_and_two_sites(engine, charged, make):
    one = spins(1)
    run = tn.evolve(mpo_of(one, [(1, "X", 0)]), tn.product_state(one, "up"), [0, 0.6], make(0.2))
    assert distance(run.state, np.array([np.cos(0.6), -1j * np.sin(0.6)])) < 1e-10
    two = spins(2, charged)
    psi = tn.MPS.from_dense(two, [0, 0.6, 0.8j, 0])
    run = tn.evolve(mpo_of(two, heisenberg_terms(2)), psi, [0, 0.6], make(0.2))
    assert distance(run.state, evolved(matrix_of(2, heisenberg_terms(2)), psi.to_dense(), -0.6j)) < 1e-10


@every_method
def test_drive_is_sampled_at_the_right_times(engine, make):
    sites = spins(2)
    H, psi = [(mpo_of(sites, [(1, "X", 0), (1, "X", 1)]), np.cos)], tn.product_state(sites, "up")
    exact = np.cos(2 * (np.sin(2) - np.sin(0.5)))
    for order, gain in ((2, 4), (4, 16)):
        coarse, fine = (tn.evolve(H, psi, [0.5, 2], make(dt, order=order)).state.expect("Z")[0] for dt in (0.3, 0.15))
        assert (coarse - exact) / (fine - exact) == pytest.approx(gain, rel=0.05)


@every_method
def test_complex_drives_on_terms_that_are_not_hermitian_alone(engine, charged, make):
    sites = spins(4, charged)
    parts = [heisenberg_terms(4), [(1, "Sp", 1, "Sm", 2)], [(1, "Sm", 1, "Sp", 2)], [(1, "Z", 0), (0.4,)]]
    drives = [lambda t: 1, lambda t: np.exp(2j * t), lambda t: np.exp(-2j * t), lambda t: t]
    H = [(mpo_of(sites, terms), f) for terms, f in zip(parts, drives)]
    run = tn.evolve(H, neel(sites), [1, 0.6], make(0.1, order=4))
    exact = driven([matrix_of(4, terms) for terms in parts], drives, neel(sites).to_dense(), 1, 0.6)
    assert distance(run.state, exact) < 2e-5


@every_method
def test_non_hermitian_hamiltonian_keeps_the_norm_it_gains(engine, charged, make):
    sites, times = spins(4, charged), np.array([0, 0.5, 1.5])
    H, psi = mpo_of(sites, [(1, "Sp", 0, "Sm", 1)]), tn.product_state(sites, ["down", "up", "down", "down"])
    run = tn.evolve(H, psi, times, make(0.25))
    assert np.exp(2 * run.diagnostics["log_norm"]) == pytest.approx(1 + times**2, abs=1e-8)
    assert distance(run.state, evolved(matrix_of(4, [(1, "Sp", 0, "Sm", 1)]), psi.to_dense(), -1.5j)) < 1e-8


@every_method
def test_lossy_chain(engine, charged, make):
    sites = spins(5, charged)
    terms = [*heisenberg_terms(5), (-0.3j, "Z", 1), (0.5, "Sp", 2, "Sm", 3), (-0.2j,)]
    run = tn.evolve(mpo_of(sites, terms), neel(sites), [0, 0.4], make(0.1, order=4))
    exact, matrix = evolved(matrix_of(5, terms), neel(sites).to_dense(), -0.4j), matrix_of(5, terms)
    assert distance(run.state, exact) < 2e-5
    energy = np.vdot(exact, matrix @ exact) / np.vdot(exact, exact)
    assert run.diagnostics["energy"][-1] == pytest.approx(energy, abs=1e-4)


def test_long_step_is_split_until_krylov_converges(engine, charged):
    sites, terms = spins(6, charged), heisenberg_terms(6, 50)
    psi = tn.random_state(sites, bond=8, seed=4, dtype=complex)
    run = tn.evolve(mpo_of(sites, terms), psi, [0, 1], tn.TDVP(1))
    assert distance(run.state, evolved(matrix_of(6, terms), psi.to_dense(), -1j)) < 1e-7


@pytest.mark.parametrize("method", [tn.TEBD(0.1, max_bond=1), tn.TDVP(0.1, max_bond=1, scheme="two-site")])
def test_discarded_weight_is_counted_once(engine, charged, method):
    sites = spins(2, charged)
    H = mpo_of(sites, [(1, "Sp", 0, "Sm", 1), (1, "Sm", 0, "Sp", 1)])
    run = tn.evolve(H, neel(sites), [0, 0.1], method)
    assert run.diagnostics["discarded_weight"] == pytest.approx([0, np.sin(0.1) ** 2], abs=1e-12)


@every_method
@pytest.mark.parametrize(("unit", "constant"), [(1e-9, 0), (1e9, 0), (1, 2.0**20)])
def test_evolution_does_not_depend_on_units(engine, make, unit, constant):
    sites, terms = spins(5), random_neighbour_terms(np.random.default_rng(6), 5, False)
    plain = tn.evolve(mpo_of(sites, terms), neel(sites), [0, 0.25], make(0.125))
    H = mpo_of(sites, [(unit * c, *factors) for c, *factors in terms] + [(constant,)])
    scaled = tn.evolve(H, neel(sites), [0, 0.25 / unit], make(0.125 / unit))
    assert distance(scaled.state, plain.state.to_dense() * np.exp(-0.25j * constant)) < 1e-7


@every_method
def test_single_precision_stays_single(engine, charged, make):
    with tn.use_backend(engine, precision="single"):
        sites, terms = spins(6, charged), heisenberg_terms(6)
        run = tn.evolve(mpo_of(sites, terms), neel(sites), [0, 0.3], make(0.05, discarded_weight=1e-20))
    assert run.state.to_dense().dtype == np.complex64
    assert distance(run.state, evolved(matrix_of(6, terms), neel(sites).to_dense(), -0.3j)) < 2e-4
