"""Splits against a dense SVD, and Krylov against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
from random_tensors import gaussian, random_leg, random_tensor

from tnflow.engine import current_engine
from tnflow.solvers.enlarge import enlarge
from tnflow.solvers.krylov import MAX_BASIS, exponential, lowest_eigenpair
from tnflow.solvers.split import Truncation, truncate
from tnflow.tensor.graph import Graph
from tnflow.tensor.legs import Leg
from tnflow.tensor.tensor import Tensor, upload

JOIN = Graph("AsB, BC -> As|C")


def tensor_with_spectrum(rng, moduli, decades):
    """Of shape (60, 2, 100), with singular values that fall over `decades`, shared at random among its blocks."""
    legs = [random_leg(rng, dim, moduli) for dim in (60, 2, 100)]
    tensor, blocks = random_tensor(rng, legs, 2), {}
    for charge, (_, shape) in tensor.layout.blocks.items():
        u, s, v = np.linalg.svd(gaussian(rng, *shape), full_matrices=False)
        blocks[charge] = upload(tensor.engine, u * 10 ** (-decades * rng.random(len(s))) @ v)
    return Tensor.from_blocks(blocks, tensor.layout, tensor.engine)


@pytest.mark.parametrize("moduli", [(), (2,)], ids=str)
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("rule", "expected_weight", "excess"),
    [
        (Truncation(20, driver="svd"), 0.0, 1e-6),
        (Truncation(20, driver="eigh"), 0.0, 1e-6),
        (Truncation(20), 0.0, 1e-6),  # the guess is wrong, so pivoted QR must be turned down
        (Truncation(85), 1e-3, 1e-3),  # here the Gram matrix must
        (Truncation(None, 1e-8), 0.0, 1e-5),
        (Truncation(None, 1e-20), 0.0, 30),  # pivoted QR: within the weight asked for, but not the best
    ],
)
def test_truncation_ranks_all_blocks_and_reports_what_it_lost(engine, moduli, direction, rule, expected_weight, excess):
    tensor = tensor_with_spectrum(np.random.default_rng(3), moduli, 12)
    matrix = tensor.to_dense().reshape(120, 100)
    split = truncate(tensor, direction, rule, expected_weight)
    left, right = (t.to_dense() for t in (split.isometry, split.centre)[::direction])
    left, right = left.reshape(120, -1), right.reshape(-1, 100)
    isometry = left if direction > 0 else right.conj().T
    np.testing.assert_allclose(isometry.conj().T @ isometry, np.eye(split.kept), atol=1e-12)
    rebuilt = left @ right * np.sqrt(1 - split.discarded)
    lost = np.linalg.norm(matrix / np.linalg.norm(matrix) - rebuilt) ** 2
    tails = np.cumsum(np.linalg.svd(matrix, compute_uv=False)[::-1] ** 2)[::-1] / np.linalg.norm(matrix) ** 2
    assert split.discarded == pytest.approx(lost, rel=1e-3, abs=0)
    assert lost <= tails[split.kept] * (1 + excess)
    if rule.max_bond:
        assert split.kept == rule.max_bond
    else:
        assert lost <= rule.discarded_weight < tails[split.kept - 6]


@pytest.mark.parametrize(("bond", "moved", "stays"), [(75, 1, True), (75, 10, False), (20, 1, False)])
def test_a_full_bond_keeps_its_sectors_only_if_that_costs_next_to_nothing(engine, bond, moved, stays):
    tensor, rule = tensor_with_spectrum(np.random.default_rng(3), (2,), 10), Truncation(bond)
    best = truncate(tensor, 1, rule)
    leg = best.centre.legs[0]
    old = Leg(leg.sectors, (leg.dims[0] + moved, leg.dims[1] - moved))
    split = truncate(tensor, 1, rule, 0.0, old)
    assert split.centre.legs[0] is (old if stays else leg)
    rebuilt = JOIN(split.isometry, split.centre).to_dense() * np.sqrt(1 - split.discarded)
    lost = np.linalg.norm(tensor.to_dense() / split.norm - rebuilt) ** 2
    assert lost == pytest.approx(split.discarded, rel=1e-3, abs=0) and lost <= 3 * best.discarded


@pytest.mark.parametrize("moduli", [(), (0,)], ids=str)
def test_enlarging_keeps_the_tensor_and_takes_in_the_candidates(engine, moduli):
    rng = np.random.default_rng(5)
    a, s, b, c = (random_leg(rng, dim, moduli) for dim in (20, 2, 4, 5))
    tensor, candidate = random_tensor(rng, [a, s, b], 2), random_tensor(rng, [a, s, c], 2)
    split = truncate(tensor, 1, Truncation())
    isometry, centre, limited = enlarge(split.isometry, split.centre, [candidate], 1, 10, 1e-8)
    basis, wanted = isometry.to_dense().reshape(40, -1), candidate.to_dense().reshape(40, -1)
    assert not limited and basis.shape[1] == 9
    np.testing.assert_allclose(basis @ (basis.conj().T @ wanted), wanted, atol=1e-12)
    np.testing.assert_allclose(JOIN(isometry, centre).to_dense() * split.norm, tensor.to_dense(), atol=1e-12)
    assert enlarge(split.isometry, split.centre, [candidate], 1, 2, 1e-8)[2]


def krylov_problem(hermitian):
    rng, engine = np.random.default_rng(1), current_engine()
    matrix, start = gaussian(rng, 150, 150) / 12, gaussian(rng, 150)
    matrix, start = (matrix + matrix.conj().T) / 2 if hermitian else matrix, start / np.linalg.norm(start)
    on_engine = upload(engine, matrix)
    return matrix, start, (lambda x: on_engine @ x, upload(engine, start), engine)


@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("z", [-0.05j, -40j, -0.3, -15.0])
@pytest.mark.parametrize("tol", [1e-6, 1e-11])
def test_exponential_meets_its_tolerance_and_knows_its_error(engine, hermitian, z, tol):
    matrix, start, arguments = krylov_problem(hermitian)
    result = exponential(*arguments, z, tol, hermitian)
    exact = scipy.linalg.expm(z * matrix) @ start
    found = np.exp(result.log_norm) * current_engine().download(result.vector)
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    assert error < 10 * tol and error < 3 * result.error + 1e-13
    if abs(z) < 1:
        assert result.products <= MAX_BASIS / 2  # it stopped early
    if z == -40j:
        assert result.products > MAX_BASIS  # it split the step


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("size", [10, 10**6], ids=["small", "large"])  # of the blocks, which NumPy treats differently
def test_one_lanczos_step_in_each_precision(device, is_complex, size):
    engine, vectors = current_engine(), gaussian(np.random.default_rng(2), 3, 50)
    product, last, before = (v / np.linalg.norm(v) for v in (vectors if is_complex else vectors.real))
    overlap = np.vdot(last, product - 0.7 * before)
    rest, found = product - 0.7 * before - overlap * last, upload(engine, product)
    with engine.scope(size):
        alpha, beta = engine.lanczos_step(found, upload(engine, last), 0.7, upload(engine, before))
        assert engine.lanczos_step(zero := found * 0, found, 0.0, found) == (0, 0)
    assert not engine.download(zero).any()
    assert (alpha, beta) == pytest.approx((overlap.real, np.linalg.norm(rest)), abs=20 * engine.eps)
    np.testing.assert_allclose(engine.download(found), rest / np.linalg.norm(rest), atol=20 * engine.eps)


def test_lanczos_restarts_until_the_residual_is_met(engine):
    matrix, _, arguments = krylov_problem(True)
    pair = lowest_eigenpair(*arguments, 1e-10, 1000)
    vector = current_engine().download(pair.vector)
    assert pair.products > MAX_BASIS
    assert pair.value == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-12)
    assert np.linalg.norm(matrix @ vector - pair.value * vector) < 2e-10
