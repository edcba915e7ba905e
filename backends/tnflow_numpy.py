"""The NumPy engine."""

from __future__ import annotations

import copy
import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, lru_cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from tnflow.engine import Array, Engine
from tnflow.engine.cores import PASS_COST, by_blocks, shared, sharing_cores, team_size, threads_for
from tnflow.engine.tables import Boxes, Products, plain_products, shares_of
from tnflow.engine.threads import is_held, one_blas_thread
from tnflow_numpy_calls import BlasCalls, add_long_multiple

# Below this many rows, waking a second BLAS thread costs more than it saves.
THREADS_FROM = 200

# SciPy brings a second BLAS, whose threads would fight NumPy's, so it only ever runs on one thread.
_AXPY = {np.dtype(t): blas.get_blas_funcs("axpy", dtype=t) for t in "fdFD"}
_VDOT = {np.dtype(t): blas.get_blas_funcs("dot" if t.islower() else "dotc", dtype=t) for t in "fdFD"}
_SCALE = {np.dtype(t): blas.get_blas_funcs("scal", dtype=t) for t in "fdFD"}
_PIVOTED_QR = {np.dtype(t): lapack.get_lapack_funcs(("geqp3", "orgqr"), dtype=t) for t in "fdFD"}
_QR = {np.dtype(t): lapack.get_lapack_funcs(("geqrf", "orgqr"), dtype=t) for t in "fdFD"}
_SVD = {np.dtype(t): lapack.get_lapack_funcs("gesdd", dtype=t) for t in "fdFD"}
_EIGH = {np.dtype(t): lapack.get_lapack_funcs("syevd" if t.islower() else "heevd", dtype=t) for t in "fdFD"}

# Up to this rank, numpy.linalg's own checks cost a fifth of a factorisation or more, so LAPACK is called directly.
DIRECT_UP_TO = 48
# The mean entries of a box from which a call for each takes less than building an index.
BOX_BY_BOX_FROM = 50
LONG_VECTOR = 40_000  # entries, from which a sum may be a slice of one that threads share
# glibc hands freed memory back at once, to be faulted in again, until it has seen a block this large freed.
REUSED_BYTES = 8 * 2**20


@cache
def _loops() -> Any:
    """The module of compiled loops, or None. They take half a second to load, so this waits until they are needed."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") or find_spec("numba") is None:
        return None
    try:
        import tnflow_numpy_loops
    except (ImportError, OSError) as error:  # as when numba is too old for this NumPy
        warnings.warn(f"numba is installed but cannot be used ({error}), so runs with charges are slower", stacklevel=2)
        return None
    return tnflow_numpy_loops


def _matmul(left: np.ndarray, right: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    return left.dot(right) if left.ndim == 2 == right.ndim and out is None else np.matmul(left, right, out=out)


def _product_cost(job: Any) -> float:
    left, right, out = job
    sums = left.size * right.shape[1] * (1 if isinstance(left, np.ndarray) else 8)
    return max(sums, PASS_COST * (right.size + out.size)) * right.itemsize / 8


def _multiply(job: Any) -> None:
    left, right, out = job
    if isinstance(left, np.ndarray):
        left.dot(right, out)
    else:
        out[...] = left @ right


def _multiply_all(jobs: Sequence[Any]) -> None:
    """The large products are cut into rows, so that even one can use all the cores."""
    costs = list(map(_product_cost, jobs))
    each, pieces = sum(costs) / threads_for(sum(costs)), []
    for (left, right, out), cost in zip(jobs, costs):
        if cost > 1.001 * each:
            step = -(-left.shape[0] // math.ceil(cost / each))
            pieces += [(left[i : i + step], right, out[i : i + step]) for i in range(0, left.shape[0], step)]
        else:
            pieces.append((left, right, out))
    shared(_multiply, pieces, _product_cost)


def _copy_box_by_box(boxes: Boxes, size: int, origin: np.ndarray) -> np.ndarray:
    origin, out = np.ascontiguousarray(origin), np.empty(size, origin.dtype)
    places = [(table.T * out.itemsize).tolist() for table in (boxes.source, boxes.target)]
    for shape, *ends in zip(boxes.sizes.T.tolist(), *places):
        old, new = (np.ndarray(shape, out.dtype, x, start, steps) for x, (start, *steps) in zip((origin, out), ends))
        new[...] = old
    return out


def _svd(block: np.ndarray) -> Any:
    if _is_small(block):
        return _checked(*_SVD[block.dtype](block, full_matrices=False))[:2]
    return np.linalg.svd(block, False)[:2]


def _is_small(block: np.ndarray) -> bool:
    return 0 < min(block.shape) <= DIRECT_UP_TO and is_held()


def _checked(*found: Any) -> Any:
    """What a LAPACK routine returned, without its status."""
    if found[-1]:
        raise np.linalg.LinAlgError(f"LAPACK failed with status {found[-1]}")
    return found[:-1]


def _small_qr(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factorise, form_q = _QR[block.dtype]
    packed, reflectors, _ = _checked(*factorise(block))
    q, _ = _checked(*form_q(packed[:, : len(reflectors)], reflectors, overwrite_a=True))
    return q, q.conj().T.dot(block)  # sooner than cutting out the triangle


def _upper_triangle(rows: int, columns: int) -> np.ndarray:
    """A mask, in LAPACK's order."""
    return (_lower_triangle(1 << columns.bit_length())[:columns, :rows]).T


@lru_cache(maxsize=8)
def _lower_triangle(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


class _PivotedQr:
    """Forming Q costs half as much as factorising, so it waits until its needed columns are known."""

    def __init__(self, block: np.ndarray) -> None:
        factorise, self._form_q = _PIVOTED_QR[block.dtype]
        self._work = 34 * (max(block.shape) + 1)
        self._packed, _, self._reflectors, _ = _checked(*factorise(block, lwork=self._work))
        rows = self._packed[: len(self._reflectors)]
        triangle = rows * _upper_triangle(*rows.shape)  # R
        norms = np.sqrt(np.vecdot(triangle, triangle).real)
        self._order = (-norms).argsort(kind="stable")
        self.norms = norms[self._order]

    def columns(self, count: int) -> np.ndarray:
        chosen = self._order[:count]
        end = max(chosen.tolist()) + 1
        q, _ = _checked(
            *self._form_q(self._packed[:, :end], self._reflectors[:end], lwork=self._work, overwrite_a=True)
        )
        return q.T.take(chosen, axis=0).T


class NumpyEngine(Engine):
    gram_from, mixed_from, on_host = 16, 400_000, True
    matmul_into = staticmethod(np.ndarray.dot)  # type: ignore[assignment]  # a third of matmul's overhead

    def __init__(self, name: str, precision: str) -> None:
        super().__init__(name, precision)
        np.empty(REUSED_BYTES, np.uint8)
        # autoray's wrappers of these take longer than the work on a small array. Its own namespace is shared.
        self.xp = copy.copy(self.xp)
        self.xp.zeros, self.xp.empty = partial(np.zeros, dtype=self.real), partial(np.empty, dtype=self.real)
        self.xp.astype, self.xp.matmul = (lambda array, dtype: array.astype(dtype)), _matmul
        self.xp.transpose = lambda array, *axes: array.transpose(*axes)

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def read(self, *scalars: Array) -> list[Any]:
        return list(map(complex if scalars[0].dtype.kind == "c" else float, scalars))

    def svd(self, blocks: Sequence[Array], retry: bool) -> list[tuple[Array, Array]]:
        if retry:
            return super().svd(blocks, retry)
        return by_blocks(_svd, 30, blocks)

    def eigh(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return by_blocks(
            lambda m: _checked(*_EIGH[m.dtype](m, lower=True)) if _is_small(m) else np.linalg.eigh(m), 12, blocks
        )

    def qr(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return by_blocks(lambda m: _small_qr(m) if _is_small(m) else np.linalg.qr(m), 6, blocks)

    def reveal_rank(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return self.reveal_leading(blocks, sum(map(len, blocks)))

    def reveal_leading(self, blocks: Sequence[Array], count: int) -> list[tuple[Array, Array]]:
        with nullcontext() if is_held() else one_blas_thread():
            factors = by_blocks(_PivotedQr, 6, blocks)
            if len(factors) == 1:
                return [(factors[0].columns(count), factors[0].norms)]
            least = np.sort(np.concatenate([qr.norms for qr in factors]))[-count:][0]
            return shared(
                lambda qr: (qr.columns(int(np.count_nonzero(qr.norms >= least)) or 1), qr.norms),
                factors,
                lambda qr: 3 * len(qr.norms) ** 3,
            )

    def matmul_blocks(self, lefts: Sequence[Array], rights: Sequence[Array], outs: Sequence[Array]) -> None:
        if team_size() > 1:
            return _multiply_all(list(zip(lefts, rights, outs)))
        for left, right, out in zip(lefts, rights, outs):
            left.dot(right, out)

    def combine_rows(self, jobs: Sequence[tuple[Any, Array, Array]]) -> None:
        # A real matrix combines real and imaginary parts alike, for half the work.
        jobs = [
            (m, rows.view(m.dtype), out.view(m.dtype)) if m.dtype.kind == "f" else (m, rows, out)
            for m, rows, out in jobs
        ]
        if team_size() > 1:
            return _multiply_all(jobs)
        for job in jobs:
            _multiply(job)

    def compiles(self, load: bool = True) -> bool:
        return bool((load or _loops.cache_info().currsize) and _loops())

    def bind_products(self, table: Products) -> Callable[..., None]:
        if self.compiles():
            return _loops().bind_products(table)
        if team_size() == 1 or not table.has_large_tasks():
            return BlasCalls(table)
        pieces = [
            (cost * parts, Products(table.matrices, table.tasks[start:stop], table.factors[start:stop]))
            for cost, (start, stop, part, parts) in shares_of(table)
            if not part
        ]

        def run(*arrays: Array) -> None:
            shared(lambda piece: plain_products(piece[1], *arrays), pieces, lambda piece: piece[0])

        return run

    def bind_copy(self, boxes: Boxes, size: int) -> Callable[[Array], Array]:
        if self.compiles():
            return partial(_loops().copy, boxes, size)
        if size < BOX_BY_BOX_FROM * boxes.sizes.shape[1]:
            return super().bind_copy(boxes, size)
        return partial(_copy_box_by_box, boxes, size)

    def add_multiple(self, total: Array, factor: Any, vector: Array) -> None:
        if not (is_held() and total.flags.c_contiguous):
            total += factor * vector
        elif len(total) < LONG_VECTOR:
            _AXPY[total.dtype](vector, total, len(total), factor)
        else:
            add_long_multiple(total, factor, vector)

    def lanczos_step(self, product: Array, last: Array, beta: float, before: Array) -> tuple[float, float]:
        if not (is_held() and product.flags.c_contiguous):
            return super().lanczos_step(product, last, beta, before)
        axpy, vdot, size = _AXPY[product.dtype], _VDOT[product.dtype], len(product)
        if beta:
            axpy(before, product, size, -beta)
        axpy(last, product, size, -(overlap := vdot(last, product)))
        if 0 < (norm := math.sqrt(vdot(product, product).real)) < math.inf:
            _SCALE[product.dtype](1 / norm, product)
        return overlap.real, norm

    def blockwise(self) -> AbstractContextManager[Any]:
        return sharing_cores()

    def scope(self, block_size: int) -> AbstractContextManager[Any]:
        return one_blas_thread() if block_size < THREADS_FROM else nullcontext()
