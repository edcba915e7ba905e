"""The choice of when TDVP sweeps all segments at once, from the error that the cuts add.

No basis grows across a cut, so the part of H|ψ⟩ that skips the cuts is measured before each sweep that expands the
bonds. The error of splitting a step at a cut lies near it, and a trial on the sites there measures it now and then.
Further away a segment misses only what the others do outside their bases, which again reaches it through the skipping
part. Where any of these is more than the run loses anyway, sweeps go in series.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import warn
from ..algorithms.methods import TDVP
from ..algorithms.stages import Report
from ..algorithms.tdvp import TdvpSweeps
from ..chain.operators.mpo import form_of
from ..control.aims import rounding
from ..control.doubling import MOST_TRUST
from ..control.shortcuts import TRUSTED_AGES, TRUSTED_STEPS
from ..control.warnings import SPOILT_AMPLITUDE, Totals
from ..sweep.frame import Frame
from .gathered import SharedFrame
from .member import Member
from .tdvp_segment import Sweep, add_beside, sweep_segment, trial
from .team import Team

PATIENCE = 32  # sweeps in series, one after another, before the user hears that ranks are idle


@dataclass
class Trial:
    """What the cuts added to one sweep."""

    error: float
    length: float
    sizes: np.ndarray  # of the terms of H
    trusted: int  # for so many sweeps
    used: int = 0
    relied: float = 0.0  # the errors that have been foreseen from it, over `error`

    def covers(self, length: float, sizes: np.ndarray) -> bool:
        return length <= 1.5 * self.length and bool((sizes <= 1.5 * self.sizes + 1e-2 * self.sizes.sum()).all())

    def scaling(self, length: float) -> float:
        """The error of a sweep goes as its length squared at the least."""
        ratio = length / self.length
        return ratio ** (4 if ratio > 1 else 2)


class TdvpTeam(Team):
    """For one evolution."""

    def __init__(self, member: Member, method: TDVP) -> None:
        super().__init__(member)
        self._method = method
        self._trial: Trial | None = None
        self._loss = 0.0  # the amplitude that truncation takes, per length of a sweep
        self._sweeps = self._streak = self._failures = self._pause = 0
        self._error = self._lost = 0.0  # sums over the sweeps: added by the cuts, and by truncation
        self._said: set[str] = set()

    def recall(self, totals: Totals, rate: complex) -> None:
        """A resumed run may go on with sweeps that keep their bonds, and so do not show what truncation loses."""
        if totals.elapsed:
            self._loss = math.sqrt(totals.discarded_weight * totals.steps) / (abs(rate) * totals.elapsed)

    def tdvp(self, sweeps: TdvpSweeps, width: int, z: complex, and_back: bool, heading: int, *expansion: Any) -> None:
        frame, report = sweeps.frame, Report()
        assert isinstance(frame, SharedFrame)
        sweep = Sweep(width, z, and_back, heading, expansion, sweeps.rule, sweeps.krylov_tol)
        self._sweeps, self._pause = self._sweeps + 1, self._pause - 1
        if self._pause < 0 and self._in_parallel(frame, sweep, report):
            self._streak = self._failures = 0
        else:
            self._in_series(frame, sweep, report)
        add_beside(sweeps.report, report)
        self._review(sweep, report)

    def _in_parallel(self, frame: SharedFrame, sweep: Sweep, report: Report) -> bool:
        """If it returns False, the frame is as it was."""
        last = self._trial if self._trial and self._trial.covers(sweep.length, _term_sizes(frame)) else None
        self.share_out(frame)
        if not _is_unitary(frame, sweep):
            self.renew(frame)
        is_due = last is None or (sweep.and_back and last.used >= last.trusted)
        skipped = sweep.length * math.hypot(*self.skipped(frame)) if sweep.expansion or is_due else 0.0
        missed = skipped * bool(sweep.expansion)  # only expansion follows it in series
        # The first sweep has yet to show what truncation loses, and is judged afterwards.
        allowed = self._allowed(frame, sweep) if self._sweeps > 1 else math.inf
        if missed > allowed:
            return self._failed(0.0)
        if last is None or is_due:
            last, self._trial = self._tried(frame, sweep, skipped, last, report), None
        judged = last.error * is_due
        if judged > allowed or not self._swept_within(frame, sweep, max(missed, judged), report):
            self._trial = None
            return self._failed(judged)
        scaling = last.scaling(sweep.length)
        self._trial, last.used, last.relied = last, last.used + 1, last.relied + scaling
        report.parallel_sweeps = 1
        report.ranks_error += math.hypot(last.error * scaling, missed)
        return True

    def _tried(self, frame: SharedFrame, sweep: Sweep, skipped: float, last: Trial | None, report: Report) -> Trial:
        # A sweep one way differs from the serial one at first order, which cancels on the way back.
        both_ways = sweep if sweep.and_back else sweep._replace(z=sweep.z / 2, and_back=True, heading=+1)
        errors, products = zip(*self.asked(frame, trial, both_ways))
        # The far side moves for as long as its news is under way, and the skipping part is then that much out of date.
        stale = skipped * min(1.0, sweep.length * frame.scale * self.size / 2)
        error, report.products = math.hypot(*errors, stale), sum(products)
        if last:  # the sweeps since may have cost more than foreseen
            report.ranks_error = last.relied * max(0.0, error / last.scaling(sweep.length) - last.error) / 2
        most = min(MOST_TRUST, self._sweeps) if self._method.tol else TRUSTED_AGES * self._sweeps
        return Trial(error, sweep.length, _term_sizes(frame), min(most, TRUSTED_STEPS))

    def _swept_within(self, frame: SharedFrame, sweep: Sweep, error: float, report: Report) -> bool:
        """The sweep is kept unless `error`, or a drift of the norm, which only shows a blow-up, is too large."""
        state, parts = self.swept(frame, sweep_segment, sweep.and_back or sweep.heading < 0, sweep)
        found, unitary, log_norm = Report(), _is_unitary(frame, sweep), frame.log_norm
        for part in parts:
            add_beside(found, part)
        if self._sweeps == 1:
            self._note_loss(sweep, found)
        if not max(abs(state.log_norm - log_norm) if unitary else 0.0, error) <= self._allowed(frame, sweep):
            report.products += found.products
            return False
        frame.restore(state)
        frame.log_norm = log_norm if unitary else state.log_norm + self.renew(frame)
        for bond, split in found.cuts.items():
            frame.last_discarded[bond] = split.discarded
        self._note_loss(sweep, found)
        report.add(found)
        return True

    def _allowed(self, frame: Frame, sweep: Sweep) -> float:
        """What the sweep loses to truncation, or may; with a fixed dt, at least the usual error of such a step."""
        method = self._method
        lost = max(self._loss * sweep.length, math.sqrt(sweep.rule.weight_limit(frame.engine)), rounding(frame))
        if method.tol:
            return lost / 2
        return max(lost, min(1e-2 * min(sweep.length * frame.scale, 1.0) ** (method.order + 1), 1e-5))

    def _note_loss(self, sweep: Sweep, report: Report) -> None:
        if sweep.width == 2 or (sweep.expansion and not report.fixed_bonds):
            self._loss = math.sqrt(report.discarded + report.unresolved) / sweep.length
        elif self._method.scheme == "one-site" and report.cuts:  # only the pairs at the cuts show what fixed bonds lose
            self._loss = math.sqrt(report.discarded) / sweep.length

    def _in_series(self, frame: SharedFrame, sweep: Sweep, report: Report) -> None:
        self._streak += 1
        with self.alone(frame):
            sweep.run(frame, report)
        self._note_loss(sweep, report)

    def _failed(self, error: float) -> bool:
        """The next try waits the longer, the more have failed."""
        self._pause, self._failures = min(2**self._failures // 2, PATIENCE // 4), min(self._failures + 1, 8)
        if error > SPOILT_AMPLITUDE and self._failures > 1:
            self._say("idle", f"splitting the chain would add an error of {error:.1e} to one step, so {_IDLE}")
        return False

    def _review(self, sweep: Sweep, report: Report) -> None:
        self._error, self._lost = self._error + report.ranks_error, self._lost + self._loss * sweep.length
        if self._streak >= PATIENCE:
            self._say("idle", f"splitting the chain would cost more accuracy than truncation does, so {_IDLE}")
        if self._error > max(SPOILT_AMPLITUDE, self._lost) and not self._method.tol:
            self._say(
                "error",
                f"the boundaries between ranks have added an error of about {self._error:.1e}, which is more than "
                "truncation has, and the norm does not show it; lower dt, or use fewer ranks",
            )

    def _say(self, cause: str, message: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            warn(message)


_IDLE = "steps are taken serially and the ranks only share the memory; lower dt, or use fewer ranks"


def _is_unitary(frame: Frame, sweep: Sweep) -> bool:
    """Such a sweep keeps the norm and the weights of far bonds, so that the segments can go on without renewal."""
    return frame.is_hermitian and not sweep.z.real


def _term_sizes(frame: Frame) -> np.ndarray:
    return np.array([abs(c) * form_of(term.operator).scale for c, term in zip(frame.coefficients, frame.terms)])
