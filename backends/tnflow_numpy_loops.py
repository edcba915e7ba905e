"""The NumPy engine's compiled loops over tables. Importing this needs numba, and takes a moment."""

from __future__ import annotations

import itertools
from typing import Any

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_features

from tnflow.engine.cores import shared, threads_for
from tnflow.engine.tables import ABSENT, Boxes, Products, by_first_factor, shares_of
from tnflow_numpy_calls import blas_address
from tnflow_numpy_kernels import blas_gemm, tile_gemm, tile_limits

# The bytes of a row and a column of the result up to which register tiles beat BLAS. They are shaped for AVX2.
TILES_UP_TO = 1024 if get_host_cpu_features().get("avx2") and get_host_cpu_features().get("fma") else 0
CACHED_BYTES = 2**17  # of the right factor, which is read again for every few rows
COPY_COST = 30  # of a number, in multiply-adds

_GEMM = {np.dtype(code): blas_address(f"{letter}gemm") for code, letter in zip("fdFD", "sdcz")}
if None in _GEMM.values():
    raise ImportError("SciPy's BLAS does not take 32-bit integers")


def _compiled(function: Any) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # no folder can be written to
        return numba.njit(function, nogil=True, error_model="numpy")


@numba.njit(error_model="numpy")
def _next_piece(remaining: int, most: int) -> int:
    """The last two are of like size, since a thin tile waits on its own sums."""
    return remaining if remaining <= most else most if remaining >= 2 * most else (remaining + 1) // 2


@numba.njit(error_model="numpy")
def _gemm(blas: Any, shape: Any, alpha: Any, a: Any, b: Any, c: Any, add: bool) -> None:
    (m, n, k), (height, lanes, size), (gemm, tiles_up_to) = shape, tile_limits(alpha), blas
    if min(m, n, k) * size > tiles_up_to or n * size > 4 * tiles_up_to:
        blas_gemm(gemm, shape, alpha, a, b, c, add)
        return
    depth = 256 if k * n * size <= CACHED_BYTES else max(16, min(256, CACHED_BYTES // (n * size)))
    p = 0
    while p < k:
        i = 0
        while i < m:
            rows, left, j = _next_piece(m - i, height), (a[0] + (i * a[1] + p) * size, a[1]), 0
            while j < n:
                # The last tile is at least a vector wide, if the matrix is.
                width = n - j if n - j <= 2 * lanes else lanes if n - j < 3 * lanes else 2 * lanes
                right, out = (b[0] + (p * b[1] + j) * size, b[1]), (c[0] + (i * c[1] + j) * size, c[1])
                tile_gemm((rows, width, min(depth, k - p)), alpha, left, right, out, add or p > 0)
                j += width
            i += rows
        p += depth


@numba.njit(error_model="numpy")
def _located(data: Any, matrices: Any, number: int, row: int) -> Any:
    start = matrices[number, 0] + row * matrices[number, 1]
    return np.int64(data.ctypes.data) + start * data.itemsize, matrices[number, 1]


@_compiled
def _products(
    blas: Any, matrices: Any, tasks: Any, factors: Any, out: Any, first: Any, second: Any, third: Any, share: Any
) -> None:
    start, stop, part, parts = share
    scratch, one = np.empty(4096, out.dtype), np.ones(1, out.dtype)[0]
    for t in range(start, stop):
        o, f, s, r = tasks[t, 0], tasks[t, 1], tasks[t, 2], tasks[t, 3]
        leading = s if f == ABSENT else f
        units = min(matrices[o, 2], matrices[leading, 2])
        low, high = units * part // parts, units * (part + 1) // parts
        if low == high:
            continue
        each, each_leading, n = matrices[o, 2] // units, matrices[leading, 2] // units, matrices[o, 3]
        m, c = (high - low) * each, _located(out, matrices, o, low * each)
        if f == ABSENT and r == ABSENT:
            for i in range(low, high):
                target, source = (
                    out[matrices[o, 0] + i * matrices[o, 1] :],
                    second[matrices[s, 0] + i * matrices[s, 1] :],
                )
                for j in range(n):
                    target[j] += factors[t] * source[j]
            continue
        a = _located(second, matrices, s, low) if f == ABSENT else _located(first, matrices, f, low * each_leading)
        if f != ABSENT and s != ABSENT and r != ABSENT:
            shape = (high - low) * each_leading, matrices[s, 3], matrices[s, 2]
            if shape[0] * shape[1] > len(scratch):
                scratch = np.empty(2 * shape[0] * shape[1], out.dtype)
            held = np.int64(scratch.ctypes.data)
            _gemm(blas, shape, one, a, _located(second, matrices, s, 0), (held, shape[1]), False)
            a = held, matrices[r, 2]
        b = _located(second, matrices, s, 0) if r == ABSENT else _located(third, matrices, r, 0)
        _gemm(blas, (m, n, matrices[s if r == ABSENT else r, 2]), factors[t], a, b, c, True)


@numba.njit(inline="always")
def _run_of(sizes: Any, source: Any, target: Any, box: int, axes: int) -> Any:
    """Of the first `axes`, how many are left before the last run; and that run's length and two strides."""
    length, step_in, step_out = 1, 1, 1
    while axes > 0:
        size, stride_in, stride_out = sizes[axes - 1, box], source[axes, box], target[axes, box]
        if length == 1:
            step_in, step_out = stride_in, stride_out
        elif size > 1 and (stride_in != length * step_in or stride_out != length * step_out):
            break
        axes, length = axes - 1, length * size
    return axes, length, step_in, step_out


@_compiled
def _copy(sizes: Any, source: Any, target: Any, origin: Any, out: Any, start: int, stop: int) -> None:
    axes = len(sizes)
    counters = np.zeros(axes, np.int64)
    for box in range(start, stop):
        # The two innermost loops take as many of the last axes as run on from each other.
        outer, length, step_in, step_out = _run_of(sizes, source, target, box, axes)
        outer, lines, line_in, line_out = _run_of(sizes, source, target, box, outer)
        i, j = source[0, box], target[0, box]
        while True:
            for line in range(lines):
                # Unsigned indices need no test for a negative one, which would keep the loops from using vectors.
                x, y = np.uint64(i + line * line_in), np.uint64(j + line * line_out)
                if step_in == 1 and step_out == 1 and length > 32:
                    for k in range(np.uint64(length)):
                        out[y + k] = origin[x + k]
                else:
                    for _ in range(length):
                        out[y] = origin[x]
                        x, y = x + np.uint64(step_in), y + np.uint64(step_out)
            axis = outer - 1
            while axis >= 0 and counters[axis] == sizes[axis, box] - 1:
                i, j = i - counters[axis] * source[1 + axis, box], j - counters[axis] * target[1 + axis, box]
                counters[axis] = 0
                axis -= 1
            if axis < 0:
                break
            counters[axis] += 1
            i, j = i + source[1 + axis, box], j + target[1 + axis, box]


def bind_products(table: Products) -> Any:
    shares, blas = shares_of(table), (_GEMM[table.factors.dtype], TILES_UP_TO)
    table = by_first_factor(table, [start for _, (start, *_) in shares])

    def run(out: np.ndarray, *operands: np.ndarray) -> None:
        arrays = out, *map(np.ascontiguousarray, operands)
        if not all(x.dtype == table.factors.dtype for x in arrays):
            raise TypeError("a table of products needs arrays of its own dtype")
        shared(lambda share: _products(blas, *table, *arrays, share[1]), shares, lambda share: share[0])

    return run


def copy(boxes: Boxes, size: int, origin: np.ndarray) -> np.ndarray:
    if len(origin) != size:
        raise ValueError("a copy of boxes needs an array of their own size")
    out, count, origin = np.empty(size, origin.dtype), boxes.sizes.shape[1], np.ascontiguousarray(origin)
    work = COPY_COST * origin.itemsize / 8 * size
    if (threads := threads_for(work)) == 1:
        _copy(*boxes, origin, out, 0, count)
        return out
    before = boxes.sizes.prod(axis=0).cumsum()
    edges = [0, *before.searchsorted(np.arange(1, threads) * size / threads).tolist(), count]
    shared(lambda span: _copy(*boxes, origin, out, *span), list(itertools.pairwise(edges)), lambda _: work / threads)
    return out
