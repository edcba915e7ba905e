"""Sums of terms, their compiler, and the operators that it gives."""

import copy
import functools
import pickle

import numpy as np
import pytest
from dense_chains import CHAINS, VARIED, DenseChain, close
from exact import SPIN_HALF, heisenberg_terms, matrix_of, mpo_of
from problems import spins

import tnflow as tn

UP = np.diag([1.0, 0.0])


def pair_couplings(operator, a, b):
    """The coefficient of every a_i b_j, by traces with the raw tensors. `a` and `b` are traceless."""
    arrays = [np.asarray(t) for t in operator.without_charges().tensors]
    plain, first, second = (
        [np.einsum("astb,st->ab", w, m.conj()) / np.vdot(m, m) for w in arrays] for m in (np.eye(len(a)), a, b)
    )
    n, rights = len(arrays), [np.ones(1)]
    for matrix in plain[::-1]:
        rights.insert(0, matrix @ rights[0])
    couplings, left, started = np.zeros((n, n), complex), np.ones(1), np.zeros((0, 1))
    for j in range(n):
        couplings[:j, j] = started @ second[j] @ rights[j + 1]
        started, left = np.vstack([started @ plain[j], left @ first[j]]), left @ plain[j]
    return couplings


@pytest.mark.parametrize("name", CHAINS)
def test_random_sums_on_every_chain(charged, name):
    chain, generator = DenseChain(name, charged), np.random.default_rng(0)
    for count in (2, 8, 30):
        terms = chain.random_terms(generator, count)
        operator = mpo_of(chain.sites, terms)
        close(operator.to_dense(), chain.matrix(terms), 1e-13)
        assert operator.error < 1e-12


@pytest.mark.parametrize("name", VARIED)
def test_arithmetic_copies_and_constructor(engine, charged, name):
    chain, generator = DenseChain(name, charged), np.random.default_rng(1)
    first, second = chain.random_terms(generator), chain.random_terms(generator)
    a, b, x, y = mpo_of(chain.sites, first), mpo_of(chain.sites, second), chain.matrix(first), chain.matrix(second)
    one = np.eye(chain.size)
    vector = chain.random_vector(generator)
    psi = tn.MPS.from_dense(chain.sites, vector).normalized()
    for operator, matrix in [
        (np.float64(2) * a - b * 1j / 2 + 3, 2 * x - 0.5j * y + 3 * one),
        (1 - sum([a, b]), one - x - y),
        (0 * a + 1, one),
        (tn.MPO(chain.sites, a.tensors), x),
        (pickle.loads(pickle.dumps(a)), x),
        (a, x),
    ]:
        close(operator.to_dense(), matrix)
        close(psi.expect(operator), np.vdot(vector, matrix @ vector) / np.vdot(vector, vector))
    close(a.without_charges().to_dense(), x)
    assert (a + a).bond_dims == a.bond_dims
    assert (a.backend, a.to("numpy", "single").backend, a.to("numpy", "single").precision) == (
        engine,
        "numpy",
        "single",
    )


@pytest.mark.parametrize("name", [name for name in CHAINS if not name.startswith("mixed-")])
def test_ground_state_of_every_kind_of_chain(charged, name):
    chain, generator = DenseChain(name, charged), np.random.default_rng(2)
    matrix = chain.matrix(terms := chain.random_terms(generator, 40))
    adjoints = [
        (
            np.conj(c),
            *(x for op, i in [*zip(f[::2], f[1::2])][::-1] for x in (chain.kinds[i].operators[op].conj().T, i)),
        )
        for c, *f in terms
    ]
    vector = chain.random_vector(generator)
    block = (matrix + matrix.conj().T)[np.ix_(vector != 0, vector != 0)]
    found = tn.ground_state(
        mpo_of(chain.sites, terms + adjoints), tn.DMRG(), initial=tn.MPS.from_dense(chain.sites, vector)
    )
    close(found.energy, np.linalg.eigvalsh(block)[0], 1e-8)


@pytest.mark.parametrize("a, b", [("Cdag", "C"), ("C", "Cdag"), ("N", "N")])
def test_pairs_and_fields_on_a_mixed_chain(charged, a, b):
    chain = DenseChain(("fermion", "half", "fermion", "fermion", "boson", "fermion"), charged)
    present = np.array([1, 0, 1, 1, 0, 1])
    couplings = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [1, 1j] * np.outer(present, present)
    terms = [(couplings[i, j], a, i, b, j) for i, j in np.argwhere(np.triu(couplings, 1))]
    terms += [(i + 1, "N", i) for i in np.flatnonzero(present)]
    for pairs, fields in [
        (couplings, present * np.arange(1, 7)),
        (lambda i, j: couplings[i, j], lambda i: present[i] * (i + 1)),
    ]:
        h = tn.OpSum(chain.sites)
        h.add_pairs(pairs, a, b)
        h.add_each(fields, "N")
        close(h.to_mpo().to_dense(), chain.matrix(terms))


@pytest.mark.parametrize("alpha", [0.75, 1.5, 3, 6])
def test_the_long_range_chain_is_narrow_and_accurate(charged, alpha):
    h = tn.OpSum(spins(101, charged))
    for axis in "XY":
        h.add_pairs(lambda i, j: 0.5 / (j - i) ** alpha, axis, axis)
    operator = h.to_mpo(tol=1e-8)
    assert max(operator.bond_dims) <= 24
    wanted = np.array([[0.5 / (j - i) ** alpha if j > i else 0 for j in range(101)] for i in range(101)])
    for a, b in ["XX", "YY", "XY", "ZZ"]:
        found = pair_couplings(operator, SPIN_HALF[a], SPIN_HALF[b])
        assert np.abs(found - wanted * (a + b in ("XX", "YY"))).max() <= operator.error + 1e-14 <= 1e-8


@pytest.mark.parametrize(
    "op, matrix", [("Sz", np.diag([0.5, -0.5])), (UP, np.diag([0.5, -0.5])), (30 * SPIN_HALF["Z"],) * 2]
)
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_reported_error_is_the_true_one(op, matrix, tol, unit):
    positions = np.random.default_rng(0).uniform(0.7, 1.3, 40).cumsum()
    distances = np.abs(positions[:, None] - positions) + np.eye(40)
    wanted = unit * np.triu(np.exp(0.4j * distances) / distances, 1)
    h = tn.OpSum(tn.spin_half(40))
    h.add_pairs(wanted, op, op)
    operator = h.to_mpo(tol=tol * unit)
    true = np.abs(pair_couplings(operator, matrix, matrix) - wanted).max()
    assert true == pytest.approx(operator.error, rel=1e-3)
    assert tol * unit / 100 < true <= tol * unit
    assert (2 * operator + operator).error == pytest.approx(3 * operator.error)


def test_tol_bounds_terms_of_three_factors():
    n, generator = 8, np.random.default_rng(0)
    wanted = np.zeros((2,) * n)
    h = tn.OpSum(tn.spin_half(n))
    for index in np.ndindex(wanted.shape):
        if 0 < len(sites := np.flatnonzero(index)) <= 3:
            wanted[index] = generator.uniform(0.9, 1.1) / (1 + np.ptp(sites)) ** 3
            h.add(wanted[index], *(x for i in sites for x in ("Z", i)))
    operator = h.to_mpo(tol=1e-3)
    found = functools.reduce(np.kron, [np.array([[1, 1], [1, -1]]) / 2] * n) @ operator.to_dense().diagonal()
    assert 1e-5 < np.abs(found - wanted.ravel()).max() <= operator.error * (1 + 1e-9) <= 1e-3
    assert sum(operator.bond_dims) < sum(h.to_mpo().bond_dims)


@pytest.mark.parametrize("unit", [1, 1e-10, 1e-30, 1e20])
def test_compression_keeps_a_weak_term(charged, unit):
    terms = [(unit, "X", i, "X", i + 1) for i in range(7)] + [(1e-7 * unit, "Z", 0, "Z", 7), (1e3 * unit, "Z", 3)]
    operator = mpo_of(tn.spin_half(8, "parity" if charged else None), terms)
    close(operator.to_dense() / unit, matrix_of(8, terms) / unit, 1e-14)
    close(pair_couplings(operator, SPIN_HALF["Z"], SPIN_HALF["Z"])[0, 7] / unit / 1e-7, 1.0, 1e-6)


@pytest.mark.parametrize("coupling", [1.0, lambda i, j: 0.7 ** (j - i), lambda i, j: np.exp((0.3j - 0.1) * (j - i))])
def test_equal_or_exponential_couplings_have_width_three(charged, coupling):
    h = tn.OpSum(spins(40, charged))
    h.add_pairs(coupling, "Z", "Z")
    assert h.to_mpo().bond_dims == [3] * 39


def test_the_sum_must_conserve_and_not_each_term(engine):
    operator = mpo_of(tn.spin_half(6, "Sz"), heisenberg_terms(6))
    close(operator.to_dense(), matrix_of(6, heisenberg_terms(6)))
    assert operator.bond_dims == [5] * 5


def test_empty_constant_and_cancelling_sums(engine, charged):
    sites = spins(3, charged)
    psi = tn.random_state(sites, seed=0)
    for terms, value in [
        ([], 0),
        ([(2.5,)], 2.5),
        ([(1, "X", 0, "Z", 2), (-1, "Z", 2, "X", 0)], 0),
        ([(2, "X", 1, "X", 1), (1, "I", 0, "I", 2), (5, "Sp", 0, "Sp", 0)], 3),
    ]:
        operator = mpo_of(sites, terms)
        close(operator.to_dense(), value * np.eye(8))
        close(psi.expect(operator), value)


@pytest.mark.parametrize("unit", [1e-24, 1, 1e18])
@pytest.mark.parametrize("where", ["first row", "last column"])
def test_a_hand_written_mpo_in_any_units(charged, unit, where):
    w = np.zeros((3, 2, 2, 3))
    w[0, :, :, 0] = w[2, :, :, 2] = np.eye(2)
    w[0, :, :, 1] = w[1, :, :, 2] = SPIN_HALF["X"]
    w[(0, ..., 1) if where == "first row" else (1, ..., 2)] *= unit
    w[0, :, :, 2] = unit * SPIN_HALF["Z"]
    operator = tn.MPO(tn.spin_half(5, "parity" if charged else None), [w[:1], w, w, w, w[..., 2:]])
    terms = [(1, "X", i, "X", i + 1) for i in range(4)] + [(1, "Z", i) for i in range(5)]
    close(operator.to_dense() / unit, matrix_of(5, terms), 1e-14)


def string(op, sites):
    return [x for i in sites for x in (op, i)]


@pytest.mark.parametrize("n", [24, 100])
def test_a_long_projector_survives_beside_other_terms(charged, n):
    sites = spins(n, charged)
    others = heisenberg_terms(n, 4.0) + ([] if charged else [(1.0, "X", i) for i in range(n)])
    projector = (-7.0, *string(UP, range(n)))
    together, rest = mpo_of(sites, [*others, projector]), mpo_of(sites, others)
    by_hand = tn.MPO(sites, [UP[None, :, :, None]] * n)
    up, flipped = tn.product_state(sites, "up"), tn.product_state(sites, ["up"] * (n - 1) + ["down"])
    for operator in (together, (pickle.loads(pickle.dumps(together)) * 2 + together) / 3, rest - 7 * by_hand):
        close(up.expect(operator), n - 1 - 7.0)
        close(flipped.expect(operator), n - 3.0)
    close(up.overlap(up.apply(together)), n - 1 - 7.0)


def test_a_long_projector_may_leave_very_little():
    sites = tn.spin_half(150)
    for operator in (mpo_of(sites, [(1, *string(UP, range(150)))]), tn.MPO(sites, [UP[None, :, :, None]] * 150)):
        projected = tn.product_state(sites, "+x").apply(operator)
        close(projected.log_norm, -75 * np.log(2))
        close(projected.expect("Z"), np.ones(150))


def test_terms_that_cancel_leave_no_channels(charged):
    far = tn.models.long_range_xy(12, 1.0, conserve="Sz" if charged else None).to_mpo()
    assert (mpo_of(far.sites, [(1, "Z", 2)]) + far - far).bond_dims == [2] * 11


def test_dynamics_under_a_long_projector():
    n = 60
    sites = tn.spin_half(n)
    terms = [(3.0, *string(UP, range(n))), (1.0, "X", 7), (0.5, "Z", 0, "Z", 1)]
    run = tn.evolve(mpo_of(sites, terms), tn.product_state(sites, "up"), [0, 0.2], tn.TDVP(dt=0.1), observe={"z": "Z"})
    rabi = np.hypot(1, 1.5)
    close(run.values["z"][-1, 7], 1 - 2 * (np.sin(0.2 * rabi) / rabi) ** 2, 1e-4)


def test_long_strings_keep_their_signs_charges_and_adjoints(charged):
    n = 41
    sites, occupied = tn.fermions(n, "N" if charged else None), string("N", range(1, n - 1))
    terms = [(2j, "Cdag", 0, *occupied, "C", n - 1), (1.0, "N", 3, "N", 4)]
    left, right = (tn.product_state(sites, labels) for labels in ([1] * (n - 1) + [0], [0] + [1] * (n - 1)))
    close(left.overlap(right.apply(mpo_of(sites, terms))), 2j * (-1) ** (n - 2))
    with pytest.raises(ValueError, match="Hermitian"):
        tn.ground_state(mpo_of(sites, terms), tn.DMRG(max_bond=4))
    energy = (left + 1j * right).expect(mpo_of(sites, [*terms, (-2j, "Cdag", n - 1, *occupied, "C", 0)]))
    assert isinstance(energy, float)
    close(energy, 3.0)


def test_long_strings_that_conserve_only_together():
    sites, plus, minus = tn.spin_half(60, "parity"), np.full((2, 2), 0.5), np.array([[0.5, -0.5], [-0.5, 0.5]])
    terms = [(1.0, "X", 0, "X", 1), (5.0, *string(plus, range(60)))]
    with pytest.raises(ValueError, match="does not conserve parity"):
        mpo_of(sites, terms)
    operator = mpo_of(sites, [*terms, (5.0, *string(minus, range(60)))]).without_charges()
    close(tn.product_state(operator.sites, "+x").expect(operator), 6.0)


def test_a_product_that_vanishes_does_not_spoil_the_error():
    h = tn.OpSum(tn.spin(20, 1))
    h.add_pairs(lambda i, j: (j - i) ** -2.0, "Sz", "Sz")
    expected = h.to_mpo(tol=1e-4)
    h.add(1, "Sx", 0, "Sy", 0, "Sx", 0, "Sz", 1)
    assert (h.to_mpo(tol=1e-4).error, h.to_mpo(tol=1e-4).bond_dims) == (expected.error, expected.bond_dims)


def test_a_term_lost_in_rounding_is_reported():
    with pytest.warns(tn.AccuracyWarning, match="small operators"):
        mpo_of(tn.spin_half(60), [*heisenberg_terms(60), (1.0, *string("Sz", range(60)))])


def test_a_copied_sum_can_be_extended():
    first, second = (tn.Site({"A": np.diag(values)}) for values in ([1, 2], [3, 5]))  # equal, but not the same
    h = tn.OpSum([first, second])
    h.add(1, "A", 0)
    for twin in (copy.deepcopy(h), pickle.loads(pickle.dumps(h))):
        twin.add(1, "A", 1)
        close(twin.to_mpo().to_dense(), np.diag([4, 6, 5, 7]))
    close(h.to_mpo().to_dense(), np.diag([1, 1, 2, 2]))
