"""An MPO for the tables of `in_place`: its terms on each block, kept once found, and where they beat the graphs."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable

import numpy as np

from ..chain.operators.form import OperatorForm
from ..tensor.legs import Layout, Leg, wrap
from ..tensor.sparse import SparseTensor
from ..tensor.stacks import Channels
from .alike import AlikeSites
from .terms import ROUNDING, Elements, Terms, block_terms, site_terms

# A run repays the loading of compiled loops on a chain of this length, or from this many entries in its state.
LONG_CHAIN, LOADING_REPAID_FROM = 16, 10_000
# A table has a term for each pair of physical states that H joins, so it suits sites on which H is sparse.
PAIRS_FOR_EACH_STATE = 6
MOST_STATES = 4096
COPY_COST = 40  # in multiply-adds, of the copies that a graph makes for each channel and entry
HOST_TASK_COST = 10_000  # the same, of a task in a list of BLAS calls

_channels = functools.lru_cache(maxsize=256)(Channels)


class ListedOperator:
    def __init__(self, form: OperatorForm, bonds: list[Leg]) -> None:
        self._form, self._bonds, self._sites, self._is_sparse = form, bonds, form.sites, form.is_sparse
        self._alike = AlikeSites(len(form.sites), None if form.is_sparse else self._signature)
        self.shared = self._alike.shared
        self._own_elements = functools.lru_cache(4 if form.is_sparse else None)(self._elements)
        self._in_tiers, self.site_terms = self.shared(self._block_terms, blocks=True), self.shared(self._site_terms)
        self._is_thin = self.shared(self._joins_few, blocks=True)

    def elements(self, site: int) -> Elements:
        return self._own_elements(self._alike.model(site))

    def _signature(self, site: int) -> tuple[Hashable, np.ndarray]:
        w = self._own_elements(site)
        pattern = *self._bonds[site : site + 2], self._sites.legs[site], *[column.tobytes() for column in w[:4]]
        return pattern, np.concatenate([w.values, self._form.left_norms[site][1:-1]])

    def tensor(self, w: Elements, site: int, left: Leg, right: Leg) -> SparseTensor:
        """With the legs of `operator_tensor`."""
        physical = self._sites.legs[site]
        return SparseTensor((left, physical, physical.dual, right.dual), w[:4], w.values, self._form.engine)

    @functools.cached_property
    def _weights(self) -> list[np.ndarray]:
        """By bond and channel, as in `Elements`. A long product of projectors matters however small its norm."""
        form, scale = self._form, self._form.scale or 1.0
        least = 1e-30 if form.parts is None else 1.0
        # Rounded up, so that sites which are alike stay so.
        weights = [np.exp2(np.log2(np.maximum(norms / scale, least) * 1.1) // 1 + 1) for norms in form.left_norms]
        for bond in weights:
            bond[0], bond[-1] = 2 / scale, 2.0
        return weights

    def _elements(self, site: int) -> Elements:
        form = self._form
        if form.is_sparse:
            sparse = form.graph_tensors[site]
            return Elements.weighed(sparse.indices, sparse.values, self._weights[site])
        where = form.arrays[site].nonzero()
        w = Elements.weighed(where, form.arrays[site][where], self._weights[site])
        # Rounding leaves specks in a compressed MPO, and each would make terms. Only those that start have units.
        sizes, starts = np.abs(w.values), (w.left == 0) & (w.right > 0)
        is_speck = sizes <= ROUNDING * np.where(starts, sizes.max(where=starts, initial=0) / 10, 1)
        before, after = form.channel_charges[site : site + 2]
        changes = self._sites.charge_changes(site)[w.out, w.into]
        return w.where(~is_speck & ~wrap(before[w.left] + changes - after[w.right], self._sites.moduli).any(axis=1))

    def _joins_few(self, first: int, width: int) -> bool:
        sites = [(self.elements(site), self._sites[site].dim) for site in range(first, first + width)]
        return all(np.count_nonzero(np.bincount(w.out * d + w.into)) <= PAIRS_FOR_EACH_STATE * d for w, d in sites)

    def suits(self, first: int, width: int, layout: Layout) -> bool:
        """Whether tables are the sooner for a tensor with this layout on these sites.

        It depends on nothing else, such as what ran before, so that a run repeats exactly.
        """
        engine, is_sparse, left, right = self._form.engine, self._is_sparse, layout.legs[0], layout.legs[-1]
        if not (layout.moduli or is_sparse) or not layout.size or left.sectors.recur or right.sectors.recur:
            return False
        states, n = math.prod(layout.shape[1:-1]), len(self._bonds) - 1
        d, w = self._sites.legs[min(first, n - 1)].dim, self._bonds[first].dim
        if not is_sparse and n < LONG_CHAIN and layout.size * d / states * n < LOADING_REPAID_FROM:
            return False
        if states > MOST_STATES or not self._is_thin(first, width):
            return False
        if engine.compiles():
            return True
        # Each cell then takes a few calls for each charge of the channels. A graph copies, and multiplies by W.
        kinds, area = len(_channels(self._bonds[first]).charges), layout.size / (states * len(left.dims))
        tasks, saved = (8 if is_sparse else 4) * kinds, w * area * (COPY_COST + is_sparse * 2 * w * d / kinds)
        return tasks * (HOST_TASK_COST if engine.on_host else engine.call_cost) < saved

    def block_terms(self, first: int, width: int, tier: int | None) -> Terms:
        if not tier or self._is_sparse or self._form.is_nearest_neighbour:
            return self._in_tiers(first, width, None)
        return self._in_tiers(first, width, max(1, tier // 2))

    def _block_terms(self, first: int, width: int, tier: int | None) -> Terms:
        block = range(first, first + width)
        return block_terms(
            list(map(self.elements, block)),
            [self._sites[site].dim for site in block],
            list(map(_channels, self._bonds[first : block.stop + 1])),
            _channels(self._bonds[first].dual),
            self._weights[first],
            tier,
        )

    def _site_terms(self, site: int, direction: int) -> Terms:
        left, right = self._bonds[site : site + 2]
        old, new = map(_channels, (left.dual, right.dual) if direction > 0 else (right, left))
        return site_terms(self.elements(site), self._sites[site].dim, old, new, direction)
