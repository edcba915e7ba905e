"""DMRG sweeps. Beside tdvp.py they differ by an eigensolver, and by having no backward step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..solvers.split import Truncation
from ..sweep.block_solver import BlockSolver, Effort
from ..sweep.expansion import Expansion
from ..sweep.frame import Frame, Stop, itinerary, mirrored

FEW_STATES = 8


class Cuts(NamedTuple):
    """What the splits of a two-site sweep found."""

    discarded: float  # summed
    tail: float  # the weight beyond the first FEW_STATES Schmidt states, on the median bond


class SweepPlan(NamedTuple):
    effort: Effort
    gap: float  # see BlockSolver
    rules: Mapping[int, Truncation] | None  # None for a one-site sweep
    new_directions: int
    jumps: bool
    heading: int = 1  # -1 starts from the right end, as a segment with its cut there does; not with `jumps`


class Findings(NamedTuple):
    """Of one sweep; see BlockSolver."""

    cuts: Cuts
    loss: float
    left_over: float
    gap: float
    measured_gap: float
    last_discarded: list[float]  # by bond
    last_energy: float = math.nan  # of the last solve, whose cut `loss` leaves out


def planned_sweep(frame: Frame, plan: SweepPlan) -> Findings:
    solver, cuts, loss = BlockSolver(frame, plan.effort, plan.gap), Cuts(0.0, 0.0), 0.0
    if plan.rules is None:
        one_site_sweep(frame, solver, plan.heading)
    else:
        expansion = Expansion(frame, plan.new_directions, plan.jumps, plan.heading)
        cuts = two_site_sweep(frame, solver, plan.rules, expansion, plan.heading)
        loss = solver.truncation_loss()
    gaps = solver.gap, solver.measured_gap
    return Findings(cuts, loss, solver.left_over(), *gaps, frame.last_discarded, solver.last_energy)


def _stops(n: int, width: int, heading: int) -> Iterator[Stop]:
    return itinerary(n, width) if heading > 0 else mirrored(itinerary(n, width), n - width)


def one_site_sweep(frame: Frame, solver: BlockSolver, heading: int = 1) -> None:
    for site, direction, _, final in _stops(frame.n, 1, heading):
        a_c = solver.lowest(site, 1, frame.single(site))
        if final:
            frame.put(site, a_c)
        else:
            frame.absorb(frame.split_site(a_c, direction).centre, direction)


def two_site_sweep(
    frame: Frame, solver: BlockSolver, rules: Mapping[int, Truncation], expansion: Expansion, heading: int = 1
) -> Cuts:
    """`rules` are for the way there (+1) and back. The paper's scheme has an `expansion` that adds nothing."""
    discarded, tails = 0.0, []
    for site, direction, turning, final in _stops(frame.n, 2, heading):
        pair = frame.pair(site)
        # A jump has a left end and a right end, so the way there finds it.
        trial = expansion.trial(site, pair) if direction > 0 or turning else None
        pair = solver.lowest(site, 2, pair, trial)
        split = frame.split_pair(site, pair, direction, rules[direction * heading])
        discarded += split.discarded
        if direction != heading:
            tails.append(np.square(split.spectrum[FEW_STATES:]).sum())
        if not final:
            expansion.expand(direction, pair, split.kept, rules[direction * heading], solver.gap)
    return Cuts(discarded, float(np.median(tails)))
