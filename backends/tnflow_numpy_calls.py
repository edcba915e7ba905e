"""Tables of products without numba, as lists of BLAS calls that are drawn up once and then run by `map`.

SciPy's wrappers add to their result in place, and start in a tenth of the time that NumPy takes to multiply and add
strided blocks. They want contiguous matrices in Fortran's order, so every product here is transposed.
"""

from __future__ import annotations

import ctypes
from collections import deque
from contextlib import nullcontext
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas

from tnflow.engine.tables import ABSENT, Products, by_first_factor
from tnflow.engine.threads import is_held, one_blas_thread

_ROUTINES = {np.dtype(code): blas.get_blas_funcs(("gemm", "axpy"), dtype=code) for code in "fdFD"}
OUT, FIRST, SECOND, THIRD = range(4)


def blas_address(routine: str) -> int | None:
    """In SciPy's BLAS, or None unless that takes 32-bit integers."""
    capsule, api = cython_blas.__pyx_capi__[routine], ctypes.pythonapi  # type: ignore[attr-defined]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return pointer(capsule, name) if name.replace(b"char *, ", b"").startswith(b"void (int *") else None


@cache
def _unlocked_axpy(dtype: np.dtype[Any]) -> Any:
    address = blas_address("sdcz"["fdFD".index(dtype.char)] + "axpy")
    return address and ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(address)


def add_long_multiple(total: np.ndarray, factor: complex, vector: np.ndarray) -> None:
    """total += factor × vector, for a contiguous `total`. Unlike SciPy's wrapper, it lets other threads run."""
    axpy, alike = _unlocked_axpy(total.dtype), (vector.dtype, vector.shape) == (total.dtype, total.shape)
    if not (axpy and alike and vector.flags.c_contiguous and total.size < 2**31):
        total += factor * vector
        return
    alpha, (size, step) = np.array(factor, total.dtype), (ctypes.byref(ctypes.c_int(n)) for n in (total.size, 1))
    axpy(size, alpha.ctypes.data, vector.ctypes.data, step, total.ctypes.data, step)


class _Operand:
    """The matrices that the tasks take from one flat array."""

    def __init__(self, matrices: np.ndarray, numbers: np.ndarray, start: int, itemsize: int) -> None:
        used = np.zeros(len(matrices), bool)
        used[numbers] = True
        used[ABSENT] = False
        offset, stride, rows, columns = matrices[used].T
        self.places = start - 1 + used.cumsum()[numbers]  # of each task's matrix, among those of all operands
        self.span = slice(start, start + len(rows))
        self.strided = (start + np.flatnonzero((stride != columns) & (rows > 1))).tolist()
        self._shapes, self._offsets = list(zip(columns.tolist(), rows.tolist())), (offset * itemsize).tolist()
        self._strides = list(zip(repeat(itemsize), (stride * itemsize).tolist()))

    def views(self, data: np.ndarray) -> np.ndarray:
        view: Any = np.ndarray
        views = map(view, self._shapes, repeat(data.dtype), repeat(data), self._offsets, self._strides)
        return np.fromiter(views, object, len(self._shapes))


def _intermediates(rows: np.ndarray, columns: np.ndarray, dtype: np.dtype[Any]) -> tuple[list[np.ndarray], np.ndarray]:
    """A view of one scratch array for each distinct shape, and which of them each has."""
    scratch, most = np.empty((rows * columns).max(initial=0), dtype), int(columns.max(initial=0)) + 1
    shapes, which = np.unique(rows * most + columns, return_inverse=True)
    return [np.ndarray((key % most, key // most), dtype, scratch, order="F") for key in shapes.tolist()], which


class BlasCalls:
    """What `Engine.bind_products` returns."""

    def __init__(self, table: Products) -> None:
        matrices, tasks, factors = by_first_factor(table)
        self._dtype, self._operands, count = factors.dtype, list[_Operand](), 0
        for numbers in tasks.T:
            self._operands.append(_Operand(matrices, numbers, count, factors.itemsize))
            count = self._operands[-1].span.stop
        out, first, second, third = (operand.places for operand in self._operands)
        has = tasks.T != ABSENT
        sums, double = ~has[FIRST] & ~has[THIRD], has.all(axis=0)
        rows, columns = matrices[tasks[double], 2].T, matrices[tasks[double, SECOND], 3]
        shapes = np.concatenate([rows[FIRST], rows[OUT]]), np.concatenate([columns, rows[THIRD]])
        scratch, which = _intermediates(*shapes, self._dtype)
        self._views = np.fromiter([None] * count + scratch, object)
        # Each task ends with a call that adds to `out`. With three factors, another comes before it.
        left, right = np.where(has[FIRST], first, second), np.where(has[THIRD], third, second)
        written = out.copy()
        written[double], left[double] = count + which.reshape(2, -1)
        calls = np.array([[second, first, written], [right, left, out]]).transpose(1, 2, 0)
        made = np.stack([double, ~sums], axis=1)
        self._calls, self._adds = calls[:, made], made.nonzero()[1].astype(float).tolist()
        self._factors = np.stack([np.ones_like(factors), factors], axis=1)[made].tolist()
        sizes = matrices[tasks[sums, OUT], 2:].prod(axis=1)
        self._sums, self._summed = np.array([second[sums], out[sums]]), (sizes.tolist(), factors[sums].tolist())
        self._kept: dict[int, np.ndarray] = {}

    def __call__(self, *arrays: np.ndarray) -> None:
        if not all(data.dtype == self._dtype for data in arrays):
            raise TypeError("a table of products needs arrays of its own dtype")
        views, (gemm, axpy) = self._views, _ROUTINES[self._dtype]
        for role, (operand, data) in enumerate(zip(self._operands, arrays)):
            if self._kept.get(role) is not data:
                views[operand.span] = operand.views(data if role == OUT else np.ascontiguousarray(data))
                self._kept.pop(role, None)
                if role in (FIRST, THIRD) and data.flags.c_contiguous and not operand.strided:
                    self._kept[role] = data  # the environments stay the same through a solve
        targets = [(k, views[k]) for k in self._operands[OUT].strided]
        for operand in self._operands:
            for k in operand.strided:
                views[k] = views[k].copy("F")
        a, b, c = views[self._calls].tolist()
        with nullcontext() if is_held() else one_blas_thread():
            deque(map(gemm, self._factors, a, b, self._adds, c, repeat(0), repeat(0), repeat(1)), 0)
            deque(map(axpy, *views[self._sums].tolist(), *self._summed), 0)
        for k, target in targets:
            target[...] = views[k]
        for role in OUT, SECOND:
            views[self._operands[role].span] = None
