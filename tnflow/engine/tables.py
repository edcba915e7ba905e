"""Many small products or copies, written down as integer tables so that one call can run them all.

The tables name strided pieces of flat arrays, so the work is done in place. An engine may run them in a compiled
loop; the functions here do the same with the plain calls of any library.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .cores import team_size, threads_for

ABSENT = -1
TASK_COST = 2000  # of starting one in a compiled loop, in multiply-adds
THREADED_FROM = 600_000  # the mean cost of a task from which plain calls gain from threads
LARGE_BYTES = 2**24  # more than a core's share of the cache
SHARES = 3  # for each thread, so that one that is held up delays little


class Products(NamedTuple):
    """For each task, out += factor × (first @ second) @ third, each in a flat array of its own.

    Any one factor may be ABSENT, or both outer ones. Of three factors, the first product is reshaped to as many rows
    as `out` has, which sums over a stack of matrices in one step. Tasks with the same `out` stand together.
    """

    matrices: np.ndarray  # (count + 1, 4): offset, row stride, rows, columns. The last row is zero, for ABSENT
    tasks: np.ndarray  # (tasks, 4): the numbers of out, first, second and third among the matrices
    factors: np.ndarray  # (tasks,), of the arrays' dtype

    def multiply_adds(self) -> np.ndarray:
        """Of each task."""
        rows, columns = self.matrices.T[2:]
        size, (out, first, second, third) = rows * columns, self.tasks.T
        return size[first] * columns[second] + size[out] * rows[third]

    def has_large_tasks(self) -> bool:
        return bool(self.multiply_adds().sum() * self.factors.itemsize / 8 > THREADED_FROM * len(self.tasks))


class Boxes(NamedTuple):
    """Strided boxes to copy from one flat array to another. Each table is (1 + axes, boxes), offsets first."""

    sizes: np.ndarray  # (axes, boxes)
    source: np.ndarray
    target: np.ndarray

    def reversed(self) -> Boxes:
        return Boxes(self.sizes, self.target, self.source)


def shares_of(table: Products) -> list[tuple[float, tuple[int, int, int, int]]]:
    """The table in pieces of like cost that write to different places, each with its cost.

    A piece is (start, stop, part, parts): a range of tasks, and which part of their rows.
    """
    count = len(table.tasks)
    if team_size() == 1 or not count:
        return [(0, (0, count, 0, 1))]
    before = np.concatenate([[0], (table.multiply_adds() + TASK_COST).cumsum()]) * (table.factors.itemsize / 8)
    if (threads := threads_for(before[-1])) == 1:
        return [(0, (0, count, 0, 1))]
    each = before[-1] / (SHARES * threads)
    starts = np.flatnonzero(np.diff(table.tasks[:, 0], prepend=ABSENT))
    edges = [*starts[np.diff(before[starts] // each, prepend=-1) > 0].tolist(), count]
    found = []
    for start, stop in itertools.pairwise(edges):
        cost = before[stop] - before[start]
        parts = max(1, int(cost / each))  # one matrix may be the work of several threads
        found += [(cost / parts, (start, stop, part, parts)) for part in range(parts)]
    return found


def by_first_factor(table: Products, starts: Sequence[int] = (0,)) -> Products:
    """If tall stacks are most of what is read, their tasks stand together, and read them once.

    No task passes one of `starts`, which are those of the shares.
    """
    if len(table.tasks) <= 1000:
        return table
    size = table.matrices[:, 2] * table.matrices[:, 3]
    out, first = table.tasks.T[:2]
    if size.sum() * table.factors.itemsize < LARGE_BYTES or size[first].sum() < 2 * size[out].sum():
        return table
    order = np.lexsort((first, np.searchsorted(starts, np.arange(len(first)), side="right")))
    return Products(table.matrices, table.tasks[order], table.factors[order])


def _matrix(data: Any, offset: int, stride: int, rows: int, columns: int) -> Any:
    if rows == 1 or stride == columns:
        return data[offset : offset + rows * columns].reshape(rows, columns)
    skip = max(0, offset + rows * stride - data.shape[0])  # whole rows must lie within the array
    return data[offset - skip : offset - skip + rows * stride].reshape(rows, stride)[:, skip : skip + columns]


def plain_products(table: Products, *arrays: Any) -> None:
    """`arrays` are those of out, first, second and third."""
    matrices, views = table.matrices.tolist(), {}
    for task, factor in zip(table.tasks.tolist(), table.factors.tolist()):
        for data, number in zip(arrays, task):
            if number != ABSENT and (id(data), number) not in views:
                views[id(data), number] = _matrix(data, *matrices[number])
        out, product, *others = (views[id(data), number] for data, number in zip(arrays, task) if number != ABSENT)
        if others:
            product = product @ others[0]
        if others[1:]:
            product = product.reshape(out.shape[0], -1) @ others[1]
        out += product if factor == 1 else product * factor


def gather_index(xp: Any, upload: Callable[[np.ndarray], Any], within: Any, boxes: Boxes) -> Any:
    """The index with which source[index] is the target, which the boxes must fill.

    Only a few numbers for each box cross to the device, where they are unrolled. `within` counts the target's
    elements, and is overwritten.
    """
    if not boxes.sizes.size:
        return within
    wide = np.append(boxes.sizes[:-1].max(axis=1) > 1, True)
    sizes, kept = boxes.sizes[wide], np.concatenate([[True], wide])
    places = np.stack([boxes.source[kept], boxes.target[kept]], axis=1)
    volumes = sizes[::-1].cumprod(axis=0)[::-1]
    ends = volumes[0].cumsum()
    # Element r of a box lies at its offset + Σ (r // volume of the later axes) × jump, with no remainders to take.
    jumps = places[1:].copy()
    jumps[:-1] -= sizes[1:, None] * places[2:]
    count = len(sizes)
    table = upload(np.vstack([ends, ends - volumes[0], places[0], jumps.reshape(2 * count, -1), volumes[1:]]))
    box = xp.searchsorted(table[0], within, side="right")
    within -= table[1][box]
    found = table[2:4][:, box]
    for axis in range(count):
        steps = within if axis == count - 1 else within // table[4 + 2 * count + axis][box]
        found += table[4 + 2 * axis : 6 + 2 * axis][:, box] * steps
    within[found[1]] = found[0]
    return within
