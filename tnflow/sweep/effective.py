"""The paper's effective Hamiltonians K(n), H(n) and H(n:n+1), prepared once for a whole Krylov solve."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from ..chain.environments import Environments
from ..chain.operators.mpo import MPO
from ..engine import Array
from ..tensor.graph import Graph
from ..tensor.inexact import InexactSum, Part, Product, apply_sum, graph_gain
from ..tensor.tensor import Tensor, promoted
from .in_place import InPlaceHamiltonian, extended_in_place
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

# In multiply-adds of one channel, by `Layout.product_cost`.
BOND_PIECES_FROM = 200_000
TIER_WORK = 500_000  # the least that repays a graph of its own
ROUGH_FROM = 20_000_000  # multiply-adds of a product, from which a few in single precision repay their preparation


class _ByChannel(Environments):
    """Those of an MPO in a canonical state, with the MPO leg first, where channels combine without a copy."""

    def __init__(self, structure: Structure, tensors: Sequence[Tensor], whole: bool) -> None:
        super().__init__(tensors, structure.site_tensors, tensors, whole)
        self._structure = structure
        self._folds: dict[int, tuple[Tensor, Tensor]] = {}

    def _at_the_end(self, environment: Tensor) -> Tensor:
        first, channel, second = environment.legs  # the outer bonds have one state, so no data moves
        return environment.with_legs((channel, first, second), 1)

    def folded(self, site: int, side: int) -> Tensor:
        """Successive blocks of a sweep share one side, so the latest fold of each side is kept."""
        environment = self.behind(site, -side)
        if side not in self._folds or self._folds[side][0] is not environment:
            ending = self._structure.fold(site, side)
            self._folds[side] = (
                environment,
                FOLD[side](environment, ending.as_complex() if environment.is_complex else ending),
            )
        return self._folds[side][1]

    def _extended(self, environment: Tensor, site: int, direction: int) -> Tensor:
        tensor = self.ket[site]
        if self._structure.suits_tables(site, 1, tensor.layout):
            tensor = tensor.as_complex() if self._structure.is_complex else tensor
            return extended_in_place(self._structure.site_terms(site, direction), environment, tensor, direction)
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

    def __init__(self, operator: MPO, tensors: Sequence[Tensor], part: Structure | None = None) -> None:
        """If the tensors are only some of the chain's, `part` is the structure on their sites."""
        self.operator, self.structure = operator, part or Structure.of(operator)
        self.by_channel = _ByChannel(self.structure, tensors, part is None)
        self.environments = _UsualOrder(self.by_channel)


def _bound_by_launches(centre: Tensor, channels: int) -> bool:
    """On a GPU, whether the launches for the blocks of several graphs would outlast the work that they save."""
    engine, layout = centre.engine, centre.layout
    launches = 3 * (len(layout.blocks) - 1)
    return engine.builds_indices and launches * engine.call_cost > channels * layout.product_cost


class Effective:
    """Σ coefficient × operator on the block of `width` sites from `first`; width 0 is the bond left of it.

    It acts on the flat data of tensors like `centre`, which must be complex if anything else is.
    If `tiered`, strong and weak channels get separate products, so that `inexact` can treat them differently.
    """

    def __init__(
        self,
        terms: Sequence[tuple[complex, OperatorInFrame]],
        first: int,
        width: int,
        centre: Tensor,
        tiered: bool = False,
    ) -> None:
        self._centre, self._is_complex = centre, centre.is_complex
        self._graphs: list[tuple[complex, Any, Graph, list[Tensor]]] = []
        self._tables: list[tuple[complex, InPlaceHamiltonian]] = []
        self._most_work, work = 0.0, centre.layout.product_cost
        tier = 1 << int(max(3, TIER_WORK / work)).bit_length() if tiered and 32 * work > TIER_WORK else None
        folded: dict[int, Tensor] = {}
        for coefficient, term in terms:
            left, right = term.by_channel.left(first), term.by_channel.right(first + width)
            self._most_work += 4 * left.layout.shape[0] * work
            if term.structure.suits_tables(first, width, centre.layout):
                listed = term.structure.block_terms(first, width, tier)
                table = InPlaceHamiltonian(listed, self._typed(left), self._typed(right), centre)
                self._tables.append((coefficient, table))
                continue
            in_pieces = (width or work >= BOND_PIECES_FROM) and not _bound_by_launches(centre, left.shape[0])
            pieces = term.structure.pieces(first, width, tier) if in_pieces else None
            if pieces is None:
                sites = [term.structure.filled(site) for site in range(first, first + width)]
                self._add(coefficient, WHOLE[width], left, right, *sites)
                continue
            for side, site in ((-1, first), (+1, first + width - 1)) if width else ():
                part = self._typed(term.by_channel.folded(site, side))
                part = part if coefficient == 1 else part.scaled(coefficient)
                folded[side] = part.like(part.data + folded[side].data) if side in folded else part
            for graph, from_left, from_right, local in pieces:
                ends = [COMBINE[-1](left, from_left)] if from_left else []
                ends += [COMBINE[+1](right, from_right)] if from_right else []
                self._add(coefficient, graph, *ends, *local)
        for side, part in folded.items():
            self._add(1.0, FOLDED[width, side], part)
        self._terms: list[tuple[complex, Any]] = [(c, bound) for c, bound, _, _ in self._graphs]
        self._terms += [(c, product) for c, table in self._tables for product in table.products]

    def _typed(self, tensor: Tensor) -> Tensor:
        return tensor.as_complex() if self._is_complex else tensor

    def _add(self, coefficient: complex, graph: Graph, *constants: Tensor) -> None:
        typed = [tensor.as_complex() for tensor in constants] if self._is_complex else list(constants)
        self._graphs.append((coefficient, graph.bind(*typed, self._centre), graph, typed))

    @property
    def multiply_adds(self) -> int:
        return sum([bound.multiply_adds for _, bound in self._terms])

    def _costs(self, multiply_adds: float) -> bool:
        """Whether a product takes at least so many. Counting them would be much of a small block's time."""
        return self._most_work >= multiply_adds and self.multiply_adds >= multiply_adds

    def __call__(self, vector: Array) -> Array:
        return apply_sum(self._terms, vector)

    def inexact(self) -> InexactSum | None:
        """The same operator with a choice of accuracy, if its products are large enough for that to pay."""
        engine = self._centre.engine
        if engine.mixed_from is None or engine.precision != "double" or not self._costs(engine.mixed_from):
            return None
        parts = [
            Part(c, bound, graph_gain(graph, constants), partial(bound.astype, engine.xp))
            for c, bound, graph, constants in self._graphs
        ]
        parts += [part for c, table in self._tables for part in table.parts(c)]
        return InexactSum(parts, engine, self._is_complex)

    def rough(self) -> tuple[Product, float] | None:
        """For `lowest_eigenpair`: the operator in single precision and its error, if the block is large enough."""
        inexact = self.inexact() if self._costs(ROUGH_FROM) else None
        return inexact.in_single() if inexact else None
