"""Wide operators are compiled, held and combined as lists of entries."""

import itertools
import pickle

import numpy as np
import pytest
from dense_chains import CHAINS, DenseChain, close
from exact import mpo_of

import tnflow as tn
from tnflow.chain.operators import assembly, reduction, sparse
from tnflow.chain.operators.mpo import form_of


@pytest.fixture(params=["cover", "least width"])
def always_sparse(monkeypatch, request):
    """So that chains small enough for dense algebra take the route of wide operators."""
    monkeypatch.setattr(assembly, "stays_wide", lambda *_: True)
    monkeypatch.setattr(sparse, "NARROW", 0)
    monkeypatch.setattr(reduction, "_DOUBLING_WIDTH", 1e-9 if request.param == "cover" else 1e9)


def integrals(n, seed=0, decay=0.0):
    generator, (p, q, r, s) = np.random.default_rng(seed), np.indices((n,) * 4)
    one, two = (generator.normal(size=(*[n] * rank, 2)) @ [1, 1j] for rank in (2, 4))
    two = (two + two.transpose(2, 3, 0, 1)) * np.exp(-decay * (abs(p - q) + abs(r - s)))
    return one + one.conj().T, two + two.transpose(1, 0, 3, 2).conj()


def molecule(one, two):
    return tn.models.molecule(one, two, conserve=("N", "Sz"))


@pytest.mark.parametrize("name", CHAINS)
def test_random_sums_on_every_chain(always_sparse, charged, name):
    chain = DenseChain(name, charged)
    terms = chain.random_terms(np.random.default_rng(0), 20)
    operator, matrix = mpo_of(chain.sites, terms), chain.matrix(terms)
    assert form_of(operator).is_sparse
    close(operator.to_dense(), matrix, 1e-13)
    close(operator.trace(), matrix.trace())


@pytest.mark.parametrize("name", ["mixed-custom", "one-site"])
def test_arithmetic(always_sparse, engine, charged, name):
    chain, generator = DenseChain(name, charged), np.random.default_rng(1)
    first, second = chain.random_terms(generator), chain.random_terms(generator)
    a, b, x, y = mpo_of(chain.sites, first), mpo_of(chain.sites, second), chain.matrix(first), chain.matrix(second)
    vector = chain.random_vector(generator)
    psi, full = tn.MPS.from_dense(chain.sites, vector), tn.MPO(chain.sites, b.tensors)
    for operator, matrix in [
        (2 * a - 0.5j * b.adjoint() + 3, 2 * x - 0.5j * y.conj().T + 3 * np.eye(chain.size)),
        (pickle.loads(pickle.dumps(a + full)), x + y),
    ]:
        assert form_of(operator).is_sparse
        close(operator.to_dense(), matrix)
        close(psi.expect(operator), np.vdot(vector, matrix @ vector) / np.vdot(vector, vector))
        close(psi.apply(operator).to_dense(), matrix @ vector)
    close((a @ b).to_dense(), x @ y)
    assert form_of(b - full).scale < 1e-13
    assert [form_of(op).is_hermitian for op in (a + a.adjoint(), a + (1 + 1e-9) * a.adjoint())] == [True, False]


def test_the_norms_of_the_channels(always_sparse):
    chain = DenseChain("mixed-parity", True)
    form = form_of(mpo_of(chain.sites, chain.random_terms(np.random.default_rng(0), 30)) * 1e5)
    left, right = np.eye(2)[:1], np.eye(2)[:, 1:]
    for site in range(chain.n):
        a, b = form.arrays[site], form.arrays[-1 - site]
        left, right = np.tensordot(left, a, 1).reshape(-1, a.shape[3]), np.tensordot(b, right, 1).reshape(len(b), -1)
        assert form.left_norms[site + 1] == pytest.approx(np.linalg.norm(left, axis=0) / 2 ** ((site + 1) / 2), rel=0.3)
        close(np.linalg.norm(right[1:], axis=1) / 2 ** ((site + 1) / 2), np.ones(len(b) - 1))


@pytest.mark.long
def test_the_verbs(always_sparse):
    H = molecule(*integrals(3)).to_mpo()
    energies, vectors = np.linalg.eigh(H.to_dense())
    psi = tn.random_state(H.sites, 16, seed=0, sector={"N": 3, "Sz": 0.5})
    amplitudes = vectors.conj().T @ psi.to_dense()
    close(tn.ground_state(H, tn.DMRG(16), initial=psi).energy, energies[np.abs(amplitudes) > 1e-8][0], 1e-9)
    final = tn.evolve(H, psi, [0, 0.02], tn.TDVP(0.01)).state
    close(final.to_dense(), vectors @ (np.exp(-0.02j * energies) * amplitudes), 1e-6)
    weights = np.exp(-0.002 * energies)
    close(tn.thermal(H, [0, 0.002], tn.TDVP(0.0005)).state.expect(H), energies @ weights / weights.sum(), 1e-3)


def test_a_molecule_is_narrow_and_is_never_filled_in(monkeypatch):
    n = 8
    (one, two), other = integrals(n), integrals(n, 1)
    with monkeypatch.context() as patch:
        patch.delattr(sparse.Entries, "dense")
        H, G = molecule(one, two).to_mpo(), molecule(*other).to_mpo()
        total = 3 * H - G.adjoint() / 2 + 1
        assert max(H.bond_dims) == max(total.bond_dims) == 2 * n**2 + 3 * n + 2
        assert sum(len(e.left) for e in form_of(H).entries) < 2.5 * n**4
        assert form_of(total).has_real_spectrum
        assert not form_of(H + 1e-9j * G).is_hermitian
    assert (H - H).bond_dims == [2] * (n - 1)
    # A determinant, by the rules of Slater and Condon.
    one, two, up, down = 3 * one - other[0] / 2, 3 * two - other[1] / 2, [0, 2, 3, 7], [2, 5, 7]
    energy = 1 + sum(one[p, p] for p in up + down) + sum(two[p, p, q, q] for p in up + down for q in up + down) / 2
    energy -= sum(two[p, q, q, p] for same in (up, down) for p, q in itertools.product(same, same)) / 2
    close(tn.product_state(H.sites, [(p in up) + 2 * (p in down) for p in range(n)]).expect(total), energy.real)


@pytest.mark.parametrize("unit", [1e-30, pytest.param(1e30, marks=pytest.mark.long)])
def test_couplings_of_low_rank_get_the_width_of_an_svd(monkeypatch, unit):
    n = 9
    generator, (p, q) = np.random.default_rng(0), np.indices((n, n))
    factors = generator.normal(size=(n, n, 2)) @ [1, 1j] * 1e-3 ** abs(p - q)
    factors += factors.conj().T
    h = molecule(
        unit * factors, unit * np.multiply.outer(factors, factors) / (2 + abs(np.subtract.outer(p + q, p + q)))
    )
    monkeypatch.setattr(assembly, "stays_wide", lambda *_: False)
    full = h.to_mpo()
    monkeypatch.setattr(assembly, "stays_wide", lambda *_: True)
    H, rough = h.to_mpo(), h.to_mpo(tol=1e-5 * unit)
    assert max(rough.bond_dims) < max(H.bond_dims) <= 1.1 * max(full.bond_dims) < 200
    assert max((H + 2 * full).bond_dims) <= 1.1 * max(full.bond_dims)
    assert form_of(H - full).scale < 1e-12 * unit < form_of(H - rough).scale < rough.error <= 1e-5 * unit
    assert form_of(H).has_real_spectrum and form_of(rough).has_real_spectrum


def test_a_wide_sum_that_breaks_a_charge_names_the_term():
    h = molecule(*integrals(8))
    h.add(1e-6, "Cdagup", 1, "Cdn", 6)
    with pytest.raises(ValueError, match=r"Sz: the term Cdagup\[1\] Cdn\[6\]"):
        h.to_mpo()


def test_a_projector_beside_a_sparse_operator(always_sparse):
    n = 40
    terms = [(-2.0, *(x for i in range(n) for x in ("N", i))), *((1.0, "N", i, "N", i + 2) for i in range(n - 2))]
    H = mpo_of(tn.fermions(n, "N"), terms)
    assert form_of(H).is_sparse and form_of(H).parts and form_of(H).is_hermitian
    close([tn.product_state(H.sites, [k] + [1] * (n - 1)).expect(H + H / 2) for k in (0, 1)], [55.5, 54])


def test_tol_bounds_each_coupling_as_written(always_sparse):
    n, generator, wanted = 7, np.random.default_rng(0), np.zeros((2,) * 7)
    h = tn.OpSum(tn.fermions(n, "N"))
    for index in np.ndindex(wanted.shape):
        if 0 < len(sites := np.flatnonzero(index)) <= 3:
            wanted[index] = generator.uniform(0.5, 1.5) / 10.0 ** np.ptp(sites)
            for order in (sites, sites[::-1]):
                h.add(wanted[index] / 2, *(x for i in order for x in ("N", i)))
    H = h.to_mpo(tol=1e-3)
    found = H.to_dense().diagonal().reshape(wanted.shape)
    for axis in range(n):
        found = np.diff(found, axis=axis, prepend=0)
    assert 1e-6 < np.abs(found - wanted).max() <= H.error * (1 + 1e-9) <= 1e-3
    assert sum(H.bond_dims) < sum(h.to_mpo().bond_dims)


@pytest.mark.long
def test_the_route_follows_the_rank_of_the_couplings():
    n = 280
    for couplings, is_sparse in [
        (lambda i, j: (j - i) ** -1.5, False),
        (np.random.default_rng(0).random((n, n)), True),
    ]:
        h = tn.OpSum(tn.spin_half(n))
        h.add_pairs(couplings, "Z", "Z")
        H = h.to_mpo()
        assert form_of(H).is_sparse == is_sparse
        assert max(H.bond_dims) == 142 if is_sparse else max(H.bond_dims) < 25
