"""One rank's share of the state, ψ = M₁ V₁ M₂ V₂ ... (Stoudenmire and White, arXiv:1301.3494).

Each M has a centre of its own, and each V is the inverse of the bond matrix at a cut. A side is -1 or +1. An update of
a cut also exchanges the environments there, so news travels one segment for each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..chain.operators.mpo import MPO
from ..chain.states.canonical import ABSORB, facing, normalise_centre
from ..solvers.split import assemble, orthogonalize
from ..tensor.tensor import Tensor, upload
from .messages import Post
from .window import Window


def inverse_in_halves(bond: Tensor) -> tuple[Tensor, Tensor]:
    """Multiplied out, the inverse would have rounding errors of eps / (the least Schmidt value) in every entry."""
    engine, firsts, seconds = bond.engine, {}, {}
    for q, block in bond.blocks().items():
        u, s, vh = np.linalg.svd(engine.download(block), full_matrices=False)
        roots = np.where(s > 4 * engine.eps, np.maximum(s, engine.eps) ** -0.5, 0.0)
        firsts[q], seconds[q] = upload(engine, vh.conj().T * roots), upload(engine, (u * roots).conj().T)
    return assemble(bond.layout.dual.permuted((1, 0), 1), firsts, seconds, +1, engine)


def _inwards(rank: int, ranks: int) -> int:
    return +1 if 2 * rank < ranks else -1


class Segment:
    """What concerns a cut must be called by the ranks on both sides of it.

    Attributes:
        halves: this rank's half of V, for each side that has a cut.
        sides: both, in an order that the neighbours share.
        inwards: the side towards the middle of the chain.
    """

    def __init__(self, post: Post, frame: Window, halves: dict[int, Tensor]) -> None:
        self.post, self.frame, self.halves = post, frame, halves
        self.sides = (-1, +1) if post.rank % 2 else (+1, -1)
        self.inwards = _inwards(post.rank, post.size)

    def cuts(self, order: int = 1) -> list[int]:
        """The sides that have one; with -1 in reverse."""
        return [side for side in self.sides[::order] if side in self.halves]

    def cuts_by_distance(self) -> list[int]:
        """From the centre."""
        return sorted(self.halves, key=lambda side: abs(self.frame.edge(side) - self.frame.centre))

    def beside(self, side: int, sites: int) -> Segment:
        """A copy of up to so many sites next to one cut, in fixed environments."""
        self.frame.move_to(self.frame.edge(side))
        part = Segment(self.post, self.frame.end(side, sites), {side: self.halves[side]})
        part.sides = side, -side
        return part

    def across(self, side: int, sites: int) -> Window | None:
        """On the left rank, up to so many sites of both sides in one gauge. They take over both norms."""
        frame, post = self.frame, self.post
        frame.move_to(frame.edge(side))
        start, end = frame.span(side, sites)
        mine, (log_norm, frame.log_norm) = frame.tensors[start:end], (frame.log_norm, 0.0)
        mine[-(side > 0)] = ABSORB[-side](self.halves[side], mine[-(side > 0)])
        if side < 0:
            post.send(post.rank - 1, (mine, frame.environments(+1, end), log_norm))
            return None
        theirs, beyond, their_log_norm = post.receive(post.rank + 1)
        both = frame.other(frame.first + start, mine + theirs, len(mine), frame.environments(-1, start), beyond)
        split = both.split_site(theirs[0], -1)
        both.absorb(split.centre, -1)
        both.log_norm = log_norm + their_log_norm + math.log(split.norm) + normalise_centre(both.tensors, both.centre)
        return both

    def update_cut(self, side: int, update: Callable[[Window], object] | None = None, sites: int = 1) -> None:
        """The left rank has `update` work on up to so many sites of each side."""
        frame, post = self.frame, self.post
        start, end = frame.span(side, sites)
        if (both := self.across(side, sites)) is None:
            tensors, environments, self.halves[side] = post.receive(post.rank - 1)
        else:
            if update:
                update(both)
            both.move_to((count := end - start) - 1)
            tensors, environments = both.tensors[:count], both.environments(+1, count)
            bond = both.split_site(tensors[-1], +1).centre
            self.halves[side], other_half = inverse_in_halves(bond)
            theirs = [ABSORB[+1](bond, both.tensors[count]), *both.tensors[count + 1 :]]
            post.send(post.rank + 1, (theirs, both.environments(-1, count), other_half))
            frame.log_norm = both.log_norm
        for site, tensor in enumerate(tensors, start):
            frame.put(site, tensor)
        frame.enclose(side, environments)

    def renew(self) -> float:
        """News runs from both ends to the middle and back, after which every environment is exact.

        Returns this rank's share of the log of the norm.
        """
        inwards = self.inwards
        turns = _inwards(self.post.rank + inwards, self.post.size) != inwards
        for side in (-inwards, inwards, -inwards) if turns else (-inwards, inwards, inwards, -inwards):
            if side in self.halves:
                self.update_cut(side)
        return self.frame.log_norm


def shared_segment(
    post: Post, operators: Sequence[MPO], first: int, tensors: list[Tensor], ends: dict[int, list[Tensor]]
) -> Segment:
    """All ranks make theirs together, from the right-orthonormal `tensors` of a state whose centre is site 0.

    `ends` are the environments of the chain's ends, by side. Two passes start from there at once, and cross. A rank
    keeps the environments of only one, which leaves its centre at the cut that it will take first.
    """
    segment, behind = Segment(post, frame := Window(operators, first, tensors, 0), {}), dict(ends)
    near = next(side for side in segment.sides if frame.is_open[side])

    def past(site: int, tensor: Tensor, direction: int, environments: list[Tensor]) -> list[Tensor]:
        window = Window(operators, first + site, [tensor], 0)
        window.enclose(-direction, environments)
        return window.environments(-direction, int(direction > 0))

    def pass_right() -> None:
        if frame.is_open[-1]:
            behind[-1], bond, segment.halves[-1] = post.receive(post.rank - 1)
            frame.tensors[0] = ABSORB[+1](bond, tensors[0])  # its right environments do not depend on it
        frame.enclose(-1, behind[-1])
        if not frame.is_open[+1]:
            return
        if near > 0:
            frame.move_to(frame.n - 1)
        start, environments = frame.centre, frame.environments(-1, frame.centre)
        for site in range(start, frame.n):
            centre = frame.tensors[site] if site == start else ABSORB[+1](bond, tensors[site])
            isometry, bond, *_ = orthogonalize(facing(centre, +1), +1)
            environments = past(site, isometry, +1, environments)
        segment.halves[+1], other_half = inverse_in_halves(bond)
        post.send(post.rank + 1, (environments, bond, other_half))

    def pass_left() -> None:
        if frame.is_open[+1]:
            behind[+1] = post.receive(post.rank + 1)
        frame.enclose(+1, behind[+1])
        if not frame.is_open[-1]:
            return
        end = 1 if near < 0 else frame.n
        environments = frame.environments(+1, end)
        for site in reversed(range(end)):
            environments = past(site, tensors[site], -1, environments)
        post.send(post.rank - 1, environments)

    for make_pass in (pass_right, pass_left)[:: segment.inwards]:
        make_pass()
    return segment
