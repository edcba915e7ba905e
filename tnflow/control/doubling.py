"""The error of a time step, measured as the distance from two steps of half the length."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..chain.states.canonical import distance
from ..chain.states.mps import MPS, scope_of, tensors_of

MOST_TRUST = 16  # steps between measurements, which then cost a tenth of the run
LONGEST_COVERED = 1.5  # times the measured step
FASTEST_FALL = 1 / 8  # of the error from step to step, which doubles the next length at second order
CAUTION = 5.0  # on `ordinary_error`, where it stands in for a measurement


def state_distance(first: MPS, second: MPS) -> float:
    """Relative to the norm of `first`."""
    with scope_of(first):
        centre, *others = tensors_of(second.canonical(0))
        centre = centre.scaled(math.exp(min(1.0, second.log_norm - first.log_norm)))
        return distance(tensors_of(first.canonical(len(others))), [centre, *others])


def ordinary_error(sites: int, phase: float, drift: float = 0.0) -> float:
    """Of a second-order one-site step on spin chains. The couplings × dt are `phase`, and change by `drift` in it."""
    return math.sqrt(sites) * phase * (0.01 * phase**2 + 0.04 * drift)


def beyond_cuts(difference: float, cut: float) -> float:
    """Two routes also differ by what each has cut. Mostly that is the same thing, so not all of it is excused."""
    return math.sqrt(max(difference**2 - cut**2 / 2, difference**2 / 10))


@dataclass
class Measurement:
    """The error of one whole step, and the signs that the step showed."""

    length: float
    error: float
    order: int
    leap: float
    scale: float  # of H
    slope: float
    tail: float
    trusted: int = 1  # steps that may rely on it
    used: int = 0
    unmeasured: float = 0.0  # their time

    def predicted(self, length: float, tail: float) -> float:
        """Errors can rise far more steeply than their order says, and so longer steps get twice the power."""
        ratio = length / self.length
        return self.error * ratio ** ((self.order + 1) * (2 if ratio > 1 else 1)) * max(1.0, tail / self.tail)

    def reach(self, allowance: float) -> float:
        """The longest step that can rely on this one."""
        return self.length * min(LONGEST_COVERED, (allowance / max(self.error, 1e-300)) ** (0.5 / (self.order + 1)))

    def resembles(self, scale: float, slope: float, tail: float) -> bool:
        return scale <= 1.5 * self.scale and slope <= 1.5 * self.slope and tail <= 4 * self.tail

    def covers(self, length: float, scale: float, slope: float, tail: float) -> bool:
        return (
            length <= LONGEST_COVERED * self.length and self.resembles(scale, slope, tail) and self.used < self.trusted
        )

    def trend(self, earlier: Measurement | None) -> float:
        """The factor by which the error of a given length will fall by the next step, as it does near an edge."""
        if earlier is None or earlier.order != self.order or not earlier.error:
            return FASTEST_FALL
        fall = self.error / earlier.error * (earlier.length / self.length) ** (self.order + 1)
        return min(1.0, max(FASTEST_FALL, fall))

    def follow(self, earlier: Measurement | None, allowance: float) -> float:
        """Earn trust, by bearing out the earlier measurement or by a wide margin.

        Returns what the steps in between cost beyond their prediction.
        """
        self.trusted = max(1, min(MOST_TRUST, int(math.log2(allowance / max(self.error, 1e-300)))))
        if earlier is None or earlier.order != self.order:
            return 0.0
        if self.error <= 2 * earlier.predicted(self.length, self.tail):
            self.trusted = max(self.trusted, min(MOST_TRUST, 2 * earlier.trusted))
        if not earlier.used:
            return 0.0
        usual = earlier.unmeasured / earlier.used
        now = min(self.error * min(1.0, usual / self.length) ** (2 * self.order + 2), 4 * allowance)
        return earlier.used * max(0.0, now - earlier.predicted(usual, self.tail)) / 2
