"""Tables of products and copies, compiled and plain, and the threads that share them."""

import itertools
import os
import threading

import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided
from processes import output_of
from scipy.linalg import expm
from threadpoolctl import threadpool_info, threadpool_limits

import tnflow_numpy
from tnflow.engine import cores, get_engine
from tnflow.engine.tables import ABSENT, Boxes, Products
from tnflow.engine.threads import one_blas_thread
from tnflow.engine.vectors import converted
from tnflow.solvers.krylov import exponential, lowest_eigenpair

ENGINE = get_engine("numpy", "double")


@pytest.fixture
def team(monkeypatch):
    monkeypatch.setattr(cores, "blas_threads", lambda: 3)
    monkeypatch.setattr(cores, "WORK_FOR_A_THREAD", 1)
    with cores.sharing_cores():
        yield


@pytest.mark.parametrize("route", ["tiles", "blas", "calls", "plain"])
@pytest.mark.parametrize("dtype", "dDfF")
def test_products_of_every_shape_write_only_where_they_should(team, route, dtype, monkeypatch):
    if route in ("calls", "plain"):
        monkeypatch.setattr(Products, "has_large_tasks", lambda _: route == "plain")
        monkeypatch.setattr(tnflow_numpy.NumpyEngine, "compiles", lambda *_: False)
    else:
        monkeypatch.setattr(pytest.importorskip("tnflow_numpy_loops"), "TILES_UP_TO", 10**6 * (route == "tiles"))
    rng = np.random.default_rng(0)

    def numbers(size):
        return (rng.normal(size=size) + (1j * rng.normal(size=size) if dtype.isupper() else 0)).astype(dtype)

    for m, n in np.ndindex(8, 27):
        m, n, (k, j), stack = m + 1, n + 1, rng.integers(1, 12, 2), rng.choice([1, 3, 70])
        shapes = [(m, n), (m * stack, k), (k, j), (stack * j, n)]
        task = [0, 1, 2, 3]
        for absent in [[], [1], [2], [3], [1, 3]][rng.integers(5)]:
            task[absent] = ABSENT
        if (present := [x for x in task[1:] if x != ABSENT]) != [1, 2, 3]:
            shapes = [(m, n)] * 4
            if present[1:]:
                shapes[present[0]], shapes[present[1]] = (m, k), (k, n)
        matrices = np.array([*[(3, shape[1] + 2, *shape) for shape in shapes], (0, 0, 0, 0)])
        arrays, factors = [numbers(3 + rows * stride) for _, stride, rows, _ in matrices[:4]], numbers(2)
        expected = arrays[0].copy()
        out, *views = (
            as_strided(x[3:], shape, ((shape[1] + 2) * x.itemsize, x.itemsize))
            for x, shape in zip([expected, *arrays[1:]], shapes)
        )
        product = views[present[0] - 1]
        for number in present[1:]:
            product = product.reshape(-1, shapes[number][0]) @ views[number - 1]
        out += factors.sum() * product
        ENGINE.bind_products(Products(matrices, np.array([task, task]), factors))(*arrays)
        assert np.abs(arrays[0] - expected).max() < 100 * np.finfo(dtype).eps * np.abs(expected).max()


@pytest.mark.parametrize("route", ["compiled", "box by box", "index"])
def test_boxes_are_transposed(team, route, monkeypatch):
    monkeypatch.setattr(tnflow_numpy, "BOX_BY_BOX_FROM", 10**9 * (route == "index"))
    if route != "compiled":
        monkeypatch.setattr(tnflow_numpy.NumpyEngine, "compiles", lambda *_: False)
    rng = np.random.default_rng(1)
    for axes in itertools.permutations(range(4)):
        old = [rng.normal(size=rng.choice([1, 2, 7], 4)) for _ in range(5)]
        new = [box.transpose(axes).copy() for box in old]
        starts = np.cumsum([0, *(box.size for box in old)])
        source, target = (
            np.array([[start, *np.array(box.strides) // 8] for start, box in zip(starts, side)]).T.copy()
            for side in ([box.transpose(axes) for box in old], new)
        )
        boxes = Boxes(np.array([box.shape for box in new]).T.copy(), source, target)
        flat_old, flat_new = (np.concatenate([box.ravel() for box in side]) for side in (old, new))
        assert np.array_equal(ENGINE.bind_copy(boxes, len(flat_old))(flat_old), flat_new)
        assert np.array_equal(ENGINE.bind_copy(boxes.reversed(), len(flat_old))(flat_new), flat_old)


def test_jobs_run_side_by_side_and_keep_their_order(team):
    together = threading.Barrier(3, timeout=60)
    assert cores.shared(lambda k: (together.wait(), k)[1], [5, 7, 6], float) == [5, 7, 6]


def test_a_failure_in_another_thread_reaches_the_caller(team):
    together, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def job(_):
        together.wait()
        if threading.current_thread() is not caller:
            raise np.linalg.LinAlgError

    with pytest.raises(np.linalg.LinAlgError):
        cores.shared(job, [1, 2], float)
    assert cores.team_size() == 3


@pytest.mark.parametrize("alone", [False, True])
def test_shared_factorisations_and_products(team, alone, monkeypatch):
    monkeypatch.setattr(cores, "WORK_FOR_BLAS", 0 if alone else np.inf)
    blocks = [np.random.default_rng(n).normal(size=(n, n)) for n in (3, 90, 20, 1)]
    q, r = zip(*ENGINE.qr(blocks))
    ENGINE.matmul_blocks(q, r, products := [np.empty_like(block) for block in blocks])
    assert all(np.allclose(a, b, atol=1e-12) for a, b in zip(products, blocks))


@pytest.mark.parametrize("hermitian", [True, False])
def test_krylov_vectors_are_summed_in_slices(team, hermitian, monkeypatch):
    monkeypatch.setattr(tnflow_numpy, "LONG_VECTOR", 0)
    rng = np.random.default_rng(2)
    matrix, start = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in ((50, 50), 50))
    matrix, start = matrix + hermitian * matrix.conj().T, start / np.linalg.norm(start)
    found = exponential(matrix.dot, start, ENGINE, -0.1j, 1e-12, hermitian)
    assert np.allclose(found.vector * np.exp(found.log_norm), expm(-0.1j * matrix) @ start, rtol=0, atol=1e-10)
    values, vectors = np.linalg.eigh(real := (matrix + matrix.T).real)
    start = (vectors[:, 1] + vectors[:, 2:].sum(axis=1)) / 7
    second = lowest_eigenpair(real.dot, start, ENGINE, 1e-9, 500, [vectors[:, 0].copy()])
    assert abs(second.value - values[1]) < 1e-11
    assert np.array_equal(converted(ENGINE, start, np.float32, 4.0), 4 * start.astype(np.float32))


def blas_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_team_follows_blas_and_ends_with_the_sweep(monkeypatch):
    monkeypatch.setattr(cores, "WORK_FOR_A_THREAD", 1)
    before = threading.active_count()
    with threadpool_limits(2, "blas"):
        with ENGINE.blockwise():
            cores.shared(abs, [1, 2, 3], float)
            assert (cores.team_size(), blas_counts()) == (2, {1})
        assert (cores.team_size(), blas_counts(), threading.active_count()) == (1, {2}, before)
        with one_blas_thread(), ENGINE.blockwise():  # as in a scan
            assert cores.team_size() == 1
        monkeypatch.setenv("MPI_LOCALNRANKS", str(max(2, os.cpu_count())))
        with ENGINE.blockwise():
            assert cores.team_size() == 1


SHORT_RUN = """
import sys, tnflow as tn
tn.ground_state(tn.models.long_range_xy(10, 1, conserve="Sz").to_mpo())
print("numba" in sys.modules)
"""


def test_a_short_script_does_not_load_numba():
    assert output_of("-c", SHORT_RUN) == "False\n"


def test_a_broken_numba_is_passed_over_with_a_warning(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('needs an older NumPy')")
    code = f"import pytest, sys, tnflow.engine as e; sys.path.insert(0, {str(tmp_path)!r})\n"
    code += "with pytest.warns(match='older NumPy'): print(e.current_engine().compiles())"
    assert output_of("-c", code) == "False\n"
