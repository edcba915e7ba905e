"""The paper's integrators. Beside dmrg.py they differ by an exponential and a backward step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from ..solvers.krylov import Slack, exponential
from ..solvers.split import Truncation
from ..sweep.effective import Effective
from ..sweep.frame import Frame, Stop, itinerary, mirrored
from ..tensor.tensor import Tensor
from .stages import Report

Leave = Callable[[Tensor, int], Tensor]  # A_C = A_L C, or its mirror image: from A_C and the direction to C
Arrive = Callable[[Tensor, int], None]  # C joins the next site


class TdvpSweeps:
    """Each pass over the chain applies exp(z H), with the frame's H as it stands. Costs go into `report`."""

    def __init__(self, frame: Frame, rule: Truncation, krylov_tol: float, report: Report) -> None:
        self.frame, self.rule, self.report = frame, rule, report
        self.krylov_tol, self._hermitian = max(krylov_tol, frame.engine.eps), frame.is_hermitian
        self._forward_growth = 0.0

    def one_site(self, z: complex, and_back: bool, heading: int = 1) -> None:
        if self.frame.ranks:
            return self.frame.ranks.tdvp(self, 1, z, and_back, heading)

        def leave(a_c: Tensor, direction: int) -> Tensor:
            return self.frame.split_site(a_c, direction).centre

        self.one_site_updates(self.stops(1, and_back, heading), z, leave, self.frame.absorb)

    def one_site_updates(self, stops: Iterable[Stop], z: complex, leave: Leave, arrive: Arrive) -> None:
        """Algorithm 1."""
        frame = self._prepared(z)
        for site, direction, turning, final in stops:
            frame.move_to(site)
            a_c = frame.single(site)
            a_c = self._forward(frame.hamiltonian(site, 1, a_c), a_c, z, turning)
            if final:
                frame.put(site, a_c)
            else:
                c = leave(a_c, direction)
                arrive(self._backward(frame.bond_hamiltonian(direction, c), c, z), direction)

    def two_site(self, z: complex, and_back: bool, heading: int = 1) -> None:
        if self.frame.ranks:
            return self.frame.ranks.tdvp(self, 2, z, and_back, heading)
        frame = self._prepared(z)
        for site, direction, turning, final in self.stops(2, and_back, heading):
            frame.move_to(min(max(frame.centre, site), site + 1))
            pair = frame.pair(site)
            pair = self._forward(frame.hamiltonian(site, 2, pair), pair, z, turning)
            self.report.count(site, frame.split_pair(site, pair, direction, self.rule))
            if not final:
                a_c = frame.single(frame.centre)
                frame.put(frame.centre, self._backward(frame.hamiltonian(frame.centre, 1, a_c), a_c, z))

    def stops(self, width: int, and_back: bool, heading: int) -> Iterable[Stop]:
        first, end = self.active_sites(width)
        stops = itinerary(end, width, and_back, first)
        return stops if heading > 0 else mirrored(stops, first + end - width)

    def active_sites(self, width: int) -> tuple[int, int]:
        """Across a bond that holds all the states on one side, the forward and backward steps cancel exactly.

        So the ends of the chain are left out. If `discarded_weight` could cut something that matters there, the
        innermost such bonds stay in: while they lose nothing, neither can those beyond, whose least weight is larger.
        """
        frame, rule = self.frame, self.rule
        watched = width == 2 and rule.discarded_weight > 1e-15
        left, right = (max(0, frame.complete_bonds(way, rule.max_bond) - watched) for way in (+1, -1))
        first = min(left, frame.n - width)
        return first, max(frame.n - right, first + width)

    def _prepared(self, z: complex) -> Frame:
        self.frame.unitary = self._hermitian and not z.real
        return self.frame

    def _forward(self, hamiltonian: Effective, centre: Tensor, z: complex, turning: bool) -> Tensor:
        centre, growth, _ = self._evolve(hamiltonian, centre, 2 * z if turning else z)
        self._forward_growth = growth / (1 + turning)
        return centre

    def _backward(self, hamiltonian: Effective, centre: Tensor, z: complex) -> Tensor:
        centre, growth, amplification = self._evolve(hamiltonian, centre, -z)
        self.report.log_gain = max(self.report.log_gain, self._forward_growth + growth + math.log(amplification))
        return centre

    def _evolve(self, hamiltonian: Effective, centre: Tensor, z: complex) -> tuple[Tensor, float, float]:
        """Also returns the log of the norm's growth, and how much more than that an error may have grown."""
        inexact = hamiltonian.inexact() if self.frame.unitary else None
        # Rounding errors have full rank, so they must also stay under what a split drops, or they would fill the bonds.
        noise = min(self.krylov_tol, math.sqrt(self.rule.weight_limit(centre.engine))) / 2
        slack = Slack(inexact.within, noise) if inexact else None
        result = exponential(hamiltonian, centre.data, centre.engine, z, self.krylov_tol, self._hermitian, slack)
        self.frame.log_norm += result.log_norm
        self.report.krylov_error += result.error
        self.report.products += result.products
        self.report.solves += 1
        return centre.like(result.vector), result.log_norm, result.amplification
