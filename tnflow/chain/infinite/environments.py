"""Environments that repeat with the cell. Their legs are (channel, bra, ket) on the left, (channel, ket, bra) else.

The MPO is triangular, so they are found in three stages: the identity channel in which terms wait, the open channels,
and the identity channel in which finished terms add up. That last sum grows with the chain, along the fixed point of
the transfer matrix. The solve takes that part out, and it is the energy of a cell.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...engine import Array
from ...solvers.arnoldi import gmres
from ...tensor.graph import Graph
from ...tensor.legs import Charge, Layout
from ...tensor.tensor import Tensor, upload
from ..operators.mpo import form_of
from ..states.canonical import bond_identity
from .mpo import InfiniteMPO
from .uniform import PRODUCT, Transfer, Uniform, dagger, in_order

EXTEND = {+1: Graph("wAB, BsC, wtsx, AtD* -> x|DC"), -1: Graph("xCD, BsC, wtsx, AtD* -> w|BA")}

Step = Callable[[Tensor, int], Tensor]  # an environment, carried over a site


class FixedPoint(NamedTuple):
    """The leading eigenvalue of a transfer matrix, its vector, and the one that picks that out by `vdot`."""

    value: complex
    vector: Array
    weight: Array


class Solved(NamedTuple):
    bonds: list[Tensor]  # on the left of each site
    per_cell: complex  # what a cell adds along the fixed point


def _neutral(environment: Tensor) -> Array:
    """A view with one row for each channel of no charge."""
    span, shape = environment.layout.blocks.get((0,) * len(environment.layout.moduli), (slice(0, 0), (2, 0)))
    return environment.data[span].reshape(shape)


class Passage:
    """The way through one cell in one direction, from bond 0 to bond 0."""

    def __init__(
        self,
        operator: InfiniteMPO,
        W: Sequence[Tensor],
        ket: Sequence[Tensor],
        bra: Sequence[Tensor],
        direction: int,
        fixed: FixedPoint | None,
    ) -> None:
        self.operator, self.W, self.ket, self.bra, self.direction, self.fixed = operator, W, ket, bra, direction, fixed
        self.engine, self.n, self.transfer = ket[0].engine, len(ket), Transfer(ket, bra, direction)
        self._first, self._last = (0, -1)[::direction]
        channels = W[0].legs[0].dual if direction > 0 else W[0].legs[0]
        self._layout = Layout((channels, *self.transfer.layouts[0].legs), 1, ket[0].layout.moduli)

    def extended(self, environment: Tensor, site: int) -> Tensor:
        return EXTEND[self.direction](environment, self.ket[site], self.W[site], self.bra[site])

    def _through(self, step: Step, environment: Tensor) -> list[Tensor]:
        found = [environment]
        for site in in_order(self.n, self.direction):
            found.append(step(found[-1], site))
        return found

    def _with_ends(self, data: Array, first: Array | float) -> Tensor:
        environment = Tensor(self.engine.xp.copy(data), self._layout, self.engine)
        rows = _neutral(environment)
        rows[self._first], rows[self._last] = first, 0
        return environment

    def _summed(self, source: Array, guess: Array | None, residual: float) -> Array:
        """source × (1 + T + T² + ...), but for its part along the fixed point."""
        fixed, engine = self.fixed, self.engine

        def apply(x: Array) -> Array:
            image = x - self.transfer(x)
            if fixed:
                engine.add_multiple(image, engine.xp.vdot(fixed.weight, x), fixed.vector)
            return image

        return gmres(apply, source, guess, engine, residual)[0] if self.transfer.size else source

    def solve(self, step: Step, first: Array | float | None, residual: float, guess: Tensor | None = None) -> Solved:
        """The environments that `step` leaves as they are. `first` is their first channel, if that is known."""
        guess = guess if guess and guess.layout is self._layout and guess.dtype == self.ket[0].dtype else None
        zeros = self.engine.xp.zeros((self._layout.size,), dtype=self.ket[0].dtype)
        if first is None:
            source = _neutral(self._through(step, self._with_ends(zeros, 0))[-1])[self._first]
            first = self._summed(source, None, residual / (self.operator.scale or 1))
        start, reach = self._with_ends(zeros, first), self.operator.reach
        for _ in range(1 if reach is None else math.ceil(reach / self.n)):
            start = self._with_ends(self._through(step, start)[-1].data, first)
        if reach is None:
            start = self._with_ends(self._decaying(start, guess, residual), first)
        *found, end = self._through(step, start)
        old = None if guess is None else _neutral(guess)[self._last]
        total = self._summed(_neutral(end)[self._last], old, residual)
        _neutral(start)[self._last] += total
        for environment, over_site in zip([*found[1:], end], self.transfer.steps):
            _neutral(environment)[self._last] += (total := over_site(total))
        # Taken this way, its error is that of the solve times that of the fixed point.
        gained = _neutral(end)[self._last] - _neutral(start)[self._last]
        per_cell = self.engine.read(self.engine.xp.vdot(self.fixed.weight, gained))[0] if self.fixed else 0.0
        return Solved([found[self.direction * i] for i in range(self.n)], per_cell)

    def _decaying(self, source: Tensor, guess: Tensor | None, residual: float) -> Array:
        """The open channels, if terms go on for ever. Their slow part, along the fixed point, is summed exactly."""

        def preconditioned(data: Array) -> Array:
            environment = self._with_ends(data, 0)
            if self.fixed:
                rows = _neutral(environment)
                rows += (self._slow_sum @ (rows @ self.fixed.weight.conj()))[:, None] * self.fixed.vector
            return environment.data

        def apply(x: Array) -> Array:
            return preconditioned(x - self._through(self.extended, source.like(x))[-1].data)

        # The couplings stand at the start of a term, so only the left channels have units.
        residual /= 1.0 if self.direction > 0 else self.operator.scale or 1.0
        old = None if guess is None else self._with_ends(guess.data, 0).data
        return gmres(apply, preconditioned(source.data), old, self.engine, residual)[0]

    @functools.cached_property
    def _slow_sum(self) -> Array:
        assert self.fixed
        passing = [np.trace(a[1:-1, :, :, 1:-1], axis1=1, axis2=2) / a.shape[1] for a in self.operator.arrays]
        neutral = ~self.operator.charges[0][1:-1].any(axis=1)
        cell = self.fixed.value * functools.reduce(np.matmul, passing)[np.ix_(neutral, neutral)]
        total = np.pad(np.linalg.solve(np.eye(len(cell)) - cell, cell), 1)
        return self.engine.xp.astype(upload(self.engine, total.T if self.direction > 0 else total), self.ket[0].dtype)


def widened(solved: Solved, step: Step, direction: int) -> Solved:
    """Each environment carried over one site, by a `step` that ends on a wider bond."""
    n, (first, last) = len(solved.bonds), (0, -1)[::direction]
    bonds = [step(solved.bonds[(i - direction) % n], (i - (direction > 0)) % n) for i in range(n)]
    rows = _neutral(bonds[0])  # this one has come round the cell
    rows[last] -= rows[first] * solved.per_cell
    return solved._replace(bonds=bonds)


def fixed_point(state: Uniform, direction: int) -> FixedPoint:
    """Of the left isometries for direction +1."""
    C = state.C[0]
    weight = PRODUCT(C, dagger(C)) if direction > 0 else PRODUCT(dagger(C), C)
    return FixedPoint(1.0, bond_identity(state.AL[0], +1).data, weight.data)


def environments(
    operator: InfiniteMPO,
    charge: Charge,
    state: Uniform,
    direction: int,
    residual: float,
    guess: Tensor | None = None,
    step: Step | None = None,
) -> Solved:
    """Of a state that is complex if the operator is. `step` may stand in for the plain graph."""
    tensors, fixed = state.AL if direction > 0 else state.AR, fixed_point(state, direction)
    passage = Passage(operator, form_of(operator.window(charge)).site_tensors, tensors, tensors, direction, fixed)
    return passage.solve(step or passage.extended, fixed.vector, residual, guess)
