"""Solves the blocks of one DMRG sweep to an accuracy in energy, and measures what the sweep loses and leaves undone.

A residual r leaves an energy of r² / gap, and the gap is that of the soft modes, which no norm of H tells. So a few
blocks of each sweep are probed: solved on, with a preconditioner, to see how much energy their residual stood for.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..engine import Array
from ..solvers.davidson import davidson
from ..solvers.krylov import Eigenpair, exponential, lowest_eigenpair
from ..tensor.graph import Graph
from ..tensor.paths import allowed_part
from ..tensor.tensor import Tensor, promoted, upload
from .frame import PAIR, Frame
from .halves import preconditioner

_OTHER_STATE = {1: Graph("AwB, BsC, CwD -> As|D"), 2: Graph("AwB, BstC, CwD -> As|tD")}

MOST_REFINING_PRODUCTS = 40
PROBE_DEPTH = 0.1  # of the residual: a probe then finds nearly all the energy that was left


@dataclass(frozen=True)
class Effort:
    """How each block of one sweep is solved."""

    accuracy: float  # the energy that one solve may leave
    max_products: int  # of Lanczos
    finish: bool  # whether a solve that Lanczos leaves short goes on with the preconditioner
    probes: range = range(0)  # counts the solves of the sweep
    probe_above: float = -math.inf  # no probes once the energy has fallen below this
    probe_residual: float = math.inf  # a level too close to show in r² / gap can still hide an energy of about r
    residual: float | None = None  # for Lanczos, in place of what `accuracy` asks
    imaginary_dt: float | None = None


class BlockSolver:
    """For one sweep. `gap` is the best guess so far, and probes correct it."""

    def __init__(self, frame: Frame, effort: Effort, gap: float) -> None:
        self._frame, self._effort, self.gap = frame, effort, gap
        self._finish = effort.finish
        self._starts: list[Array] = []  # the energy before each solve, on the device
        self._ends: list[float] = []
        self._left_over: list[float] = []
        self._surprises: list[float] = []  # by probe, the energy found beyond that expected
        self.measured_gap = math.inf

    def lowest(self, site: int, width: int, centre: Tensor, trial: Tensor | None = None) -> Tensor:
        """A second solve starts from `trial`, and counts only if it ends lower."""
        frame, effort, engine = self._frame, self._effort, self._frame.engine
        hamiltonian, avoid = frame.hamiltonian(site, width, centre), _lower_states(frame, site, width, centre)
        start, count = _start(site, centre, avoid), len(self._ends)
        if start is None:
            return centre

        def apply(vector: Array) -> Array:
            product = hamiltonian(vector)
            if len(self._starts) == count:
                self._starts.append(engine.xp.vdot(vector, product))
            return product

        if effort.imaginary_dt:
            vector = exponential(apply, start, engine, -effort.imaginary_dt, max(engine.eps, 1e-10)).vector
            self._ends.append(engine.read(engine.xp.vdot(vector, apply(vector)))[0].real)
            return centre.like(vector)
        residual = self._residual if effort.residual is None else effort.residual
        best = lowest_eigenpair(apply, start, engine, residual, effort.max_products, avoid, hamiltonian.rough)
        if trial is not None and (start := _orthogonal_part(trial, avoid, 1e-2)) is not None:
            rival = lowest_eigenpair(apply, start, engine, 30 * residual, 24, avoid)
            if rival.value < best.value - effort.accuracy - self._rounding(best.value):
                best = lowest_eigenpair(apply, rival.vector, engine, residual, effort.max_products, avoid)
        probe = count in effort.probes and best.value > effort.probe_above
        unfinished = self._finish and best.residual > self._residual
        if (probe or unfinished) and best.residual > self._rounding(best.value):
            inverse = preconditioner(frame, site, width, centre, best.value)
            best = self._refined(apply, inverse, best, avoid, probe)
        self._ends.append(best.value)
        self._left_over.append(best.residual**2 / self.gap)
        return centre.like(best.vector)

    @property
    def _residual(self) -> float:
        return math.sqrt(self._effort.accuracy * self.gap)

    def _rounding(self, energy: float) -> float:
        return 20 * self._frame.engine.eps * max(abs(energy), self._frame.scale)

    def _refined(
        self,
        apply: Callable[[Array], Array],
        inverse: Callable[[Array], Array],
        found: Eigenpair,
        avoid: list[Array],
        probe: bool,
    ) -> Eigenpair:
        engine, rounding = self._frame.engine, self._rounding(found.value)
        target = self._residual if self._finish else math.inf
        if probe:
            target = min(target, PROBE_DEPTH * found.residual, self._effort.probe_residual)
        vector, path = davidson(
            apply, inverse, found.vector, engine, max(target, rounding), MOST_REFINING_PRODUCTS, avoid
        )
        last, gain = path[-1], path[0].value - path[-1].value - rounding
        if probe:
            self._surprises.append(max(0.0, gain - found.residual**2 / self.gap))
            gaps = [r**2 / (value - last.value) for value, r in path if value - last.value > rounding]
            self.measured_gap = min([self.measured_gap, *gaps])
            self.gap = min(self.gap, self.measured_gap)
            lanczos_gain = engine.read(self._starts[-1])[0].real - found.value
            # Where Lanczos misses three quarters of the energy, the spectrum is too wide for it.
            self._finish |= gain > max(3 * lanczos_gain, self._effort.accuracy)
        return Eigenpair(last.value, vector, last.residual, found.products + len(path))

    @property
    def last_energy(self) -> float:
        return self._ends[-1] if self._ends else math.nan

    def truncation_loss(self) -> float:
        """The energy by which the cuts of one way raised the state: each solve starts where the last was cut."""
        if len(self._starts) < 2:
            return 0.0
        starts = np.real(self._frame.engine.read(*self._starts[1:]))
        return max(0.0, float(np.sum(starts - self._ends[:-1]))) / 2

    def left_over(self) -> float:
        """About the energy that exact solves would have gained besides."""
        return sum(self._left_over) + len(self._left_over) * float(np.mean(self._surprises or 0.0))


def _start(site: int, centre: Tensor, avoid: list[Array]) -> Array | None:
    if not avoid:
        return centre.data
    if (start := _orthogonal_part(centre, avoid, 1e-2)) is not None:
        return start
    # The block is itself one of the lower states. The noise has a stream of its own, since those may have grown
    # from that of a seed, or of fewer states.
    noise = allowed_part(np.random.default_rng([site, len(avoid)]).standard_normal(centre.layout.size), centre.layout)
    return _orthogonal_part(promoted([centre, centre.like(upload(centre.engine, noise))])[1], avoid, 1e-3)


def _lower_states(frame: Frame, site: int, width: int, centre: Tensor) -> list[Array]:
    """The states to stay orthogonal to, as orthonormal vectors of this block. A projector needs no penalty."""
    vectors: list[Array] = []
    for other in frame.overlaps:
        block = other.ket[site] if width == 1 else PAIR(other.ket[site], other.ket[site + 1])
        image = _OTHER_STATE[width](other.left(site), block, other.right(site + width))
        vector = _orthogonal_part(promoted([centre, image])[1], vectors, max(1e-8, 100 * frame.engine.eps))
        if vector is not None:
            vectors.append(vector)
    return vectors


def _orthogonal_part(tensor: Tensor, vectors: list[Array], negligible: float) -> Array | None:
    data = tensor.data
    for vector in vectors * 2:
        data = data - tensor.engine.xp.vdot(vector, data) * vector
    norm = tensor.like(data).norm()
    return data * (1 / norm) if norm > negligible else None
