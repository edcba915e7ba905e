"""The ranks of one run. Rank 0 makes every decision, so no two can disagree, and the others do as it asks."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..chain.operators.mpo import form_of
from ..chain.scratch import scratch_place
from ..chain.states.mps import MPS, deferred_state, tensors_of
from ..sweep.frame import RANKS, Frame
from .balance import Balance, site_costs
from .gathered import Deferred, Gathered, SharedFrame, in_one_gauge
from .member import Member
from .segment import Segment
from .skipped import skipped_weights
from .stack import Depot, SharedStack


class Team:
    """Rank 0's hold on all ranks, itself included. Subclasses are what a frame knows as its `ranks`."""

    def __init__(self, member: Member) -> None:
        self.member, self.post, self.size = member, member.post, member.post.size
        self.balance, self._depot = Balance(self.size), Depot(self.post, self._order)
        self.in_series = False  # the last sweep, so that the environments are those of rank 0's frame
        self._held: Gathered | None = None  # the state of the segments
        self._stale = False  # they have yet to hear of each other's last changes

    def _order(self, rank: int, task: Callable[..., Any], arguments: Sequence[Any], answered: bool = False) -> None:
        self.post.send(rank, (task, arguments, self._depot.take_dropped(rank), answered))

    def each(self, task: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> list[Any]:
        """Every rank does the task with its own arguments."""
        for rank in range(1, self.size):
            self._order(rank, task, arguments[rank], True)
        token = RANKS.set(None)  # a run inside a callback is not shared out
        try:
            own = task(self.member, *arguments[0])
        finally:
            RANKS.reset(token)
        return [own, *map(self.post.receive, range(1, self.size))]

    def all(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.each(task, [arguments] * self.size)

    def dismiss(self) -> None:
        for rank in range(1, self.size):
            self.post.send(rank, None)

    def adopt(self, frame: Frame) -> Team | None:
        """Frames of the run's own H become a `SharedFrame`, and keep their environments on all ranks."""
        if list(map(id, self.member.operators)) != [id(term.operator) for term in frame.terms]:
            return None
        frame.__class__ = SharedFrame
        for term in frame.terms if scratch_place() is None else ():
            for direction, end in (+1, term.by_channel.left(0)), (-1, term.by_channel.right(frame.n)):
                term.by_channel.start_from(direction, SharedStack(self._depot, end))
        return self

    def holds(self, frame: Frame) -> bool:
        """Whether the segments are those of this frame's state, up to a phase."""
        return isinstance(frame, SharedFrame) and frame.deferred is not None and frame.deferred.source is self._held

    def share_out(self, frame: SharedFrame) -> None:
        """Unless the segments hold this state already, and are even enough."""
        self.in_series = False
        if self.holds(frame) and not self.balance.is_overdue:
            return
        tensors = list(tensors_of(frame.state().canonical(0)))
        edges = self.balance.divide(site_costs(self.member.operators, tensors))
        self._held, self._stale = Gathered(lambda: tensors, 0, [tensor.shape[0] for tensor in tensors[1:]]), False
        frame.defer(Deferred(self._held))
        ends = {-1: [t.by_channel.left(0) for t in frame.terms], +1: [t.by_channel.right(frame.n) for t in frame.terms]}
        self.each(Member.take_segment, [(first, tensors[first:end], ends) for first, end in itertools.pairwise(edges)])

    @contextmanager
    def alone(self, frame: SharedFrame) -> Iterator[None]:
        """Around a sweep in series."""
        if self._held:
            self._held = None
            self.all(Member.release)
        frame.take_over()
        frame.ranks, self.in_series = None, True
        try:
            with frame.scope():
                yield
        finally:
            frame.ranks = self

    def asked(self, frame: SharedFrame, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        """What each segment returns from a task that leaves the state as it is."""
        return self.all(Member.work, *_settings(frame), task, *arguments)

    def swept(
        self, frame: SharedFrame, task: Callable[..., Any], meets: bool, *arguments: Any
    ) -> tuple[MPS, list[Any]]:
        """The state once each segment has done the task, and what each returned. The frame is left as it is.

        The task also gets the segment's share of `last_discarded`. If it `meets`, it ends with updates of the cuts.
        The norm is exact only if the segments were renewed before, and lacks what renewing them again finds.
        """
        work = *_settings(frame), task
        shares = [frame.last_discarded[first:end] for first, end in itertools.pairwise(self.balance.edges)]
        found, returned = zip(*self.each(Member.sweep, [(*work, share, *arguments) for share in shares]))
        self.balance.note(np.concatenate([one.costs for one in returned]))
        own, *packed = (one.part for one in returned)
        unpacked, bonds = self.post.unpacked, [bond for one in returned for bond in one.bond_dims]
        self._held = Gathered(lambda: in_one_gauge([own, *map(unpacked, packed)]), own.centre, bonds[1:])
        self._stale = not (meets and self.size == 2)
        assert frame.deferred is not None
        log_norm = frame.log_norm + sum(one.log_norm for one in returned)
        return deferred_state(frame.sites, Deferred(self._held, frame.deferred.phase), own.centre, log_norm), list(
            found
        )

    def renew(self, frame: SharedFrame) -> float:
        """Give the segments the exact environments of the state. Returns the log of the norm that this finds."""
        if not self.holds(frame):
            self.share_out(frame)
        stale, self._stale = self._stale, False
        return sum(self.asked(frame, Segment.renew)) if stale else 0.0

    def skipped(self, frame: SharedFrame) -> np.ndarray:
        """For each cut, the size of the part of H|ψ⟩ that skips it."""
        if all(form_of(operator).is_nearest_neighbour for operator in self.member.operators):
            return np.zeros(self.size - 1)
        self.share_out(frame)
        return np.sqrt(self.asked(frame, skipped_weights)[:-1]) @ np.abs(frame.coefficients)

    def energy(self, frame: SharedFrame) -> complex | None:
        """None if the frame is better placed to tell."""
        if self.in_series:
            return None
        self.renew(frame)
        energy: complex = self.member.work(*_settings(frame), lambda segment: segment.frame.energy())
        return energy


def _settings(frame: SharedFrame) -> tuple[list[complex], bool]:
    """The first arguments of `Member.work`."""
    return frame.coefficients, frame.deferred is not None and isinstance(frame.deferred.phase, complex)
