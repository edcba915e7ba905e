"""conserve="S" at the edges, and beside the other features. The references are dense, or conserve Sz alone."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import tnflow as tn
from tests.spin_problems import Problem, exchange, hopping


def heisenberg(n, **options):
    return tn.models.xxz(n, conserve="S", **options).to_mpo()


@pytest.mark.parametrize("n, spin, energy", [(1, 1, 0.0), (2, 0, -2.0), (2, 1, -1.0), (3, 0, -2.0), (3, 1, -3.0)])
def test_the_shortest_chains(n, spin, energy):
    h = tn.models.xxz(n, s=1, conserve="S") if n > 1 else tn.OpSum(tn.spin(1, 1, "S"))
    found = tn.ground_state(H := h.to_mpo(), sector={"S": spin})
    assert found.energy == pytest.approx(energy)
    assert np.sum(found.state.expect("Sz")) == pytest.approx(spin)
    later = tn.evolve(H, found.state, [0, 0.7]).state
    assert found.state.overlap(later) == pytest.approx(np.exp(-0.7j * energy))


@pytest.mark.long
def test_one_magnon_on_a_long_chain_has_the_spin_just_below_the_highest():
    n = 40
    found = tn.ground_state(heisenberg(n, J=-1.0), sector={"S": n / 2 - 1})
    assert found.energy == pytest.approx(-(n - 1) / 4 + 1 - np.cos(np.pi / n), abs=1e-8)
    assert_allclose(0.5 - found.state.expect("Sz"), 2 / n * np.cos(np.pi * (np.arange(n) + 0.5) / n) ** 2, atol=1e-3)


def test_the_default_sector_has_the_lowest_spin():
    with pytest.warns(tn.AccuracyWarning, match="no sector"):
        assert tn.ground_state(heisenberg(5)).state.sector == {"S": 0.5}
    assert tn.random_state(tn.electrons(100, ("N", "S")), 4, sector={"N": 71}).sector == {"N": 71, "S": 0.5}


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_units(unit):
    found = tn.ground_state(heisenberg(4, J=unit) + 3 * unit, sector={"S": 0})
    assert found.energy / unit == pytest.approx(3 - 0.75 - 3**0.5 / 2)


@pytest.mark.parametrize("charge", ["N", "parity"])
def test_spinless_sites_stand_among_those_with_spin(charge):
    electron = tn.electrons(1, (charge, "S"))
    terms = hopping(1.0, 0, 2) + [(0.6, "N", 0, b, 1) for b in ("B", "Bdag")] + [(1.0, "N", 1)]
    p = Problem(electron + tn.bosons(1, 3) + electron, terms)
    psi = tn.product_state(p.sites, ["double", 1, "up"])
    exact = scipy.linalg.expm(-1j * p.matrix) @ psi.to_dense()
    assert np.linalg.norm(tn.evolve(p.H, psi, [0, 1], tn.TDVP(tol=1e-5)).state.to_dense() - exact) < 1e-5


def test_each_engine_and_precision(device):
    p = Problem(tn.spin(4, 1, "S"), [t for i, j in [(0, 1), (1, 2), (2, 3), (0, 3)] for t in exchange(1.0, i, j)])
    found, psi = tn.ground_state(p.H, sector={"S": 0}), tn.singlet_pairs(p.sites)
    assert found.energy == pytest.approx(-6, abs=1e-4)
    run = tn.evolve(p.H, psi, [0, 0.3], tn.TDVP(0.02), estimate_error=True)
    assert np.linalg.norm(run.state.to_dense() - scipy.linalg.expm(-0.3j * p.matrix) @ psi.to_dense()) < 2e-3
    assert_allclose(tn.MPS.from_dense(p.sites, run.state.to_dense()).entropy(), run.state.to_sz().entropy(), atol=1e-4)


def test_operator_algebra_and_the_projection_error():
    p = Problem(tn.spin_half(6, "S"), [t for i in range(5) for j in range(i) for t in exchange(1 + 0.2j * j, i, j)])
    psi, op = tn.random_state(p.sites, 2, seed=0, sector={"S": 1}), 2 * p.H.adjoint() @ p.H - p.H + 1
    matrix = 2 * p.matrix.conj().T @ p.matrix - p.matrix + np.eye(64)
    assert_allclose(psi.apply(op).to_dense(), matrix @ psi.to_dense(), atol=1e-10)
    assert op.trace() == pytest.approx(matrix.trace())
    assert_allclose(op.without_charges().to_dense(), matrix, atol=1e-10)
    assert psi.apply(p.H * 0).log_norm == -np.inf == (psi * 0).to_sz().log_norm
    assert psi.overlap(tn.singlet_pairs(p.sites), p.H) == 0
    assert np.sum(tn.projection_error(p.H, tn.random_state(p.sites, 9, sector={"S": 1}))) < 1e-10
    assert np.sum(tn.projection_error(p.H, psi)) > 1e-3


def test_a_long_sum_of_components_is_measured_on_the_member():
    sites = tn.spin_half(14, "S")
    psi, h = tn.random_state(sites, 3, seed=0, sector={"S": 2}), tn.OpSum(sites)
    h.add_pairs(1.0, "Sz", "Sz")
    assert psi.expect(h) == pytest.approx((4 - 14 / 4) / 2)


def test_an_fcidump_names_its_total_spin(tmp_path):
    lines = ["&FCI NORB=2,NELEC=2,MS2=%d &END", "4.0 1 1 1 1", "4.0 2 2 2 2", "-1.0 2 1 0 0", "0.5 0 0 0 0", ""]
    for excess, energy in (0, 2.5 - 8**0.5), (-2, 0.5):
        (path := tmp_path / "FCIDUMP").write_text("\n".join(lines) % excess)
        h, sector = tn.models.from_fcidump(path, ("N", "S"))
        assert sector == {"N": 2, "S": abs(excess) / 2}
        assert tn.ground_state(h.to_mpo(), sector=sector).energy == pytest.approx(energy)


def test_models_that_break_the_symmetry_say_so():
    for h in (
        tn.models.xxz(4, delta=0.9, conserve="S"),
        tn.models.xxz(4, field=0.1, conserve="S"),
        tn.models.xxz(tn.models.ring(4), flux=0.3, conserve="S"),
        tn.models.transverse_ising(4, conserve="S"),
        tn.models.long_range_xy(4, 1.0, conserve="S"),
        tn.models.t_j(tn.models.ring(4), flux=(0.1, 0.2), conserve=("N", "S")),
    ):
        with pytest.raises(ValueError, match="does not conserve S: the term"):
            h.to_mpo()


def test_an_operator_that_adds_a_singlet_pair_is_refused_for_its_charge():
    h = tn.OpSum(tn.electrons(3, ("N", "S")))
    h.add(1, "Cdagup", 0, "Cdagdn", 0)
    with pytest.raises(ValueError, match=r"does not conserve N.*to_sz"):
        h.to_mpo()


def test_features_without_su2_refuse_it():
    H, psi = heisenberg(4), tn.singlet_pairs(tn.spin_half(4, "S"))
    for call in (
        lambda: tn.evolve(H, psi, [0, 1], tn.WII(0.1)),
        lambda: tn.thermal(H, [1], sector={"S": 0}),
        lambda: tn.lindblad(H, psi, [0, 1], jumps=[(1, "Sm", 0)]),
        lambda: tn.trajectories(H, psi, [0, 1], jumps=[(1, "Sm", 0)], count=2),
        lambda: tn.infinite(H.sites),
    ):
        with pytest.raises(ValueError, match=r"to_sz|conserve='Sz'"):
            call()


def test_other_libraries_get_the_member():
    pytest.importorskip("tenpy")
    psi = tn.random_state(tn.spin(4, 1, "S"), 3, seed=0, sector={"S": 1}, dtype=complex)
    back = tn.interop.from_tenpy(tn.interop.to_tenpy(psi), psi.sites)
    assert back.sector == {"S": 1}
    assert psi.overlap(back) == pytest.approx(1)


@pytest.mark.parametrize("convert", [tn.MPS.to_sz, tn.MPS.without_charges])
def test_a_sum_follows_a_converted_state(engine, convert):
    sites, weights = tn.spin_half(4, "S"), np.exp(0.7j * np.arange(4))
    singlet, triplet = (convert(tn.random_state(sites, 3, 1, sector={"S": s}, dtype=complex)) for s in (0, 1))
    (wave := tn.OpSum(sites)).add_each(weights, "Sp")
    dense = sum(c * np.kron(np.kron(np.eye(2**i), np.eye(2, k=1)), np.eye(8 >> i)) for i, c in enumerate(weights))
    a, b = triplet.to_dense(), singlet.to_dense()
    assert_allclose(singlet.apply(wave).to_dense(), dense @ b, atol=1e-12)
    assert triplet.overlap(singlet, wave) == pytest.approx(np.vdot(a, dense @ b))
    (back := tn.OpSum(sites)).add_each(weights.conj(), "Sm")
    assert singlet.expect(back * wave) == pytest.approx(np.linalg.norm(dense @ b) ** 2)
    assert wave.sites == sites
    with pytest.raises(ValueError, match="do not match"):
        singlet.expect(tn.OpSum(tn.fermions(4)))


def test_a_sum_with_su2_is_measured_in_a_thermal_state():
    h, beta = tn.models.xxz(2, conserve="S"), 0.8
    run = tn.thermal(h.to_mpo().to_sz(), [beta], observe={"energy": h, "variance": lambda state: state.variance(h)})
    levels = np.array([-0.75, 0.25, 0.25, 0.25])
    mean, square = (np.average(levels**k, weights=np.exp(-beta * levels)) for k in (1, 2))
    assert run.values["energy"][-1] == pytest.approx(mean, abs=1e-4)
    assert run.values["variance"][-1] == pytest.approx(square - mean**2, abs=1e-4)


@pytest.mark.parametrize(("electron", "spin", "site"), [(("N", "S"), None, 1), ("N", "S", 0)])
def test_a_site_that_was_left_without_su2_is_named(electron, spin, site):
    h = tn.OpSum(tn.electrons(1, electron) + tn.spin_half(1, spin))
    for axis in ("Sx", "Sy", "Sz"):
        h.add(1, axis, 0, axis, 1)
    with pytest.raises(ValueError, match=f"site {site} counts as spinless"):
        h.to_mpo()
