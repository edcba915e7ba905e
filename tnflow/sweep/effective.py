"""The paper's effective Hamiltonians K(n), H(n) and H(n:n+1), prepared once for a whole Krylov solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..chain.mpo import MPO
from ..chain.transfer import Environments
from ..engine import Array
from ..linalg.graph import Graph
from ..linalg.tensor import Tensor, promoted
from .structure import WHOLE, Structure

# By side: -1 is the left of the block and +1 its right.
FOLD = {-1: Graph("wAB, wus -> Au|Bs"), +1: Graph("xCD, xvt -> tC|vD")}
COMBINE = {-1: Graph("wAB, wa -> a|AB"), +1: Graph("xCD, ax -> a|CD")}
FOLDED = {
    (1, -1): Graph("AuBs, BsC -> Au|C"),
    (1, +1): Graph("tCvD, BtC -> Bv|D"),
    (2, -1): Graph("AuBs, BstC -> Au|tC"),
    (2, +1): Graph("tCvD, BstC -> Bs|vD"),
}
# Extending an environment over a site that no term passes through; by the direction of travel.
_STARTING = {+1: Graph("xts, BsC -> Bt|xC"), -1: Graph("wts, BsC -> wB|tC")}
_ENDING = {+1: FOLDED[1, -1], -1: Graph("tCvD, BtC -> B|vD")}
_WITH_BRA = {+1: Graph("BtxC, BtD* -> D|xC"), -1: Graph("wBtC, AtC* -> B|wA")}


class _Side(NamedTuple):
    environment: Tensor
    by_channel: Tensor  # the same, with its MPO leg first
    folded: Tensor


class _CanonicalEnvironments(Environments):
    """Those of an MPO between a state and itself, whose tensors are isometries but for the centre."""

    def __init__(self, operator: MPO, tensors: Sequence[Tensor]) -> None:
        super().__init__(tensors, operator._site_tensors, tensors)
        self.structure = Structure.of(operator)
        self._sides: dict[int, _Side] = {}

    def _extended(self, environment: Tensor, site: int, direction: int) -> Tensor:
        if not self.structure.is_closed(site):
            return super()._extended(environment, site, direction)
        # Terms that start here need no environment, and those that have ended are in the fold already.
        folded = self.side(environment, site, -direction).folded
        folded, starting, tensor = promoted([folded, self.structure.fold(site, direction), self.ket[site]])
        half = _STARTING[direction](starting, tensor)
        blocks = half.blocks()
        for q, ended in _ENDING[direction](folded, tensor).blocks().items():
            rows, columns = ended.shape
            channel = blocks[q][:, -columns:] if direction > 0 else blocks[q][:rows]
            channel += ended
        return _WITH_BRA[direction](half, tensor)

    def side(self, environment: Tensor, site: int, side: int) -> _Side:
        """Successive blocks of a sweep share one side, so the latest of each is kept."""
        if side not in self._sides or self._sides[side].environment is not environment:
            by_channel = environment.transposed((1, 0, 2), 1)
            self._sides[side] = _Side(environment, by_channel, FOLD[side](by_channel, self.structure.fold(site, side)))
        return self._sides[side]


class OperatorInFrame:
    """One MPO with its environments in the current state."""

    def __init__(self, operator: MPO, tensors: Sequence[Tensor]) -> None:
        self.operator, self.environments = operator, _CanonicalEnvironments(operator, tensors)
        self.structure, self.side = self.environments.structure, self.environments.side


class Effective:
    """Σ coefficient × operator on the block of `width` sites from `first`; width 0 is the bond left of it.

    It acts on the flat data of tensors like `centre`, which must be complex if anything else is.
    """

    def __init__(
        self, terms: Sequence[tuple[complex, OperatorInFrame]], first: int, width: int, centre: Tensor
    ) -> None:
        self._centre = centre
        self._graphs: list[tuple[complex, Callable[[Array], Array]]] = []
        self.multiply_adds = 0
        folded: dict[int, Tensor] = {}
        for coefficient, term in terms:
            left, right = term.environments.left(first), term.environments.right(first + width)
            pieces = term.structure.pieces(first, width)
            if pieces is None:
                self._add(coefficient, WHOLE[width], left, right, *term.operator._site_tensors[first : first + width])
                continue
            sides = {-1: term.side(left, first, -1), +1: term.side(right, first + width - 1, +1)}
            for side in sides:
                part = self._typed(sides[side].folded)
                part = part if coefficient == 1 else part.scaled(coefficient)
                folded[side] = part.like(part.data + folded[side].data) if side in folded else part
            for graph, from_left, from_right, local in pieces:
                ends = [COMBINE[-1](sides[-1].by_channel, from_left)] if from_left else []
                ends += [COMBINE[+1](sides[+1].by_channel, from_right)] if from_right else []
                self._add(coefficient, graph, *ends, *local)
        for side, part in folded.items():
            self._add(1.0, FOLDED[width, side], part)

    def _typed(self, tensor: Tensor) -> Tensor:
        return tensor.as_complex() if self._centre.is_complex else tensor

    def _add(self, coefficient: complex, graph: Graph, *constants: Tensor) -> None:
        apply, multiply_adds = graph.bind(*map(self._typed, constants), self._centre)
        self._graphs.append((coefficient, apply))
        self.multiply_adds += multiply_adds

    def __call__(self, vector: Array) -> Array:
        total = None
        for coefficient, apply in self._graphs:
            part = apply(vector)
            if coefficient != 1:
                part *= coefficient
            if total is None:
                total = part
            else:
                total += part
        return total
