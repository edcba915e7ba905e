"""The steps of an infinite evolution: their lengths, the growth and cuts of the bonds, and their errors.

An error is a distance per site, d: N sites have an overlap of exp(-N d² / 2) with the exact state.
That of the time step comes from two half steps, and that of the projection from what H leads to outside the bonds.
"""

from __future__ import annotations

import dataclasses
import math

from ..algorithms.methods import TDVP, truncation_rule
from ..algorithms.uniform_tdvp import Moved, uniform_step
from ..chain.infinite.mpo import InfiniteMPO
from ..chain.infinite.mps import InfiniteMPS
from ..chain.infinite.uniform import Uniform, canonical, distance
from ..solvers.split import Truncation
from ..sweep.hamiltonian import Drive, Hamiltonian
from ..sweep.infinite import InfiniteFrame
from ..sweep.infinite_growth import Growth
from .drives import DriveReader
from .stepper import HARMLESS, SMOOTH
from .tolerance import Errors

CUT_SHARE = 0.05  # of a step's allowance, for its cut
LONGEST = 0.5  # a step, times a typical coupling: beyond it a bond changes too much for its environments


@dataclasses.dataclass
class UniformProgress:
    """With the state, this determines all later steps."""

    step: float = math.inf  # the next to try
    steps: int = 0
    products: int = 0
    discarded: float = 0.0
    missed: float = 0.0  # the amplitude that found no room in the bonds
    errors: Errors = dataclasses.field(default_factory=Errors)


class UniformStepper:
    """The state evolves by exp(rate × H × time), for `duration` in all."""

    def __init__(
        self,
        terms: list[tuple[InfiniteMPO, Drive | None]],
        start: InfiniteMPS,
        method: TDVP,
        rate: complex,
        duration: float,
        estimate_error: bool,
    ) -> None:
        operators, drives = zip(*terms)
        windows = tuple(operator.window(start.charge) for operator in operators)
        self.hamiltonian, self.frame = (
            Hamiltonian(windows, drives, windows),
            InfiniteFrame(operators, start, bool(rate.imag)),
        )
        self.method, self.rate, self.duration, self.progress = method, rate, duration, UniformProgress()
        self.estimates = bool(estimate_error or method.tol)
        self._reader, self._order = DriveReader(self.hamiltonian, rate, duration), 2 if method.tol else method.order

    def energy(self, time: float) -> complex:
        with self.frame.scope():
            self._set(self.hamiltonian.coefficients(time))
            self.frame.solve(0.0, [+1])
            return self.frame.energy()

    def _set(self, coefficients: list[complex]) -> None:
        self.frame.coefficients = coefficients
        if any(c.imag for c in coefficients):
            self.frame.tensors = self.frame.tensors.as_complex()

    def _allowed(self, length: float) -> float:
        """A little is set aside for the first steps, whose error falls more slowly from a product state."""
        assert self.method.tol
        return self.method.tol * (0.9 * length / self.duration + 0.02 / (1 + self.progress.steps / 4) ** 2)

    def step(self, time: float, rest: float) -> float:
        """One step towards `time` + `rest`. Returns its length, which is `rest` itself if it arrives."""
        p, frame, tol = self.progress, self.frame, self.method.tol
        before = frame.tensors
        while True:
            longest = min(self.method.dt or math.inf, p.step if tol else math.inf)
            dt = rest / max(1, math.ceil(abs(rest) / longest * (1 - 1e-9)))
            if tol:
                stretch = self._reader.smooth_stretch(time, dt, lambda length: CUT_SHARE * self._allowed(length))
            else:
                stretch = self._reader.smooth_stretch(time, dt, lambda _: HARMLESS, SMOOTH)
            dt, frame.tensors = stretch.length, before
            if tol and abs(dt) * (scale := self.hamiltonian.scale(stretch.most)) > 1.001 * LONGEST:
                p.step = LONGEST / scale
                continue
            with frame.scope():
                errors, lost, missed = self._attempt(time, dt)
            if tol:
                # What a full bond loses, no shorter step wins back; and then a finer step is of no use either.
                full = frame.tensors.bond >= 0.9 * (self.method.max_bond or math.inf)
                allowed = 0.8 * self._allowed(abs(dt)) + 0.1 * full * errors.projection + 100 * frame.engine.eps
                ratio = (errors.time_step + errors.projection * (not full)) / allowed
                factor = min(2.0, max(0.2, 0.9 / math.sqrt(ratio or 1e-9)))
                p.step = abs(dt) * factor if factor < 1 else max(abs(dt) * factor, min(p.step, LONGEST / frame.scale))
                if ratio > 1:
                    continue
            p.steps, p.errors, p.discarded, p.missed = (
                p.steps + 1,
                p.errors + errors,
                p.discarded + lost,
                p.missed + missed,
            )
            return dt

    def _attempt(self, time: float, dt: float) -> tuple[Errors, float, float]:
        """Leaves the new state in the frame. Returns its errors, the weight cut, and the amplitude left out."""
        frame, method, eps, mean = self.frame, self.method, self.frame.engine.eps, self.hamiltonian.mean_coefficients
        weight = max(truncation_rule(method).weight_limit(frame.engine), eps**1.5)
        if method.tol:
            wanted = max((CUT_SHARE * self._allowed(abs(dt))) ** 2, eps**1.5)
            weight = wanted if method.discarded_weight is None else min(weight, wanted)
        accuracy = max(min(method.krylov_tol or 1.0, 1e-5, math.sqrt(weight) / 10), 10 * eps)
        accuracy = method.krylov_tol if method.krylov_tol and not method.tol else accuracy
        pieces = [(time + dt / 2, dt), (time + dt / 4, dt / 2), (time + 3 * dt / 4, dt / 2)][: 1 + 2 * self.estimates]
        coefficients = [mean(*piece) for piece in pieces]
        for listed in coefficients[::-1]:
            self._set(listed)
        speed, z = abs(self.rate * dt), self.rate * dt
        start, left_out = self._grown(math.sqrt(weight) / speed, accuracy / (speed * frame.scale))

        def moved(k: int, tensors: Uniform, earlier: Moved | None = None) -> Moved:
            frame.coefficients = coefficients[k]
            result = uniform_step(frame, tensors, z / 2 if k else z, accuracy, self._order, earlier and earlier.AC)
            self.progress.products += result.products
            return result

        end, errors = moved(0, start), Errors()
        if self.estimates:
            half = moved(1, start)
            finer = moved(2, half.tensors, half)
            errors.time_step = (
                distance(end.tensors, finer.tensors) / (2**self._order - 1) * (1 if method.tol else 2**self._order)
            )
            end = finer if method.tol else end
        rule = Truncation() if method.scheme == "one-site" else Truncation(method.max_bond, weight)
        frame.tensors, lost = canonical(end.tensors.AL, end.tensors.C[0], rule)
        if self.estimates:
            frame.solve(accuracy / (speed * frame.scale))
            errors.projection = speed * (left_out + Growth(frame, max(4, frame.tensors.bond // 4), 0.0).rate) / 2
            errors.truncation, errors.krylov = math.sqrt(lost), end.error
        return errors, lost, speed * left_out

    def _grown(self, threshold: float, accuracy: float) -> tuple[Uniform, float]:
        """With the states that H feeds faster than `threshold`, and the rate of the rest."""
        frame, old, cap = self.frame, self.frame.tensors, self.method.max_bond or math.inf
        if self.method.scheme == "one-site":
            cap = 0
        elif frame.sites.cell.moduli and cap < math.inf:  # some beyond it, so that the sectors can change in size
            cap += 2 + cap // 16
        frame.solve(min(accuracy, 1e-3))
        room = max(8, old.bond // 4)
        while True:
            tensors, left_out = Growth(frame, room, threshold).grown(int(min(cap, old.bond + room)))
            if tensors.bond < old.bond + room or tensors.bond >= cap:
                return tensors, left_out
            room *= 2
