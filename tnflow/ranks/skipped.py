"""The part of H|ψ⟩ that no rank can follow: it leaves the bases on both sides of a cut, and not both times beside it.

Terms that skip across a cut make it. Each side's share is carried to the cut as a few random combinations, whose
Gram matrix is right on average.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..chain.operators.mpo import form_of
from ..chain.states.canonical import facing
from ..engine import Array
from ..solvers.split import oriented_blocks, orthogonalize
from ..sweep.effective import OperatorInFrame
from ..tensor.graph import Graph
from ..tensor.legs import Charge, Layout, Leg
from ..tensor.tensor import Tensor, upload
from .segment import Segment

Outside = list[Tensor]  # what has left the basis of one side: first at the last site, and then before it

COLUMNS = 16
# By the direction of travel. K and J count the combinations.
_LEAVING = {+1: Graph("wAB, BsC, wtsv, AtK* -> K|vC"), -1: Graph("vCD, BsC, wtsv, KtD* -> wB|K")}
_CARRIED = {+1: Graph("KwB, BsC, wtsv -> Kt|vC"), -1: Graph("vCK, BsC, wtsv -> wB|tK")}
_THROUGH = {+1: Graph("BC, KwB -> K|wC"), -1: Graph("BC, wCK -> wB|K")}  # a bond matrix
_JOINED = Graph("KwB, BC, wCJ -> K|J")


class Sketch(NamedTuple):
    """Of a segment's own sites, towards one cut."""

    bases: list[tuple[int, Tensor]]  # the sites in the order of travel, each with its isometry for that direction
    bond: Tensor  # what the last of them leaves at the cut
    outside: list[Outside]  # for each operator


def skipped_weights(segment: Segment) -> list[float]:
    """All ranks call this. For each operator, the weight at this rank's right cut, in units of energy squared."""
    frame, post, own = segment.frame, segment.post, own_sketches(segment)
    heard: dict[int, list[Outside]] = {}
    for side in segment.inwards, -segment.inwards:  # only what crosses a whole segment has to wait for the others
        if -side in own:
            heard[-side] = _moved(post.receive(post.rank - side), segment.halves[-side], side)
        if side in own:
            bases, bond, outside = own[side]
            for term, parts, further in zip(frame.terms, outside, heard.get(-side, ())):
                for site, basis in bases if further else ():
                    rng = _stream(frame.first + site, side, 1)
                    further = _carried(further, basis, term.by_channel.operator[site], side, rng)
                parts += further
            post.send(post.rank + side, _moved(_moved(outside, bond, side), segment.halves[side], side))
    if +1 not in own:
        return [0.0] * len(frame.terms)
    return [_weight(left, own[+1].bond, right) for left, right in zip(own[+1].outside, heard[+1])]


def own_sketches(segment: Segment) -> dict[int, Sketch]:
    frame, found = segment.frame, {}
    for side in segment.cuts_by_distance():
        frame.move_to(edge := frame.edge(side))
        split = orthogonalize(facing(frame.tensors[edge], side), side)
        bases = list(enumerate([*frame.tensors[:edge], split.isometry, *frame.tensors[edge + 1 :]]))[::side]
        outside = [
            [] if form_of(term.operator).is_nearest_neighbour else _sketched(term, bases, side, frame.first)
            for term in frame.terms
        ]
        found[side] = Sketch(bases, split.centre, outside)
    return found


def _sketched(term: OperatorInFrame, bases: list[tuple[int, Tensor]], direction: int, first: int) -> Outside:
    parts: Outside = []
    for site, basis in bases:
        rng, basis = _stream(first + site, direction, 0), facing(basis, direction)
        inside, probes = oriented_blocks(basis, direction), {}
        for q, size in _states_by_charge(basis.layout, direction).items():
            probe = _noise(rng, size, basis)
            probes[q] = probe - inside[q] @ (inside[q].conj().T @ probe) if q in inside else probe
        behind, w = term.by_channel.behind(site, direction), term.by_channel.operator[site]
        last = _LEAVING[direction](behind, basis, w, _in_columns(probes, basis, direction))
        parts = [last, *_carried(parts, basis, w, direction, rng)]
    return parts


def _carried(parts: Outside, basis: Tensor, w: Tensor, direction: int, rng: np.random.Generator) -> Outside:
    """Over one more site, as one part. Their noise is independent, so the Gram matrix of a sum is right on average."""
    sums: dict[Charge, Array] = {}
    for part in parts:
        for q, block in oriented_blocks(part, -direction).items():
            sums[q] = block + sums[q] if q in sums else block
    if not sums:
        return []
    moved = _CARRIED[direction](_in_columns(sums, parts[0], -direction), basis, w)
    mixed = {q: block @ _noise(rng, block.shape[1], moved) for q, block in oriented_blocks(moved, -direction).items()}
    if not mixed or not (size := (part := _in_columns(mixed, moved, -direction)).norm()):
        return []
    # The errors of the mixing multiply from site to site, so that a far term would nearly always fade.
    return [part.scaled(moved.norm() / size)]


def _moved(sketches: list[Outside], matrix: Tensor, direction: int) -> list[Outside]:
    return [[_THROUGH[direction](matrix, part) for part in parts] for parts in sketches]


def _weight(left: Outside, bond: Tensor, right: Outside) -> float:
    pairs = list(itertools.product(left, right))[1:]  # the update of the cut follows the first
    return sum(_JOINED(a, bond, b).norm() ** 2 for a, b in pairs if a.layout.size and b.layout.size)


def _stream(site: int, direction: int, use: int) -> np.random.Generator:
    return np.random.default_rng([site, direction + 1, use])


def _noise(rng: np.random.Generator, rows: int, like: Tensor) -> Array:
    """Each row goes to one column with a random sign, and as few as possible to the same."""
    signs = np.zeros((rows, COLUMNS))
    signs[np.arange(rows), rng.permutation(max(rows, COLUMNS))[:rows] % COLUMNS] = np.sign(rng.random(rows) - 0.5)
    return like.engine.xp.astype(upload(like.engine, signs), like.dtype)


def _states_by_charge(layout: Layout, direction: int) -> dict[Charge, int]:
    """Of a site and the bond behind it, also in the sectors that the bond ahead lacks."""
    if not layout.moduli:
        return {(): layout.shape[1] * layout.shape[0 if direction > 0 else 2]}
    fused = layout.fusions[direction < 0]
    return dict(zip(fused.grouping.charges if direction > 0 else fused.grouping.by_opposite, fused.totals))


def _in_columns(blocks: dict[Charge, Array], like: Tensor, direction: int) -> Tensor:
    """From oriented blocks, with the combinations in place of the last leg of `like` (+1) or of its first."""
    moduli = like.layout.moduli
    columns = Leg.of_sizes(dict.fromkeys(blocks, COLUMNS), moduli)
    if direction > 0:
        return Tensor.from_blocks(blocks, Layout((*like.legs[:2], columns.dual), 2, moduli), like.engine)
    layout = Layout((columns, *like.legs[-2:]), 1, moduli)
    return Tensor.from_blocks({q: block.T for q, block in blocks.items()}, layout, like.engine)
