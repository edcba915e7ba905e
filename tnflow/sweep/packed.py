"""The tiles of an environment that are too large for the cache, packed on the host one piece at a time.

`Packing` combines all the channels and then copies, which sends the tiles through memory three times. Here a piece is
one charge of the channels on one pair of sectors, and is put in its place while it is still in the cache.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..engine import Array, get_engine
from ..engine.cores import shared
from ..engine.tables import ABSENT
from ..tensor.cells import partners
from ..tensor.legs import Sectors
from ..tensor.stacks import Tiles
from ..tensor.tensor import Tensor

PIECES_FROM = 6000  # the mean entries of a piece that repay its calls
ENTRY_COST = 60  # of packing one, in multiply-adds


class _Piece(NamedTuple):
    kind: int
    start: int  # among the columns of the environment's block
    shape: tuple[int, int]  # of the two bonds
    place: int  # among the tiles


class PiecewisePacking:
    """Like `Packing`, for the axes "Ba|K" on the left and "aK|B" on the right. `first` is the first of the bonds."""

    def __init__(self, tiles: Tiles, first: Sectors, sizes: np.ndarray) -> None:
        self._stacks, self._is_left = (stacks := tiles.stacks), tiles.side < 0
        across = partners(stacks.table[:, None] + first.table, first.dual)
        areas = sizes * sizes[across] * (across != ABSENT)
        volumes = areas * stacks.totals[:, None]
        starts, places = areas.cumsum(axis=1) - areas, volumes.cumsum().reshape(volumes.shape) - volumes
        kind, sector = where = areas.nonzero()
        shapes = zip(sizes[sector].tolist(), sizes[across[where]].tolist())
        self._pieces = list(map(_Piece, kind.tolist(), starts[where].tolist(), shapes, places[where].tolist()))
        self.size = int(volumes.sum())
        stack, sector = (across != ABSENT)[stacks.kind].nonzero()
        where = stacks.kind[stack], sector
        offset, columns = places[where] + stacks.start[stack] * areas[where], sizes[across[where]]
        self.matrices = np.zeros((tiles.count, 4), np.int64)
        self.matrices[tiles.number[stack, sector if self._is_left else across[where]]] = np.array(
            [offset, columns, stacks.heights[stack] * sizes[sector], columns]
        ).T

    def _order(self, kind: int, bras: int) -> np.ndarray:
        """Takes rows (combination, bra) to rows (stack, bra, combination)."""
        heights, starts = (values[self._stacks.kind == kind] for values in (self._stacks.heights, self._stacks.start))
        height, start = heights.repeat(heights * bras), starts.repeat(heights * bras)
        bra, row = np.divmod(np.arange(len(start)) - start * bras, height)
        return (start + row) * bras + bra

    def pack(self, environment: Tensor) -> tuple[Array, np.ndarray]:
        """The tiles, and the squared norm of each stack, with a place for ABSENT."""
        stacks, engine = self._stacks, environment.engine
        host, data = get_engine("numpy", engine.precision), engine.download(environment.data)
        blocks, matrices = environment.layout.views(data), stacks.matrices(host, False)
        tiles, orders = np.empty(self.size, data.dtype), dict[Any, np.ndarray]()

        def put(piece: _Piece) -> np.ndarray:
            kind, start, (first, second), place = piece
            matrix, area = matrices[kind], first * second
            out = tiles[place : place + matrix.shape[0] * area].reshape(-1, area)
            combined = np.empty_like(out) if self._is_left and first > 1 else out
            host.combine_rows([(matrix, blocks[stacks.charges[kind]][:, start : start + area], combined)])
            if combined is not out:
                if (kind, first) not in orders:
                    orders[kind, first] = self._order(kind, first)
                combined.reshape(-1, second).take(orders[kind, first], 0, out.reshape(-1, second), "clip")
            return np.vecdot(combined, combined).real

        totals = stacks.totals.tolist()
        found = shared(put, self._pieces, lambda one: ENTRY_COST * totals[one.kind] * one.shape[0] * one.shape[1])
        ends, rows = stacks.totals.cumsum(), np.zeros(sum(totals))
        for piece, squares in zip(self._pieces, found):
            rows[ends[piece.kind] - len(squares) : ends[piece.kind]] += squares
        order = (firsts := (ends - stacks.totals)[stacks.kind] + stacks.start).argsort()
        norms = np.zeros(len(order) + 1)
        norms[order] = np.add.reduceat(rows, firsts[order])
        return engine.upload(tiles), norms


def is_large(tiles: Tiles, sizes: np.ndarray) -> bool:
    """Whether pieces are the sooner way."""
    totals = tiles.stacks.totals
    return int(totals.sum()) * int(sizes @ sizes) > PIECES_FROM * len(totals) * len(sizes)
