"""Charged legs, and where the blocks of a tensor lie in its flat storage.

A tensor may be non-zero only where the charges of its legs sum to zero. Fusing its first `split` legs
into rows and the rest into columns makes it a block-diagonal matrix, whose blocks are stored one after
another. Without a symmetry there is one block, and the storage is that of an ordinary C-ordered array.

All three classes are interned, so that they compare and hash by identity, which keeps plan look-ups cheap.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import numpy as np

Charge = tuple[int, ...]
Moduli = tuple[int, ...]  # n for each Z_n component of a charge, 0 for each U(1) component
Spins = tuple[int, tuple[int, ...]]  # the component that is SU(2), and the doubled spin of each sector


T = TypeVar("T")


class lazy(Generic[T]):
    """functools.cached_property without the lock that Python 3.11 takes, which shows in profiles here."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __get__(self, owner: Any, kind: Any = None) -> T:
        value = owner.__dict__[self.compute.__name__] = self.compute(owner)
        return value


def wrap(charges: np.ndarray, moduli: Moduli) -> np.ndarray:
    """Reduce the Z_n components, which run along the last axis."""
    if not any(moduli):
        return charges
    return np.where(moduli, charges % np.maximum(moduli, 1), charges)


def negate(charge: Charge, moduli: Moduli) -> Charge:
    return tuple([-q % n if n else -q for q, n in zip(charge, moduli)])


def charge_keys(charges: np.ndarray) -> np.ndarray:
    """One integer for each row, the same only for rows that are."""
    if charges.shape[1] == 1:
        return charges[:, 0]
    shifted = charges.T - charges.T.min(axis=1, keepdims=True)
    return np.ravel_multi_index(tuple(shifted), (shifted.max(axis=1) + 1).tolist())


def group_rows(labels: np.ndarray) -> dict[Charge, np.ndarray]:
    """The row numbers that carry each distinct row of `labels`, in sorted order of the labels."""
    groups: dict[Charge, list[int]] = {}
    for row, label in enumerate(labels.tolist()):
        groups.setdefault(tuple(label), []).append(row)
    return {label: np.array(groups[label]) for label in sorted(groups)}


class Sectors:
    """The charges of a leg's sectors, without their sizes, which change far more often.

    A physical leg with SU(2) also has `spins`: see paths.py.
    """

    _interned: WeakValueDictionary[Any, Sectors] = WeakValueDictionary()
    charges: tuple[Charge, ...]
    moduli: Moduli
    spins: Spins | None

    def __new__(cls, charges: tuple[Charge, ...], moduli: Moduli, spins: Spins | None = None) -> Sectors:
        self = cls._interned.get((charges, moduli, spins))
        if self is None:
            self = super().__new__(cls)
            self.charges, self.moduli, self.spins = charges, moduli, spins
            self = cls._interned.setdefault((charges, moduli, spins), self)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Sectors, (self.charges, self.moduli, self.spins)

    @lazy
    def table(self) -> np.ndarray:
        return np.array(self.charges, dtype=np.int64).reshape(len(self.charges), len(self.moduli))

    @lazy
    def recur(self) -> bool:
        return len(set(self.charges)) < len(self.charges)

    @lazy
    def relative(self) -> Sectors:
        """Shifted so that the first charge is zero."""
        return Sectors(tuple(map(tuple, wrap(self.table - self.table[:1], self.moduli).tolist())), self.moduli)

    @lazy
    def dual(self) -> Sectors:
        return Sectors(tuple(map(tuple, wrap(-self.table, self.moduli).tolist())), self.moduli, self.spins)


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

    @lazy
    def dual(self) -> Leg:
        """The leg that this one contracts with."""
        return Leg(self.sectors.dual, self.dims)

    @lazy
    def sizes(self) -> np.ndarray:
        return np.array(self.dims, dtype=np.int64)

    @lazy
    def state_sectors(self) -> np.ndarray:
        return np.arange(len(self.dims)).repeat(self.dims)

    def state_charges(self) -> np.ndarray:
        """Shape (dim, components)."""
        return np.repeat(self.sectors.table, self.dims, axis=0)

    def shifted(self, charge: Charge) -> Leg:
        moduli = self.sectors.moduli
        table = wrap(self.sectors.table + np.array(charge, dtype=np.int64), moduli)
        return Leg(Sectors(tuple(map(tuple, table.tolist())), moduli), self.dims)


@lru_cache(maxsize=256)
def _grouped(relative: tuple[Sectors, ...], moduli: Moduli) -> tuple[np.ndarray, ...]:
    """The order, lengths, starts and charges of a `Grouping`."""
    totals = relative[0].table.T if relative else np.zeros((len(moduli), 1), dtype=np.int64)
    for s in relative[1:]:
        totals = (totals[:, :, None] + s.table.T[:, None]).reshape(len(moduli), -1)
    totals = wrap(totals.T, moduli)
    keys = charge_keys(totals)
    # Small integers sort stably by counting, so each key first gives way to the place where it first occurs.
    by_key = keys.argsort()
    keys = keys[by_key]
    edges = np.concatenate([[0], (keys[1:] != keys[:-1]).nonzero()[0] + 1, [len(keys)]])
    first, lengths = np.minimum.reduceat(by_key, edges[:-1]), edges[1:] - edges[:-1]
    leaders = np.empty(len(keys), np.min_scalar_type(len(keys)))
    leaders[by_key] = first.repeat(lengths)
    order, appearance = leaders.argsort(kind="stable"), first.argsort()
    lengths = lengths[appearance]
    return order, lengths, np.concatenate([[0], lengths.cumsum()]), totals[first[appearance]]


class Grouping:
    """Every combination of the sectors of some legs, gathered into groups of equal total charge.

    Groups stand in order of first appearance, so that negating or shifting all charges moves no data.

    Attributes:
        order: the C-order number of each combination.
        starts: the first combination of each group, and the total at the end.
        by_opposite: the group whose charge cancels the key.
    """

    def __init__(self, sectors: tuple[Sectors, ...], moduli: Moduli) -> None:
        self._counts = [len(s.charges) for s in sectors]
        self.order, self.lengths, self.starts, charges = _grouped(tuple([s.relative for s in sectors]), moduli)
        charges = wrap(sum([s.table[0] for s in sectors], charges), moduli)
        self.charges: list[Charge] = list(map(tuple, charges.tolist()))
        self.by_opposite = dict(zip(map(tuple, wrap(-charges, moduli).tolist()), range(len(charges))))

    @lazy
    def members(self) -> np.ndarray:
        """(combinations, legs): the sector on each leg."""
        return np.array(np.unravel_index(self.order, self._counts)).T if self._counts else np.zeros((1, 0), np.int64)

    @lazy
    def group(self) -> np.ndarray:
        return np.arange(len(self.lengths)).repeat(self.lengths)

    @lazy
    def leaders(self) -> np.ndarray:
        """For each combination, the first of its group."""
        return self.starts[:-1].repeat(self.lengths)

    @lazy
    def position(self) -> np.ndarray:
        """Where the combination with a given C-order number stands."""
        position = np.empty_like(self.order)
        position[self.order] = np.arange(len(position))
        return position


grouping = lru_cache(maxsize=1024)(Grouping)


class Fusion:
    """Some legs fused into one: the size of each group, and each combination's place in its group."""

    def __init__(self, legs: tuple[Leg, ...], moduli: Moduli) -> None:
        self.legs, self.grouping = legs, (groups := grouping(tuple([leg.sectors for leg in legs]), moduli))
        sizes = legs[0].sizes if legs else np.ones(1, np.int64)
        for leg in legs[1:]:
            sizes = sizes[..., None] * leg.sizes
        self._sizes = sizes.take(groups.order)
        self.totals: list[int] = np.add.reduceat(self._sizes, groups.starts[:-1]).tolist()

    @lazy
    def offsets(self) -> np.ndarray:
        """Of each combination, in its group."""
        before = self._sizes.cumsum() - self._sizes
        return before - before[self.grouping.leaders]

    @lazy
    def spans(self) -> list[slice]:
        return list(map(slice, self.offsets.tolist(), (self.offsets + self._sizes).tolist()))

    @lazy
    def table(self) -> np.ndarray:
        """A column for each combination: its offset in the group, its stride along each leg, its size along each."""
        count, members = len(self.legs), self.grouping.members
        table = np.empty((1 + 2 * count, len(self._sizes)), dtype=np.int64)
        table[count] = 1
        table[0] = self.offsets
        for axis in reversed(range(count)):
            table[1 + count + axis] = dims = self.legs[axis].sizes[members[:, axis]]
            if axis:
                table[axis] = table[1 + axis] * dims
        return table

    @lazy
    def states(self) -> list[np.ndarray]:
        """For each group, the C-order numbers of its basis states, in the order of storage."""
        combination, *later = (leg.state_sectors for leg in self.legs) if self.legs else [np.zeros(1, dtype=np.int64)]
        for leg, sector in zip(self.legs[1:], later):
            combination = (combination[:, None] * len(leg.dims) + sector).ravel()
        order, end = self.grouping.position[combination].argsort(kind="stable"), 0
        return [order[end : (end := end + total)] for total in self.totals]


fusion = lru_cache(maxsize=512)(Fusion)


Block = tuple[slice, tuple[int, int]]  # its span of the flat storage, and its shape


class Layout:
    """The storage of a tensor with these legs, the first `split` of them fused into rows."""

    _interned: WeakValueDictionary[Any, Layout] = WeakValueDictionary()
    legs: tuple[Leg, ...]
    split: int
    moduli: Moduli
    shape: tuple[int, ...]
    blocks: dict[Charge, Block]  # by the charge of the rows
    size: int
    cell_matrices: np.ndarray | None = None  # kept here by `Cells.matrices`

    def __new__(cls, legs: tuple[Leg, ...], split: int, moduli: Moduli) -> Layout:
        self = cls._interned.get((legs, split, moduli))
        if self is None:
            self = super().__new__(cls)
            self.legs, self.split, self.moduli = legs, split, moduli
            self.shape = tuple([leg.dim for leg in legs])
            blocks, end = {}, 0
            for charge, shape in self._block_shapes():
                blocks[charge] = slice(end, end := end + shape[0] * shape[1]), shape
            self.blocks, self.size = blocks, end
            self = cls._interned.setdefault((legs, split, moduli), self)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.legs, self.split, self.moduli)

    def _block_shapes(self) -> Sequence[tuple[Charge, tuple[int, int]]]:
        if not self.moduli:
            return [((), (math.prod(self.shape[: self.split]), math.prod(self.shape[self.split :])))]
        rows, columns = self.fusions
        partner = columns.grouping.by_opposite
        return [
            (q, (height, columns.totals[partner[q]]))
            for q, height in zip(rows.grouping.charges, rows.totals)
            if q in partner
        ]

    @lazy
    def block_table(self) -> np.ndarray:
        """The start and the width of each block, as two rows."""
        blocks = self.blocks.values()
        return np.array([[span.start for span, _ in blocks], [shape[1] for _, shape in blocks]])

    @lazy
    def product_cost(self) -> float:
        """The multiply-adds of a square matrix on one side of it: the mean of the two sides."""
        return sum([m * n * (m + n) for _, (m, n) in self.blocks.values()]) / 2

    @lazy
    def fusions(self) -> tuple[Fusion, Fusion]:
        return fusion(self.legs[: self.split], self.moduli), fusion(self.legs[self.split :], self.moduli)

    @lazy
    def has_spins(self) -> bool:
        return any(leg.sectors.spins for leg in self.legs)

    @lazy
    def pattern(self) -> tuple[Any, ...]:
        """The same for layouts that differ by shifts of their legs' charges that cancel, as these store data alike."""
        firsts = zip(*[charge for leg in self.legs for charge in leg.sectors.charges[:1]])
        offset = negate(tuple(map(sum, firsts)), self.moduli)
        return self.split, self.moduli, offset, *[(leg.sectors.relative, leg.dims) for leg in self.legs]

    @lazy
    def dual(self) -> Layout:
        return Layout(tuple([leg.dual for leg in self.legs]), self.split, self.moduli)

    def permuted(self, axes: Sequence[int], split: int) -> Layout:
        return Layout(tuple([self.legs[axis] for axis in axes]), split, self.moduli)

    def views(self, data: Any) -> dict[Charge, Any]:
        """The blocks of `data` as matrices that share its memory."""
        return {q: data[span].reshape(shape) for q, (span, shape) in self.blocks.items()}

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where some entries that charge allows are stored, from the C-order numbers of their rows and columns."""
        height, width = math.prod(self.shape[: self.split]), math.prod(self.shape[self.split :])
        if not self.moduli:
            return rows * width + columns
        row_starts, column_ranks = np.zeros(height, np.int64), np.zeros(width, np.int64)
        for q, states in zip(self.fusions[0].grouping.charges, self.fusions[0].states):
            if q in self.blocks:
                span, shape = self.blocks[q]
                row_starts[states] = range(span.start, span.stop, shape[1])
        for states in self.fusions[1].states:
            column_ranks[states] = range(len(states))
        return row_starts[rows] + column_ranks[columns]

    def dense_positions(self) -> np.ndarray:
        """For each stored element, its position in the flattened dense array."""
        rows, columns = self.fusions
        width, partner = math.prod(self.shape[self.split :]), columns.grouping.by_opposite
        parts = [
            (states[:, None] * width + columns.states[partner[q]]).ravel()
            for q, states in zip(rows.grouping.charges, rows.states)
            if q in partner
        ]
        return np.concatenate(parts) if parts else np.zeros(0, dtype=np.int64)
