"""Products of three factors in three stages, for tables in which many tasks repeat a part of their work.

With SU(2) one cell is joined to several others through the same tiles. So each L x is formed once, the recoupling
coefficients mix these, and each mixture meets its R once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..engine.cores import PASS_COST
from ..engine.tables import ABSENT, TASK_COST, Products

MOST_VECTORS = 40  # that an intermediate may be as large as


class Stages(NamedTuple):
    """The three tables, and the sizes of the two arrays between them."""

    tables: list[Products]
    sizes: list[int]

    def astype(self, dtype: DTypeLike) -> Stages:
        return Stages([table._replace(factors=table.factors.astype(dtype)) for table in self.tables], self.sizes)


class SharedWork:
    """What the tasks have in common. This depends on the charges alone."""

    def __init__(self, tasks: np.ndarray, factors: np.ndarray) -> None:
        whole = (tasks[:, 1] != ABSENT) & (tasks[:, 3] != ABSENT)
        self.rest, self._factors = (tasks[~whole], factors[~whole]), factors[whole]
        self._out, self._first, self._second, self._third = tasks[whole].T
        count = tasks.max(initial=0) + 1
        (_, self._starts, self._start), (_, self._ends, self._end) = (
            np.unique(keys, return_index=True, return_inverse=True)
            for keys in (self._first * count + self._second, self._out * count + self._third)
        )

    def stages(self, matrices: np.ndarray, vector_size: int) -> Stages | None:
        """Of all but `rest`, if that is the sooner way."""
        rows, columns, starts, ends = *matrices.T[2:], self._starts, self._ends
        height, width = rows[self._first], columns[self._second]
        size = height * width
        before, after = size * columns[self._first], size * columns[self._third]
        sizes = [int(size[starts].sum()), int(size[ends].sum())]
        saved = before.sum() - before[starts].sum() + after.sum() - after[ends].sum()
        spent = PASS_COST * (size.sum() + sum(sizes)) + TASK_COST * (len(starts) + len(ends))
        if saved <= spent or max(sizes) > MOST_VECTORS * vector_size:
            return None

        def packed(chosen: np.ndarray, tall: np.ndarray) -> np.ndarray:
            wide = size[chosen] // tall
            return np.array([size[chosen].cumsum() - size[chosen], wide, tall, wide]).T

        shapes = (starts, height[starts]), (starts, 0 * starts + 1), (ends, 0 * ends + 1), (ends, rows[self._out[ends]])
        parts = [matrices[:-1], *(packed(*shape) for shape in shapes), matrices[-1:]]
        product, source, target, mixture = np.cumsum(list(map(len, parts)))[:4].tolist()
        order, listed = self._end.argsort(kind="stable"), np.ascontiguousarray(np.concatenate(parts))
        columns_of_tasks = (
            (product + np.arange(len(starts)), self._first[starts], self._second[starts], ABSENT),
            (target + self._end[order], ABSENT, source + self._start[order], ABSENT),
            (self._out[ends], ABSENT, mixture + np.arange(len(ends)), self._third[ends]),
        )
        factors = np.ones(len(starts)), self._factors[order], np.ones(len(ends))
        tasks = (np.stack(np.broadcast_arrays(*own), axis=1) for own in columns_of_tasks)
        return Stages([Products(listed, *table) for table in zip(tasks, factors)], sizes)
