"""Algebra of sums and of MPOs, matrices on several sites, and operators that change a charge."""

import copy
import functools
import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse
from dense_chains import VARIED, DenseChain, close
from exact import mpo_of, sum_of

import tnflow as tn
from tnflow.chain.operators.mpo import form_of
from tnflow.chain.operators.opsum import add_later, add_products, products_of
from tnflow.chain.operators.several_sites import span_operator

SMALL = ("fermion", "half", "electron", "fermion")


def dense(h):
    return h.to_mpo().to_dense()


@pytest.mark.parametrize("name", [SMALL, *VARIED[1:]])
def test_sums_multiples_products_adjoints_and_traces(charged, name):
    chain, generator = DenseChain(name, charged), np.random.default_rng(0)
    first, second = chain.random_terms(generator, 6), chain.random_terms(generator, 6)
    f, g, x, y = sum_of(chain.sites, first), sum_of(chain.sites, second), chain.matrix(first), chain.matrix(second)
    one = np.eye(chain.size)
    close(dense(np.float64(2) * f - g * 1j / 2 + 3), 2 * x - 0.5j * y + 3 * one)
    close(dense(1 - sum([f, g])), one - x - y)
    close(dense(f * g), x @ y)
    close(dense(sum_of(chain.sites, first, plus_hc=True)), x + x.conj().T)
    a, b = f.to_mpo(), g.to_mpo()
    close((a @ b).to_dense(), x @ y)
    close(a.adjoint().to_dense(), x.conj().T)
    close((a.adjoint() @ b).trace(), np.vdot(x, y))
    assert isinstance((a.adjoint() @ a).trace(), float)
    twin = copy.copy(f)
    twin += twin
    twin -= g
    close(dense(twin), 2 * x - y)
    close(dense(f), x)


def test_a_product_is_compressed_and_stays_on_its_engine(engine):
    H = tn.models.xxz(12, conserve="Sz").to_mpo()
    field = mpo_of(H.sites, [(1, "Sz", i) for i in range(12)])
    assert max((field @ field).bond_dims) == 3
    assert max((H @ H).bond_dims) == 9
    assert (H @ field - field @ H).bond_dims == [2] * 11
    assert (H @ H).backend == H.adjoint().backend == engine
    close((H @ H).trace() / 2**12, 11 * 3 / 16)


def test_plus_hc_on_fields_and_pairs():
    chain, generator = DenseChain("fermions", False), np.random.default_rng(0)
    couplings = np.triu(generator.normal(size=(6, 6, 2)) @ [1, 1j], 1)
    pairs = chain.matrix([(couplings[i, j], "Cdag", i, "C", j) for i, j in np.argwhere(couplings)])
    for given in (couplings, scipy.sparse.coo_array(couplings)):
        h = tn.OpSum(chain.sites)
        h.add_pairs(given, "Cdag", "C", plus_hc=True)
        close(dense(h), pairs + pairs.conj().T)
    h, fields = tn.OpSum(chain.sites), chain.matrix([(c, "C", i) for i, c in enumerate(couplings[0])])
    h.add_each(couplings[0], "C", plus_hc=True)
    close(dense(h), fields + fields.conj().T)


def batches(coefficients, sites):
    yield coefficients, ("Cdagup", "Cdagdn", "Cdn", "Cup"), sites
    yield coefficients, ("Cup", "Cdagup", "N"), sites[:, :3]


def test_terms_in_bulk_stand_in_any_order(charged):
    chain, generator = DenseChain(("electron",) * 4, charged), np.random.default_rng(0)
    sites = np.array(list(np.ndindex(4, 4, 4, 4)))
    source = functools.partial(batches, generator.normal(size=(len(sites), 2)) @ [1, 1j], sites)
    now, later = tn.OpSum(chain.sites), tn.OpSum(chain.sites)
    add_later(later, source, 2 * len(sites))
    terms = []
    for batch in source():
        add_products(now, *batch)
        terms += [(c, *itertools.chain(*zip(batch[1], row))) for c, row in zip(batch[0], batch[2])]
    expected = chain.matrix(terms)
    for h in (now, pickle.loads(pickle.dumps(later)), later * 1, later):
        close(dense(h), expected)


def test_a_sum_too_large_for_memory_is_refused_before_it_is_written_out():
    h = tn.OpSum(tn.fermions(4))
    add_later(h, pytest.fail, 10**14)
    with pytest.raises(ValueError, match="limit on memory"):
        h.to_mpo()


@pytest.mark.parametrize("listed", [(0, 1), (3, 0), (2, 0), (1, 3), (3, 0, 2), (2,)])
@pytest.mark.parametrize("odd", [False, True])
def test_a_matrix_on_several_sites(charged, listed, odd):
    chain, generator = DenseChain(SMALL, charged), np.random.default_rng(0)
    own = DenseChain(tuple(SMALL[i] for i in listed), charged)
    terms = own.random_terms(generator, 10)
    if odd:
        k = next(k for k, kind in enumerate(own.kinds) if kind.fermions)
        terms = [(*term, "Cup" if "Cup" in own.kinds[k].operators else "C", k) for term in terms]
    moved = [(c, *(listed[x] if isinstance(x, int) else x for x in factors)) for c, *factors in terms]
    matrix, expected = own.matrix(terms), chain.matrix(moved)
    h = sum_of(chain.sites, [(0.5j, matrix, listed)])
    close(dense(h), 0.5j * expected)
    close(dense(sum_of(chain.sites, [(2, matrix, list(listed), "Sz", 1)])), 2 * expected @ chain.operator("Sz", 1))
    found = 0
    for c, first, matrices in products_of(h):
        local = [*map(np.eye, chain.dims[:first]), *matrices, *map(np.eye, chain.dims[first + len(matrices) :])]
        found = found + c * functools.reduce(np.kron, local)
    close(found, 0.5j * expected)
    span = span_operator(h.sites, matrix, listed)
    assert (span.first, len(span.arrays), span.odd) == (min(listed), np.ptp(listed) + 1, odd)
    strings = [np.diag(signs**odd)[None, :, :, None] for signs in chain.signs[: span.first]]
    whole = np.ones((1, 1, 1))
    for array in [*strings, *span.arrays, *(np.eye(d)[None, :, :, None] for d in chain.dims[max(listed) + 1 :])]:
        whole = np.einsum("ija,aklb->ikjlb", whole, array).reshape(len(whole) * array.shape[1], -1, array.shape[3])
    close(whole[..., 0], expected)


@pytest.mark.parametrize(
    "kind, name", [("fermion", "Cdag"), ("paired", "C"), ("half", "Sp"), ("boson", "B"), ("clock", "Shift")]
)
def test_an_operator_that_changes_a_charge(engine, charged, kind, name):
    chain, generator = DenseChain((kind,) * 4, charged), np.random.default_rng(0)
    f = generator.normal(size=(4, 2)) @ [1, 1j] * [0, 1, 1, 1]
    h = tn.OpSum(chain.sites)
    h.add_each(f, name)
    a, x = h.to_mpo(tol=1e-9), chain.matrix([(c, name, i) for i, c in enumerate(f)])
    assert max(a.bond_dims) == 2
    terms = chain.random_terms(generator, 5)
    b, y = mpo_of(chain.sites, terms), chain.matrix(terms)
    for operator, matrix in [
        (a, x),
        (2j * a + a @ b - 0 * b, 2j * x + x @ y),
        (a.adjoint() @ a + b, x.conj().T @ x + y),
        (a @ a, x @ x),
        (a - a + b, y),
        ((h * sum_of(chain.sites, terms)).to_mpo(), x @ y),
        (tn.MPO(chain.sites, a.tensors), x),
        (pickle.loads(pickle.dumps(a)).without_charges(), x),
    ]:
        close(operator.to_dense(), matrix)
    vector = chain.random_vector(generator)
    close(tn.MPS.from_dense(chain.sites, vector).apply(a).to_dense(), x @ vector)
    assert a.trace() == 0
    assert form_of(a).changes == (charged or name.startswith("C"))


@pytest.mark.parametrize("sites, name", [(tn.fermions(3), "C"), (tn.spin_half(3, "parity"), "Sp")])
def test_no_verb_takes_a_hermitian_operator_that_changes_a_parity(sites, name):
    H, psi = sum_of(sites, [(1, name, 1)], plus_hc=True).to_mpo(), tn.product_state(sites, 0)
    for verb in (
        lambda: tn.evolve(H, psi, [0, 0.1], tn.TEBD(0.1)),
        lambda: tn.ground_state(H, tn.DMRG(4), initial=psi),
        lambda: tn.ground_state(H, tn.DMRG(4)),
        lambda: tn.thermal(H, [0, 0.1], tn.TDVP(0.1)),
    ):
        with pytest.raises(ValueError, match=r"parity|Hermitian"):
            verb()
