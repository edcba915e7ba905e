"""Combinations of an environment's channels, packed so that a sum over many of them is one matrix product.

An environment has legs (channel, bond, bond). A stack is some combinations of its channels of one charge. For each
pair of bond sectors that this charge joins it has one tile, with three axes: the combination and the two bonds.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..engine import Array, Engine
from ..engine.tables import ABSENT, Boxes
from .cells import partners
from .legs import Layout, Leg, Sectors, group_rows
from .tensor import Tensor, upload

SMALL_MATRIX = 4096  # entries
SPARSE_UP_TO = 0.1  # the share of non-zero entries


def matrix_of(values: np.ndarray, where: tuple[np.ndarray, np.ndarray], shape: tuple[int, int]) -> Any:
    """Sparse, unless it is small or rather full."""
    if shape[0] * shape[1] > max(SMALL_MATRIX, len(values) / SPARSE_UP_TO):
        return scipy.sparse.csr_array((values, where), shape)
    matrix = np.zeros(shape, values.dtype)
    matrix[where] = values
    return matrix


def on_engine(engine: Engine, matrix: Any) -> Any:
    """For `Engine.combine_rows`: in the engine's precision, and left on the host if it is sparse."""
    if isinstance(matrix, np.ndarray):
        return upload(engine, matrix)
    return matrix.tocsr().astype(engine.host_complex if matrix.dtype.kind == "c" else engine.host_real, copy=False)


class Channels:
    """The channels of an environment's first leg, sorted into kinds of one charge."""

    def __init__(self, leg: Leg) -> None:
        groups = group_rows(leg.state_charges())
        self.leg, self.charges, self.sizes = leg, list(groups), list(map(len, groups.values()))
        self.table = np.array(self.charges, np.int64).reshape(len(groups), len(leg.sectors.moduli))
        self.kind, self.rank = np.zeros((2, leg.dim), np.int64)  # the rank is its row in the environment's block
        for kind, members in enumerate(groups.values()):
            self.kind[members], self.rank[members] = kind, np.arange(len(members))


class Stack(NamedTuple):
    """Combination rows[k] holds values[k] times channels[k]."""

    height: int
    rows: np.ndarray
    channels: np.ndarray
    values: np.ndarray

    @staticmethod
    def picking(channels: np.ndarray) -> Stack:
        return Stack(len(channels), np.arange(len(channels)), channels, np.ones(len(channels)))

    @staticmethod
    def of(matrix: np.ndarray, channels: np.ndarray) -> Stack:
        """The matrix has a column for each of `channels`."""
        rows, columns = matrix.nonzero()
        return Stack(len(matrix), rows, channels[columns], matrix[rows, columns])


class Stacks:
    """Some stacks of one bond. Those of one kind are the rows of one matrix, which stays sparse if it is."""

    def __init__(self, stacks: Sequence[Stack], channels: Channels) -> None:
        self.leg, self.heights = channels.leg, np.array([stack.height for stack in stacks], np.int64)
        self.kind, self.start = np.zeros((2, len(stacks)), np.int64)
        self.listed = stacks
        members: dict[int, list[int]] = {}
        for number, stack in enumerate(stacks):
            members.setdefault(int(channels.kind[stack.channels[0]]), []).append(number)
        self.charges, self._matrices = [channels.charges[kind] for kind in members], []
        for k, (kind, numbers) in enumerate(members.items()):
            height, parts = 0, []
            for number in numbers:
                count, rows, chosen, values = stacks[number]
                self.kind[number], self.start[number] = k, height
                parts.append((rows + height, chosen, values))
                height += count
            rows, chosen, values = map(np.concatenate, zip(*parts))
            shape, where = (height, channels.sizes[kind]), (rows, channels.rank[chosen])
            self._matrices.append(matrix_of(values, where, shape))
        self.totals = np.array([matrix.shape[0] for matrix in self._matrices], np.int64)
        # The stacks in the order of their rows, with the kind of each among the channels, and where each kind begins.
        self.channels, self.order = channels, np.array([k for numbers in members.values() for k in numbers], np.int64)
        self.channel_kinds = np.array([kind for kind, numbers in members.items() for _ in numbers], np.int64)
        self.edges = [0, *itertools.accumulate(map(len, members.values()))]
        self.are_flat = all(stack.height == 1 for stack in stacks)
        self.table = channels.table[list(members)]
        self._typed: dict[Any, list[Any]] = {}

    def matrices(self, engine: Engine, transpose: bool) -> list[Any]:
        if (engine, transpose) not in self._typed:
            self._typed[engine, transpose] = [on_engine(engine, m.T if transpose else m) for m in self._matrices]
        return self._typed[engine, transpose]


@lru_cache(maxsize=256)
def _across(channels: Channels, first: Sectors) -> np.ndarray:
    """By kind of channel and sector of an environment's first bond, the sector of its second, or ABSENT."""
    return partners(channels.table[:, None] + first.table, first.dual)


class Tiles:
    """Which tiles some stacks have. `side` is that of the environment: on the left (-1) its bra leg comes first.

    They are numbered as the combinations store them.

    Attributes:
        number, ket: tables by stack and bra sector, of the tile and of its ket sector, or ABSENT.
    """

    def __init__(self, stacks: Stacks, first: Sectors, side: int) -> None:
        self.stacks, self.side = stacks, side
        across = _across(stacks.channels, first)[stacks.channel_kinds]
        place, self._first = where = (across != ABSENT).nonzero()
        self._second, stack, self.count = across[where], stacks.order[place], len(place)
        self._edges = place.searchsorted(np.arange(len(across) + 1))  # of the stacks
        if not stacks.are_flat:
            self._heights = stacks.heights[stack]
            self._ends = self._edges[place], self._edges[1:][place]  # of each tile's stack
        bra, ket = (self._first, self._second) if side < 0 else (self._second, self._first)
        tables = np.empty((2, len(across) + 1, len(first.charges)), np.int64)
        tables.fill(ABSENT)
        self.number, self.ket = tables[0], tables[1]
        self.number[stack, bra], self.ket[stack, bra] = np.arange(self.count), ket
        self.ket[ABSENT] = np.arange(len(first.charges))  # no stack at all is the identity

    def packing(self, sizes: np.ndarray, axes: str) -> Packing:
        """`axes` orders a (the combination), B (bra) and K (ket), with a bar between the bonds where the rows end."""
        stacks, first, second = self.stacks, sizes[self._first], sizes[self._second]
        names, order = "aBK" if self.side < 0 else "aKB", axes.replace("|", "")
        volumes = first * second if stacks.are_flat else first * second * self._heights
        bounds, matrices = np.zeros(self.count + 1, np.int64), np.empty((self.count, 4), np.int64)
        volumes.cumsum(out=bounds[1:])
        matrices[:, 0] = place = bounds[:-1]
        edges = bounds[self._edges].tolist()
        kinds = zip(stacks.edges, stacks.edges[1:], stacks.totals.tolist())
        spans = [(edges[k], rows, (edges[end] - edges[k]) // rows) for k, end, rows in kinds]
        if stacks.are_flat and order.replace("a", "") == names[1:]:
            matrices[:, 2] = first
            matrices[:, 1] = matrices[:, 3] = second
            return Packing(stacks, None, matrices, spans, edges, edges[-1])
        table = np.empty((11, self.count), np.int64)  # the boxes: three sizes, then an offset and three strides twice
        a, row, column = map(order.index, names)
        table[row], table[column], table[4 + row], table[4 + column] = first, second, second, 1
        if stacks.are_flat:
            table[a], table[3], table[4 + a] = 1, place, 0
        else:
            start, table[a] = bounds[self._ends[0]], self._heights
            table[3] = start + (place - start) // self._heights
            table[4 + a] = (bounds[self._ends[1]] - start) // self._heights
        table[7], table[8], table[9], table[10] = place, table[1] * table[2], table[2], 1
        matrices[:, 2] = table[0] if axes[1] == "|" else table[0] * table[1]
        matrices[:, 1] = matrices[:, 3] = table[8 if axes[1] == "|" else 2]
        return Packing(stacks, Boxes(table[:3], table[3:7], table[7:]), matrices, spans, edges, edges[-1])


class Packing(NamedTuple):
    stacks: Stacks
    # From the combinations, stored as an environment stores its channels, to the tiles. None if nothing moves.
    boxes: Boxes | None
    matrices: np.ndarray  # of the tiles, as in `Products`
    spans: list[tuple[int, int, int]]  # for each kind: the offset, rows and columns of its combinations
    edges: list[int]  # of the stacks' tiles, in the order of `Stacks.order`
    size: int

    def pack(self, environment: Tensor) -> Array:
        engine, data, blocks = environment.engine, environment.data, environment.layout.blocks
        combined, jobs = engine.xp.empty((self.size,), dtype=data.dtype), []
        matrices = self.stacks.matrices(engine, False)
        for q, matrix, (start, rows, columns) in zip(self.stacks.charges, matrices, self.spans):
            if columns:
                out = combined[start : start + rows * columns].reshape(rows, columns)
                jobs.append((matrix, data[blocks[q][0]].reshape(blocks[q][1]), out))
        engine.combine_rows(jobs)
        return engine.bind_copy(self.boxes, self.size)(combined) if self.boxes else combined

    def unpack(self, tiles: Array, layout: Layout, engine: Engine) -> Tensor:
        """The transpose of `pack`: each channel is the sum of the combinations that hold it."""
        combined = engine.bind_copy(self.boxes.reversed(), self.size)(tiles) if self.boxes else tiles
        data, jobs = engine.xp.zeros((layout.size,), dtype=tiles.dtype), []
        matrices = self.stacks.matrices(engine, True)
        for q, matrix, (start, rows, columns) in zip(self.stacks.charges, matrices, self.spans):
            if columns:
                block = combined[start : start + rows * columns].reshape(rows, columns)
                jobs.append((matrix, block, data[layout.blocks[q][0]].reshape(layout.blocks[q][1])))
        engine.combine_rows(jobs)
        return Tensor(data, layout, engine)

    def squared_norms(self, tiles: np.ndarray) -> np.ndarray:
        """Of each stack, and a spare entry for ABSENT."""
        parts, squares = [tiles[start:stop] for start, stop in itertools.pairwise(self.edges)], np.ones(len(self.edges))
        squares[self.stacks.order] = [np.vdot(part, part).real for part in parts]
        return squares
