"""Effective Hamiltonians and environments by tables, against the dense Hamiltonian projected by hand."""

import functools
import itertools

import numpy as np
import pytest
from exact import evolved, long_range_xy_terms, matrix_of, mpo_of
from problems import distance, hopping_terms, in_sector, neel, random_terms, spins

import tnflow as tn
import tnflow_numpy
from tnflow.chain.operators import sparse
from tnflow.chain.operators.mpo import form_of, mpo_from
from tnflow.chain.operators.sparse import Entries, SparseArrays
from tnflow.engine import cores, current_engine
from tnflow.sweep import effective, listed, packed, terms
from tnflow.sweep.frame import Frame
from tnflow.sweep.in_place import InPlaceProduct
from tnflow.sweep.residual import residuals
from tnflow.tensor import stacks
from tnflow.tensor.inexact import InexactSum
from tnflow.tensor.plans import plan_cache
from tnflow.tensor.sparse import SparseTensor


@pytest.fixture
def products(monkeypatch):
    """Sends tensors of any size through the tables, and counts the products."""
    monkeypatch.setattr(listed, "LOADING_REPAID_FROM", 0)
    monkeypatch.setattr(listed, "COPY_COST", 1e30)
    calls, apply = [], InPlaceProduct.__call__
    monkeypatch.setattr(InPlaceProduct, "__call__", lambda *arguments: calls.append(1) or apply(*arguments))
    return calls


@pytest.fixture(params=["compiled", "plain"])
def loops(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(tnflow_numpy.NumpyEngine, "compiles", lambda *_, **__: False)
    elif not current_engine().compiles():
        pytest.skip("no compiled loops")


def kept_sparse(H):
    form = form_of(H)
    return mpo_from(form.sites, SparseArrays(form.entries), form.constant, 0.0, form.engine)


def sum_of(sites, listing):
    H = mpo_of(sites, listing)
    return H, H.to_dense()


def problem(kind, rng):
    """An MPO and its matrix. None is Hermitian unless it has to be, so that no transpose can hide."""
    couplings = rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6))
    if kind in ("spins", "no charge"):
        listing = random_terms(rng, 6, 14, kind == "spins")[:-1]
        return mpo_of(spins(6, kind == "spins"), listing), matrix_of(6, listing)
    if kind in ("N", "parity"):
        listing = hopping_terms(couplings)
        for i, j, k, m in (rng.choice(6, 4, replace=False).tolist() for _ in range(15)):
            listing.append(
                (complex(*rng.normal(size=2)), "Cdag", i, "Cdag", j, "C", k, "C" if kind == "N" else "Cdag", m)
            )
        return mpo_of(tn.fermions(6, conserve=kind), listing), matrix_of(6, listing)
    pairs = list(itertools.product(range(4), repeat=2))
    if kind == "bosons":
        listing = [(couplings[i, j].real, a, i, b, j) for i, j in pairs for a, b in (("Bdag", "B"), ("N", "N"))]
        return sum_of(tn.bosons(4, 3, conserve="N"), listing)
    listing = [(couplings[i, j], f"Cdag{s}", i, f"C{s}", j) for i, j in pairs for s in ("up", "dn")]
    listing += [(couplings[j, i].real, "Nup", i, "Ndn", j) for i, j in pairs]
    return sum_of(tn.electrons(4, conserve=("N", "Sz") if kind == "two charges" else "N"), listing)


def projected(matrix, left, right, block):
    """The matrix between the bases that these site tensors span."""
    ends = [
        functools.reduce(lambda a, b: np.tensordot(a, b.to_dense(), 1), tensors, np.eye(size))
        for tensors, size in ((left, 1), (right, block.shape[-1]))
    ]
    u, v = ends[0].reshape(-1, block.shape[0]), ends[1].reshape(block.shape[-1], -1)
    whole = np.einsum("ia,asc,cj->isj", u, block.reshape(block.shape[0], -1, block.shape[-1]), v)
    image = (matrix @ whole.ravel()).reshape(whole.shape)
    return np.einsum("ia,isj,cj->asc", u.conj(), image, v.conj()).reshape(block.shape)


def check_every_block(H, matrix, rng, tolerance=1e-11):
    matrix = matrix - form_of(H).constant * np.eye(len(matrix))
    frame = Frame([H], tn.random_state(H.sites, bond=7, seed=rng, dtype=complex).canonical(0))

    def check(first, width, centre):
        found = centre.like(frame.hamiltonian(first, width, centre)(centre.data)).to_dense()
        expected = projected(matrix, frame.tensors[:first], frame.tensors[first + width :], centre.to_dense())
        assert np.abs(found - expected).max() < tolerance * np.abs(matrix).max()

    with frame.scope():
        for site in range(frame.n - 1):
            check(site, 1, frame.single(site))
            check(site, 2, frame.pair(site))
            bond = frame.split_site(frame.single(site), +1).centre
            check(site + 1, 0, bond)
            frame.absorb(bond, +1)


KINDS = ["spins", "N", "parity", "bosons", "two charges", "electrons with N"]


@pytest.mark.parametrize("sparse", [False, True], ids=["narrow", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
def test_products_match_the_projected_matrix(loops, products, kind, sparse):
    rng = np.random.default_rng(KINDS.index(kind))
    H, matrix = problem(kind, rng)
    check_every_block(kept_sparse(H) if sparse else H, matrix, rng)
    assert len(products) == 3 * (len(H.sites) - 1)


@pytest.mark.parametrize("kind", ["two charges", "no charge"])
def test_on_every_engine_with_sparse_matrices_throughout(device, products, kind, monkeypatch):
    monkeypatch.setattr(stacks, "SMALL_MATRIX", 0)
    monkeypatch.setattr(stacks, "SPARSE_UP_TO", 2)
    monkeypatch.setattr(terms, "DENSE_UP_TO", -1e9)
    rng = np.random.default_rng(7)
    H, matrix = problem(kind, rng)
    check_every_block(kept_sparse(H), matrix, rng, 1e3 * device.eps)
    assert products


@pytest.mark.parametrize("tables", [False, True])
def test_a_sweep_never_fills_in_a_sparse_operator(engine, charged, tables, monkeypatch):
    listing = random_terms(np.random.default_rng(1), 7, 20, charged)
    H, matrix = kept_sparse(mpo_of(spins(7, charged), listing)), matrix_of(7, listing)
    monkeypatch.setattr(listed.ListedOperator, "suits", lambda *_: tables)
    monkeypatch.setattr(Entries, "dense", None)
    if tables:  # the graph of a product is bound, and takes whole blocks
        monkeypatch.setattr(SparseTensor, "filled", None)
    frame = Frame([H], neel(H.sites))
    with frame.scope():
        frame.move_to(3)
        vector = frame.state().to_dense()
        assert abs(frame.energy() + frame.constant - np.vdot(vector, matrix @ vector)) < 1e-12
    assert tn.ground_state(H, tn.DMRG(16), initial=neel(H.sites)).energy < np.vdot(vector, matrix @ vector).real


def test_bonds_grow_and_levels_are_refined_without_filling_in_an_operator(engine, charged, monkeypatch):
    listing = random_terms(np.random.default_rng(1), 5, 12, charged)
    H, matrix = kept_sparse(mpo_of(spins(5, charged), listing)), matrix_of(5, listing)
    monkeypatch.setattr(listed.ListedOperator, "suits", lambda *_: True)
    monkeypatch.setattr(stacks, "SMALL_MATRIX", 0)
    monkeypatch.setattr(stacks, "SPARSE_UP_TO", 0.3)
    monkeypatch.setattr(SparseTensor, "filled", None)
    monkeypatch.setattr(sparse, "block_tensor", None)
    psi = neel(H.sites)
    run = tn.evolve(H, psi, [0, 0.004], tn.TDVP(0.002, max_bond=4))
    assert distance(run.state, evolved(matrix, psi.to_dense(), -0.004j)) < 1e-5
    vector = psi.to_dense()
    spread = np.linalg.norm(matrix @ vector) ** 2 - np.vdot(vector, matrix @ vector).real ** 2
    assert residuals(H, psi).variance == pytest.approx(spread, rel=1e-10)
    found = tn.ground_state(H, tn.DMRG(4), initial=psi)
    assert np.abs(np.linalg.eigvalsh(matrix) - found.energy).min() < 1e-9


def test_ground_state_and_driven_evolution(loops, products):
    listing, sites = random_terms(np.random.default_rng(2), 8, 12, True) + long_range_xy_terms(8, 1), spins(8, True)
    H, matrix, sector = mpo_of(sites, listing), matrix_of(8, listing), in_sector(8, 4)
    lowest = np.linalg.eigvalsh(matrix[np.ix_(sector, sector)])[0]
    assert abs(tn.ground_state(H, tn.DMRG(16), initial=neel(sites)).energy - lowest) < 1e-9
    psi, field = tn.random_state(sites, bond=64, seed=0, dtype=complex), [(1.0, "Z", 3, "Z", 6)]
    run = tn.evolve([H, (mpo_of(sites, field), lambda _: 0.7)], psi, [0, 0.1], tn.TDVP(0.05, scheme="one-site"))
    assert distance(run.state, evolved(matrix + 0.7 * matrix_of(8, field), psi.to_dense(), -0.1j)) < 1e-9
    assert products


@pytest.mark.filterwarnings("ignore::tnflow.AccuracyWarning")
def test_mixed_precision_in_tiers_keeps_the_krylov_tolerance(engine, products, monkeypatch):
    monkeypatch.setattr(current_engine(), "mixed_from", 0)
    monkeypatch.setattr(effective, "TIER_WORK", 1)
    rough, convert = [], InPlaceProduct.in_single
    monkeypatch.setattr(InPlaceProduct, "in_single", lambda *arguments: rough.append(1) or convert(*arguments))
    listing, psi = long_range_xy_terms(8, 3), tn.random_state(spins(8, True), bond=5, seed=1, dtype=complex)
    H, method = mpo_of(psi.sites, listing), tn.TDVP(0.1, max_bond=5, scheme="one-site", krylov_tol=1e-11)
    mixed = tn.evolve(H, psi, [0, 0.1], method).state
    assert rough
    monkeypatch.undo()  # and so by graphs, in double precision
    assert distance(mixed, tn.evolve(H, psi, [0, 0.1], method).state.to_dense()) < 1e-9


@pytest.mark.parametrize("kind", ["two charges", "parity", "no charge"])
def test_large_tiles_are_packed_in_pieces(engine, products, kind, monkeypatch):
    def gains():
        frame = Frame([H], tn.random_state(H.sites, bond=5, seed=0, dtype=complex).canonical(1))
        block = frame.hamiltonian(1, 2, frame.pair(1))
        return block.rough()[1]

    monkeypatch.setattr(effective, "ROUGH_FROM", 0)
    monkeypatch.setattr(current_engine(), "mixed_from", 0)
    monkeypatch.setattr(stacks, "SMALL_MATRIX", 0)
    monkeypatch.setattr(stacks, "SPARSE_UP_TO", 0.5)
    rng = np.random.default_rng(3)
    H, matrix = problem(kind, rng)
    H = kept_sparse(H)
    whole, pieces, pack = gains(), [], packed.PiecewisePacking.pack
    monkeypatch.setattr(packed, "PIECES_FROM", 0)
    monkeypatch.setattr(packed.PiecewisePacking, "pack", lambda *arguments: pieces.append(1) or pack(*arguments))
    plan_cache.cache_clear()
    assert gains() == pytest.approx(whole, rel=1e-10) and pieces
    check_every_block(H, matrix, rng)


@pytest.mark.parametrize("tables", [False, True])
@pytest.mark.parametrize("phase", [1, 1j])
def test_levels_with_late_products_in_single_precision(engine, products, tables, phase, monkeypatch):
    monkeypatch.setattr(effective, "ROUGH_FROM", 0)
    monkeypatch.setattr(current_engine(), "mixed_from", 0)
    monkeypatch.setattr(listed.ListedOperator, "suits", lambda *_: tables)
    rough, apply = [], InexactSum._apply_in_single
    monkeypatch.setattr(InexactSum, "_apply_in_single", lambda *arguments: rough.append(1) or apply(*arguments))
    listing = [*long_range_xy_terms(8, 1), (phase, "Sp", 1, "Sm", 5), (np.conj(phase), "Sm", 1, "Sp", 5)]
    sites, sector = spins(8, True), in_sector(8, 4)
    lowest = np.linalg.eigvalsh(matrix_of(8, listing)[np.ix_(sector, sector)])[0]
    assert abs(tn.ground_state(mpo_of(sites, listing), tn.DMRG(16), initial=neel(sites)).energy - lowest) < 1e-10
    assert rough


@pytest.mark.parametrize("threads", [2, 5])
def test_any_number_of_threads(loops, products, threads, monkeypatch):
    monkeypatch.setattr(cores, "blas_threads", lambda: threads)
    monkeypatch.setattr(cores, "WORK_FOR_A_THREAD", 1)
    rng = np.random.default_rng(threads)
    for kind in "parity", "two charges":
        check_every_block(*problem(kind, rng), rng)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_weak_terms_and_long_projectors_are_kept_in_any_units(loops, products, unit):
    n, rng, up = 6, np.random.default_rng(3), np.diag([1.0, 0.0])
    listing = [(10.0 ** (-2 * (j - i)), op, i, op, j) for i, j in itertools.combinations(range(n), 2) for op in "XYZ"]
    listing.append((0.5, *(x for site in range(n) for x in (up, site))))
    H = mpo_of(spins(n, True), listing) * unit
    for operator in H, kept_sparse(H):
        check_every_block(operator, unit * matrix_of(n, listing), rng, 2e-13)


def test_a_projector_of_tiny_norm_counts_in_full(loops, products):
    n, up = 120, np.diag([1.0, 0.0])
    H = mpo_of(spins(n, True), [(1.0, "Z", 0, "Z", 1), (0.5, *(x for site in range(n) for x in (up, site)))])
    frame = Frame([H], tn.product_state(H.sites, [0] * n).canonical(n - 3))
    assert abs(frame.energy() + frame.constant - 1.5) < 1e-12 and products


@pytest.mark.parametrize("listing", [[(1.0, "Z", 2)], [(1.0, "Sp", 0, "Sm", 5), (1.0, "Sm", 0, "Sp", 5)]])
def test_blocks_on_which_nothing_acts(loops, products, listing, monkeypatch):
    monkeypatch.setattr(current_engine(), "mixed_from", 0)
    H, psi = mpo_of(spins(6, True), listing), tn.random_state(spins(6, True), bond=32, seed=0, dtype=complex)
    check_every_block(H, matrix_of(6, listing), np.random.default_rng(0))
    run = tn.evolve([H, 0 * H], psi, [0, 0.1], tn.TDVP(0.1, scheme="two-site", discarded_weight=1e-14))
    assert distance(run.state, evolved(matrix_of(6, listing), psi.to_dense(), -0.1j)) < 1e-6
