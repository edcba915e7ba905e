"""Sums, files, checkpoints, TeNPy and refusals, on infinite chains."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import zeta

import tnflow as tn
from tnflow import models


@pytest.fixture(autouse=True)
def no_rivals(monkeypatch):
    """The short searches that check a ground state would take most of the time here."""
    monkeypatch.setattr("tnflow.control.infinite_doubts.RIVAL_BONDS", {})


def dense_value(state, matrix, first):
    """⟨matrix⟩ on consecutive sites, from the dense transfer matrix."""
    n = len(state.sites)
    arrays = [t.to_dense() if hasattr(t, "to_dense") else t for t in state.to("numpy").tensors]

    def block(count):
        total = np.eye(len(arrays[first % n]))[:, None]
        for i in range(first, first + count):
            total = np.einsum("asb,btc->astc", total, arrays[i % n]).reshape(len(total), -1, arrays[i % n].shape[2])
        return total

    cell, bond = block(n), len(arrays[first % n])
    values, vectors = np.linalg.eig(np.einsum("asb,csd->acbd", cell, cell.conj()).reshape(bond**2, -1))
    right = vectors[:, values.real.argmax()].reshape(bond, bond)
    wide = block(n * 4 // n + -4 % n)
    matrix = np.kron(matrix, np.eye(wide.shape[1] // len(matrix)))
    return np.einsum("asb,ts,atd,bd", wide, matrix, wide.conj(), right / np.trace(right), optimize=True)


@pytest.mark.parametrize("seed", range(6))
def test_random_sums_in_random_states(engine, seed):
    generator, n, conserve = np.random.default_rng(seed), 1 + seed % 3, "parity" if seed % 2 else None
    sites = tn.infinite(tn.fermions(n, conserve))
    state = tn.random_state(sites, 5, seed, dtype=complex)
    h, expected = tn.OpSum(sites), 0
    for _ in range(4):
        first, places = int(generator.integers(-9, 9)), generator.integers(0, 4, 4).tolist()
        c, names = generator.normal(size=2) @ [1, 1j], [*generator.choice(["C", "Cdag"], 2).tolist(), "N"]
        term = tn.OpSum(tn.fermions(4))
        term.add(c, *(x for pair in zip(names, places) for x in pair))
        factors = [x for name, i in zip(names, places) for x in (name, first + i)]
        matrix = term.to_mpo().to("numpy").to_dense()
        value = dense_value(state, matrix, first)
        assert c * state.expect_product(*factors) == pytest.approx(value, abs=1e-10)
        assert state.expect(matrix, [tuple(range(first, first + 4))])[0] == pytest.approx(value, abs=1e-10)
        h.add(c, *factors)
        h.add(2, matrix, tuple(range(first, first + 4)))
        expected += 3 * value / n
    assert state.expect(h) == pytest.approx(expected, abs=1e-10)
    H = h.to_mpo()
    assert state.expect(2 * H - H.adjoint() + 1) == pytest.approx(2 * expected - np.conj(expected) + 1 / n, abs=1e-10)
    assert state.expect([h - 3 * h, H]) == pytest.approx([-2 * expected, expected], abs=1e-10)


COUPLINGS = {
    "power": lambda i, j: (j - i) ** -3.0,
    "oscillating": lambda i, j: np.cos(1.1 * (j - i)) / (j - i) ** 4,
    "complex": lambda i, j: np.exp((0.4j - 0.3) * (j - i)),
    "irregular": lambda i, j: {1: 5.0, 2: 0.0, 3: -1.0}.get(j - i, (j - i) ** -4.0),
    "ladder": lambda i, j: (1 + i % 2) * np.hypot(j // 2 - i // 2, j % 2 - i % 2) ** -4,
    "step": lambda i, j: 1.0 * (j - i < 50),
    "gaussian": lambda i, j: np.exp(-0.1 * (j - i) ** 2),
    "faint": lambda i, j: 1e-12 / (j - i) ** 3,
}


@pytest.mark.parametrize("name", COUPLINGS)
def test_decaying_couplings_are_fitted_to_tol(name):
    h, J = tn.OpSum(tn.infinite(tn.spin_half(2))), COUPLINGS[name]
    h.add_pairs(J, "Z", "X")
    H, angles = h.to_mpo(tol=1e-8), np.array([0.3, 1.1])
    state = tn.product_state(h.sites, [[np.cos(a / 2), np.sin(a / 2)] for a in angles])
    z, x = np.cos(angles).tolist(), np.sin(angles).tolist()
    exact = sum(J(i, j) * z[i] * x[j % 2] for i in range(2) for j in range(i + 1, 20_000)) / 2
    assert H.error <= 1e-8
    assert abs(state.expect(H) - exact) <= H.summed_error + 1e-9 < 2e-5


def test_the_summed_error_of_a_slow_decay_is_reported():
    h = tn.OpSum(tn.infinite(tn.spin_half(1)))
    h.add_pairs(lambda i, j: (j - i) ** -1.5, "Z", "Z")
    H = h.to_mpo(1e-6)
    assert H.summed_error / 10 < abs(tn.product_state(h.sites, "up").expect(H) - zeta(1.5)) < 1.1 * H.summed_error


@pytest.mark.parametrize(
    ("coupling", "message"),
    [
        (lambda i, j: 1 / (j - i), "diverges"),
        (lambda i, j: (-1) ** (j - i) / (j - i) ** 0.5, "diverges"),
        (1.0, "diverges"),
        (lambda i, j: 2.0**-j, "does not repeat"),
    ],
)
def test_bad_couplings(coupling, message):
    with pytest.raises(ValueError, match=message):
        tn.OpSum(tn.infinite(tn.spin_half(1))).add_pairs(coupling, "Z", "Z")


@pytest.mark.parametrize(
    ("lattice", "neighbours"),
    [(models.cylinder(1, 4), 4), (models.triangular(2, 3), 6), (models.honeycomb(1, 2), 3), (models.kagome(1, 2), 4)],
)
def test_infinite_lattices_have_all_their_bonds(lattice, neighbours):
    bonds = tn.infinite(lattice)
    for listed, count in (bonds, neighbours), (bonds + bonds.neighbours(2), None):
        H = models.xxz(listed, conserve="Sz").to_mpo()
        assert len(H.sites) == len(lattice.positions)
        expected = count / 8 if count else len(listed) / len(H.sites) / 4
        assert tn.product_state(H.sites, "up").expect(H) == pytest.approx(expected)


def test_the_other_models():
    H = pickle.loads(pickle.dumps(models.long_range_xy(tn.infinite(1), 3))).to_mpo()
    assert tn.product_state(H.sites, "+x").expect(H) == pytest.approx(zeta(3) / 2, abs=1e-6)
    H = models.bose_hubbard(tn.infinite(1), 2, U=3, mu=1).to_mpo()
    assert tn.product_state(H.sites, 2).expect(H) == pytest.approx(1)
    H = models.t_j(tn.infinite(2), conserve=("N", "Sz")).to_mpo()
    assert tn.product_state(H.sites, ["up", "down"]).expect(H) == pytest.approx(-0.5)


@pytest.fixture
def H(charged):
    return models.xxz(tn.infinite(2), J=[1, 0.4], conserve="Sz" if charged else None).to_mpo()


def neel(H):
    return tn.product_state(H.sites, ["up", "down"])


def test_files_and_pickles(engine, H, tmp_path):
    ground = tn.ground_state(H, tn.DMRG(6), initial=neel(H))
    things = [ground, tn.excitations(H, ground.state, [0.0]), tn.random_state(H.sites, 5, 1, dtype=complex), H.sites]
    tn.save(tmp_path / "a.h5", things)
    for back, found, state, sites in tn.load(tmp_path / "a.h5"), pickle.loads(pickle.dumps(things)):
        assert back.state.expect(back.hamiltonian) == pytest.approx(ground.energy, abs=1e-12)
        assert (found.energies, sites, state.sector) == (things[1].energies, H.sites, things[2].sector)
        assert state.correlation("Sp", "Sm", range(3)) == pytest.approx(things[2].correlation("Sp", "Sm", range(3)))
        assert "per site" in repr(back)


@pytest.mark.long
def test_a_search_resumes(H, tmp_path):
    seen, arguments = [], {"initial": neel(H), "checkpoint": tmp_path / "g.h5"}
    whole = tn.ground_state(H, tn.DMRG(6), initial=neel(H))
    stopped = tn.ground_state(H, tn.DMRG(6), **arguments, callback=lambda sweep: True)
    assert not stopped.converged
    assert stopped.state.expect(H) == pytest.approx(stopped.energy, abs=1e-6)
    resumed = tn.ground_state(H, tn.DMRG(6), **arguments, callback=seen.append)
    assert len(seen) == len(resumed.sweeps) - 1
    assert resumed.energy == pytest.approx(whole.energy, abs=1e-9)
    assert tn.ground_state(H, tn.DMRG(6), **arguments, callback=lambda _: 1 / 0).converged
    assert tn.ground_state(H, tn.DMRG(12), **arguments).energy < whole.energy - 1e-8
    with pytest.raises(ValueError, match="another Hamiltonian"):
        tn.ground_state(H * 1.000001, tn.DMRG(6), **arguments)


def test_an_evolution_resumes(H, tmp_path):
    times, method, path = [0, 0.1, 0.2], tn.TDVP(0.05), tmp_path / "e.h5"
    whole = tn.evolve(H, neel(H), times, method, observe={"z": "Z", "h": H})
    arguments = {"observe": {"z": "Z", "h": H}, "checkpoint": path}
    assert len(tn.evolve(H, neel(H), times, method, **arguments, callback=lambda s: s.time > 0).times) == 2
    resumed = tn.evolve(H, neel(H), times, method, **arguments)
    assert resumed.values["z"] == pytest.approx(whole.values["z"], abs=1e-8)
    assert tn.load(path).values["h"] == pytest.approx(whole.diagnostics["energy"])
    with pytest.raises(ValueError, match="another starting state"):
        tn.evolve(H, tn.product_state(H.sites, ["down", "up"]), times, method, **arguments)


def test_a_checkpoint_knows_a_short_pulse_and_its_precision(tmp_path):
    h = tn.OpSum(tn.infinite(tn.spin_half(1)))
    h.add(0.5, "X", 0)

    def run(area, precision="double"):
        H, up = h.to_mpo().to("numpy", precision), tn.product_state(h.sites, "up").to("numpy", precision)
        pulse = [(H, lambda t: 1e3 * area * (0.5301 <= t < 0.5311))]
        return tn.evolve(pulse, up, [0, 1], tn.TDVP(0.5), observe={"z": "Z"}, checkpoint=tmp_path / "e.h5")

    assert run(0).values["z"][-1] == pytest.approx([1])
    with pytest.raises(ValueError, match="another Hamiltonian"):
        run(np.pi)
    with pytest.warns(tn.AccuracyWarning, match="in double precision"):
        run(0, precision="single")


def test_several_ranks_are_refused(H, monkeypatch):
    class TwoRanks:
        def Get_size(self):
            return 2

    monkeypatch.setitem(sys.modules, "mpi4py.MPI", SimpleNamespace(Intracomm=TwoRanks, COMM_NULL=None))
    with pytest.raises(ValueError, match="comm needs a finite chain"):
        tn.ground_state(H, initial=neel(H), comm=TwoRanks())
    with pytest.raises(ValueError, match="comm needs a finite chain"):
        tn.evolve(H, neel(H), [0, 1], comm=TwoRanks())


@pytest.mark.parametrize(
    ("cell", "sector", "ours", "theirs"),
    [
        (tn.spin(2, 1), None, ("Sp", "Sm"), ("Sp", "Sm")),
        (tn.spin_half(3, "Sz"), {"Sz": 0.5}, ("Sp", "Sm"), ("Sp", "Sm")),
        (tn.electrons(2, ("N", "Sz")), {"N": 2, "Sz": 0}, ("Cdagup", "Cup"), ("Cdu", "Cu")),
    ],
)
def test_tenpy(cell, sector, ours, theirs):
    pytest.importorskip("tenpy")
    state = tn.random_state(tn.infinite(cell), 12, 0, sector=sector, dtype=complex)
    other, expected = tn.interop.to_tenpy(state), state.correlation(*ours, range(5))
    assert np.abs(other.norm_test()).max() < 1e-10
    assert other.correlation_function(*theirs, range(5), range(5)) == pytest.approx(expected, abs=1e-10)
    other.convert_form(["A", "C", "B"][: len(cell)])
    back = tn.interop.from_tenpy(other)
    assert (back.sites, back.sector) == (state.sites, state.sector)
    assert back.correlation(*ours, range(5)) == pytest.approx(expected, abs=1e-9)


def test_compress_keeps_the_leading_schmidt_values():
    state = tn.ground_state(models.transverse_ising(tn.infinite(1), g=1.5).to_mpo(), tn.DMRG(8)).state
    assert state.compress(4).schmidt_values(0) == pytest.approx(state.schmidt_values(0)[:4], abs=1e-4)


REFUSED = """
psi.to_dense(); psi.overlap(psi); psi.apply("Z", 0); psi.variance(H); psi.sample(1); psi.density_matrix(0); psi + psi
2 * psi; psi.log_norm; H.to_dense(); H.trace(); H @ H; h * h; h + small; small + h; H + F; F + H; F @ H
tn.thermal(H, [1]); tn.lowest_states(H, 2); tn.projection_error(H, psi); tn.estimate_memory(H, tn.DMRG(8))
tn.dynamic_correlation(H, psi, "Z", "Z", 0, [0, 1]); tn.MPS.from_dense(H.sites, [1, 0, 0, 0]); tn.MPO(H.sites, [])
tn.evolve(H, phi, [0, 1]); tn.evolve(F, psi, [0, 1]); tn.evolve([H, (F, abs)], psi, [0, 1]); F.sites + H.sites
tn.ground_state(F, initial=psi); tn.ground_state(H, initial=phi); tn.ground_state(F, orthogonal_to=psi)
tn.ground_state(H, orthogonal_to=[psi]); tn.ground_state(H, tn.DMRG(8, scheme="two-site")); tn.excitations(F, phi, [0])
tn.evolve(H, psi, [0, 1], tn.TEBD(0.1)); tn.evolve(H, psi, [0, 1], tn.TDVP(0.1, order=4)); phi.overlap(psi)
phi.expect(H); phi.expect(h); psi.expect(F); psi.expect(small); phi.apply(H); phi.variance(H); phi.overlap(phi, H)
tn.evolve(F, phi, [0, 1], observe={"h": H}); tn.interop.to_quimb(psi); tn.ground_state(H, tn.DMRG(2)).variance
tn.infinite(tn.spin_half(2, "S")); models.xxz(tn.infinite(2), conserve="S"); tn.evolve(H, psi, [0, 1], tn.WII(0.1))
tn.lindblad(H, psi, [0, 1], jumps=[(1, "Sm", 0)]); tn.trajectories(H, psi, [0, 1], jumps=[(1, "Sm", 0)], count=2)
tn.lindblad(F, phi, [0, 1], jumps=[h]); tn.singlet_pairs(H.sites); tn.lindblad(F, psi, [0, 1], jumps=[(1, "Sm", 0)])
"""


@pytest.mark.parametrize("call", [call.strip() for line in REFUSED.strip().splitlines() for call in line.split(";")])
def test_what_needs_a_finite_chain_says_so(call):
    h, small = models.transverse_ising(tn.infinite(2), g=2), models.transverse_ising(2)
    names = {"tn": tn, "models": models, "h": h, "small": small, "H": h.to_mpo(), "F": small.to_mpo()}
    names |= {"psi": tn.product_state(h.sites, "up"), "phi": tn.product_state(small.sites, "up")}
    with pytest.raises((ValueError, TypeError), match="infinite"):
        eval(call, names)


def test_bad_sums():
    h = tn.OpSum(tn.infinite(tn.fermions(2, "N")))
    with pytest.raises(ValueError, match="odd number of fermion"):
        h.add(1, "C", 0)
    with pytest.raises(ValueError, match="does not repeat"):
        h.add_each(lambda i: i % 3, "N")
    h.add(1, "Cdag", 0, "C", 1)
    with pytest.raises(ValueError, match="Hermitian"):
        tn.ground_state(h.to_mpo(), sector={"N": 1})
    h.add(1, "C", 1, "C", 2)
    with pytest.raises(ValueError, match=r"does not conserve N: the term C\[1\] C\[2\]"):
        h.to_mpo()
