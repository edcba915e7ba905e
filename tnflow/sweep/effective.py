"""The paper's effective Hamiltonians K(n), H(n) and H(n:n+1), prepared once for a whole Krylov solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence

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
# By the direction of travel. Over a site that no term passes through, _STARTING and _ENDING replace _EXTEND.
_EXTEND = {+1: Graph("wAB, BsC, wtsx, AtD* -> x|DC"), -1: Graph("xCD, BsC, wtsx, AtD* -> w|BA")}
_STARTING = {+1: Graph("xts, BsC, BtD* -> x|DC"), -1: Graph("wts, BsC, AtC* -> w|BA")}
_ENDING = {+1: Graph("AuBs, BsC, AuD* -> |DC"), -1: Graph("tCvD, BtC, AvD* -> |BA")}


class _ByChannel(Environments):
    """Those of an MPO in a canonical state, with the MPO leg first, where channels combine without a copy."""

    def __init__(self, operator: MPO, tensors: Sequence[Tensor]) -> None:
        super().__init__(tensors, operator._site_tensors, tensors)
        for stack in self._left, self._right:  # the outer bonds have one state, so no data moves
            first, channel, second = stack[0].legs
            stack[0] = stack[0].with_legs((channel, first, second), 1)
        self._structure = Structure.of(operator)
        self._folds: dict[int, tuple[Tensor, Tensor]] = {}

    def folded(self, site: int, side: int) -> Tensor:
        """Successive blocks of a sweep share one side, so the latest fold of each side is kept."""
        environment = self.behind(site, -side)
        if side not in self._folds or self._folds[side][0] is not environment:
            self._folds[side] = environment, FOLD[side](environment, self._structure.fold(site, side))
        return self._folds[side][1]

    def _extended(self, environment: Tensor, site: int, direction: int) -> Tensor:
        tensor = self.ket[site]
        if not self._structure.is_closed(site):
            return _EXTEND[direction](environment, tensor, self.operator[site], tensor)
        # Terms that start here need no environment, and those that have ended are in the fold already.
        folded, starting, tensor = promoted(
            [self.folded(site, -direction), self._structure.fold(site, direction), tensor]
        )
        extended = _STARTING[direction](starting, tensor, tensor)
        neutral = extended.blocks()[(0,) * len(tensor.layout.moduli)]
        finished = neutral[-1 if direction > 0 else 0]
        finished += _ENDING[direction](folded, tensor, tensor).data
        return extended


class _UsualOrder(Environments):
    """A read-only view of the same environments with the MPO leg in the middle, as other graphs take them."""

    def __init__(self, source: _ByChannel) -> None:
        self._source, self.ket, self.operator = source, source.ket, source.operator

    def left(self, bond: int) -> Tensor:
        return self._source.left(bond).transposed((1, 0, 2), 2)

    def right(self, bond: int) -> Tensor:
        return self._source.right(bond).transposed((1, 0, 2), 1)


class OperatorInFrame:
    """One MPO with its environments in the current state."""

    def __init__(self, operator: MPO, tensors: Sequence[Tensor]) -> None:
        self.operator, self.structure = operator, Structure.of(operator)
        self.by_channel = _ByChannel(operator, tensors)
        self.environments = _UsualOrder(self.by_channel)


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
            left, right = term.by_channel.left(first), term.by_channel.right(first + width)
            pieces = term.structure.pieces(first, width)
            if pieces is None:
                self._add(coefficient, WHOLE[width], left, right, *term.operator._site_tensors[first : first + width])
                continue
            for side, site in ((-1, first), (+1, first + width - 1)):
                part = self._typed(term.by_channel.folded(site, side))
                part = part if coefficient == 1 else part.scaled(coefficient)
                folded[side] = part.like(part.data + folded[side].data) if side in folded else part
            for graph, from_left, from_right, local in pieces:
                ends = [COMBINE[-1](left, from_left)] if from_left else []
                ends += [COMBINE[+1](right, from_right)] if from_right else []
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
