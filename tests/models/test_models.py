"""Each model against its formula, written out densely."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from dense_chains import DenseChain, close
from exact import long_range_xy_terms, matrix_of

import tnflow as tn
from tnflow import models

LATTICES = {
    "site": (1, 1, []),
    "chain": (4, 4, [(0, 1), (1, 2), (2, 3)]),
    "ring": (models.ring(3), 3, [(0, 1), (1, 2), (2, 0)]),
    "ladder": (models.ladder(2), 4, [(0, 2), (1, 3), (0, 1), (2, 3)]),
    "bonds": (np.array([[3, 0], [1, 3]]), 4, [(3, 0), (1, 3)]),
}


@pytest.fixture(params=LATTICES)
def lattice(request):
    """What the user passes, its sites and bonds, two couplings for each bond and two fields for each site."""
    given, n, bonds = LATTICES[request.param]
    generator = np.random.default_rng(0)
    return given, n, bonds, generator.normal(size=(2, len(bonds))), generator.normal(size=(2, n))


def test_ladders_and_cylinders_are_square_lattices():
    points = list(itertools.product(range(3), range(4)))
    for bonds, steps in [(models.ladder(3, 4), {1}), (models.cylinder(3, 4), {1, 3})]:
        expected = [
            (i, j)
            for (i, (x, y)), (j, (u, v)) in itertools.combinations(enumerate(points), 2)
            if (u - x, v) == (1, y) or (u == x and v - y in steps)
        ]
        assert sorted(tuple(sorted(bond)) for bond in bonds) == expected


def test_transverse_ising(lattice, charged):
    given, n, bonds, (J, _), (g, _) = lattice
    h = models.transverse_ising(given, J, lambda i: g[i], conserve="parity" if charged else None)
    h.add(0.5, "Z", 0)
    terms = [(-c, "X", i, "X", j) for c, (i, j) in zip(J, bonds)] + [(-g[i], "Z", i) for i in range(n)]
    close(h.to_mpo().to_dense(), matrix_of(n, [*terms, (0.5, "Z", 0)]))
    assert list(h.sites[0].charges) == ["parity"] * charged


@pytest.mark.parametrize("s, kind", [(0.5, "half"), (1, "one")])
def test_xxz(lattice, charged, s, kind):
    given, n, bonds, (J, delta), (field, _) = lattice
    h = models.xxz(given, J, delta, field, s, conserve="Sz" if charged else None)
    terms = [(-field[i], "Sz", i) for i in range(n)]
    for c, anisotropy, (i, j) in zip(J, delta, bonds):
        terms += [(c, "Sx", i, "Sx", j), (c, "Sy", i, "Sy", j), (c * anisotropy, "Sz", i, "Sz", j)]
    close(h.to_mpo().to_dense(), DenseChain((kind,) * n, False).matrix(terms))


def test_bose_hubbard(lattice, charged):
    given, n, bonds, parts, (U, mu) = lattice
    t = [1, 1j] @ parts
    h = models.bose_hubbard(given, 2, t, U, mu, conserve="N" if charged else None)
    terms = [(U[i] / 2, "Bdag", i, "Bdag", i, "B", i, "B", i) for i in range(n)] + [(-mu[i], "N", i) for i in range(n)]
    for c, (i, j) in zip(t, bonds):
        terms += [(-c, "Bdag", i, "B", j), (-c.conjugate(), "Bdag", j, "B", i)]
    close(h.to_mpo().to_dense(), DenseChain(("boson",) * n, False).matrix(terms))


def test_fermi_hubbard(lattice, charged):
    given, n, bonds, parts, (U, mu) = lattice
    t = [1, 1j] @ parts
    h = models.fermi_hubbard(given, t, U, mu, conserve=("N", "Sz") if charged else None)
    terms = [(U[i], "Nup", i, "Ndn", i) for i in range(n)] + [(-mu[i], "N", i) for i in range(n)]
    for (c, (i, j)), s in itertools.product(zip(t, bonds), ("up", "dn")):
        terms += [(-c, "Cdag" + s, i, "C" + s, j), (-c.conjugate(), "Cdag" + s, j, "C" + s, i)]
    close(h.to_mpo().to_dense(), DenseChain(("electron",) * n, False).matrix(terms))


def test_long_range_xy(charged):
    h = models.long_range_xy(7, 1.5, J=-2, conserve="Sz" if charged else None)
    close(h.to_mpo().to_dense(), -2 * matrix_of(7, long_range_xy_terms(7, 1.5)))


@pytest.mark.parametrize("positions", [[0, 1.1, 2.3, 3.0], [[0, 0], [1, 0], [0, 1.2], [1, 1.3]]])
def test_rydberg(positions):
    h = models.rydberg(positions, omega=1.4, detuning=[0.1, 0.2, 0.3, 0.4], c6=2.0)
    terms = [(0.7, "X", i) for i in range(4)] + [(-0.1 * (i + 1), "N", i) for i in range(4)]
    for i, j in itertools.combinations(range(4), 2):
        terms.append((2 / np.linalg.norm(np.subtract(positions[i], positions[j])) ** 6, "N", i, "N", j))
    close(h.to_mpo().to_dense(), matrix_of(4, terms))
    close(tn.product_state(h.sites, ["ground", "rydberg"] * 2).expect("N"), [0, 1, 0, 1])
    assert models.rydberg(positions, omega=0, conserve="N").to_mpo().sites[0].charges == {"N": (0, 1)}


def integrals(n, dtype=float):
    generator = np.random.default_rng(n)
    draws = generator.normal(size=(n * n + 1, n, n, 2)) @ ([1, 1j] if dtype is complex else [1, 0])
    one, *factors = draws + draws.conj().transpose(0, 2, 1)
    return one, np.einsum("kpq,krs->pqrs", factors, factors) / n**3


def molecular_matrix(one, two):
    """Through the spin-summed excitations E_pq, on spinless modes in the order up, down, up, down, ..."""
    n = len(one)
    hop = np.array(
        [
            [matrix_of(2 * n, [(1, "Cdag", 2 * p + s, "C", 2 * q + s) for s in (0, 1)]).real for q in range(n)]
            for p in range(n)
        ]
    )
    screened = np.tensordot(two, hop, 2)
    pairs = sum(hop[p, q] @ screened[p, q] for p, q in np.ndindex(n, n))
    return np.tensordot(one - np.einsum("pqqs->ps", two) / 2, hop, 2) + pairs / 2


@pytest.mark.parametrize("dtype", [float, complex])
def test_molecular_spectrum(charged, dtype):
    one, two = integrals(3, dtype)
    operator = models.molecule(one, two, 1.5, conserve=("N", "Sz") if charged else None).to_mpo()
    close(np.linalg.eigvalsh(operator.to_dense()), np.linalg.eigvalsh(molecular_matrix(one, two)) + 1.5)


def test_molecular_ground_state_from_rounded_integrals(engine):
    one, two = integrals(4)
    noisy = two + 1e-10 * np.random.default_rng(0).normal(size=two.shape)
    h = models.molecule(one, noisy, conserve=("N", "Sz"))
    start = tn.product_state(h.sites, ["double", "double", "empty", "empty"])
    occupations = np.array(list(np.ndindex((2,) * 8)))
    sector = (occupations[:, ::2].sum(axis=1) == 2) & (occupations[:, 1::2].sum(axis=1) == 2)
    exact = np.linalg.eigvalsh(molecular_matrix(one, two)[np.ix_(sector, sector)])[0]
    close(tn.ground_state(h.to_mpo(), tn.DMRG(), initial=start).energy, exact, 1e-8)


@pytest.mark.parametrize("n", [2, 4, 6])
def test_molecular_width_grows_as_orbitals_squared(n):
    # Ready and done, 4n single operators, and the pairs among the n spin orbitals on one side.
    width = max(models.molecule(*integrals(n), conserve=("N", "Sz")).to_mpo().bond_dims)
    assert width == 2 + 4 * n + n * (n - 1) + n**2


def test_integrals_in_the_physicists_order_are_noticed():
    one, two = integrals(3)
    with pytest.warns(tn.AccuracyWarning, match="transpose"):
        models.molecule(one, two.transpose(0, 2, 1, 3))


def test_two_particles_on_a_ring(engine):
    h = tn.OpSum(tn.fermions(3, "N"))
    for i, j in models.ring(3):
        h.add(-1, "Cdag", i, "C", j)
        h.add(-1, "Cdag", j, "C", i)
    for model, energy in [(h, -1.0), (models.bose_hubbard(models.ring(3), 1, conserve="N"), -2.0)]:
        start = tn.product_state(model.sites, [1, 1, 0])
        close(tn.ground_state(model.to_mpo(), tn.DMRG(), initial=start).energy, energy)


def test_free_fermions_with_complex_hopping(charged):
    hopping = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [1, 1j]
    hopping += hopping.conj().T
    h = tn.OpSum(tn.fermions(6, "N" if charged else None))
    h.add_pairs(hopping, "Cdag", "C")
    h.add_pairs(-hopping.conj(), "C", "Cdag")
    h.add_each(hopping.diagonal(), "N")
    levels, start = np.linalg.eigvalsh(hopping), tn.product_state(h.sites, [1, 0] * 3)
    energy = tn.ground_state(h.to_mpo(), tn.DMRG(), initial=start).energy
    close(energy, levels[:3].sum() if charged else levels[levels < 0].sum(), 1e-8)
    final = tn.evolve(h.to_mpo(), start, [0, 0.1], tn.TDVP(dt=0.02, order=4)).state
    orbitals = scipy.linalg.expm(-0.1j * hopping)[:, ::2]
    close(final.correlation("Cdag", "C"), orbitals.conj() @ orbitals.T, 1e-5)


@pytest.mark.parametrize("lattice", [models.ladder(2), models.ring(3)[1:]])
def test_bonds_do_not_pass_for_the_positions_of_atoms(lattice):
    with pytest.raises(TypeError, match="not a lattice's bonds"):
        models.rydberg(lattice)
