"""What `converged` promises, on the kinds of problem where a search stops too soon."""

import numpy as np
import pytest
from exact import heisenberg_terms, matrix_of, mpo_of
from problems import hopping_terms, neel, spins

import tnflow as tn
from tnflow import models
from tnflow.control.dmrg_search import Search

BOTH = ("N", "Sz")


def frustrated_cylinder(length, width):
    sites = [(x, y) for x in range(length) for y in range(width)]
    steps = [(0, 1, 1.0), (1, 0, 1.0), (1, 1, 0.5), (1, -1, 0.5)]
    couplings = {
        (x * width + y, (x + dx) * width + (y + dy) % width): strength
        for x, y in sites
        for dx, dy, strength in steps
        if x + dx < length
    }
    return models.xxz(list(couplings), J=list(couplings.values()), conserve="Sz")


def pinned(n, field):
    return models.xxz(n, field=[-field] + [0] * (n - 1))


def molecule(n):
    """A chain of orbitals with positive repulsion between all, and one deep core level."""
    one_body = -1.5 * np.exp(-np.abs(np.subtract.outer(range(n), range(n)))) - np.diag([20] + [0] * (n - 1))
    factors = 0.08 * np.random.default_rng(0).normal(size=(n, n, n))
    factors = factors + factors.transpose(0, 2, 1) + np.eye(n)[:, None] * np.eye(n)[..., None]
    return models.molecule(one_body, np.einsum("kpq,krs->pqrs", factors, factors), conserve=BOTH)


def hubbard(lattice, repulsion):
    return models.fermi_hubbard(lattice, U=repulsion, conserve=BOTH)


def disordered(n):
    return models.xxz(n, field=np.random.default_rng(0).uniform(-2, 2, n), conserve="Sz")


def case(name, model, bond, sector=None, long=False):
    return pytest.param(model, bond, sector, id=name, marks=[pytest.mark.long] * long)


@pytest.mark.parametrize(
    ("model", "bond", "sector"),
    [
        case("doped", lambda: hubbard(models.cylinder(2, 3), 8), 12, {"N": 4, "Sz": 0}),
        case("frustrated", lambda: frustrated_cylinder(3, 3), 6, {"Sz": 0.5}),
        case("bosons", lambda: models.bose_hubbard(4, 12, U=10, mu=3), 3),
        case("pinned", lambda: pinned(10, 1e4), 4),
        case("U=1000", lambda: hubbard(8, 1000), 8, {"N": 8, "Sz": 0}),
        case("disorder", lambda: disordered(12), 4, {"Sz": 0}),
        case("molecule", lambda: molecule(5), 8, {"N": 4, "Sz": 0}),
        case("weak-half", lambda: models.xxz(12, J=[1] * 5 + [1e-3] * 6), 4),
        case("doped-long", lambda: hubbard(models.cylinder(4, 3), 8), 32, {"N": 10, "Sz": 0}, long=True),
        case("frustrated-long", lambda: frustrated_cylinder(5, 4), 24, {"Sz": 0}, long=True),
        case("U=1000-long", lambda: hubbard(models.ladder(4), 1000), 16, {"N": 6, "Sz": 0}, long=True),
        case("disorder-long", lambda: disordered(30), 8, {"Sz": 0}, long=True),
    ],
)
def test_ten_more_sweeps_gain_little(model, bond, sector):
    H = model().to_mpo()
    found = tn.ground_state(H, tn.DMRG(bond), sector=sector)
    doubled = Search(H, found.state, tn.DMRG(2 * bond), [])
    for _ in range(3):  # short of convergence, which only makes the test stricter
        doubled.sweep()
    gain = found.energy - doubled.records[-1].energy
    assert found.converged and gain > 1e-8
    for scheme in "auto", "two-site", "one-site":
        more = Search(H, found.state, tn.DMRG(bond, scheme=scheme), [])
        for _ in range(10):
            more.sweep()
        assert found.energy - min(sweep.energy for sweep in more.records) < 0.05 * gain


def test_a_pinning_field_loosens_nothing(engine):
    found = tn.ground_state(pinned(14, 1e4).to_mpo(), tn.DMRG(16))
    assert found.converged and found.energy == pytest.approx(-5005.65598, abs=5e-6)


@pytest.mark.parametrize("field", [1e2, 1e4, 1e6])
def test_a_large_field_anywhere_in_a_complex_chain(engine, field):
    terms = [*heisenberg_terms(8), (field, "Y", 3), (0.3, "X", 0, "Y", 5)]
    found = tn.ground_state(mpo_of(spins(8), terms), tn.DMRG(tol=1e-13))
    assert found.converged and found.energy == pytest.approx(np.linalg.eigvalsh(matrix_of(8, terms))[0], abs=1e-6)


def test_a_generous_boson_cutoff_loosens_nothing():
    found = tn.ground_state(models.bose_hubbard(5, 30, U=10, mu=3).to_mpo(), tn.DMRG(8))
    assert found.converged and found.energy == pytest.approx(-16.57128, abs=1e-5)


def test_an_early_loss_excuses_no_later_descent():
    rng = np.random.default_rng(0)
    hops = rng.uniform(0.24, 0.25, 7)
    modes = np.diag(rng.uniform(0.5, 0.52, 8)) + np.diag(hops, 1) + np.diag(hops, -1)
    terms = [(modes[i, j], "Bdag", i + 1, "B", j + 1) for i, j in np.argwhere(modes).tolist()]
    H = mpo_of([*tn.spin_half(1), *tn.bosons(8, 29)], [*terms, (0.5, "Z", 0, "B", 1), (0.5, "Z", 0, "Bdag", 1)])
    found = tn.ground_state(H, tn.DMRG(8))
    assert found.converged and found.energy == pytest.approx(-np.linalg.inv(modes)[0, 0] / 4, abs=1e-7)


@pytest.mark.long
def test_a_doped_cylinder_settles_before_one_site_sweeps():
    found = tn.ground_state(hubbard(models.cylinder(8, 4), 8).to_mpo(), tn.DMRG(128), sector={"N": 28, "Sz": 0})
    assert found.converged and found.energy < -22.987


def hofstadter(twist):
    hops = np.zeros((24, 24), complex)
    for site in range(24):
        x, y = divmod(site, 3)
        hops[3 * x + (y + 1) % 3, site] = -np.exp(1j * (2 * np.pi * x + twist) / 3)
    hops -= np.eye(24, k=3)
    return hops + hops.conj().T


@pytest.mark.long
def test_a_warm_start_leaves_a_level_that_has_crossed():
    state, sites = None, tn.fermions(24, conserve="N")
    for step in 3, 4:
        hops = hofstadter(0.1 + step * np.pi / 4)
        found = tn.ground_state(mpo_of(sites, hopping_terms(hops)), tn.DMRG(32), initial=state, sector={"N": 8})
        state = found.state
        assert found.converged and found.energy == pytest.approx(np.linalg.eigvalsh(hops)[:8].sum(), abs=5e-3)


@pytest.mark.filterwarnings("ignore:DMRG did not converge")
def test_single_sweeps_in_a_loop_converge():
    H = models.xxz(40, delta=0, conserve="Sz").to_mpo()
    found = tn.ground_state(H, tn.DMRG(128, max_sweeps=1), initial=neel(H.sites))
    for _ in range(6):
        if not found.converged:
            found = tn.ground_state(H, tn.DMRG(128, max_sweeps=1), initial=found.state)
    assert found.converged
    assert found.energy == pytest.approx(-np.cos(np.pi * np.arange(1, 21) / 41).sum(), abs=2e-9)


@pytest.mark.parametrize("tol", [0, 1e-30])
def test_a_tolerance_below_rounding_means_rounding(tol):
    found = tn.ground_state(mpo_of(spins(8), heisenberg_terms(8)), tn.DMRG(tol=tol))
    assert found.converged
    assert found.energy == pytest.approx(np.linalg.eigvalsh(matrix_of(8, heisenberg_terms(8)))[0], abs=1e-12)


def test_the_mean_of_a_wide_spectrum_does_not_loosen_tol():
    H = models.bose_hubbard(3, 30, U=10, mu=3).to_mpo()
    loose, tight = (tn.ground_state(H, tn.DMRG(8, tol=tol)).energy for tol in (1e-4, 1e-12))
    assert -1e-9 < loose - tight < 1e-4 * abs(tight)
