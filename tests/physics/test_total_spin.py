"""conserve="S" against dense algebra on the member with Sz = S."""

import functools
import itertools
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

import tnflow as tn
from tests.spin_problems import PROBLEMS, exchange, integrals
from tnflow.chain.operators.mpo import form_of, mpo_from
from tnflow.chain.operators.sparse import SparseArrays
from tnflow.sweep import staged
from tnflow.sweep.frame import Frame

LONG = "molecule", "Hubbard chain", "even spin-1/2", "Kondo"
SOME_LONG = [pytest.param(name, marks=[pytest.mark.long] * (name in LONG)) for name in PROBLEMS]


@functools.cache
def _on_numpy(name):
    with tn.use_backend("numpy", "double"):
        return PROBLEMS[name]()


def problem(name):
    """With its H on the current engine."""
    found, probe = _on_numpy(name), tn.product_state(tn.spin_half(1), "up")
    return found, found.H.to(probe.backend, probe.precision)


def random_member(p, basis, seed=0):
    vector = basis @ np.random.default_rng(seed).normal(size=(basis.shape[1], 2)) @ [1, 1j]
    return tn.MPS.from_dense(p.sites, vector), vector


def largest(p, singlet=False):
    return max((s for s in p.sectors if (s[0]["S"] == 0) == singlet), key=lambda s: s[1].shape[1])


def as_sparse(H):
    form = form_of(H)
    return mpo_from(H.sites, SparseArrays(form.entries), form.constant, 0.0, form.engine)


@pytest.mark.parametrize("name", SOME_LONG)
def test_operators_act_as_their_matrices_in_every_sector(name):
    p, H = problem(name)
    for operator, (sector, basis) in itertools.product([H, as_sparse(H)], p.sectors):
        psi, vector = random_member(p, basis)
        assert psi.sector == sector
        assert_allclose(psi.to_dense(), vector, atol=1e-12)
        assert_allclose(psi.apply(operator).to_dense(), p.matrix @ vector, atol=1e-10)


def _check_ground_states(name, every):
    p, H = problem(name)
    for sector, basis in p.sectors[::every]:
        values = np.linalg.eigvalsh(basis.T @ p.matrix @ basis)
        found = tn.ground_state(H, sector=sector)
        vector = found.state.to_dense()
        assert found.state.sector == sector
        assert found.energy == pytest.approx(values[0], abs=1e-8)
        assert np.vdot(vector, p.matrix @ vector) == pytest.approx(values[0], abs=1e-8)
        assert np.linalg.norm(basis.T @ vector) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("name", SOME_LONG)
@pytest.mark.long
def test_the_ground_state_of_every_sector(name):
    _check_ground_states(name, 1)


def test_ground_states_on_each_engine(engine):
    _check_ground_states("Kondo", 5)


@pytest.mark.parametrize("name", ["spin-1", "Hubbard"])
def test_excited_states_count_each_multiplet_once(name):
    p, H = problem(name)
    sector, basis = largest(p)
    levels = tn.lowest_states(as_sparse(H), 3, sector=sector)
    assert_allclose([level.energy for level in levels], np.linalg.eigvalsh(basis.T @ p.matrix @ basis)[:3], atol=1e-7)
    with pytest.raises(ValueError, match=f"only {basis.shape[1]} states"):
        tn.lowest_states(H, basis.shape[1] + 1, sector=sector)


@pytest.mark.parametrize("scheme", ["one-site", "two-site"])
def test_the_papers_dmrg_schemes(scheme):
    p, H = problem("spin-1")
    sector, basis = largest(p)
    found = tn.ground_state(H, tn.DMRG(30, scheme=scheme), sector=sector)
    assert found.energy == pytest.approx(np.linalg.eigvalsh(basis.T @ p.matrix @ basis)[0], abs=1e-8)


EVOLUTIONS = [
    ("spin-1/2", tn.TDVP(tol=1e-5), 1e-5),
    ("spin-1", tn.TDVP(tol=1e-5), 1e-5),
    ("Hubbard", tn.TDVP(0.02), 2e-3),
    ("Kondo", tn.TDVP(tol=1e-4), 1e-4),
    ("mixed spins", tn.TDVP(0.02, scheme="two-site"), 1e-3),
    ("mixed spins", tn.TEBD(0.02, order=4), 1e-5),
    ("Hubbard chain", tn.TEBD(0.02, order=4), 1e-5),
]


def _check_evolution(name, method, error, imaginary):
    p, H = problem(name)
    psi = tn.random_state(p.sites, 1, seed=1, sector=largest(p)[0], dtype=complex)
    run = tn.evolve(H, psi, [0, 0.5], method, imaginary=imaginary, observe={"z": "Sz", "E": H})
    exact = scipy.linalg.expm((-0.5 if imaginary else -0.5j) * p.matrix) @ psi.to_dense()
    assert max(run.state.bond_dims) > 1
    assert np.linalg.norm(run.state.to_dense() - exact) < error * np.linalg.norm(exact) * (1 + imaginary)
    exact /= np.linalg.norm(exact)
    assert_allclose(
        run.values["z"][-1], [np.vdot(exact, p.op("Sz", i) @ exact) for i in range(len(p.sites))], atol=4 * error
    )
    assert run.values["E"][-1] == pytest.approx(np.vdot(exact, p.matrix @ exact), abs=30 * error)


@pytest.mark.parametrize("imaginary", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize("name, method, error", EVOLUTIONS)
def test_evolution_from_one_path_phase_included(name, method, error, imaginary):
    _check_evolution(name, method, error, imaginary)


@pytest.mark.parametrize("case", [1, 5])
def test_evolution_on_each_engine(engine, case):
    _check_evolution(*EVOLUTIONS[case], False)


@pytest.mark.long
def test_a_drive_and_a_loss():
    p, H = problem("Hubbard")
    loss = tn.OpSum(p.sites)
    loss.add(-0.3j, "Nup", 1, "Ndn", 1)
    psi, extra = tn.singlet_pairs(p.sites), -0.3j * p.op("Nup", 1) @ p.op("Ndn", 1)
    run = tn.evolve([H, (loss.to_mpo(), np.cos)], psi, [0, 0.5], tn.TDVP(tol=1e-5))
    exact = scipy.integrate.solve_ivp(
        lambda t, y: -1j * (p.matrix + np.cos(t) * extra) @ y, (0, 0.5), psi.to_dense() + 0j, rtol=1e-9, atol=1e-11
    )
    assert np.linalg.norm(run.state.to_dense() - exact.y[:, -1]) < 1e-5


@pytest.mark.parametrize("singlet", [True, False])
def test_measurements_are_those_of_the_highest_member(engine, singlet):
    p, H = problem("Hubbard")
    basis, n = largest(p, singlet)[1], len(p.sites)
    (psi, vector), (phi, other) = random_member(p, basis), random_member(p, basis, 1)
    psi, unit = psi.canonical(2), vector / np.linalg.norm(vector)

    def mean(matrix):
        return np.vdot(unit, matrix @ unit)

    for op in "Sz", "Nup", "Sx", "Cup":
        assert_allclose(psi.expect(op), [mean(p.op(op, i)) for i in range(n)], atol=1e-12)
    for a, b in ("Sp", "Sm"), ("Cdagdn", "Cdn"), ("Sz", "N"):
        expected = [[mean(p.op(a, i) @ p.op(b, j)) for j in range(n)] for i in range(n)]
        assert_allclose(psi.correlation(a, b), expected, atol=1e-12)
    zz, term = mean(p.op("Sz", 0) @ p.op("Sz", 2)), tn.OpSum(p.sites)
    term.add(1, "Sz", 0, "Sz", 2)
    matrix = np.kron(*[p.sites[0].operator("Sz")] * 2)
    assert_allclose([psi.expect(term), psi.expect_product("Sz", 0, "Sz", 2), *psi.expect(matrix, [(0, 2)])], zz)
    assert_allclose(psi.expect([H, p.sum, H @ H]), [mean(p.matrix), mean(p.matrix), mean(p.matrix @ p.matrix)])
    assert psi.variance(H) == pytest.approx(mean(p.matrix @ p.matrix) - mean(p.matrix) ** 2)
    assert phi.overlap(psi, H + 2) == pytest.approx(np.vdot(other, p.matrix @ vector + 2 * vector))
    assert_allclose((psi - 2j * phi).to_dense(), vector - 2j * other, atol=1e-12)
    halves = unit.reshape(16, 16)
    values = np.linalg.svd(halves, compute_uv=False)
    values = values[values > 1e-12]
    assert_allclose(psi.schmidt_values(1), values)
    assert_allclose(np.sort(np.concatenate(list(psi.schmidt_values(1, by_sector=True).values()))), values[::-1])
    assert psi.entropy()[1] == pytest.approx(-(values**2) @ np.log(values**2))
    assert_allclose(psi.density_matrix([0, 1]), halves @ halves.conj().T, atol=1e-12)
    assert (np.abs(unit[psi.sample(20, seed=0) @ 4 ** np.arange(n)[::-1]]) > 1e-9).all()
    assert psi.to_sz().sector == {"N": psi.sector["N"], "Sz": psi.sector["S"]}
    for same in psi.to_sz(), psi.without_charges(), tn.MPS(p.sites, psi.tensors, psi.log_norm):
        assert_allclose(same.to_dense(), vector, atol=1e-12)
    assert psi.to_sz().expect(H.to_sz()) == pytest.approx(mean(p.matrix))
    assert_allclose(tn.MPO(p.sites, H.tensors).to_dense(), p.matrix, atol=1e-12)


def test_a_cut_weighs_a_multiplet_by_its_size():
    """Each member of the triplet weighs less than the singlet, and the three together more."""
    sites = tn.spin_half(4, "S")
    singlets = tn.singlet_pairs(sites)
    triplets = tn.singlet_pairs(sites, [(0, 3), (1, 2)])
    triplets = (triplets - singlets * singlets.overlap(triplets)).normalized()
    psi = singlets * 0.4**0.5 + triplets * 0.6**0.5
    assert_allclose(psi.schmidt_values(1) ** 2, [0.4, 0.2, 0.2, 0.2])
    cut = psi.compress(1)
    assert abs(cut.overlap(triplets)) == pytest.approx(1)
    assert cut.discarded_weight == pytest.approx(0.4)
    assert psi.compress(discarded_weight=0.3).bond_dims == [1, 2, 1]


def test_runs_that_truncate_come_near_the_best_state_of_their_bond():
    p, H = problem("even spin-1/2")
    sector, basis = largest(p, singlet=True)
    values, vectors = np.linalg.eigh(basis.T @ p.matrix @ basis)
    found, best = tn.ground_state(H, tn.DMRG(3), sector=sector), tn.MPS.from_dense(p.sites, basis @ vectors[:, 0])
    vector = found.state.to_dense()
    assert max(found.state.bond_dims) == 3 < max(found.state.to_sz().bond_dims)
    assert np.vdot(vector, p.matrix @ vector) == pytest.approx(found.energy)
    assert values[0] + 1e-6 < found.energy <= best.compress(3).expect(H) + 1e-9
    psi = tn.singlet_pairs(p.sites)
    run = tn.evolve(H, psi, [0, 0.2], tn.TDVP(0.02, max_bond=4))
    exact = scipy.linalg.expm(-0.2j * p.matrix) @ psi.to_dense()
    least = np.linalg.norm(tn.MPS.from_dense(p.sites, exact).compress(4).to_dense() - exact)
    assert max(run.state.bond_dims) == 4
    assert 1e-6 < least / 2 < np.linalg.norm(run.state.to_dense() - exact) < 3 * least


@pytest.mark.long
@pytest.mark.parametrize(
    "name, a, b",
    [("even spin-1/2", "Sz", "Sz"), ("spin-1", "Sy", "Sx"), ("spin-1", "Sp", "Sy"), ("Hubbard", "Cdagdn", "Cdn"),
     ("Hubbard", "Cup", "Cdagup"), ("Hubbard", "Nup", "Ndn")],
)  # fmt: skip
def test_dynamic_correlations_on_a_singlet(name, a, b):
    p, H = problem(name)
    psi, vector = random_member(p, largest(p, singlet=True)[1])
    vector, forward = vector / np.linalg.norm(vector), scipy.linalg.expm(-0.3j * p.matrix)
    found = tn.dynamic_correlation(H, psi, a, b, 1, [0, 0.3], tn.TDVP(tol=1e-5))
    for row, u in zip(found, [np.eye(len(vector)), forward]):
        expected = [np.vdot(u @ vector, p.op(a, r) @ u @ p.op(b, 1) @ vector) for r in range(len(p.sites))]
        assert_allclose(row, expected, atol=2e-5)


def test_local_operators_that_keep_a_highest_member(engine):
    p, _ = problem("Hubbard")
    psi, vector = random_member(p, largest(p, singlet=True)[1])
    for op, site in ("Sp", 0), ("Cdagup", 2), ("Cdn", 3), ("N", 1):
        assert_allclose(psi.apply(op, site).to_dense(), p.op(op, site) @ vector, atol=1e-12)
    doublet, site = psi.apply("Cdn", 1), p.sites[0]
    matrix = sum(np.kron(site.operator(a), site.operator(a)) for _, a, *_ in exchange(1, 0, 0))
    dense = sum(p.op(a, 3) @ p.op(a, 1) for _, a, *_ in exchange(1, 0, 0))
    assert_allclose(doublet.apply(matrix, (3, 1)).to_dense(), dense @ doublet.to_dense(), atol=1e-12)
    assert tn.product_state(p.sites, "double").apply("Cdagup", 1).log_norm == -np.inf


@pytest.mark.parametrize("conserve", ["S", "Sz", None])
def test_singlet_pairs(conserve):
    singlet = np.array([[0, 1], [-1, 0]]) / 2**0.5
    psi = tn.singlet_pairs(tn.spin_half(5, conserve), [(0, 3), (4, 1)])
    assert_allclose(psi.to_dense(), np.einsum("ad,eb,c->abcde", singlet, singlet, [1, 0]).ravel(), atol=1e-14)
    assert_allclose(
        tn.singlet_pairs(tn.spin(2, 1, conserve)).to_dense() * 3**0.5, [0, 0, 1, 0, -1, 0, 1, 0, 0], atol=1e-14
    )
    with pytest.raises(ValueError, match="different spins"):
        tn.singlet_pairs(tn.spin(1, 1, conserve) + tn.spin_half(1, conserve))
    with pytest.raises(ValueError, match="no other pair"):
        tn.singlet_pairs(tn.spin_half(4, conserve), [(0, 1), (1, 2)])


def test_what_breaks_the_symmetry_is_refused():
    sites = tn.spin_half(6, "S")
    H, psi = tn.models.xxz(6, conserve="S").to_mpo(), tn.singlet_pairs(sites)
    for extra, tol in itertools.product([("Sz", 4), ("Sz", 1, "Sz", 4), ("Sx", 4), ("Sp", 4, "Sm", 5)], [None, 1e-3]):
        h = tn.models.xxz(6, conserve="S")
        h.add(1e-7, *extra)
        with pytest.raises(ValueError, match=r"does not conserve S: the term .*4.*'Sz'"):
            h.to_mpo(tol)
    triplet = psi.apply("Sp", 0)
    for call in (
        lambda: psi.apply("Sz", 0),
        lambda: psi.apply(np.diag([1, 0, 0, 1]), (1, 2)),
        lambda: triplet.apply("Sp", 3),
        lambda: tn.dynamic_correlation(H, triplet, "Sz", "Sz", 0, [0, 1]),
        lambda: tn.thermal(H, [1.0]),
        lambda: tn.evolve(H.to_sz(), psi, [0, 1]),
    ):
        with pytest.raises(ValueError, match="to_sz"):
            call()
    with pytest.raises(ValueError, match="must have S = Sz"):
        tn.product_state(sites, ["up", "down"] * 3)
    with pytest.raises(ValueError, match="must have S = Sz"):
        tn.product_state(sites, "down")
    with pytest.raises(ValueError, match="keep S"):
        tn.MPO(sites, tn.models.xxz(6, delta=0.5).to_mpo().tensors)
    with pytest.raises(ValueError, match="every Sz"):
        tn.electrons(2, ("S", "Sz"))
    with pytest.raises(ValueError, match="the same one"):
        tn.random_state(sites + tn.spin_half(2, "Sz"))
    with pytest.raises(ValueError, match="no state"):
        tn.random_state(sites, sector={"S": 0.5})
    assert tn.product_state(sites, "up").sector == {"S": 3}


def test_a_charge_that_is_merely_named_s_stays_abelian():
    site = tn.Site(tn.spin_half(1)[0].operators, name="spin-1/2", charges={"S": [0.5, -0.5]})
    assert site != tn.spin_half(1, "S")[0]
    assert tn.product_state([site] * 2, [1, 1]).sector == {"S": -1}


def test_the_compiler_finds_the_multiplets():
    def widths(h, tol=None):
        return [len(bond.spins) for bond in form_of(h.to_mpo(tol)).multiplets.bonds[1:-1]]

    assert widths(tn.models.xxz(6, conserve="S")) == [3] * 5
    assert widths(tn.models.fermi_hubbard(6, U=4, conserve=("N", "S"))) == [4] * 5
    h = tn.OpSum(tn.spin_half(30, "S"))
    for axis in "Sx", "Sy", "Sz":
        h.add_pairs(lambda i, j: (j - i) ** -2.0, axis, axis)
    for tol in None, 1e-5:
        assert [3 * w - 4 for w in widths(h, tol)] == h.to_mpo(tol).bond_dims


def test_a_wide_molecule_stays_sparse_and_exact():
    H = tn.models.molecule(*integrals(10), conserve=("N", "S")).to_mpo()
    form, psi = form_of(H), tn.random_state(H.sites, 6, seed=0, sector={"N": 9, "S": 1.5})
    assert form.is_sparse
    assert max(len(bond.spins) for bond in form.multiplets.bonds) < 0.6 * max(H.bond_dims)
    assert psi.expect(H) == pytest.approx(psi.to_sz().expect(H.to_sz()), abs=1e-10)


@pytest.mark.long
def test_t_j_matches_its_sz_form():
    energies = [
        tn.ground_state(tn.models.t_j(tn.models.cylinder(2, 3), J=0.6, flux=0.4, conserve=("N", key)).to_mpo(),
                        sector={"N": 5, key: spin}).energy
        for key, spin in [("Sz", 0.5), ("S", 0.5), ("S", 1.5), ("S", 2.5)]
    ]  # fmt: skip
    assert min(energies[1:]) == pytest.approx(energies[0], abs=1e-8)


def test_files_pickles_and_checkpoints(tmp_path):
    p, H = problem("Kondo")
    psi = tn.random_state(p.sites, 5, seed=0, sector=largest(p)[0])
    tn.save(tmp_path / "both.h5", {"H": H, "psi": psi})
    for back in tn.load(tmp_path / "both.h5"), pickle.loads(pickle.dumps({"H": H, "psi": psi})):
        assert back["psi"].sites == p.sites
        assert_allclose(back["psi"].apply(back["H"]).to_dense(), p.matrix @ psi.to_dense(), atol=1e-12)
    method, path = tn.TDVP(0.1), tmp_path / "run.h5"
    tn.evolve(H, psi, [0, 0.2], method, checkpoint=path)
    resumed, whole = (tn.evolve(H, psi, [0, 0.2, 0.4], method, checkpoint=place) for place in (path, None))
    assert_allclose(resumed.state.to_dense(), whole.state.to_dense(), atol=1e-9)
    found = [tn.ground_state(H, tn.DMRG(bond), sector=psi.sector, checkpoint=tmp_path / "g.h5") for bond in (3, 30)]
    basis = largest(p)[1]
    assert found[1].energy == pytest.approx(np.linalg.eigvalsh(basis.T @ p.matrix @ basis)[0], abs=1e-8)


@pytest.mark.parametrize("name", ["spin-1/2", "Kondo"])
def test_products_in_stages_match_the_matrix(engine, name, monkeypatch):
    """Only large blocks repay the stages, so here they are made free."""
    for constant, value in ("PASS_COST", 0), ("TASK_COST", 0), ("MOST_VECTORS", np.inf):
        monkeypatch.setattr(staged, constant, value)
    p, H = problem(name)
    psi, vector = random_member(p, largest(p)[1])
    frame = Frame([as_sparse(H)], psi.canonical(1))
    pair = frame.pair(1)
    hamiltonian = frame.hamiltonian(1, 2, pair)
    assert any(product._stages for _, product in hamiltonian._terms)
    monkeypatch.setattr(frame.engine, "mixed_from", 0)
    rough = hamiltonian.inexact().within(1e-4)
    expected = np.vdot(vector, p.matrix @ vector) / np.vdot(vector, vector) - frame.constant
    for product, error in (hamiltonian, 1e-12), (rough, 1e-4):
        assert frame.engine.read(frame.engine.xp.vdot(pair.data, product(pair.data)))[0] == pytest.approx(
            expected, abs=error
        )
