"""Transposing a block-sparse tensor: moving its data from one layout to another.

The unit that moves is a tile: the dense piece with one sector on every leg. Large tiles are copied one
by one. Small ones would drown in call overhead, so they move together, in one gather.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ..engine import Array, Engine
from .legs import Fusion, Grouping, Layout, Moduli, Sectors, grouping

COPY_TILES_FROM = 1500  # mean elements in a tile


class _Tiles(NamedTuple):
    """Where each tile stands in one layout. This depends on the charges alone."""

    row: np.ndarray  # its combination of row sectors
    column: np.ndarray
    block: np.ndarray


def _locate(members: np.ndarray, sectors: tuple[Sectors, ...], split: int, moduli: Moduli) -> _Tiles:
    def combination(part: slice) -> tuple[Grouping, np.ndarray]:
        number = np.zeros(len(members), dtype=np.int64)
        for s, column in zip(sectors[part], members.T[part]):
            number = number * len(s.charges) + column
        groups = grouping(sectors[part], moduli)
        return groups, groups.position[number]

    (rows, row), (columns, column) = combination(slice(split)), combination(slice(split, None))
    block_of_group = np.cumsum([q in columns.by_opposite for q in rows.charges]) - 1
    return _Tiles(row, column, block_of_group[rows.group[row]])


@lru_cache(maxsize=512)
def _match_tiles(
    sectors: tuple[Sectors, ...], split: int, axes: tuple[int, ...], new_split: int, moduli: Moduli
) -> tuple[_Tiles, _Tiles]:
    rows, columns = grouping(sectors[:split], moduli), grouping(sectors[split:], moduli)
    partner = columns.by_opposite
    g, h = np.array([(g, partner[q]) for g, q in enumerate(rows.charges) if q in partner]).T
    widths = columns.starts[h + 1] - columns.starts[h]
    block, within = _unroll((rows.starts[g + 1] - rows.starts[g]) * widths)
    row = rows.starts[g][block] + within // widths[block]
    column = columns.starts[h][block] + within % widths[block]
    members = np.hstack([rows.members[row], columns.members[column]])[:, axes]
    target = _locate(members, tuple(sectors[axis] for axis in axes), new_split, moduli)
    return _Tiles(row, column, block), target


def _unroll(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(i, j) for every j < counts[i]."""
    outer = np.arange(len(counts)).repeat(counts)
    return outer, np.arange(len(outer)) - (counts.cumsum() - counts)[outer]


def _addresses(layout: Layout, tiles: _Tiles) -> tuple[np.ndarray, np.ndarray]:
    """The offset of each tile in the flat storage, and its stride along each leg."""
    rows, columns = layout.fusions()
    start, width = np.array([(span.start, shape[1]) for span, shape in layout.blocks.values()])[tiles.block].T
    offsets = start + rows.offsets[tiles.row] * width + columns.offsets[tiles.column]
    strides = np.concatenate([rows.strides[tiles.row] * width[:, None], columns.strides[tiles.column]], 1)
    return offsets, strides


def _tile_dims(fusions: tuple[Fusion, Fusion], tiles: _Tiles) -> np.ndarray:
    return np.concatenate([fusions[0].dims[tiles.row], fusions[1].dims[tiles.column]], 1)


def _windows(layout: Layout, tiles: _Tiles) -> list[tuple[int, tuple[slice, slice], list[int]]]:
    """Each tile as (block number, window in that block, shape)."""
    rows, columns = layout.fusions()
    dims = _tile_dims((rows, columns), tiles)
    top, left = rows.offsets[tiles.row], columns.offsets[tiles.column]
    bottom, right = top + dims[:, : layout.split].prod(1), left + dims[:, layout.split :].prod(1)
    corners = np.stack([tiles.block, top, bottom, left, right], 1).tolist()
    return [(b, (slice(t, u), slice(v, w)), shape) for (b, t, u, v, w), shape in zip(corners, dims.tolist())]


class Reorder:
    """Maps the data of `source` to that of the same tensor with legs `axes` and the given split."""

    _shared: WeakValueDictionary[Any, Reorder] = WeakValueDictionary()

    @classmethod
    def get(cls, engine: Engine, source: Layout, axes: tuple[int, ...], split: int) -> Reorder:
        key = engine, source, axes, split
        return cls._shared.get(key) or cls._shared.setdefault(key, cls(*key))

    def __init__(self, engine: Engine, source: Layout, axes: tuple[int, ...], split: int) -> None:
        self.xp, self.source, self.axes = engine.xp, source, axes
        self.target = source.permuted(axes, split)
        self.index: Array = None
        self.copies: list[Any] = []
        self.nbytes = 0
        if source.size:
            sectors = tuple([leg.sectors for leg in source.legs])
            old, new = _match_tiles(sectors, source.split, axes, split, source.moduli)
            if source.size >= COPY_TILES_FROM * len(old.row):
                self.copies = list(zip(_windows(source, old), _windows(self.target, new)))
                self.nbytes = 1000 * len(self.copies)
            else:
                self.index = engine.upload(self._gather_index(old, new))
                self.nbytes = 8 * source.size

    def _gather_index(self, old: _Tiles, new: _Tiles) -> np.ndarray:
        origin, origin_strides = _addresses(self.source, old)
        origin_strides = origin_strides[:, self.axes]
        place, place_strides = _addresses(self.target, new)
        dims = _tile_dims(self.target.fusions(), new)
        tile = np.arange(len(dims))
        *outer_legs, last_leg = self.target.legs
        for axis, leg in enumerate(outer_legs):
            if leg.dim > len(leg.dims):
                parent, step = _unroll(dims[:, axis][tile])
                tile = tile[parent]
                origin = origin[parent] + step * origin_strides[:, axis][tile]
                place = place[parent] + step * place_strides[:, axis][tile]
        if last_leg.dim == len(last_leg.dims):
            index = np.empty(self.source.size, dtype=np.int64)
            index[place] = origin
            return index
        # What is left are runs along the last leg, which are contiguous in the target.
        order = place.argsort(kind="stable")
        origin, place, tile = origin[order], place[order], tile[order]
        lengths, index = dims[:, -1][tile], np.arange(self.source.size)
        if self.axes[-1] != len(self.axes) - 1:
            stride = origin_strides[:, -1][tile]
            place = place * stride
            index *= stride.repeat(lengths)
        index += (origin - place).repeat(lengths)
        return index

    def __call__(self, data: Array) -> Array:
        if self.index is not None:
            return data[self.index]
        moved = self.xp.empty((self.source.size,), dtype=data.dtype)
        old, new = list(self.source.views(data).values()), list(self.target.views(moved).values())
        for (i, window, shape), (j, new_window, new_shape) in self.copies:
            tile = self.xp.transpose(old[i][window].reshape(shape), self.axes)
            new[j][new_window].reshape(new_shape)[...] = tile  # splitting axes always gives a view
        return moved
