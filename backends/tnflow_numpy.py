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


def _pivoted_qr(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factorise, form_q = _PIVOTED_QR[block.dtype]
    rank, work = min(block.shape), 34 * (max(block.shape) + 1)
    packed, _, reflectors, _, failed = factorise(block, lwork=work)
    squares = np.abs(packed[:rank]) ** 2
    norms = np.sqrt(squares[:, ::-1].cumsum(axis=1)[:, ::-1].diagonal())  # of the rows of R, the upper triangle
    q, _, failed_too = form_q(packed[:, :rank], reflectors, lwork=work, overwrite_a=True)
    if failed or failed_too:
        raise np.linalg.LinAlgError("pivoted QR failed")
    order = (-norms).argsort(kind="stable")
    return q[:, order], norms[order]


class NumpyEngine(Engine):
    mixed_from = 400_000

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def read(self, *scalars: Array) -> list[Any]:
        return list(map(complex if scalars[0].dtype.kind == "c" else float, scalars))

    def reveal_rank(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        with one_blas_thread():
            return [_pivoted_qr(block) for block in blocks]

    def add_multiple(self, total: Array, factor: Any, vector: Array) -> None:
        if is_held() and total.flags.c_contiguous:
            _AXPY[total.dtype](vector, total, len(total), factor)
        else:
            total += factor * vector

    def scope(self, block_size: int) -> AbstractContextManager[Any]:
        return one_blas_thread() if block_size < THREADS_FROM else nullcontext()
