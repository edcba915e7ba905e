"""Charged legs, and where the blocks of a tensor lie in its flat storage.

A tensor may be non-zero only where the charges of its legs sum to zero. Fusing its first `split` legs
into rows and the rest into columns makes it a block-diagonal matrix, whose blocks are stored one after
another. Without a symmetry there is one block, and the storage is that of an ordinary C-ordered array.

All three classes are interned, so that they compare and hash by identity, which keeps plan look-ups cheap.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

Charge = tuple[int, ...]
Moduli = tuple[int, ...]  # n for each Z_n component of a charge, 0 for each U(1) component


def wrap(charges: np.ndarray, moduli: Moduli) -> np.ndarray:
    """Reduce the Z_n components, which run along the last axis."""
    if not any(moduli):
        return charges
    return np.where(moduli, charges % np.maximum(moduli, 1), charges)


def negate(charge: Charge, moduli: Moduli) -> Charge:
    return tuple([-q % n if n else -q for q, n in zip(charge, moduli)])


def group_rows(labels: np.ndarray) -> dict[Charge, np.ndarray]:
    """The row numbers that carry each distinct row of `labels`, in sorted order of the labels."""
    groups: dict[Charge, list[int]] = {}
    for row, label in enumerate(labels.tolist()):
        groups.setdefault(tuple(label), []).append(row)
    return {label: np.array(groups[label]) for label in sorted(groups)}


class Sectors:
    """The charges of a leg's sectors, without their sizes, which change far more often."""

    _interned: WeakValueDictionary[Any, Sectors] = WeakValueDictionary()
    charges: tuple[Charge, ...]
    moduli: Moduli

    def __new__(cls, charges: tuple[Charge, ...], moduli: Moduli) -> Sectors:
        self = cls._interned.get((charges, moduli))
        if self is None:
            self = super().__new__(cls)
            self.charges, self.moduli = charges, moduli
            self = cls._interned.setdefault((charges, moduli), self)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Sectors, (self.charges, self.moduli)

    @cached_property
    def table(self) -> np.ndarray:
        return np.array(self.charges, dtype=np.int64).reshape(len(self.charges), len(self.moduli))

    @cached_property
    def dual(self) -> Sectors:
        return Sectors(tuple(negate(q, self.moduli) for q in self.charges), self.moduli)


class Leg:
    """An index, as consecutive sectors that each have a charge and a size. A charge may recur."""

    _interned: WeakValueDictionary[Any, Leg] = WeakValueDictionary()
    sectors: Sectors
    dims: tuple[int, ...]
    dim: int

    def __new__(cls, sectors: Sectors, dims: tuple[int, ...]) -> Leg:
        self = cls._interned.get((sectors, dims))
        if self is None:
            self = super().__new__(cls)
            self.sectors, self.dims, self.dim = sectors, dims, sum(dims)
            self = cls._interned.setdefault((sectors, dims), self)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Leg, (self.sectors, self.dims)

    @staticmethod
    def of(charges: np.ndarray | Iterable[Charge], moduli: Moduli) -> Leg:
        """The leg whose basis states have these charges, one a state, in this order."""
        rows = map(tuple, charges.tolist()) if isinstance(charges, np.ndarray) else charges
        runs = [(charge, len(list(run))) for charge, run in itertools.groupby(rows)]
        return Leg(Sectors(tuple(q for q, _ in runs), moduli), tuple(size for _, size in runs))

    @staticmethod
    def of_sizes(sizes: dict[Charge, int], moduli: Moduli) -> Leg:
        charges = tuple(sorted(sizes))
        return Leg(Sectors(charges, moduli), tuple([sizes[q] for q in charges]))

    @cached_property
    def dual(self) -> Leg:
        """The leg that this one contracts with."""
        return Leg(self.sectors.dual, self.dims)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array(self.dims, dtype=np.int64)

    def state_charges(self) -> np.ndarray:
        """Shape (dim, components)."""
        return np.repeat(self.sectors.table, self.dims, axis=0)

    def shifted(self, charge: Charge) -> Leg:
        moduli = self.sectors.moduli
        table = wrap(self.sectors.table + np.array(charge, dtype=np.int64), moduli)
        return Leg(Sectors(tuple(map(tuple, table.tolist())), moduli), self.dims)


class Grouping(NamedTuple):
    """Every combination of the sectors of some legs, gathered into groups of equal total charge.

    Groups stand in order of first appearance, so that negating or shifting all charges moves no data.
    """

    members: np.ndarray  # (combinations, legs): the sector on each leg
    group: np.ndarray  # (combinations,)
    starts: np.ndarray  # the first combination of each group, and the total at the end
    position: np.ndarray  # where the combination with a given C-order number stands
    charges: list[Charge]
    by_opposite: dict[Charge, int]  # the group whose charge cancels the key


@lru_cache(maxsize=1024)
def grouping(sectors: tuple[Sectors, ...], moduli: Moduli) -> Grouping:
    counts = [len(s.charges) for s in sectors]
    members = np.indices(counts).reshape(len(counts), math.prod(counts)).T
    totals = np.zeros((len(members), len(moduli)), dtype=np.int64)
    for axis, s in enumerate(sectors):
        totals += s.table[members[:, axis]]
    totals = wrap(totals, moduli)
    low = totals.min(axis=0)
    keys = np.ravel_multi_index(tuple((totals - low).T), totals.max(axis=0) - low + 1)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    appearance = first.argsort()
    group = appearance.argsort()[inverse]
    order = group.argsort(kind="stable")
    charges = list(map(tuple, totals[first[appearance]].tolist()))
    starts = np.concatenate([[0], np.bincount(group).cumsum()])
    opposite = {negate(q, moduli): g for g, q in enumerate(charges)}
    return Grouping(members[order], group[order], starts, order.argsort(), charges, opposite)


class Fusion:
    """Some legs fused into one: the size of each group, and each combination's place in its group."""

    def __init__(self, legs: tuple[Leg, ...], moduli: Moduli) -> None:
        self.grouping = groups = grouping(tuple([leg.sectors for leg in legs]), moduli)
        self.dims = np.empty(groups.members.shape, dtype=np.int64)
        self.strides = np.empty_like(self.dims)
        size = np.ones(len(self.dims), dtype=np.int64)
        for axis in reversed(range(len(legs))):
            self.dims[:, axis] = dims = legs[axis].sizes[groups.members[:, axis]]
            self.strides[:, axis] = size
            size = size * dims
        before = size.cumsum() - size
        self.offsets = before - before[groups.starts[groups.group]]
        self.totals: list[int] = np.add.reduceat(size, groups.starts[:-1]).tolist()


fusion = lru_cache(maxsize=512)(Fusion)


class Block(NamedTuple):
    span: slice  # of the flat storage
    shape: tuple[int, int]


class Layout:
    """The storage of a tensor with these legs, the first `split` of them fused into rows."""

    _interned: WeakValueDictionary[Any, Layout] = WeakValueDictionary()
    legs: tuple[Leg, ...]
    split: int
    moduli: Moduli
    shape: tuple[int, ...]
    blocks: dict[Charge, Block]  # by the charge of the rows
    size: int

    def __new__(cls, legs: tuple[Leg, ...], split: int, moduli: Moduli) -> Layout:
        self = cls._interned.get((legs, split, moduli))
        if self is None:
            self = super().__new__(cls)
            self.legs, self.split, self.moduli = legs, split, moduli
            self.shape = tuple([leg.dim for leg in legs])
            self.blocks, self.size = {}, 0
            for charge, shape in self._block_shapes():
                start, self.size = self.size, self.size + shape[0] * shape[1]
                self.blocks[charge] = Block(slice(start, self.size), shape)
            self = cls._interned.setdefault((legs, split, moduli), self)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.legs, self.split, self.moduli)

    def _block_shapes(self) -> Sequence[tuple[Charge, tuple[int, int]]]:
        if not self.moduli:
            return [((), (math.prod(self.shape[: self.split]), math.prod(self.shape[self.split :])))]
        rows, columns = self.fusions()
        partner = columns.grouping.by_opposite
        return [
            (q, (height, columns.totals[partner[q]]))
            for q, height in zip(rows.grouping.charges, rows.totals)
            if q in partner
        ]

    def fusions(self) -> tuple[Fusion, Fusion]:
        return fusion(self.legs[: self.split], self.moduli), fusion(self.legs[self.split :], self.moduli)

    @cached_property
    def dual(self) -> Layout:
        return Layout(tuple([leg.dual for leg in self.legs]), self.split, self.moduli)

    def permuted(self, axes: Sequence[int], split: int) -> Layout:
        return Layout(tuple([self.legs[axis] for axis in axes]), split, self.moduli)

    def views(self, data: Any) -> dict[Charge, Any]:
        """The blocks of `data` as matrices that share its memory."""
        return {q: data[span].reshape(shape) for q, (span, shape) in self.blocks.items()}

    def dense_positions(self) -> np.ndarray:
        """For each stored element, its position in the flattened dense array."""
        sides = []
        for legs, fused in zip((self.legs[: self.split], self.legs[self.split :]), self.fusions()):
            combination = np.zeros(1, dtype=np.int64)
            for leg in legs:
                sector = np.repeat(np.arange(len(leg.dims)), leg.dims)
                combination = np.add.outer(combination * len(leg.dims), sector).ravel()
            order = fused.grouping.position[combination].argsort(kind="stable")
            sides.append(np.split(order, np.cumsum(fused.totals)[:-1]))
        rows, columns = (fused.grouping for fused in self.fusions())
        width = math.prod(self.shape[self.split :])
        parts = [
            np.add.outer(sides[0][g] * width, sides[1][columns.by_opposite[q]]).ravel()
            for g, q in enumerate(rows.charges)
            if q in self.blocks
        ]
        return np.concatenate(parts) if parts else np.zeros(0, dtype=np.int64)
