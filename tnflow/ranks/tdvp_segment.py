"""One rank's part of a TDVP sweep on all segments at once (Secular et al., arXiv:1912.06127), and a trial of it.

The projector of the whole chain is that of the segments, plus at each cut that of the pair of sites, less those of
each site alone.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

from ..algorithms.stages import Report
from ..algorithms.tdvp import TdvpSweeps
from ..algorithms.tdvp_expansion import ExpandingSweep
from ..chain.states import canonical
from ..control.doubling import beyond_cuts
from ..solvers.split import Truncation
from ..sweep.frame import Frame, Stop
from ..tensor.legs import Leg
from ..tensor.tensor import Tensor
from .segment import Segment
from .window import Window

# On each side of a cut. Each further site adds to the error only at the next order in the step, unless a term skips
# there, and `skipped.py` measures those.
TRIAL_SITES = 3


class Sweep(NamedTuple):
    """A call of `TdvpSweeps.one_site` or `two_site`, or with `expansion` of an `ExpandingSweep`."""

    width: int
    z: complex
    and_back: bool
    heading: int
    expansion: tuple[Any, ...]
    rule: Truncation
    krylov_tol: float

    @property
    def length(self) -> float:
        return abs(self.z) * (1 + self.and_back)

    def run(self, frame: Frame, report: Report) -> Report:
        sweeps = TdvpSweeps(frame, self.rule, self.krylov_tol, report)
        if self.expansion:
            ExpandingSweep(sweeps, *self.expansion)(self.z, self.and_back)
        else:
            (sweeps.one_site if self.width == 1 else sweeps.two_site)(self.z, self.and_back, self.heading)
        return report


def sweep_segment(segment: Segment, last_discarded: list[float], sweep: Sweep) -> Report:
    """`last_discarded` is that of the bond right of each site. The report counts bonds as the chain does."""
    frame, z, report, own = segment.frame, sweep.z, Report(), Report()
    frame.last_discarded, at_cut = last_discarded[: frame.n - 1], Report()

    def forward(side: int, z: complex) -> None:
        def update(pair: Window) -> None:
            rule = sweep.rule
            if sweep.width == 1 and not sweep.expansion:
                rule = dataclasses.replace(rule, max_bond=pair.bond_dims()[0], discarded_weight=0.0)
            pair.last_discarded = last_discarded[-1:]
            TdvpSweeps(pair, rule, sweep.krylov_tol, at_cut).two_site(z, False)

        segment.update_cut(side, update)

    def backward(side: int) -> None:
        stop, sweeps = Stop(frame.edge(side), side, False, True), TdvpSweeps(frame, sweep.rule, sweep.krylov_tol, own)
        sweeps.one_site_updates([stop], -z, None, None)  # type: ignore[arg-type]

    def leave(sides: list[int]) -> None:
        for side in sides:
            forward(side, z)
            backward(side)

    def arrive(sides: list[int]) -> None:
        for side in sides:
            backward(side)
            forward(side, z)

    start = segment.sides[0]
    first, second = ([side] * (side in segment.halves) for side in segment.sides)
    if sweep.expansion or (sweep.and_back and not second):  # it turns by itself
        leave(segment.cuts())
        sweep._replace(heading=-start).run(frame, own)
        arrive(segment.cuts(-1))
    elif sweep.and_back:
        leave(first)
        sweep._replace(and_back=False, heading=-start).run(frame, own)
        backward(-start)
        forward(-start, 2 * z)
        backward(-start)
        sweep._replace(and_back=False, heading=start).run(frame, own)
        arrive(first)
    else:
        leave(first if sweep.heading > 0 else second)
        sweep._replace(heading=-start * sweep.heading).run(frame, own)
        arrive(second if sweep.heading > 0 else first)
    add_beside(report, own, frame.first)
    add_beside(report, at_cut, frame.first + frame.n - 1)
    return report


def add_beside(report: Report, part: Report, offset: int = 0) -> None:
    """That of other bonds, which it counts from `offset`."""
    moved = dataclasses.replace(
        part,
        cuts={bond + offset: split for bond, split in part.cuts.items()},
        detours={bond + offset: weight for bond, weight in part.detours.items()},
        complete_bonds=report.complete_bonds | {bond + offset for bond in part.complete_bonds},
        fixed_bonds=[bond + offset for bond in part.fixed_bonds],
    )
    report.add(moved)


def trial(segment: Segment, sweep: Sweep) -> tuple[float, int]:
    """Sweep copies of the sites around each cut, as two segments and as one.

    Returns the error of this rank's right cut, and the products spent.
    """
    error, products = 0.0, 0
    for side in segment.cuts():
        near = segment.beside(side, TRIAL_SITES)
        whole = near.across(side, TRIAL_SITES)
        reports = [sweep_segment(near, [0.0] * near.frame.n, sweep)]
        halved = near.across(side, TRIAL_SITES)
        if whole and halved:
            reports.append(sweep.run(whole, Report()))
            lost = max(report.discarded + report.unresolved for report in reports)
            error = beyond_cuts(_distance(whole, halved), math.sqrt(lost))
        products += sum(report.products for report in reports)
    return error, products


def _distance(first: Window, second: Window) -> float:
    ours, theirs = _closed(first), _closed(second)
    canonical.move_centre(theirs, len(theirs) - 1, 0)
    theirs[0] = theirs[0].scaled(math.exp(min(1.0, second.log_norm - first.log_norm)))
    return canonical.distance(ours, theirs)


def _closed(window: Window) -> list[Tensor]:
    """Its tensors, with one more site that stands for the open bond on the right, and has the centre."""
    window.move_to(window.n - 1)
    bond = window.split_site(window.tensors[-1], +1).centre
    end = Leg.of(window.sites.neutral, bond.layout.moduli).dual
    return [*window.tensors, Tensor.from_dense(bond.to_dense()[:, :, None], (*bond.legs, end), 2, bond.engine)]
