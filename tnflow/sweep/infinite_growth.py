"""New states on the bonds of an infinite state, at zero weight, from the part of H|ψ⟩ that the bonds cannot hold."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..chain.infinite.environments import EXTEND
from ..chain.infinite.uniform import (
    RESTRICT,
    Sizes,
    Uniform,
    dagger,
    fitting,
    host_values,
    leading_counts,
    matrix_of,
    orthonormalised,
    polar,
    singular,
    sizes_of,
)
from ..chain.states.canonical import ABSORB, bond_identity, facing
from ..solvers.enlarge import enlarge
from ..tensor.graph import Graph
from ..tensor.legs import Charge, Layout, Leg
from ..tensor.tensor import Tensor
from .frame import PAIR
from .infinite import InfiniteFrame
from .structure import WHOLE

_HALF_APPLY = {+1: Graph("wAB, BsC, wtsx -> At|xC"), -1: Graph("xCD, BsC, wtsx -> wB|tD")}


def _with_strongest(sizes: Sizes, values: Mapping[Charge, np.ndarray], bond: int, threshold: float) -> Sizes:
    strong = sum(int(np.count_nonzero(s > threshold)) for s in values.values())
    counts = leading_counts(values, max(0, min(strong, bond - sum(sizes.values()))))
    return {q: size for q in {*sizes, *counts} if (size := sizes.get(q, 0) + counts.get(q, 0))}


def _padded(C: Tensor, new: Leg) -> Tensor:
    old, blocks = C.blocks(), {}
    for q, size in sizes_of(new).items():
        blocks[q] = C.engine.xp.zeros((size, size), dtype=C.dtype)
        if q in old:
            blocks[q][: len(old[q]), : len(old[q])] = old[q]
    return matrix_of(blocks, new, new, C.engine)


def grow_by_pairs(frame: InfiniteFrame, bond: int, threshold: float) -> float:
    """Adds to a solved frame what H makes of each pair of neighbours, and leaves it solved. Returns `Growth.rate`.

    This costs a fraction of `Growth`. But it multiplies a bond by the size of a site at most, and misses terms that
    skip sites until the state is entangled.
    """
    state, n, engine, moduli = frame.tensors, frame.n, frame.engine, frame.sites.cell.moduli
    threshold, xp, left, right, legs = max(threshold, 1e3 * engine.eps * frame.scale), engine.xp, [], [], []
    squares = 0.0
    for site in range(n):
        AL, AR = state.AL[site], state.AR[(site + 1) % n]
        pair, U, V = PAIR(state.centre(site), AR), dict(AL.blocks()), dict(AR.blocks())
        missing = pair.like(frame.hamiltonian(site, 2, pair)(pair.data))
        for q, block in missing.blocks().items():
            if q in U:
                block -= U[q] @ (U[q].conj().T @ block)
                block -= (block @ V[q].conj().T) @ V[q]
        factors, old = singular(missing), sizes_of(AR.legs[0])
        values = {q: s[: len(s) - old.get(q, 0)] for q, s in host_values(engine, factors).items()}
        new, squares = _with_strongest(old, values, bond, threshold), squares + missing.norm() ** 2
        for q, (u, _, vh) in factors.items():
            if k := new.get(q, 0) - old.get(q, 0):
                U[q] = xp.concatenate([U[q], u[:, :k]], axis=1) if q in old else u[:, :k]
                V[q] = xp.concatenate([V[q], vh[:k]]) if q in old else vh[:k]
        legs.append(leg := Leg.of_sizes(new, moduli))
        # Weak directions carry the rounding error of the projection.
        left.append(orthonormalised(Tensor.from_blocks(U, Layout((*AL.legs[:2], leg.dual), 2, moduli), engine), +1))
        right.append(orthonormalised(Tensor.from_blocks(V, Layout((leg, *AR.legs[1:]), 1, moduli), engine), -1))
    right, legs = right[-1:] + right[:-1], legs[-1:] + legs[:-1]
    padding = [_beside(bond_identity(a, +1), {}, leg) for a, leg in zip(state.AL, legs)]
    grown = Uniform(
        [facing(ABSORB[+1](dagger(padding[i]), left[i]), +1) for i in range(n)],
        [facing(ABSORB[-1](padding[(i + 1) % n], right[i]), -1) for i in range(n)],
        list(map(_padded, state.C, legs)),
    )
    frame.widen(grown, {+1: left, -1: right})
    return math.sqrt(squares / n)


class _Widened(NamedTuple):
    """One side of a bond, on a basis that also holds what the open terms make of the state."""

    environments: list[Tensor]  # one for each term; only the bra is on the wider basis
    embedding: Tensor  # (wide, old), on both sides


def _widened(frame: InfiniteFrame, direction: int, most: int, threshold: float) -> tuple[list[Tensor], list[_Widened]]:
    """The wider isometries of a cell and its n + 1 bonds. It is approached from afar, for terms that skip sites."""
    state, n = frame.tensors, frame.n
    tensors = state.AL if direction > 0 else state.AR
    lead_in = max(1, *(term.operator.span for term in frame.terms))
    sites = [site % n for site in (range(-lead_in, n) if direction > 0 else range(n - 1 + lead_in, -1, -1))]
    behind = [term.behind(sites[0], direction) for term in frame.terms]
    embedding, isometries, bonds = bond_identity(tensors[sites[0]], direction), [], []
    for site in sites:
        candidates, centre = [], state.centre(site)
        for c, term, environment in zip(frame.coefficients, frame.terms, behind):
            if c and (leaving := term.structure.leaving(site, direction)) is not None:
                candidates.append(_HALF_APPLY[direction](environment, centre, leaving).scaled(abs(c)))
        old = facing(ABSORB[direction](embedding, tensors[site]), direction)
        identity = bond_identity(tensors[site], -direction)
        wide, embedding, _ = enlarge(old, identity, candidates, direction, most, threshold)
        behind = [
            EXTEND[direction](environment, tensors[site], term.structure.site_tensors[site], wide)
            for term, environment in zip(frame.terms, behind)
        ]
        isometries.append(wide)
        bonds.append(_Widened(behind, embedding if direction > 0 else dagger(embedding)))
    return isometries[-n:][::direction], bonds[-n - 1 :][::direction]


def _unreached(frame: InfiniteFrame, left: _Widened, C: Tensor, right: _Widened) -> Tensor:
    """The part of H|ψ⟩ that is new on both sides of a bond."""
    parts = [WHOLE[0](a, b, C) for a, b in zip(left.environments, right.environments)]
    total = parts[0].like(sum(c * part.data for c, part in zip(frame.coefficients, parts)))
    rows, columns = (sizes_of(side.embedding.legs[1].dual) for side in (left, right))
    for q, block in total.blocks().items():  # the old states come first
        block[: rows.get(q, 0)] = 0
        block[:, : columns.get(q, 0)] = 0
    return total


class Growth:
    """The pairs of bond states that H leads to from a solved frame, of which up to `most` a bond can be added.

    Attributes:
        rate: the amplitude that H gives to all of them in unit time, as the root mean square over the bonds.
    """

    def __init__(self, frame: InfiniteFrame, most: int, threshold: float) -> None:
        self._frame, self._state, n = frame, frame.tensors, frame.n
        self._threshold = max(threshold, 100 * frame.engine.eps * frame.scale)
        (self._AL, self._left), (self._AR, self._right) = (
            _widened(frame, direction, most + 8, self._threshold) for direction in (+1, -1)
        )
        self._missing = [self._between(i, i or n) for i in range(n)]
        self._factors = list(map(singular, self._missing))
        self._values = [host_values(frame.engine, found) for found in self._factors]
        self.rate = self._rate_beyond([{}] * n)

    def _between(self, left: int, right: int) -> Tensor:
        return _unreached(self._frame, self._left[left], self._state.C[left % self._frame.n], self._right[right])

    def _rate_beyond(self, taken: Sequence[dict[Charge, int]]) -> float:
        rests = [s[counts.get(q, 0) :] for values, counts in zip(self._values, taken) for q, s in values.items()]
        return math.hypot(*np.concatenate(rests)) / math.sqrt(self._frame.n)

    def grown(self, bond: int) -> tuple[Uniform, float]:
        """The same state on bonds of up to this size, and the part of `rate` that is still left out."""
        state, n = self._state, self._frame.n
        old = list(map(sizes_of, state.bonds))
        wanted = [_with_strongest(sizes, values, bond, self._threshold) for sizes, values in zip(old, self._values)]
        if (new := fitting(wanted, [a.legs[1] for a in state.AL])) == old:
            return state, self.rate
        added = [{q: k - a.get(q, 0) for q, k in b.items() if k > a.get(q, 0)} for a, b in zip(old, new)]
        U = [{q: found[q][0][:, :k] for q, k in counts.items()} for found, counts in zip(self._factors, added)]
        V = [{q: found[q][2][:k].conj().T for q, k in counts.items()} for found, counts in zip(self._factors, added)]
        # Each side meets bond 0 twice, on different bases. Pairing with the same partners makes the two agree.
        at_end, at_start = self._between(n, n).blocks(), self._between(0, 0).blocks()
        U.append({q: at_end[q] @ v for q, v in V[0].items() if q in at_end})
        V.append(V[0])
        V[0] = {q: at_start[q].conj().T @ u for q, u in U[0].items() if q in at_start}
        legs = [Leg.of_sizes(sizes, state.C[0].layout.moduli) for sizes in new]
        left, right = (
            [_beside(side.embedding, vectors, legs[i % n]) for i, (side, vectors) in enumerate(zip(sides, chosen))]
            for sides, chosen in ((self._left, U), (self._right, V))
        )
        AL = [polar(RESTRICT(left[i], self._AL[i], left[i + 1])) for i in range(n)]
        AR = [polar(facing(RESTRICT(right[i], self._AR[i], right[i + 1]), -1)) for i in range(n)]
        return Uniform(AL, AR, list(map(_padded, state.C, legs))), self._rate_beyond(added)


def _beside(embedding: Tensor, vectors: dict[Charge, Any], new: Leg) -> Tensor:
    """The map from the new bond into a wide one: the old states, then `vectors` with norm 1, or else zeros."""
    engine, old, blocks = embedding.engine, embedding.blocks(), {}
    heights = sizes_of(embedding.legs[0])
    for q, size in sizes_of(new).items():
        if q in heights:
            block = blocks[q] = engine.xp.zeros((heights[q], size), dtype=embedding.dtype)
            if q in old:
                block[:, : old[q].shape[1]] = old[q]
            if q in vectors:
                lengths = engine.xp.sqrt(engine.xp.sum(engine.xp.abs(vectors[q]) ** 2, 0))
                block[:, size - vectors[q].shape[1] :] = vectors[q] / (lengths + (lengths == 0))
    return matrix_of(blocks, embedding.legs[0], new, engine)
