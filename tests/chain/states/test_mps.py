"""Every method of a state, on every kind of chain, against dense vectors."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
from dense_chains import CHAINS, VARIED, DenseChain, close
from exact import mean, mpo_of

import tnflow as tn


@pytest.fixture(params=VARIED)
def case(request, engine, charged):
    """A chain, a complex state whose centre is in the middle, its vector, and a generator."""
    chain, generator = DenseChain(request.param, charged), np.random.default_rng(1)
    vector = chain.random_vector(generator)
    return chain, tn.MPS.from_dense(chain.sites, vector).canonical(chain.n // 2), vector, generator


def arrays_of(state):
    return [t.to_dense() if state.sector else np.asarray(t) for t in state.tensors]


def test_vector_norm_gauge_and_spectrum(case):
    chain, psi, vector, _ = case
    close(psi.to_dense(), vector)
    close(psi.log_norm, np.log(np.linalg.norm(vector)))
    close(psi.normalized().to_dense(), vector / np.linalg.norm(vector))
    close(psi.without_charges().to_dense(), vector)
    assert psi.sector == {name: total[vector != 0][0] for name, total in chain.totals.items()}
    for i, array in enumerate(arrays_of(psi)):
        if i != psi.center:
            columns = array.reshape(-1, array.shape[2]) if i < psi.center else array.reshape(len(array), -1).T
            close(columns.conj().T @ columns, np.eye(columns.shape[1]))
    assert psi.entropy().shape == (chain.n - 1,)
    for bond in range(chain.n - 1):
        values = scipy.linalg.svdvals(vector.reshape(math.prod(chain.dims[: bond + 1]), -1)) / np.linalg.norm(vector)
        values = values[values > 1e-12]
        close(psi.schmidt_values(bond), values)
        close(psi.entropy()[bond], -np.sum(values**2 * np.log(values**2)))
        assert psi.bond_dims[bond] == len(values)


def test_constructor_takes_any_gauge(case):
    chain, psi, vector, generator = case
    close(tn.MPS(chain.sites, psi.tensors, psi.log_norm).to_dense(), vector)
    arrays = arrays_of(psi)
    for i, size in enumerate(psi.bond_dims):
        gauge = generator.normal(size=(size, size + 2))
        arrays[i], arrays[i + 1] = arrays[i] @ gauge, np.tensordot(np.linalg.pinv(gauge), arrays[i + 1], 1)
    rebuilt = tn.MPS(chain.sites, arrays, psi.log_norm)
    close(rebuilt.to_dense(), vector)
    assert rebuilt.sector == psi.sector


def test_arithmetic_and_overlap(case):
    chain, psi, vector, generator = case
    other = chain.random_vector(generator)
    phi = tn.MPS.from_dense(chain.sites, other)
    close(psi.overlap(phi), np.vdot(vector, other))
    close((np.float64(2) * psi - phi * 1j / 4).to_dense(), 2 * vector - 0.25j * other)
    real = tn.MPS.from_dense(chain.sites, other.real)
    close((real + psi).to_dense(), other.real + vector)
    close(real.overlap(psi), other.real @ vector)


def test_local_operators_and_products(case):
    chain, psi, vector, generator = case
    for site, kind in enumerate(chain.kinds):
        for name in kind.operators:
            matrix = chain.operator(name, site)
            close(psi.expect(name, site), mean(matrix, vector))
            if chain.mixes_sectors(matrix):
                with pytest.raises(ValueError, match="without_charges"):
                    psi.apply(name, site)
            elif not (matrix @ vector).any():
                close(psi.apply(name, site).to_dense(), 0 * vector)
                with pytest.raises(ValueError, match="annihilates"):
                    psi.apply(name, site).normalized()
            else:
                result = psi.apply(name, site)
                close(result.to_dense(), matrix @ vector)
        close(psi.overlap(result), np.vdot(vector, result.to_dense()))
    for count in range(6):
        factors = chain.random_factors(generator, count)
        close(psi.expect_product(*factors), mean(chain.operator(*factors), vector))
    for _, *factors in chain.random_terms(generator, 6):
        close(psi.expect_product(*factors), mean(chain.operator(*factors), vector))


PAIRS = (
    "Sp Sm, Sx Sy, Y Y, Sz Sz, N N, Bdag B, Cdag C, C C, Cdag N, Cdagup Cup, Cdn Cup, Adag A, Shift Back, Phase Shift"
)


def test_correlations(case):
    chain, psi, vector, _ = case
    for a, b in map(str.split, PAIRS.split(",")):
        if sites := [i for i, kind in enumerate(chain.kinds) if {a, b} <= set(kind.operators)][::-1]:
            expected = np.array([[mean(chain.operator(a, i, b, j), vector) for j in sites] for i in sites])
            if len(sites) == chain.n:
                close(psi.correlation(a, b), expected[::-1, ::-1])
            else:
                close(psi.correlation(a, b, sites), expected)


def test_density_matrices(case):
    chain, _, vector, generator = case
    # A fermionic state has one parity; without charges nothing enforces that.
    parity = np.prod(np.meshgrid(*chain.signs, indexing="ij"), axis=0).ravel()
    vector = vector * (parity == parity[vector != 0][0])
    psi = tn.MPS.from_dense(chain.sites, vector).canonical(chain.n - 1)
    rho = np.outer(vector, vector.conj()) / np.vdot(vector, vector)
    subsets = [list(kept) for size in (1, 2, 3) for kept in itertools.combinations(range(chain.n), size)]
    for k in generator.permutation(len(subsets))[:12]:
        kept = subsets[k]
        close(psi.density_matrix(kept), chain.reduced(rho, kept))


def test_applying_an_mpo(case):
    chain, psi, vector, generator = case
    terms = chain.random_terms(generator)
    operator, matrix = mpo_of(chain.sites, terms), chain.matrix(terms)
    close(psi.apply(operator).to_dense(), matrix @ vector)
    close(psi.expect(operator), mean(matrix, vector))


def test_samples_follow_the_amplitudes(case):
    chain, psi, vector, _ = case
    shots = psi.sample(4000, seed=3)
    assert shots.shape == (4000, chain.n)
    counts = np.bincount(np.ravel_multi_index(shots.T, chain.dims), minlength=chain.size)
    expected = 4000 * np.abs(vector) ** 2 / np.vdot(vector, vector).real
    assert not counts[expected == 0].any()
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected) + 3).all()
    np.testing.assert_array_equal(psi.sample(5, seed=4), psi.sample(5, seed=4))


def test_pickled_and_copied_states_still_work(case):
    _, psi, vector, _ = case
    psi.entropy()
    for twin in (pickle.loads(pickle.dumps(psi)), copy.deepcopy(psi)):
        close(twin.overlap(psi), np.vdot(vector, vector))
        assert (twin.backend, twin.sector) == (psi.backend, psi.sector)


def test_fermion_sign_of_a_correlation(engine, charged):
    empty = tn.product_state(tn.fermions(3, "N" if charged else None), "empty")
    psi = empty.apply("Cdag", 1).apply("Cdag", 0) + empty.apply("Cdag", 2).apply("Cdag", 1)
    close(psi.correlation("Cdag", "C")[0, 2], -0.5)
    close(psi.density_matrix([0, 2])[1, 2], -0.5)


def svd_truncated(vector, n, bond):
    for cut in range(n - 1, 0, -1):
        u, s, v = np.linalg.svd(vector.reshape(2**cut, -1), full_matrices=False)
        vector = (u[:, :bond] * s[:bond]) @ v[:bond]
    return vector.ravel()


def fidelity(a, b):
    return abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a) * np.vdot(b, b)).real


def test_compression_beats_plain_svd(engine, charged):
    chain, generator = DenseChain(("half",) * 9, charged), np.random.default_rng(5)
    vector = chain.random_vector(generator)
    psi = tn.MPS.from_dense(chain.sites, vector)
    small = psi.compress(max_bond=4)
    assert max(small.bond_dims) == 4
    close(np.linalg.norm(small.to_dense()), np.linalg.norm(vector))
    assert fidelity(small.to_dense(), vector) > 1.02 * fidelity(svd_truncated(vector, 9, 4), vector)
    assert abs(np.angle(np.vdot(vector, small.to_dense()))) < 1e-10
    by_weight = psi.compress(discarded_weight=0.02)
    assert max(by_weight.bond_dims) < max(psi.bond_dims)
    assert fidelity(by_weight.to_dense(), vector) > 1 - 8 * 0.02

    terms = chain.random_terms(generator, 20)
    target = chain.matrix(terms) @ vector
    with pytest.warns(tn.AccuracyWarning, match="raise max_bond"):
        applied = psi.apply(mpo_of(chain.sites, terms), max_bond=6)
    assert 0.5 < applied.discarded_weight / (1 - fidelity(applied.to_dense(), target)) < 2
    close(small.discarded_weight, 1 - fidelity(small.to_dense(), vector))
    assert max(applied.bond_dims) == 6
    assert fidelity(applied.to_dense(), target) > fidelity(svd_truncated(target, 9, 6), target)
    close(np.vdot(applied.to_dense(), target), np.exp(2 * applied.log_norm))  # an orthogonal projection


def test_sums_do_not_grow_bonds_needlessly(engine, charged):
    psi = tn.random_state(tn.spin_half(10, "Sz" if charged else None), bond=5, seed=0)
    assert (psi + psi).bond_dims == psi.bond_dims


@pytest.mark.parametrize("name", ["fermions", "mixed", "custom-product"])
def test_single_precision(engine, charged, name):
    chain, generator = DenseChain(name, charged), np.random.default_rng(2)
    vector, terms = chain.random_vector(generator), chain.random_terms(generator)
    with tn.use_backend(engine, "single"):
        psi, operator = tn.MPS.from_dense(chain.sites, vector), mpo_of(chain.sites, terms)
    result = (psi.apply(operator) + 1j * psi).apply("Cdag", chain.n - 1).compress(max_bond=100)
    expected = chain.operator("Cdag", chain.n - 1) @ (chain.matrix(terms) @ vector + 1j * vector)
    assert result.to_dense().dtype == operator.to_dense().dtype == np.complex64
    close(result.to_dense(), expected, 2e-5)
    close(psi.expect(operator), mean(chain.matrix(terms), vector), 2e-5)
    close(psi.expect_product(*terms[1][1:]), mean(chain.operator(*terms[1][1:]), vector), 2e-5)
    close(np.trace(psi.density_matrix([0, 2])), 1.0, 2e-5)
    double = psi.to("numpy", "double")
    assert (double.backend, double.precision) == ("numpy", "double")
    close(double.normalized().overlap(double.normalized()), 1.0, 1e-13)


def test_overlaps_of_long_chains_do_not_underflow(engine):
    with tn.use_backend(engine, "single"):
        up, tilted = (tn.product_state(tn.spin_half(400), label) for label in ("up", "+x"))
    close(up.overlap(tilted) * 2.0**200, 1.0, 1e-3)


def test_huge_norms_stay_in_the_logarithm(engine):
    psi = tn.MPS(tn.spin_half(50), [np.full((1, 2, 1), 1e100)] * 50)
    close(psi.log_norm, 50 * np.log(2**0.5 * 1e100))
    close(psi.expect("X"), np.ones(50))
    with pytest.raises(OverflowError, match="normalized"):
        psi.overlap(psi)


@pytest.mark.parametrize("name", CHAINS)
def test_random_states(charged, name):
    chain = DenseChain(name, charged)
    for bond in (1, 3):
        psi = tn.random_state(chain.sites, bond=bond, seed=7, dtype=complex)
        close(np.linalg.norm(psi.to_dense()), 1.0)
        assert max(psi.bond_dims, default=1) <= bond
    for key, total in chain.totals.items():
        for value in np.unique(total):
            vector = tn.random_state(chain.sites, seed=0, sector={key: value}).to_dense()
            close(np.linalg.norm(vector[total == value]), 1.0)


def test_a_seed_gives_one_state_on_every_engine(engine, charged):
    sites = tn.electrons(4, ("N", "Sz") if charged else None)
    with tn.use_backend("numpy"):
        expected = tn.random_state(sites, seed=1).to_dense()
    close(tn.random_state(sites, seed=1).to_dense(), expected)
    assert not np.allclose(tn.random_state(sites, seed=2).to_dense(), expected)


def test_product_state_labels(engine):
    psi = tn.product_state(tn.spin_half(4) + tn.bosons(1, 2), ["down", np.int64(0), [3, 4j], "-y", 2])
    expected = np.kron(np.kron(np.kron([0, 0, 1, 0], [0.6, 0.8j]), [1, -1j]), [0, 0, 1]) / 2**0.5
    close(psi.to_dense(), expected)
    close(tn.product_state(tn.fermions(3), np.arange(3) == 1).expect("N"), [0, 1, 0])
    close(tn.product_state(tn.bosons(3, 2), 2).expect("N"), [2, 2, 2])


def test_thermal_states_hide_their_ancillas(engine, charged):
    kinds = ("fermion", "fermion", "half", "fermion")
    chain = DenseChain(kinds, charged)
    last, fermions = chain.n - 1, [i for i, kind in enumerate(kinds) if kind == "fermion"]
    terms = [(1 + 0.5j * (j - i), "Cdag", i, "C", j) for i in fermions for j in fermions]
    terms.append((0.7, "N", 0, "Sz", 2))
    operator, matrix = mpo_of(chain.sites, terms), chain.matrix(terms)
    psi = tn.thermal(operator, [0.4], tn.TDVP(dt=0.2, order=4)).state
    rho = scipy.linalg.expm(-0.4 * matrix)
    rho /= np.trace(rho)
    hopping = np.array([[np.trace(rho @ chain.operator("Cdag", i, "C", j)) for j in fermions] for i in fermions])
    for state in (psi, pickle.loads(pickle.dumps(psi)), psi.without_charges()):
        close(state.correlation("Cdag", "C", fermions), hopping, 1e-4)
        close(state.expect(np.diag([0, 1]), fermions), hopping.diagonal(), 1e-4)
        close(state.density_matrix([0, last]), chain.reduced(rho, [0, last]), 1e-4)
    close(psi.expect(operator), np.trace(rho @ matrix), 1e-4)
    close(
        psi.apply(operator).normalized().expect(operator),
        np.trace(rho @ matrix @ matrix @ matrix) / np.trace(rho @ matrix @ matrix),
        1e-3,
    )
    close(psi.expect_product("Cdag", last, "C", 0), hopping[-1, 0], 1e-4)
    close(np.exp(2 * psi.normalized().apply("C", last).log_norm), hopping[-1, -1], 1e-4)
    counts = np.bincount(np.ravel_multi_index(psi.sample(4000, seed=0).T, chain.dims), minlength=chain.size)
    close(counts / 4000, rho.diagonal(), 0.03)
