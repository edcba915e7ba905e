"""DMRG sweeps on all segments at once, and the choice of when to keep them."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..algorithms.dmrg import Cuts, Findings, SweepPlan, planned_sweep
from .gathered import SharedFrame
from .member import Member
from .segment import Segment
from .team import Team
from .window import Window

CUT_PRODUCTS = 24  # at least: the segments have changed the pair from both sides, so its start is poorer than others
SEAM_SITES = 4  # on each side of a cut, swept together while the state still changes, so that bases can grow across it


def sweep_segment(
    segment: Segment, last_discarded: list[float], plan: SweepPlan, widen: bool, seam: int
) -> tuple[list[Findings], float]:
    """The findings, with the segment's own first, and the energy that it has gained as it sees the rest.

    With `widen` the cuts also go first, so that their bonds keep up. They go last with `seam` sites on each side.
    """
    frame, found = segment.frame, list[Findings]()
    frame.last_discarded = last_discarded[: frame.n - 1]
    effort = dataclasses.replace(plan.effort, probes=range(0), max_products=max(plan.effort.max_products, CUT_PRODUCTS))

    def solve(both: Window) -> None:
        both.move_to(0)
        one, _ = _with_last_loss(both, plan._replace(effort=effort))
        bonds = both.n - 1  # all but one are counted by the segments
        found.append(one._replace(loss=one.loss / bonds, cuts=Cuts(one.cuts.discarded / bonds, 0.0)))

    for side in segment.cuts() if widen else ():
        segment.update_cut(side, solve)
    found.clear()  # a bond counts once
    start = segment.cuts_by_distance()[0]
    frame.move_to(frame.edge(start))
    before = frame.energy().real
    own, after = _with_last_loss(frame, plan._replace(heading=-start))
    for side in segment.cuts(-1):
        segment.update_cut(side, solve, seam)
    return [own, *found], before - after


def _with_last_loss(window: Window, plan: SweepPlan) -> tuple[Findings, float]:
    """A sweep, and the energy after it. Unlike at the end of a chain, its last truncation matters."""
    found, energy = planned_sweep(window, plan), window.energy().real
    last = max(0.0, energy - found.last_energy) if plan.rules else 0.0
    return found._replace(loss=found.loss + last / (1 if window.n == 2 else 2)), energy


class DmrgTeam(Team):
    """For one search. Segments that each lower the energy can raise it together, so every sweep is checked."""

    def __init__(self, member: Member) -> None:
        super().__init__(member)
        self._pause = self._failures = 0
        self._is_changing = True  # the last sweep has gained more than it truncated

    def dmrg(self, frame: SharedFrame, plan: SweepPlan, in_series: bool, ceiling: float) -> Findings:
        """A sweep over the ranks is kept if it ends under the energy `ceiling`, apart from what its cuts cost."""
        self._pause -= 1
        if not in_series and self._pause < 0:
            start = frame.state()
            found, hoped = self._in_parallel(frame, plan)
            if (gain := ceiling + found.loss - frame.energy().real) >= 0:
                self._failures, self._is_changing = 0, gain > 2 * found.loss
                # What they undo for each other is still to be had, and must not pass for convergence.
                return found._replace(left_over=found.left_over + max(0.0, hoped - gain))
            frame.restore(start)
            self._pause, self._failures = 2**self._failures - 1, self._failures + 1
        with self.alone(frame):
            frame.move_to(0)
            return planned_sweep(frame, plan)

    def _in_parallel(self, frame: SharedFrame, plan: SweepPlan) -> tuple[Findings, float]:
        """Also returns the sum of the gains that the segments have seen."""
        self.share_out(frame)
        cap, bonds, edges = plan.rules and plan.rules[-1].max_bond, frame.bond_dims(), self.balance.edges
        widen = bool(cap and any(bonds[first - 1] < cap for first in edges[1:-1]))
        seam = SEAM_SITES if plan.rules and self._is_changing else 1
        state, returned = self.swept(frame, sweep_segment, True, plan, widen, seam)
        parts, gains = zip(*returned)
        frame.restore(state)
        frame.log_norm = 0.0
        found = [findings for part in parts for findings in part]
        cuts = Cuts(sum(one.cuts.discarded for one in found), float(np.median([part[0].cuts.tail for part in parts])))
        for first, part in zip(edges, parts):
            frame.last_discarded[first : first + len(part[0].last_discarded)] = part[0].last_discarded
        total = Findings(
            cuts,
            sum(one.loss for one in found),
            sum(one.left_over for one in found),
            min(one.gap for one in found),
            min(one.measured_gap for one in found),
            frame.last_discarded,
        )
        return total, sum(gains)
