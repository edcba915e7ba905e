"""Two neighbours in a chain, contracted over their bond cell by cell.

This is the graph "A…B, B…C -> A…C" as one table of products. It reads and writes any split in place, and its tasks
depend on the charges alone, so it suits a sweep whose sizes change in every update.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..engine.tables import ABSENT, Products
from .cells import Cells, cells_of
from .legs import Layout
from .plans import plan_cache
from .tensor import Tensor, promoted

_NO_MATRIX = np.zeros((1, 4), np.int64)


@lru_cache(maxsize=256)
def _tasks(out: Cells, left: Cells, right: Cells) -> np.ndarray:
    """The matrices are numbered: the cells of the result, of the left factor, of the right."""
    first, second = np.divmod(out.state, right.number[-1].shape[1])
    a = left.number[-1][out.sectors[-1], first]
    (cell,) = (a != ABSENT).nonzero()
    tasks = np.empty((len(cell), 4), np.int64)
    b = right.number[-1][left.sectors[+1][a[cell]], second[cell]]
    tasks[:, 0], tasks[:, 1], tasks[:, 2], tasks[:, 3] = cell, a[cell] + out.count, b + (out.count + left.count), ABSENT
    return tasks


class _Join(NamedTuple):
    result: Layout
    matrices: np.ndarray
    tasks: np.ndarray
    nbytes: int


def _join(left: Layout, right: Layout, split: int) -> _Join:
    if left.legs[-1] is not right.legs[0].dual:
        raise ValueError("the bond differs between its two tensors")
    result = Layout(left.legs[:-1] + right.legs[1:], split, left.moduli)
    out, a, b = cells_of(result), cells_of(left), cells_of(right)
    matrices = np.concatenate([out.matrices(result), a.matrices(left), b.matrices(right), _NO_MATRIX])
    return _Join(result, matrices, _tasks(out, a, b), 8000 + 4 * matrices.nbytes)


def joined(left: Tensor, right: Tensor, split: int) -> Tensor:
    """With its first `split` legs as rows. Both tensors must have cells."""
    left, right = promoted((left, right))
    engine, plan = left.engine, plan_cache.get(_join, left.layout, right.layout, split)
    factors = np.empty(len(plan.tasks), engine.host_complex if left.is_complex else engine.host_real)
    factors.fill(1)
    data = engine.xp.zeros((plan.result.size,), dtype=left.dtype)
    engine.bind_products(Products(plan.matrices, plan.tasks, factors))(data, left.data, right.data, right.data)
    return Tensor(data, plan.result, engine)
