"""The structure of an MPO that makes effective Hamiltonians cheap, worked out once for each site.

This is for the route by graphs; `listed` and `terms` do the same for the route by tables.

In a canonical state the `ready` channel of a left environment and the `done` channel of a right one are
identities. So H_eff falls into a few small graphs, by which environments a term really touches:

    folded    all that acts left of the block's middle, as one matrix; likewise on the right
    local     the block's sites only
    reaching  one environment and the far site of the block
    crossing  both environments; in two-body Hamiltonians its channels only pass through the block

The crossing channels of a long-range H differ in strength by many decades, and can be had in tiers of like strength.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..chain.operators.mpo import MPO, form_of
from ..chain.states.mps import engine_of
from ..engine import get_engine
from ..solvers.host import graded_range
from ..solvers.split import left_vectors
from ..tensor.graph import Graph
from ..tensor.legs import Leg, group_rows
from ..tensor.tensor import Tensor
from .listed import ListedOperator
from .multiplet_terms import MultipletStructure

# By the number of sites in the block. The centre tensor comes last.
WHOLE = {
    0: Graph("wAB, wCD, BC -> A|D"),
    1: Graph("wAB, xCD, wusx, BsC -> Au|D"),
    2: Graph("wAB, xCD, wusy, yvtx, BstC -> Au|vD"),
}
CROSSING = {
    0: Graph("aAB, aCD, BC -> A|D"),
    1: Graph("aAB, aCD, BsC -> As|D"),
    2: Graph("aAB, aCD, BstC -> As|tD"),
}
CROSSING_STRING = {1: Graph("aAB, aCD, us, BsC -> Au|D"), 2: Graph("aAB, aCD, uvst, BstC -> Au|vD")}
LOCAL = Graph("uvst, BstC -> Bu|vC")
LEFT_OF_BOND = Graph("aAB, a, BC -> A|C")
RIGHT_OF_BOND = Graph("aCD, a, BC -> B|D")
REACHING_FROM_LEFT = Graph("aAB, auvst, BstC -> Au|vC")
REACHING_FROM_RIGHT = Graph("aCD, auvst, BstC -> Bu|vD")

# Folding a site into an environment costs a factor d and saves the channels, so it stops paying here.
FOLD_UP_TO = 6
NEGLIGIBLE = 1e-15


class Piece(NamedTuple):
    """One graph. Its operands are combinations of the left and right channels, then `local`."""

    graph: Graph
    left: Tensor | None
    right: Tensor | None
    local: tuple[Tensor, ...]


class Structure:
    _known: WeakKeyDictionary[MPO, Any] = WeakKeyDictionary()

    @classmethod
    def of(cls, operator: MPO) -> Structure:
        if operator not in cls._known:
            has_spin = operator.sites.has_total_spin
            cls._known[operator] = MultipletStructure(form_of(operator)) if has_spin else cls(operator)
        return cls._known[operator]

    def __init__(self, operator: MPO) -> None:
        self._form = form = form_of(operator)
        self._arrays, self._charges, self.is_complex = form.arrays, form.channel_charges, form.is_complex
        self._sites, self._engine = operator.sites, engine_of(operator)
        self._bonds = [Leg.of(charges, self._sites.moduli) for charges in self._charges]
        self._listed = listed = ListedOperator(form, self._bonds)
        self.suits_tables, self.block_terms, self.site_terms = listed.suits, listed.block_terms, listed.site_terms
        self.pieces, self.fold = listed.shared(self._pieces, blocks=True), listed.shared(self._fold)
        self.leaving = self._leaving if form.is_sparse else listed.shared(self._leaving)
        self.is_closed = listed.shared(self._is_closed)
        self._passing = functools.cache(self._passing_operators)

    @property
    def site_tensors(self) -> Sequence[Tensor]:
        """Those of a wide MPO are sparse, and made when they are asked for."""
        return self._form.graph_tensors

    def filled(self, site: int) -> Tensor:
        """A site tensor for a graph that is bound."""
        return self._form.graph_tensors[site].filled(2) if self._form.is_sparse else self._form.site_tensors[site]

    @property
    def left_norms(self) -> list[np.ndarray]:
        return self._form.left_norms

    def _tensor(self, array: np.ndarray, *legs: Leg) -> Tensor:
        return Tensor.from_dense(array, legs, 1, self._engine)

    def _fold(self, site: int, side: int) -> Tensor:
        """The terms that end on `site` (side -1) or start on it (+1). Each side takes half the on-site term."""
        array, physical = self._arrays[site], self._sites.legs[site]
        part = (array[..., -1] if side < 0 else array[0].transpose(2, 0, 1)).copy()
        part[0 if side < 0 else -1] /= 2
        channels = self._bonds[site] if side < 0 else self._bonds[site + 1].dual
        return self._tensor(part, channels, physical, physical.dual)

    def _passing_operators(self, site: int) -> list[tuple[np.ndarray, np.ndarray | None]] | None:
        """The open-to-open part of W as M ⊗ 1 + M' ⊗ string, or None if it is more general than that."""
        inner = self._arrays[site].transpose(0, 3, 1, 2).copy()
        inner[[0, -1]] = inner[:, [0, -1]] = 0
        d = inner.shape[2]
        plain = np.trace(inner, axis1=2, axis2=3) / d
        rest = (inner - plain[..., None, None] * np.eye(d)).reshape(*plain.shape, d * d)
        sizes = np.linalg.norm(rest, axis=2)
        if sizes.max() < 10 * NEGLIGIBLE:
            return [(plain, None)]
        string = rest[np.unravel_index(sizes.argmax(), sizes.shape)] / sizes.max()
        weights = rest @ string.conj()
        charged = self._sites.charge_changes(site).any(axis=-1).ravel()
        if string[charged].any() or np.abs(rest - weights[..., None] * string).max() > 10 * NEGLIGIBLE:
            return None
        return [(plain, None), (weights, string.reshape(d, d))]

    def _is_closed(self, site: int) -> bool:
        """Whether the site is folded, and no term passes through it."""
        return (
            self._sites[site].dim <= FOLD_UP_TO
            and not self._form.is_sparse
            and np.abs(self._arrays[site][1:-1, ..., 1:-1]).max(initial=0) < NEGLIGIBLE
        )

    def _pieces(self, first: int, width: int, tier: int | None) -> list[Piece] | None:
        """All but the folded graphs of a block, or None if the whole graph is the better choice.

        A crossing graph takes up to `tier` channels.
        """
        block = range(first, first + width)
        if self._form.is_sparse or any(self._sites[i].dim > FOLD_UP_TO or self._passing(i) is None for i in block):
            return None
        others = self._across_the_middle(first) if width == 2 else [] if width else self._beside_bond(first)
        return [*self._crossing(block, tier), *others]

    def _block_legs(self, block: range) -> list[Leg]:
        legs = [self._sites.legs[i] for i in block]
        return legs + [leg.dual for leg in legs]

    def _combinations(self, matrix: np.ndarray, bond: int) -> tuple[np.ndarray, np.ndarray, Leg | None]:
        """matrix = combinations @ rest, with as few combinations of the bond's channels as its rank."""
        basis, charges, _ = graded_range(matrix, self._charges[bond], NEGLIGIBLE)
        return basis, basis.conj().T @ matrix, Leg.of(charges, self._sites.moduli) if len(charges) else None

    def _by_strength(self, matrix: np.ndarray, block: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """matrix = left @ right through the fewest channels, the strongest first; and their charges.

        The strengths only rotate and scale the channels, so a poor guess at them costs no accuracy.
        """
        basis, charges, _ = graded_range(matrix.conj().T, self._charges[block.stop], NEGLIGIBLE)
        weighted = self.left_norms[block.start][:, None] * (matrix @ basis)
        strengths = np.zeros(len(charges))
        for columns in group_rows(charges).values():
            (rotation,), (values,) = left_vectors(get_engine("numpy", "double"), [weighted[:, columns].conj().T])
            basis[:, columns], strengths[columns] = basis[:, columns] @ rotation, values
        order = (-strengths).argsort(kind="stable")
        # Each side takes the root of the strength, so that the norms of the two sides tell that of their product.
        roots = np.sqrt(np.maximum(strengths[order], NEGLIGIBLE * (strengths.max(initial=0) or 1.0)))
        return matrix @ basis[:, order] / roots, (basis[:, order] * roots).conj().T, charges[order]

    def _crossing(self, block: range, tier: int | None) -> Iterator[Piece]:
        open_channels = np.diag([0.0, *[1.0] * (len(self._charges[block.start]) - 2), 0.0])
        for choice in itertools.product(*(self._passing(i) or [] for i in block)):
            matrix = functools.reduce(np.matmul, [m for m, _ in choice], open_channels)
            if not (live := np.abs(matrix) > NEGLIGIBLE).any():
                continue
            graph, local = CROSSING[len(block)], []
            if any(string is not None for _, string in choice):
                strings = [np.eye(self._sites[i].dim) if s is None else s for i, (_, s) in zip(block, choice)]
                graph = CROSSING_STRING[len(block)]
                local = [self._tensor(functools.reduce(np.kron, strings), *self._block_legs(block))]
            left, right, charges = self._by_strength(np.where(live, matrix, 0), block)
            for ranks in np.array_split(np.arange(len(charges)), round(len(charges) / tier) or 1 if tier else 1):
                chosen = ranks[np.concatenate(list(group_rows(charges[ranks]).values()))]
                leg = Leg.of(charges[chosen], self._sites.moduli)
                from_left = self._tensor(left[:, chosen], self._bonds[block.start], leg.dual)
                yield Piece(graph, from_left, self._tensor(right[chosen], leg, self._bonds[block.stop].dual), (*local,))

    def _beside_bond(self, bond: int) -> Iterator[Piece]:
        """The terms that lie wholly on one side."""
        channels, leg = self._bonds[bond], Leg.of(self._sites.neutral, self._sites.moduli)
        ready, *_, done = np.eye(channels.dim)
        one = np.ones(1)
        yield Piece(LEFT_OF_BOND, self._tensor(done, channels, leg.dual), None, (self._tensor(one, leg),))
        yield Piece(RIGHT_OF_BOND, None, self._tensor(ready, leg, channels.dual), (self._tensor(one, leg.dual),))

    def _across_the_middle(self, first: int) -> Iterator[Piece]:
        a, b = self._arrays[first : first + 2]
        legs = self._block_legs(range(first, first + 2))
        local = np.einsum("usw,wvt->uvst", a[0, ..., 1:-1], b[1:-1, ..., -1]).reshape(a.shape[1] * b.shape[1], -1)
        local = local + (np.kron(a[0, ..., -1], np.eye(b.shape[1])) + np.kron(np.eye(a.shape[1]), b[0, ..., -1])) / 2
        if local.any():
            yield Piece(LOCAL, None, None, (self._tensor(local, *legs),))
        from_left = np.einsum("ausw,wvt->auvst", a[..., 1:-1], b[1:-1, ..., -1]).reshape(len(a), -1)
        from_right = np.einsum("usw,wvta->auvst", a[0, ..., 1:-1], b[1:-1]).reshape(b.shape[3], -1)
        from_left[0] = from_right[-1] = 0  # these are the local part
        basis, rest, leg = self._combinations(from_left, first)
        if leg is not None:
            left = self._tensor(basis, self._bonds[first], leg.dual)
            yield Piece(REACHING_FROM_LEFT, left, None, (self._tensor(rest, leg, *legs),))
        basis, rest, leg = self._combinations(from_right, first + 2)
        if leg is not None:
            right = self._tensor(basis.T, leg, self._bonds[first + 2].dual)
            yield Piece(REACHING_FROM_RIGHT, None, right, (self._tensor(rest, leg.dual, *legs),))

    def _leaving(self, site: int, direction: int) -> Any:
        """W with only the open channels ahead, each weighted by the norm of the operator still to come."""
        ahead = self._charges[site + (direction > 0)][1:-1]
        if not len(ahead):
            return None
        w, leg = self._listed.elements(site), Leg.of(ahead, self._sites.moduli)
        if direction > 0:  # the right operators have norm 1
            w = w.where((w.right > 0) & (w.right <= len(ahead)))
            tensor = self._listed.tensor(w._replace(right=w.right - 1), site, self._bonds[site], leg)
        else:
            w = w.where((w.left > 0) & (w.left <= len(ahead)))
            w = w._replace(left=w.left - 1, values=w.values * self.left_norms[site][w.left])
            tensor = self._listed.tensor(w, site, leg, self._bonds[site + 1])
        return tensor if self._form.is_sparse else tensor.filled(2)
