"""Rydberg arrays and TeNPy's models, on infinite chains."""

import pickle

import numpy as np
import pytest
from scipy.special import ellipe, zeta

import tnflow as tn
from tnflow import models


def test_a_chain_of_rydberg_atoms():
    h = pickle.loads(pickle.dumps(models.rydberg(tn.infinite(3), omega=[1, 2, 4], detuning=0.7, c6=5)))
    crystal = tn.product_state(h.sites, ["rydberg", "ground", [1, 1]])
    r = 3.0 * np.arange(1, 1000)
    pairs = 1.25 * zeta(6) / 3**6 + ((r - 1) ** -6 + (r - 2) ** -6).sum() / 2
    assert 3 * crystal.expect(h) == pytest.approx(2 - 1.5 * 0.7 + 5 * pairs, abs=1e-7)
    assert tn.product_state(h.sites, "rydberg").expect(models.rydberg(tn.infinite(3), c6=0, detuning=2)) == -2
    with pytest.raises(ValueError, match="just as infinite returns it"):
        models.rydberg(tn.infinite(3)[1:])


@pytest.mark.parametrize(
    ("lattice", "around"),
    [
        (lambda n: models.ladder(n), 0),
        (lambda n: models.cylinder(n, 3), 3),
        pytest.param(lambda n: models.triangular(n, 3), 3, marks=pytest.mark.long),
        pytest.param(lambda n: models.honeycomb(n, 2), 12**0.5, marks=pytest.mark.long),
    ],
)
def test_rydberg_atoms_on_a_lattice(lattice, around):
    H, (x, y) = models.rydberg(tn.infinite(lattice(1)), omega=0).to_mpo(1e-8), lattice(200).positions.T
    n = len(H.sites)
    filling, expected = np.random.default_rng(0).random(n), 0
    for i in range(n):
        across = np.abs(y[i + 1 :, None] - y[i] - around * np.arange(-2, 200)).min(axis=1)
        expected += filling[i] * np.tile(filling, 200)[i + 1 :] @ np.hypot(x[i + 1 :] - x[i], across) ** -6 / n
    state = tn.product_state(H.sites, [[(1 - p) ** 0.5, p**0.5] for p in filling])
    assert state.expect(H) == pytest.approx(expected, abs=2e-7)


@pytest.fixture
def tenpy():
    return pytest.importorskip("tenpy")


def chain(length=2, **options):
    return {"lattice": "Chain", "L": length, "bc_MPS": "infinite"} | options


def with_tails(tenpy, rate=0.6):
    site = tenpy.FermionSite("N")
    model = tenpy.CouplingModel(tenpy.Chain(2, site, bc="periodic", bc_MPS="infinite"))
    model.add_exponentially_decaying_coupling(0.3 + 0.4j, rate, "Cd", "C", plus_hc=True)
    model.add_multi_coupling(0.7, [("Cd", 0, 0), ("N", 1, 0), ("C", 4, 0)], plus_hc=True)
    return model.calc_H_MPO()


@pytest.mark.parametrize(
    ("build", "sector"),
    [
        (lambda t: t.SpinModel(chain(1, S=1, Jx=0.3, hy=0.2, D=0.4, muz=0.5, conserve=None)).H_MPO, None),
        (lambda t: t.FermiHubbardModel(chain(U=4.0, V=1.0, mu=0.5, explicit_plus_hc=True)).H_MPO, {"N": 1, "Sz": 0.5}),
        (lambda t: t.SpinModel(chain(lattice="Square", Lx=1, Ly=3, bc_y="cylinder", L=None)).H_MPO, {"Sz": 0.5}),
        (with_tails, {"N": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:unused option")
def test_an_mpo_of_tenpy_has_its_values_in_a_random_state(engine, tenpy, build, sector, tmp_path):
    theirs = build(tenpy)
    tn.save(tmp_path / "h.h5", tn.interop.from_tenpy(theirs))
    H = tn.load(tmp_path / "h.h5")
    state = tn.random_state(H.sites, 6, 0, sector=sector, dtype=complex)
    expected = theirs.expectation_value_power(tn.interop.to_tenpy(state, theirs.sites), 1e-13)
    assert H.is_hermitian
    assert state.expect(H) == pytest.approx(expected, abs=1e-9)


def test_the_ground_state_of_a_model_of_tenpy_in_small_units(tenpy):
    H = tn.interop.from_tenpy(tenpy.TFIChain(chain(J=1e-7, g=1.5e-7)).H_MPO)
    ground = tn.ground_state(H, tn.DMRG(8), sector={"parity": 0})
    assert ground.energy == pytest.approx(-5e-7 / np.pi * ellipe(0.96), rel=1e-9, abs=0)


def test_mpos_of_tenpy_that_are_refused(tenpy):
    theirs = tenpy.TFIChain(chain(conserve=None)).H_MPO
    with pytest.raises(ValueError, match="sum of local terms"):
        tn.interop.from_tenpy(theirs.make_U_II(0.1j))
    with pytest.raises(ValueError, match="conserve less"):
        tn.interop.from_tenpy(theirs, tn.spin_half(2, "Sz"))
    with pytest.raises(ValueError, match="dimensions"):
        tn.interop.from_tenpy(theirs, tn.spin_half(3))
    with pytest.raises(ValueError, match="diverges"):
        tn.interop.from_tenpy(with_tails(tenpy, 1.0))
