"""A tensor with legs (bond, physical..., bond) as strided matrices in its flat storage.

A cell has one sector on each bond and one state on each physical leg. Which cells exist depends on the charges alone,
which change far less often than the sizes. No charge may recur on a bond.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..engine.tables import ABSENT, Boxes
from .legs import Layout, Leg, Moduli, Sectors, charge_keys, wrap
from .reorder import locate

MOST_STATES = 16  # between the bonds, up to which cells are few enough to be the quick way through a tensor


def partners(charges: np.ndarray, sectors: Sectors) -> np.ndarray:
    """For each charge, along the last axis, the sector that cancels it, or ABSENT."""
    if not sectors.moduli:
        return np.zeros(charges.shape[:-1], np.int64)
    wanted = wrap(-charges, sectors.moduli).reshape(-1, len(sectors.moduli))
    keys, count = charge_keys(np.concatenate([sectors.table, wanted])), len(sectors.charges)
    order = keys[:count].argsort()
    found = order.take(keys[order].searchsorted(keys[count:]), mode="clip")
    return np.where(keys[found] == keys[count:], found, ABSENT).reshape(charges.shape[:-1])


class Cells:
    """Numbered by left sector, and then by physical state, in C order.

    Attributes:
        sectors: by side, -1 or +1, the sector of that bond for each cell.
        number: by side, a table of the cells by sector of that bond and physical state. Its last row is ABSENT.
    """

    def __init__(self, left: Sectors, physical: tuple[Leg, ...], right: Sectors, split: int, moduli: Moduli) -> None:
        self.left, dims = left, [leg.dim for leg in physical]
        states = np.indices(dims).reshape(len(dims), math.prod(dims))
        charges = np.zeros((states.shape[1], len(moduli)), np.int64)
        for leg, state in zip(physical, states):
            charges += leg.state_charges()[state]
        across = partners(left.table[:, None] + charges, right)
        first, self.state = (across != ABSENT).nonzero()
        self.sectors, self.count, self.number = {-1: first, +1: across[first, self.state]}, len(first), {}
        for side, bond in (-1, left), (+1, right):
            self.number[side] = np.full((len(bond.charges) + 1, len(charges)), ABSENT)
            self.number[side][self.sectors[side], self.state] = np.arange(self.count)
        if moduli:
            inner = [leg.state_sectors[state][self.state] for leg, state in zip(physical, states)]
            sectors = left, *(leg.sectors for leg in physical), right
            self._tiles = locate(np.array([first, *inner, self.sectors[+1]]).T, sectors, split, moduli)
            # A physical sector may hold several states: which of them a cell has, and of how many, on either side.
            places, counts = np.zeros((2, self.count), np.int64), np.ones((2, self.count), np.int64)
            self._is_degenerate = False
            for axis, (leg, state, sector) in enumerate(zip(physical, states, inner), 1):
                if leg.dim > len(leg.dims):
                    side, size, self._is_degenerate = int(axis >= split), leg.sizes[sector], True
                    places[side] = places[side] * size + state[self.state] - (leg.sizes.cumsum() - leg.sizes)[sector]
                    counts[side] *= size
            self._within = places[0], places[1], counts[0]

    def matrices(self, layout: Layout) -> np.ndarray:
        """As in `Products`. They are kept, and must not be changed."""
        if layout.cell_matrices is None:
            layout.cell_matrices = self._matrices(layout)
        return layout.cell_matrices

    def _matrices(self, layout: Layout) -> np.ndarray:
        if not layout.moduli:
            rows, *_, columns = layout.shape
            return np.array([[state * columns, layout.size // rows, rows, columns] for state in range(self.count)])
        (down, across), (row, column, block), legs = layout.fusions, self._tiles, layout.legs
        found, (starts, widths) = np.empty((self.count, 4), np.int64), layout.block_table
        found[:, 2] = legs[0].sizes[self.sectors[-1]]
        found[:, 3] = columns = legs[-1].sizes[self.sectors[+1]]
        found[:, 1] = width = widths[block]
        found[:, 0] = starts[block] + down.offsets[row] * width + across.offsets[column]
        if self._is_degenerate:
            in_rows, in_columns, states_in_rows = self._within
            found[:, 0] += in_rows * width + in_columns * columns
            found[:, 1] *= states_in_rows
        return found


_cells = lru_cache(maxsize=512)(Cells)


def cells_of(layout: Layout) -> Cells:
    legs = layout.legs
    return _cells(legs[0].sectors, legs[1:-1], legs[-1].sectors, layout.split, layout.moduli)


def transposed(matrices: np.ndarray) -> tuple[np.ndarray, Boxes]:
    """The transposes of some matrices, one after another in a new array, and the copy that makes it."""
    table = matrices.T.take([3, 2, 0, 0, 1, 0, 2, 0], axis=0)
    sizes = table[0] * table[1]
    table[3::4], table[5] = 1, sizes.cumsum() - sizes
    return table.take([5, 1, 0, 1], axis=0).T, Boxes(table[:2], table[2:5], table[5:])


def has_cells(layout: Layout) -> bool:
    if not layout.size or layout.legs[0].sectors.recur or layout.legs[-1].sectors.recur:
        return False
    return math.prod(layout.shape[1:-1]) <= MOST_STATES


def same_cells(source: Layout, target: Layout) -> Boxes:
    """The copy between two layouts that differ in their split."""
    table = np.empty((8, cells_of(source).count), np.int64)
    old, new = cells_of(source).matrices(source).T, cells_of(target).matrices(target).T
    table[:2], table[2:4], table[5:7], table[4::3] = old[2:], old[:2], new[:2], 1
    return Boxes(table[:2], table[2:5], table[5:])
