"""VUMPS (arXiv:1701.07035), which is uniform TDVP with an infinite step of imaginary time.

All sites move at once, each for the old state of the others. With frustration or a blockade that overshoots, and never
settles. So a round that raises the energy is taken again with a finite step, which then grows back.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from ..chain.infinite.uniform import Uniform, consistent, near_centres, outside, unit
from ..chain.states.canonical import ABSORB
from ..engine import Array
from ..solvers.arnoldi import norm
from ..solvers.krylov import exponential, lowest_eigenpair
from ..sweep.effective import Effective
from ..sweep.infinite import InfiniteFrame
from ..tensor.tensor import Tensor

# Near a critical point a solve takes hundreds. If it is cut short, AC and C disagree and the rounds burst apart.
MAX_PRODUCTS = 2000
LEAST_SHARE = 0.4
SHORTEST, LONGEST = 0.03, 500.0  # steps, times a typical coupling
CAUTION = 6  # rounds with a finite step, after one that failed
TRIES = 3


@dataclasses.dataclass
class Pace:
    step: float = 2.0  # of imaginary time, times a typical coupling
    cautious: int = 0  # rounds that are still to take it, in place of an infinite one
    share: float = 1.0  # of the way that a round goes


def environment_accuracy(gradient: float) -> float:
    return 0.02 * min(gradient, 0.1)


class Vumps:
    """Some rounds on one set of bonds. They adapt `pace`."""

    def __init__(self, frame: InfiniteFrame, pace: Pace) -> None:
        self.frame, self.pace = frame, pace
        self._last: list[Array] = []

    def round(self, gradient: float, fineness: float) -> float:
        """Moves every AC and C towards its lowest eigenvector. Returns the gradient of the state before.

        That is |H_AC AC - AL H_C C| over a typical coupling, with what AL C and C AR differ by. Its last value sets
        the accuracy: the eigenvectors have a residual of `fineness` times the gradient.
        """
        frame, pace, n = self.frame, self.pace, self.frame.n
        frame.solve(environment_accuracy(gradient))
        state, energy = frame.tensors, frame.energy().real
        old = [*map(state.centre, range(n)), *state.C]
        H = [frame.hamiltonian(k % n, int(k < n), tensor) for k, tensor in enumerate(old)]
        images = [apply(tensor.data) for apply, tensor in zip(H, old)]
        slope = misfit = 0.0
        for image, AC, AL, C, AR in zip(images, old, state.AL, state.C, state.AR):
            slope += (outside(AL, AC.like(image)).norm() / frame.scale) ** 2 / n
            misfit += norm(frame.engine, ABSORB[+1](C, AR).with_split(2).data - AC.data) ** 2 / n
        gradient = math.sqrt(slope + misfit)
        accuracy = fineness * min(math.sqrt(slope) if pace.cautious else gradient, 0.1)
        first_step = pace.step
        for _ in range(TRIES):
            steps = [self._step(*block, accuracy) for block in zip(H, old, images)]
            self._damp_swings(steps)
            new = [unit(tensor.like(tensor.data + step * pace.share)) for tensor, step in zip(old, steps)]
            frame.tensors = near_centres(new[:n], new[n:])
            frame.solve(environment_accuracy(gradient), [+1])
            if not self._has_risen(state, energy, slope):
                break
            pace.step, pace.cautious, pace.share, self._last = max(pace.step / 4, SHORTEST), CAUTION, 1.0, []
            accuracy = fineness * min(math.sqrt(slope), 0.1)
        else:  # the step was not at fault
            pace.step = first_step
        if pace.cautious:
            pace.step, pace.cautious = min(2 * pace.step, LONGEST), pace.cautious - 1
        # Finite steps mend a misfit slowly. In a sum of several states H_C is degenerate, and no step mends it.
        if misfit > slope * (1 if pace.cautious else 1e4):
            frame.tensors = consistent(frame.tensors, math.sqrt(slope) / 10)
        return gradient

    def _step(self, H: Effective, old: Tensor, image: Array, accuracy: float) -> Array:
        engine, scale, pace = self.frame.engine, self.frame.scale, self.pace

        def apply(vector: Array) -> Array:
            return engine.xp.copy(image) if vector is old.data else H(vector)

        if pace.cautious:
            tol = max(accuracy * min(pace.step, 1.0), 100 * engine.eps)
            return exponential(apply, old.data, engine, -pace.step / scale, tol).vector - old.data
        new = lowest_eigenpair(apply, old.data, engine, accuracy * scale, MAX_PRODUCTS).vector
        overlap = engine.read(engine.xp.vdot(new, old.data))[0]
        return new * (overlap / abs(overlap) if overlap else 1) - old.data

    def _has_risen(self, before: Uniform, energy: float, slope: float) -> bool:
        """Whether the frame's energy is higher by a fair part of what it should have fallen by."""
        frame, after = self.frame, self.frame.tensors
        harmless = 0.1 * slope + frame.engine.eps ** (2 / 3) * (1 + abs(energy) / frame.scale)
        if (rise := (frame.energy().real - energy) / frame.scale) <= harmless:
            return False
        energies = []
        for frame.tensors in before, after:  # rough environments may have misled
            frame.solve(rise / 10, [+1])
            energies.append(frame.energy().real / frame.scale)
        return energies[1] - energies[0] > max(harmless, rise / 2)

    def _damp_swings(self, steps: list[Array]) -> None:
        """Near the minimum they are too small to show in the energy."""

        def dot(first: Sequence[Array], second: Sequence[Array]) -> float:
            return sum(self.frame.engine.read(*map(self.frame.engine.xp.vdot, first, second))).real

        if last := self._last:
            swings = dot(steps, last) < -0.5 * math.sqrt(dot(steps, steps) * dot(last, last))
            self.pace.share = max(0.8 * self.pace.share, LEAST_SHARE) if swings else min(1.0, 1.03 * self.pace.share)
        self._last = steps
