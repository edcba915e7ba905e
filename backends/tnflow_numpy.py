"""The NumPy engine."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from tnflow.engine import Array, Engine
from tnflow.engine.threads import is_held, one_blas_thread

# Below this many rows, waking a second BLAS thread costs more than it saves.
THREADS_FROM = 200

# SciPy brings a second BLAS, whose threads would fight NumPy's, so it only ever runs on one thread.
_AXPY = {np.dtype(t): blas.get_blas_funcs("axpy", dtype=t) for t in "fdFD"}
_PIVOTED_QR = {np.dtype(t): lapack.get_lapack_funcs(("geqp3", "orgqr"), dtype=t) for t in "fdFD"}
_QR = {np.dtype(t): lapack.get_lapack_funcs(("geqrf", "orgqr"), dtype=t) for t in "fdFD"}
_SVD = {np.dtype(t): lapack.get_lapack_funcs("gesdd", dtype=t) for t in "fdFD"}
_EIGH = {np.dtype(t): lapack.get_lapack_funcs("syevd" if t.islower() else "heevd", dtype=t) for t in "fdFD"}

# Up to this rank, numpy.linalg's own checks cost a fifth of a factorisation or more, so LAPACK is called directly.
DIRECT_UP_TO = 48
# glibc hands freed memory back at once, to be faulted in again, until it has seen a block this large freed.
REUSED_BYTES = 8 * 2**20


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


class _PivotedQr:
    """Forming Q costs half as much as factorising, so it waits until its needed columns are known."""

    def __init__(self, block: np.ndarray) -> None:
        factorise, self._form_q = _PIVOTED_QR[block.dtype]
        self._work = 34 * (max(block.shape) + 1)
        self._packed, _, self._reflectors, _ = _checked(*factorise(block, lwork=self._work))
        squares = np.abs(self._packed[: min(block.shape)]) ** 2
        norms = np.sqrt(squares[:, ::-1].cumsum(axis=1)[:, ::-1].diagonal())  # of the rows of R, the upper triangle
        self._order = (-norms).argsort(kind="stable")
        self.norms = norms[self._order]

    def columns(self, count: int) -> np.ndarray:
        chosen = self._order[:count]
        end = max(chosen.tolist()) + 1
        q, _ = _checked(
            *self._form_q(self._packed[:, :end], self._reflectors[:end], lwork=self._work, overwrite_a=True)
        )
        return q[:, chosen]


class NumpyEngine(Engine):
    mixed_from = 400_000
    matmul_into = staticmethod(np.ndarray.dot)  # type: ignore[assignment]  # a third of matmul's overhead

    def __init__(self, name: str, precision: str) -> None:
        super().__init__(name, precision)
        np.empty(REUSED_BYTES, np.uint8)

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def read(self, *scalars: Array) -> list[Any]:
        return list(map(complex if scalars[0].dtype.kind == "c" else float, scalars))

    def svd(self, blocks: Sequence[Array], retry: bool) -> list[tuple[Array, Array]]:
        if retry:
            return super().svd(blocks, retry)
        return [
            _checked(*_SVD[m.dtype](m, full_matrices=False))[:2] if _is_small(m) else np.linalg.svd(m, False)[:2]
            for m in blocks
        ]

    def eigh(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return [_checked(*_EIGH[m.dtype](m, lower=True)) if _is_small(m) else np.linalg.eigh(m) for m in blocks]

    def qr(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return [_small_qr(m) if _is_small(m) else np.linalg.qr(m) for m in blocks]

    def reveal_rank(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return self.reveal_leading(blocks, sum(map(len, blocks)))

    def reveal_leading(self, blocks: Sequence[Array], count: int) -> list[tuple[Array, Array]]:
        with one_blas_thread():
            factors = [_PivotedQr(block) for block in blocks]
            least = np.sort(np.concatenate([qr.norms for qr in factors]))[-count:][0]
            return [(qr.columns(int(np.count_nonzero(qr.norms >= least)) or 1), qr.norms) for qr in factors]

    def add_multiple(self, total: Array, factor: Any, vector: Array) -> None:
        if is_held() and total.flags.c_contiguous:
            _AXPY[total.dtype](vector, total, len(total), factor)
        else:
            total += factor * vector

    def scope(self, block_size: int) -> AbstractContextManager[Any]:
        return one_blas_thread() if block_size < THREADS_FROM else nullcontext()
