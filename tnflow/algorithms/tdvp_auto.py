"""scheme="auto": the one-site sweep, with bonds expanded on the way right and truncated on the way back.

Three controls keep it right, and cheap:

- A Schmidt value that leaps within a step shows a state at the edge of its manifold, a product state for
  one. The integrator has no order there, so the step is redone in parts that start short and grow.
- A bond that uses up its new directions gets more of them, and the step is redone if that mattered.
- Bonds at `max_bond` take plain one-site updates. Every few steps they are expanded too, as a probe, and
  this goes on for as long as the new directions displace old ones.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from ..linalg.split import Split
from ..linalg.tensor import Tensor
from ..sweep.expansion import expand
from ..sweep.frame import bond_limits
from .tdvp import TdvpStepper

LEAP = 30.0  # growth of a Schmidt value in one step that counts as a leap
FEWEST_NEW = 8
LEAST_ROOM = 0.125  # new directions for each old one, beyond FEWEST_NEW
PLAIN_STEPS = 5  # between probes
DISPLACING = 0.7  # the largest dropped Schmidt value over the smallest kept one


class AutoStepper(TdvpStepper):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._limits = bond_limits(self.frame.sites)
        self._cap = self.rule.max_bond or math.inf
        if "spectra" not in self.memory:
            spectra = [s.tolist() for s in self.frame.state()._spectra]
            self.memory |= {"spectra": spectra, "room": LEAST_ROOM, "plain_steps": 0}

    def _step(self, time: float, dt: float, observed: bool) -> None:
        memory, remaining, part = self.memory, 1.0, 1.0
        self._probing = memory["plain_steps"] == 0
        while remaining > 0:
            saved = None
            if self._probing or any(
                d < min(self._cap, limit) for d, limit in zip(self.frame.bond_dims(), self._limits)
            ):
                saved = (
                    self.frame.state(),
                    list(memory["spectra"]),
                    list(memory["last_discarded"]),
                    copy.copy(self.report),
                )
            self._leap = self._starved = self._worst_cut = 0.0
            self._hungry = self._displaced = False
            self._expanded: dict[int, tuple[int, int, bool]] = {}
            super()._step(time + (1 - remaining) * dt, part * dt, observed)
            room = memory["room"]
            memory["room"] = min(2 * room, 8.0) if self._hungry else max(0.9 * room, LEAST_ROOM)
            excess = max(self._leap * min(1.0, part * self._phase(dt)), self._starved) / self._allowance(dt)
            if saved and excess > 1 and part > 1e-9:
                state, memory["spectra"], memory["last_discarded"][:], report = saved
                self.frame.restore(state)
                self.report = dataclasses.replace(report, products=self.report.products)
                if not (self._starved and memory["room"] > room):
                    part *= min(0.5, max(1e-3, 0.7 / math.sqrt(excess)))
                continue
            remaining -= part
            part = remaining if remaining < 4 * part else 3 * part
        if self._probing:
            memory["plain_steps"] = 0 if self._displaced else PLAIN_STEPS
        else:
            memory["plain_steps"] -= 1
            full = [b for b, d in enumerate(self.frame.bond_dims()) if self._cap <= d < self._limits[b]]
            self.report.fixed_bonds = full
            self.report.unresolved = sum(memory["last_discarded"][b] for b in full)

    def _phase(self, dt: float) -> float:
        return abs(self.rate * dt) * self.frame.scale

    def _allowance(self, dt: float) -> float:
        """The amplitude that a step may miss: a small part of its own error, or what truncation loses anyway."""
        own_error = min(1e-2 * self._phase(dt) ** (self.method.order + 1), 1e-5)
        floor = 10 * math.sqrt(self.rule.weight_limit(self.frame.engine))
        return max(own_error, floor, 1e-13, math.sqrt(self._worst_cut))

    def _one_site_sweep(self, z: complex, and_back: bool) -> None:
        super()._one_site_sweep(z, and_back)
        frame = self.frame
        while frame.centre:  # a first-order step has no way back of its own
            frame.absorb(self._leave(frame.tensors[frame.centre], -1, z), -1)

    def _leave(self, a_c: Tensor, direction: int, z: complex) -> Tensor:
        frame = self.frame
        if direction < 0:
            bond = frame.centre - 1
            if bond not in self._expanded and a_c.shape[0] <= self._cap:
                return frame.split_site(a_c, -1).centre
            split = frame.split_site(a_c, -1, self.rule)
            self._count(split)
            self._review(bond, split)
            return split.centre
        bond, split = frame.centre, frame.split_site(a_c, +1)
        if split.kept >= self._cap and not self._probing:
            return split.centre
        if split.kept >= self._limits[bond]:
            if self._probing:  # nothing to add, but the rank may have fallen
                self._expanded[bond] = split.kept, 0, False
            return split.centre
        most = min(FEWEST_NEW + int(self.memory["room"] * split.kept), self._limits[bond])
        threshold = math.sqrt(self.rule.weight_limit(frame.engine)) / abs(4 * z)
        c, limited = expand(frame, bond, +1, a_c, split, most, threshold)
        self._expanded[bond] = split.kept, c.shape[0] - split.kept, limited
        return c

    def _review(self, bond: int, split: Split) -> None:
        """Judge, from a bond's new spectrum, whether its expansion was enough."""
        before, added, limited = self._expanded.pop(bond, (split.kept, 0, False))
        kept, old = split.spectrum[: split.kept], np.zeros(split.kept)
        known = self.memory["spectra"][bond][: split.kept]
        old[: len(known)] = known
        self.memory["spectra"][bond] = kept.tolist()
        self._worst_cut = max(self._worst_cut, split.discarded)
        if added:
            self._leap = max(self._leap, float(kept[kept > LEAP * old].max(initial=0)))
        if split.kept < self._cap:
            self._hungry |= limited and split.kept - before > 0.5 * added
            if limited and split.kept - before > 0.9 * added:
                self._starved = max(self._starved, float(kept[-1]))
        elif len(split.spectrum) > split.kept:
            self._displaced |= bool(split.spectrum[split.kept] > DISPLACING * kept[-1])
