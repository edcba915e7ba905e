"""Ground states and excitations of infinite chains, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ellipe, expit, j0, j1

import tnflow as tn
from tnflow import models

AXES = "Sx", "Sy", "Sz"


@pytest.fixture(autouse=True)
def rivals_only_where_they_matter(request, monkeypatch):
    """They would double the time of a tiny search."""
    if not (request.node.get_closest_marker("long") or "minimum" in request.node.name):
        monkeypatch.setattr("tnflow.control.infinite_doubts.RIVAL_BONDS", {})


def ising_energy(g):
    return -2 / np.pi * (1 + g) * ellipe(4 * g / (1 + g) ** 2)


def ising(g, cell=1, conserve=None, J=1.0):
    return models.transverse_ising(tn.infinite(cell), J, g, conserve).to_mpo()


def aklt(cell=1, conserve=None):
    sites = tn.infinite(tn.spin(cell, 1, conserve))
    exchange = sum(np.kron(sites[0].operator(a), sites[0].operator(a)) for a in AXES)
    h = tn.OpSum(sites)
    for i in range(cell):
        h.add(1, exchange + exchange @ exchange / 3, (i, i + 1))
    return h.to_mpo()


def staggered_fermions(conserve, hop=1.0, mass=0.8):
    h = tn.OpSum(tn.infinite(tn.fermions(2, conserve)))
    for i in range(2):
        h.add(-hop, "Cdag", i, "C", i + 1, plus_hc=True)
    h.add_each([mass, -mass], "N")
    return h.to_mpo()


def test_ordered_ising_has_its_energy_order_and_one_pure_state(engine):
    ground = tn.ground_state(ising(0.5), tn.DMRG(16))
    assert ground.converged
    assert ground.energy == pytest.approx(ising_energy(0.5), abs=1e-11)
    assert abs(ground.state.expect("X")) == pytest.approx([0.75**0.125], abs=1e-9)
    assert ground.state.entropy()[0] < 0.01
    assert ground.state.correlation("X", "X", [-5, 10**12])[0, 1] == pytest.approx(0.75**0.25, abs=1e-9)


def test_each_precision(device):
    ground = tn.ground_state(H := ising(1.5, 2, "parity"), tn.DMRG(8), sector={"parity": 0})
    assert ground.state.precision == device.precision
    assert ground.energy == pytest.approx(ising_energy(1.5), abs=1e-9 + 100 * device.eps)
    gap = tn.excitations(H, ground.state, [0], sector={"parity": 1}).energies
    assert gap[0, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("label", "sign"), [("+x", 1), ("-x", -1)])
def test_a_product_start_picks_the_broken_state(label, sign):
    H = ising(0.5)
    ground = tn.ground_state(H, tn.DMRG(8), initial=tn.product_state(H.sites, label))
    assert ground.state.expect("X", 7) == pytest.approx(sign * 0.75**0.125, abs=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_constants(unit):
    ground = tn.ground_state(unit * (ising(1.5, 2) + 6), tn.DMRG(8))
    assert ground.energy / unit == pytest.approx(ising_energy(1.5) + 3, abs=1e-9)


@pytest.mark.long
def test_heisenberg_and_its_extrapolation():
    H, exact = models.xxz(tn.infinite(2), conserve="Sz").to_mpo(), 0.25 - np.log(2)
    ground = tn.ground_state(H, tn.DMRG([16, 32]), sector={"Sz": 0})
    assert 0 < ground.energy - exact < 8e-6
    assert ground.state.expect(H) == pytest.approx(ground.energy, abs=1e-12)
    energy, uncertainty = ground.extrapolate()
    assert abs(energy - exact) < min(uncertainty, ground.energy - exact)


@pytest.mark.parametrize("start", [None, "zero"])
def test_aklt_is_exact_with_all_its_measurements(engine, charged, start):
    H = aklt(1, "Sz" if charged else None)
    given = {"initial": tn.product_state(H.sites, start)} if start else {"sector": {"Sz": 0} if charged else None}
    state = tn.ground_state(H, tn.DMRG(12), **given).state
    assert state.bond_dims == [2]
    assert state.expect(H) == pytest.approx(-2 / 3, abs=1e-12)
    assert state.entropy(2) == pytest.approx([np.log(2)])
    assert state.correlation_length() == pytest.approx(1 / np.log(3))
    sites = np.array([3, -2, 0, 1, 0])
    r = np.abs(sites - sites[:, None])
    for axis in AXES:
        expected = np.where(r, 4 / 3 * (-1 / 3) ** r, 2 / 3)
        assert state.correlation(axis, axis, sites) == pytest.approx(expected, abs=1e-8)
    assert state.correlation("Sz", "Sz", [0, 500], string=np.diag([-1, 1, -1]))[0, 1] == pytest.approx(-4 / 9)
    if charged:
        assert state.schmidt_values(-3, by_sector=True) == {(q,): pytest.approx([0.5**0.5]) for q in (-0.5, 0.5)}


@pytest.mark.long
def test_the_haldane_gap():
    H = models.xxz(tn.infinite(1), s=1, conserve="Sz").to_mpo()
    ground = tn.ground_state(H, tn.DMRG(48), sector={"Sz": 0})
    assert 0 < ground.energy + 1.401484038971 < 3e-8
    for sz in 0, 1:
        found = tn.excitations(H, ground.state, [np.pi], sector={"Sz": sz})
        assert found.energies == pytest.approx(np.array([[0.41047925]]), abs=1e-5)


def test_the_magnon_is_a_triplet():
    H = aklt()
    energies = tn.excitations(H, tn.ground_state(H, tn.DMRG(2)).state, np.pi, 4).energies[0]
    assert np.ptp(energies[:3]) < 1e-7 < 0.1 < energies[3] - energies[2]
    assert 0.70 < energies[0] <= 20 / 27 + 1e-9  # the single-mode approximation lies within the ansatz


@pytest.mark.long
def test_hubbard_has_the_energy_of_lieb_and_wu():
    exact = -4 * quad(lambda w: j0(w) * j1(w) / w * expit(-2 * w), 0, 40, limit=200)[0]
    H = models.fermi_hubbard(tn.infinite(2), U=4, conserve=("N", "Sz")).to_mpo()
    ground = tn.ground_state(H, tn.DMRG(64), sector={"N": 2, "Sz": 0})
    assert 0 < ground.energy - exact < 6e-5
    assert ground.state.expect_product("Nup", 0, "Ndn", 0) == pytest.approx(0.1002413711, abs=1e-4)


@pytest.mark.long
def test_haldane_shastry():
    h = tn.OpSum(tn.infinite(tn.spin_half(2, "Sz")))
    for axis in AXES:
        h.add_pairs(lambda i, j: 1 / (j - i) ** 2, axis, axis)
    ground = tn.ground_state(h.to_mpo(tol=1e-7), tn.DMRG(24), sector={"Sz": 0})
    assert 0 < ground.energy + np.pi**2 / 24 < 5e-5


@pytest.mark.long
def test_the_central_charge_of_ising():
    states = [tn.ground_state(ising(1.0), tn.DMRG(bond)).state for bond in (6, 8, 12, 16)]
    lengths, entropies = [s.correlation_length() for s in states], [s.entropy()[0] for s in states]
    assert 6 * np.polyfit(np.log(lengths), entropies, 1)[0] == pytest.approx(0.5, abs=0.02)
    assert states[-1].expect(ising(1.0)) == pytest.approx(-4 / np.pi, abs=1e-6)


@pytest.mark.parametrize(
    ("cell", "conserve"), [(1, None), (1, "parity"), pytest.param(3, "parity", marks=pytest.mark.long)]
)
def test_the_dispersion_of_ising(engine, cell, conserve):
    H, momenta = ising(2.0, cell, conserve), np.array([0, 0.7, np.pi])
    state = tn.ground_state(H, tn.DMRG(8), sector=conserve and {"parity": 0}).state
    found = tn.excitations(H, state, momenta, sector=conserve and {"parity": 1})
    folded = momenta[:, None] + 2 * np.pi * np.arange(cell) / cell
    assert found.energies == pytest.approx(2 * np.sqrt(5 - 4 * np.cos(folded)).min(axis=1, keepdims=True), abs=1e-6)


@pytest.mark.long
def test_a_fermion_band_with_complex_hopping(engine):
    """The band is not even in p, and a cell holds an odd number of fermions."""
    H, k = staggered_fermions("N", np.exp(0.3j), 1.5), np.linspace(-np.pi, np.pi, 400, endpoint=False)
    ground = tn.ground_state(H, tn.DMRG(16), sector={"N": 1})
    band = np.hypot(2 * np.cos(k + 0.3), 1.5)
    assert ground.energy == pytest.approx(-band.mean() / 2, abs=1e-9)
    hop = np.mean(np.exp(1j * k) * np.cos(k + 0.3) / band)
    values = ground.state.correlation("Cdag", "C", [0, 1, 3])
    assert values[0, 1] == pytest.approx(hop, abs=1e-7)
    assert values[2, 0] == pytest.approx(np.mean(np.exp(-3j * k) * np.cos(k + 0.3) / band), abs=1e-7)
    assert ground.state.expect_product("C", 3, "Cdag", 0) == pytest.approx(-values[0, 2])
    momenta = np.array([0.9, -0.9])
    for added in 1, -1:
        found = tn.excitations(H, ground.state, momenta, sector={"N": added}).energies[:, 0]
        assert found == pytest.approx(np.hypot(2 * np.cos(added * momenta + 0.3), 1.5), abs=1e-4)


def test_a_magnon_of_decaying_couplings():
    h, r = tn.OpSum(tn.infinite(tn.spin_half(1, "Sz"))), np.arange(1, 10**5)
    for axis in AXES:
        h.add_pairs(lambda i, j: -((j - i) ** -3.0), axis, axis)
    momenta = np.array([0, 0.4, 2])
    found = tn.excitations(h.to_mpo(), tn.product_state(h.sites, "up"), momenta, sector={"Sz": -1})
    assert found.energies[:, 0] == pytest.approx((1 - np.cos(momenta[:, None] * r)) @ r**-3.0, abs=1e-6)


def test_an_entangled_band_of_decaying_couplings():
    """Spins joined by strings are free fermions."""
    h, k = tn.OpSum(tn.infinite(tn.fermions(1, "parity"))), np.linspace(-np.pi, np.pi, 400, endpoint=False)
    h.add_pairs(lambda i, j: -(0.5 ** (j - i)), "Cdag", "C", plus_hc=True)
    h.add_pairs(lambda i, j: 0.3 ** (j - i), "Cdag", "Cdag", plus_hc=True)
    h.add_each(3, "N")

    def band(p):
        hop, pair = (x * np.exp(1j * p) / (1 - x * np.exp(1j * p)) for x in (0.5, 0.3))
        return 3 - 2 * hop.real, np.hypot(3 - 2 * hop.real, 2 * pair.imag)

    ground = tn.ground_state(H := h.to_mpo(), tn.DMRG(12), sector={"parity": 0})
    assert ground.energy == pytest.approx(np.mean(band(k)[0] - band(k)[1]) / 2, abs=1e-9)
    found = tn.excitations(H, ground.state, [0, 0.5], sector={"parity": 1})
    assert found.energies[:, 0] == pytest.approx(band(found.momenta)[1], abs=1e-5)


@pytest.mark.parametrize("conserve", [None, "parity"])
def test_terms_that_skip_sites_grow_from_a_product(conserve):
    """Two chains that only interleave."""
    h = tn.OpSum(tn.infinite(tn.spin_half(1, conserve)))
    h.add(-1, "X", 0, "X", 2)
    h.add(-3, "Z", 0)
    ground = tn.ground_state(h.to_mpo(), tn.DMRG(20), initial=tn.product_state(h.sites, "up"))
    assert ground.energy == pytest.approx(ising_energy(3.0), abs=1e-8)


def test_a_third_filling_and_the_cell_that_it_needs():
    def hopping(cell):
        h = tn.OpSum(tn.infinite(tn.fermions(cell, "N")))
        h.add_pairs(lambda i, j: -1.0 * (j == i + 1), "Cdag", "C", plus_hc=True)
        return h.to_mpo()

    with pytest.raises(ValueError, match=r"a cell of 6 sites, with sector=\{'N': 2"):
        tn.ground_state(hopping(2), sector={"N": 2 / 3})
    with pytest.raises(ValueError, match="a cell of 2 sites"):
        tn.ground_state(models.xxz(tn.infinite(1), conserve="Sz").to_mpo(), sector={"Sz": 0})
    ground = tn.ground_state(hopping(3), tn.DMRG(16, tol=1e-6), sector={"N": 1})
    assert 0 < ground.energy + np.sqrt(3) / np.pi < 3e-4
    assert ground.state.expect("N").sum() == pytest.approx(1)


@pytest.mark.long
def test_the_middle_of_a_long_finite_chain():
    def ladder(lattice):
        rungs = [1.0 if bond.vector[0] else 3.0 for bond in lattice]
        return models.xxz(lattice, J=rungs, delta=0.6, conserve="Sz").to_mpo()

    finite = tn.ground_state(ladder(models.ladder(16)), tn.DMRG(24), sector={"Sz": 0}).state
    endless = tn.ground_state(ladder(tn.infinite(models.ladder(1))), tn.DMRG(24), sector={"Sz": 0}).state
    middle = range(14, 19)
    assert endless.correlation("Sp", "Sm", middle) == pytest.approx(finite.correlation("Sp", "Sm", middle), abs=2e-5)
    assert endless.entropy() == pytest.approx(finite.entropy()[14:16], abs=1e-4)


def cat_of(*states):
    a, b = (state.tensors[0] for state in states)
    both = np.zeros((len(a) + len(b), 2, len(a) + len(b)))
    both[: len(a), :, : len(a)], both[len(a) :, :, len(a) :] = a, b
    return both


def test_a_cat_is_resolved():
    H = ising(0.5)
    plus, minus = (tn.ground_state(H, tn.DMRG(3), initial=tn.product_state(H.sites, x)).state for x in ("+x", "-x"))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    cat = np.einsum("ab,bsc,dc->asd", turn, cat_of(plus, minus), turn)
    with pytest.warns(tn.AccuracyWarning, match="cat state"):
        pure = tn.MPS(H.sites, [cat])
    assert pure.bond_dims == [3]
    assert abs(pure.expect("X")) == pytest.approx(plus.expect("X"))


@pytest.mark.parametrize("seed", range(4))
def test_no_random_start_ends_in_a_cat(seed):
    state = tn.ground_state(
        ising(0.3), tn.DMRG(16, seed=seed), initial=tn.random_state(ising(0.3).sites, 16, seed)
    ).state
    assert state.entropy()[0] < 0.01
    assert state.correlation_length() < 1


def test_a_cat_that_a_charge_holds_together_warns():
    with pytest.warns(tn.AccuracyWarning, match="cat state.*parity"):
        cat = tn.ground_state(ising(0.5, 1, "parity"), tn.DMRG(12), sector={"parity": 0}).state
    with pytest.warns(tn.AccuracyWarning, match="cat state"):
        pure = cat.without_charges()
    assert cat.entropy() - pure.entropy() == pytest.approx([np.log(2)], abs=1e-6)


def test_a_cell_too_small_warns():
    with pytest.warns(tn.AccuracyWarning) as caught:
        tn.ground_state(ising(0.3, J=-1.0), tn.DMRG(8, max_sweeps=10))
    assert "use a cell of 2 sites" in str(caught[0].message)
    assert tn.ground_state(ising(0.3, 2, J=-1.0), tn.DMRG(8)).energy == pytest.approx(ising_energy(0.3), abs=1e-11)


@pytest.mark.long
def test_a_crystal_of_period_three_names_its_cell():
    h, excited = tn.OpSum(tn.infinite(tn.spin_half(1))), np.diag([1, 0])
    h.add_pairs(lambda i, j: 6.0 * (j - i < 3), excited, excited)
    h.add_each(1, 0.3 * h.sites[0].operator("X") - 2 * excited)
    with pytest.warns(tn.AccuracyWarning) as caught:
        tn.ground_state(h.to_mpo(), tn.DMRG(8, max_sweeps=4))
    assert "use a cell of 3 sites" in str(caught[0].message)


@pytest.mark.parametrize(("cell", "advice"), [(1, "use a cell of 2 sites"), (2, "another seed")])
def test_a_converged_uniform_minimum_warns(cell, advice):
    """Néel order gains 0.05 per site on the state with all Sz = 0, but only a drop of over 20 sites gains at all."""
    h = tn.OpSum(tn.infinite(tn.spin(cell, 1)))
    for i in range(cell):
        h.add(1, "Sz", i, "Sz", i + 1)
    h.add_each(1, np.diag([0.95, 0, 0.95]) + 0.1 * h.sites[0].operator("Sx"))
    with pytest.warns(tn.AccuracyWarning, match=f"found the energy -0.05.*{advice}"):
        ground = tn.ground_state(h.to_mpo(), tn.DMRG(8), initial=tn.product_state(h.sites, "zero"))
    assert ground.converged
    assert ground.energy == pytest.approx(-0.01 / 0.95, abs=1e-4)


@pytest.mark.long
def test_a_period_of_four_that_the_bond_blurs_is_still_named():
    bonds = tn.infinite(1)
    H = models.transverse_ising(bonds + bonds.neighbours(2), [1, -0.6], 0.1).to_mpo()
    with pytest.warns(tn.AccuracyWarning, match="use a cell of 4 sites"):
        tn.ground_state(H, tn.DMRG(8, tol=1e-5), initial=tn.product_state(H.sites, "+x"))


@pytest.mark.long
def test_a_blockade_settles_into_its_crystal():
    """Sites that all move at once would fill and empty together for ever."""
    atoms = {"omega": 1, "detuning": 3, "c6": 2.3**6}
    ground = tn.ground_state(models.rydberg(tn.infinite(3), **atoms).to_mpo(1e-6), tn.DMRG(8, tol=1e-9))
    finite = tn.ground_state(
        H := models.rydberg(np.arange(19), **atoms).to_mpo(1e-9),
        tn.DMRG(8),
        initial=tn.product_state(H.sites, [int(i % 3 == 0) for i in range(19)]),
    )
    assert ground.converged
    assert np.sort(ground.state.expect("N")) == pytest.approx(np.sort(finite.state.expect("N")[8:11]), abs=1e-4)


def test_a_frustrated_chain_finds_its_dimers(engine):
    bonds = tn.infinite(1)
    H = models.xxz(bonds + bonds.neighbours(2), J=[1, 0.5]).to_mpo()
    with pytest.warns(tn.AccuracyWarning) as caught:
        ground = tn.ground_state(H, tn.DMRG(6, max_sweeps=3))
    assert "use a cell of 2 sites" in str(caught[0].message)
    assert ground.state.expect(H) == pytest.approx(-3 / 8, abs=1e-5)


def test_bonds_grow_by_pairs_with_complex_terms(engine, charged):
    H, k = staggered_fermions("N" if charged else None, np.exp(0.3j)), np.linspace(0, np.pi, 400, endpoint=False)
    given = {"sector": {"N": 1} if charged else None, "callback": lambda sweep: sweep.bond > 16}
    ground = tn.ground_state(H, tn.DMRG(20), **given)
    assert ground.sweeps[-1].bond == 20
    assert 0 < ground.state.expect(H) + np.hypot(2 * np.cos(k), 0.8).mean() / 2 < 1e-7
    assert ground.energy == pytest.approx(ground.state.expect(H), abs=1e-10)


def test_one_site_scheme_keeps_its_bond_and_a_state_that_is_no_ground_state_warns():
    ground = tn.ground_state(H := ising(1.5), tn.DMRG(4, scheme="one-site"))
    assert {sweep.bond for sweep in ground.sweeps} == {4}
    assert ground.energy == pytest.approx(ising_energy(1.5), abs=1e-6)
    with pytest.warns(tn.AccuracyWarning, match="not a ground state"):
        tn.excitations(H, tn.random_state(H.sites, 2, 0), [1])
