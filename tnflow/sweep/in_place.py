"""Effective Hamiltonians and environment updates as tables of products that read and write cells where they lie.

    out[A, D] += factor × Σ_a L[A, a, B] x[B, C] R[a, C, D]

is one task, for one term, and one cell each of `out` and x. The environments are packed once for a whole solve, and
nothing is moved after that. A table is built in two stages: its tasks from the charges alone, and then its matrices
from the sizes. A task's factor comes from its term. With SU(2) it depends on the task's sectors too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engine import Array, Engine
from ..engine.tables import ABSENT, Boxes, Products
from ..engine.vectors import converted
from ..tensor.cells import Cells, cells_of, transposed
from ..tensor.inexact import Part
from ..tensor.legs import Layout, Sectors
from ..tensor.plans import plan_cache
from ..tensor.stacks import Packing, Tiles
from ..tensor.tensor import Tensor, promoted
from .packed import PiecewisePacking, is_large
from .staged import SharedWork, Stages
from .terms import Terms

_NO_MATRIX = np.zeros((1, 4), np.int64)


def _after(numbers: np.ndarray, start: int) -> np.ndarray:
    return np.where(numbers == ABSENT, ABSENT, numbers + start)


def _meeting(terms: Terms, cells: Cells, tiles: Tiles, side: int) -> tuple[np.ndarray, ...]:
    """Wherever a term joins two cells through `tiles`: the term, its bra sector on `side`, both cells, the factor."""
    number = cells.number[side]
    bra, ket = number[:-1, terms.out], number[tiles.ket[terms.first].T, terms.into]
    sector, term = where = ((bra != ABSENT) & (ket != ABSENT)).nonzero()
    return terms.with_factors((term, sector, bra[where], ket[where]), cells)


class _ProductTasks:
    """The matrices are numbered: the cells, the left tiles, the right tiles."""

    def __init__(self, terms: Terms, cells: Cells, left: Sectors, right: Sectors) -> None:
        self.left, self.right = Tiles(terms.stacks[0], left, -1), Tiles(terms.stacks[1], right.dual, +1)
        term, sector, out, into, factors = _meeting(terms, cells, self.left, -1)
        first = _after(self.left.number[terms.first[term], sector], cells.count)
        third = self.right.number[terms.second[term], cells.sectors[+1][out]]
        tasks = np.stack([out, first, into, _after(third, cells.count + self.left.count)], axis=1)
        self.tiers = [(tasks, factors)]
        if len(terms.tiers) > 1:
            self.tiers = [(tasks[chosen], factors[chosen]) for chosen in (terms.tier[term] == k for k in terms.tiers)]
        self.shared = [SharedWork(*tier) for tier in self.tiers] if terms.repeat_work else []
        self.nbytes = 6000 + 48 * len(tasks) * (1 + 2 * terms.repeat_work) + 64 * (self.left.count + self.right.count)


class _ProductPlan:
    def __init__(self, terms: Terms, layout: Layout, on_host: bool) -> None:
        cells, left, right = cells_of(layout), layout.legs[0], layout.legs[-1]
        key = terms, cells, left.sectors, right.sectors
        self.tasks = tasks = plan_cache.get(_ProductTasks, *key)
        self.left, self.right = (
            PiecewisePacking(tiles, leg.sectors, leg.sizes)
            if on_host and is_large(tiles, leg.sizes)
            else tiles.packing(leg.sizes, axes)
            for tiles, leg, axes in ((tasks.left, left, "Ba|K"), (tasks.right, right.dual, "aK|B"))
        )
        self.matrices = np.ascontiguousarray(
            np.concatenate([cells.matrices(layout), self.left.matrices, self.right.matrices, _NO_MATRIX])
        )
        self.nbytes = tasks.nbytes + 5 * self.matrices.nbytes
        self.tiers: list[tuple[np.ndarray, np.ndarray, Stages | None]] = [(*tier, None) for tier in tasks.tiers]
        for k, shared in enumerate(tasks.shared):
            if stages := shared.stages(self.matrices, layout.size):
                self.tiers[k] = *shared.rest, stages


class InPlaceProduct:
    """A function of the flat data of the centre, like `Bound`."""

    def __init__(self, engine: Engine, table: Products, left: Array, right: Array, stages: Stages | None) -> None:
        self._engine, self._table, self._left, self._right = engine, table, left, right
        self._run, self._stages = engine.bind_products(table), stages and stages.astype(table.factors.dtype)
        self._staged = list(map(engine.bind_products, self._stages.tables)) if self._stages else []

    def __call__(self, vector: Array) -> Array:
        out = self._engine.xp.zeros(vector.shape, dtype=vector.dtype)
        self._run(out, self._left, vector, self._right)
        if self._stages:
            for run, size in zip(self._staged, self._stages.sizes):
                source, vector = vector, self._engine.xp.zeros((size,), dtype=vector.dtype)
                run(vector, self._left, source, self._right)
            self._staged[-1](out, self._left, vector, self._right)
        return out

    @property
    def multiply_adds(self) -> int:
        tables = [self._table, *(self._stages.tables if self._stages else ())]
        return sum([int(table.multiply_adds().sum()) for table in tables])

    def in_single(self, known: dict[int, Array], dtype: Any) -> InPlaceProduct:
        """`known` holds the tiles that another tier has converted already."""
        for tiles in self._left, self._right:
            if id(tiles) not in known:
                known[id(tiles)] = converted(self._engine, tiles, dtype)
        factors = self._table.factors
        table = self._table._replace(factors=factors.astype("F" if factors.dtype.kind == "c" else "f"))
        return InPlaceProduct(self._engine, table, known[id(self._left)], known[id(self._right)], self._stages)


def _packed(packing: Packing | PiecewisePacking, environment: Tensor) -> tuple[Array, Callable[[], np.ndarray]]:
    """The tiles, and a function that gives the squared norms of the stacks."""
    if isinstance(packing, PiecewisePacking):
        tiles, norms = packing.pack(environment)
        return tiles, lambda: norms
    tiles, engine = packing.pack(environment), environment.engine
    return tiles, lambda: packing.squared_norms(engine.download(tiles))


class InPlaceHamiltonian:
    """One operator on one block, as a product for each tier. All three tensors have one dtype."""

    def __init__(self, terms: Terms, left: Tensor, right: Tensor, centre: Tensor) -> None:
        self._terms, self._layout, self._engine = terms, centre.layout, (engine := centre.engine)
        plan = plan_cache.get(_ProductPlan, terms, centre.layout, engine.on_host)
        self._tiles, self._norms = zip(_packed(plan.left, left), _packed(plan.right, right))
        dtype = engine.host_complex if centre.is_complex else engine.host_real
        self.products = [
            InPlaceProduct(
                engine, Products(plan.matrices, tasks, factors.astype(dtype, copy=False)), *self._tiles, stages
            )
            for tasks, factors, stages in plan.tiers
        ]

    def parts(self, coefficient: complex) -> list[Part]:
        known: dict[int, Array] = {}
        return [
            Part(coefficient, product, gain, partial(product.in_single, known))
            for product, gain in zip(self.products, self._gains())
        ]

    def _gains(self) -> list[float]:
        """About how long each product makes a unit vector, from the stacks' mean singular values, with a margin."""
        terms, shape = self._terms, self._layout.shape
        left, right = self._norms[0]() / shape[0], self._norms[1]() / shape[-1]
        left[ABSENT] = right[ABSENT] = 1
        squares = np.bincount(terms.tier, np.abs(terms.factor) ** 2 * left[terms.first] * right[terms.second], 1)
        return np.sqrt(squares[terms.tiers or [0]] * 2 / math.prod(shape[1:-1])).tolist()


class _UpdateTasks:
    """new[(B', a), K'] += factor × bra†[B', B] old[B, (a, K)] ket[K, K'].

    The matrices are numbered: the cells as they lie, their transposes, the old tiles, the new tiles.
    """

    def __init__(self, terms: Terms, cells: Cells, behind: Sectors, ahead: Sectors, side: int) -> None:
        self.old, self.new = Tiles(terms.stacks[0], behind, side), Tiles(terms.stacks[1], ahead, side)
        term, sector, bra, ket, factors = _meeting(terms, cells, self.old, side)
        count = cells.count
        out = self.new.number[terms.second[term], cells.sectors[-side][bra]] + 2 * count + self.old.count
        second = _after(self.old.number[terms.first[term], sector], 2 * count)
        order = out.argsort(kind="stable")
        outer = (bra + count, ket) if side < 0 else (ket, bra + count)  # as an environment stores them
        self.tasks = np.array([out, outer[0], second, outer[1]]).T.take(order, axis=0)
        self.factors = factors[order]
        self.nbytes = 6000 + 48 * len(order) + 64 * (self.old.count + self.new.count)


class _UpdatePlan(NamedTuple):
    tasks: _UpdateTasks
    old: Packing
    new: Packing
    transposing: Boxes
    matrices: np.ndarray
    result: Layout
    nbytes: int


def _update_plan(terms: Terms, layout: Layout, side: int) -> _UpdatePlan:
    cells, (left, _, right) = cells_of(layout), layout.legs
    # Of each environment, the leg after its channels.
    behind, ahead = (left, right.dual) if side < 0 else (right.dual, left)
    tasks = plan_cache.get(_UpdateTasks, terms, cells, behind.sectors, ahead.sectors, side)
    old = tasks.old.packing(behind.sizes, "B|aK" if side < 0 else "K|aB")
    new = tasks.new.packing(ahead.sizes, "Ba|K" if side < 0 else "Ka|B")
    flipped, boxes = transposed(plain := cells.matrices(layout))
    matrices = np.ascontiguousarray(np.concatenate([plain, flipped, old.matrices, new.matrices, _NO_MATRIX]))
    result = Layout((terms.stacks[1].leg, ahead, ahead.dual), 1, layout.moduli)
    return _UpdatePlan(tasks, old, new, boxes, matrices, result, tasks.nbytes + 5 * matrices.nbytes)


def extended_in_place(terms: Terms, environment: Tensor, isometry: Tensor, direction: int) -> Tensor:
    """An environment with legs (channel, bond, bond), one site further on."""
    environment, isometry = promoted([environment, isometry])
    engine, plan = isometry.engine, plan_cache.get(_update_plan, terms, isometry.layout, -direction)
    bra = engine.bind_copy(plan.transposing, isometry.layout.size)(isometry.data).conj()
    first, third = (bra, isometry.data)[::direction]
    factors = plan.tasks.factors.astype(engine.host_complex if isometry.is_complex else engine.host_real, copy=False)
    tiles = engine.xp.zeros((plan.new.size,), dtype=isometry.dtype)
    run = engine.bind_products(Products(plan.matrices, plan.tasks.tasks, factors))
    run(tiles, first, plan.old.pack(environment), third)
    return plan.new.unpack(tiles, plan.result, engine)
