"""scheme="auto" for nearest-neighbour terms between two-state sites, where two-site updates are the better route.

They have no projection error there, so they cannot freeze, and they cost about as much as one-site updates with
expansion. Their time-step error is so much smaller that even their one-way sweeps are the more accurate.
"""

from __future__ import annotations

import dataclasses
import math

from ..sweep.frame import bond_limits
from ..sweep.hamiltonian import Hamiltonian
from .methods import TDVP
from .tdvp_thrift import ThriftyStepper

# A sweep can only double a bond, so a first step taken whole would make most of a run's error.
FIRST_PARTS = (1 / 40, 3 / 40, 9 / 40, 27 / 40)
LONGEST_STEP = 0.7  # in units of the inverse coupling


class PairStepper(ThriftyStepper):
    @staticmethod
    def suits(hamiltonian: Hamiltonian, method: TDVP, rate: complex) -> bool:
        """Larger sites make pairs dear, and higher orders and long steps need the general route's grading."""
        operators, sites = hamiltonian.operators, hamiltonian.operators[0].sites
        unitary = not rate.real and hamiltonian.is_static and all(op._is_hermitian for op in operators)
        small_sites = len(sites) > 1 and all(site.dim <= 2 for site in sites)
        plain_steps = method.order == 2 and method.dt * sum(op._scale for op in operators) <= LONGEST_STEP
        return plain_steps and unitary and small_sites and all(op._is_nearest_neighbour for op in operators)

    def _step(self, time: float, dt: float, observed: bool) -> None:
        first = "elapsed" not in self.memory
        self.memory.setdefault("elapsed", 0.0)
        for part in FIRST_PARTS if first and self._starts_abruptly(dt) else [1.0]:
            super()._step(time, part * dt, observed)
            self.memory["elapsed"] += abs(part * dt)

    def _starts_abruptly(self, dt: float) -> bool:
        """Whether a bond with room to grow has no small Schmidt value to grow from, as in a product state."""
        frame, safe = self.frame, math.sqrt(self._allowance(abs(dt) * self.frame.scale))
        limits = [min(limit, self.rule.max_bond or limit) for limit in bond_limits(frame.sites)]
        if all(size >= limit for size, limit in zip(frame.bond_dims(), limits)):
            return False
        return any(len(values) < limit and values[-1] > safe for values, limit in zip(frame.state()._spectra, limits))

    def _sweep(self, z: complex, and_back: bool) -> None:
        frame, memory, length = self.frame, self.memory, 2 * abs(z)
        self.rule = dataclasses.replace(self.rule, discarded_weight=self._weight(length * frame.scale))
        sizes = zip(frame.bond_dims(), bond_limits(frame.sites))
        capped = any(size == self.rule.max_bond < limit for size, limit in sizes if self.rule.max_bond)
        passes = self._thrifty_sweep(self._two_site_sweep, z, and_back, memory.get("loss_rate", 0.0) * length * capped)
        memory["loss_rate"] = math.sqrt(passes * self.report.discarded) / length  # the passes add in amplitude
