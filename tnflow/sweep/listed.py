"""An MPO for the tables of `in_place`: its terms on each block, kept once found, and where they beat the graphs."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..chain.operators.form import OperatorForm
from ..tensor.legs import Layout, Leg, wrap
from ..tensor.stacks import Channels
from ..tensor.tensor import Tensor, upload
from .terms import ROUNDING, Elements, Terms, block_terms, site_terms

# In entries of a site tensor: times the MPO's width, from which tables beat contracting small tensors as dense ones;
# and times the length of the chain, from which a run repays the loading of compiled loops.
TABLES_FROM = 3_000
LOADING_REPAID_FROM = 10_000
# A table has a term for each pair of physical states that H joins, so it suits sites on which H is sparse.
PAIRS_FOR_EACH_STATE = 6
MOST_STATES = 4096
COPY_COST = 40  # in multiply-adds, of the copies that a graph makes for each channel and entry
HOST_TASK_COST = 20_000  # the same, of a task in a list of BLAS calls

_channels = functools.lru_cache(maxsize=256)(Channels)


class ListedOperator(Sequence[Tensor]):
    """As a sequence, the site tensors, with the blocks that charge allows filled in."""

    def __init__(self, form: OperatorForm, bonds: list[Leg]) -> None:
        self._form, self._bonds, self._sites = form, bonds, form.sites
        self.elements = functools.lru_cache(4 if form.is_sparse else None)(self._elements)
        self.block_terms, self.site_terms = functools.cache(self._block_terms), functools.cache(self._site_terms)
        self._fill, self._filled = functools.cache(self._pairs_for_each_state), functools.lru_cache(3)(self._whole)
        self._alike: dict[Hashable, Terms] = {}

    def __len__(self) -> int:
        return len(self._sites)

    def __getitem__(self, site: Any) -> Any:
        return self._filled(range(len(self))[site])

    def _whole(self, site: int) -> Tensor:
        return self.tensor(self.elements(site), site, *self._bonds[site : site + 2])

    def tensor(self, w: Elements, site: int, left: Leg, right: Leg) -> Tensor:
        """With the legs of `operator_tensor`, and no dense array in between."""
        physical = self._sites.legs[site]
        layout = Layout((left, physical, physical.dual, right.dual), 2, self._sites.moduli)
        data = np.zeros(layout.size, w.values.dtype)
        data[layout.positions(w.left * physical.dim + w.out, w.into * right.dim + w.right)] = w.values
        return Tensor(upload(self._form.engine, data), layout, self._form.engine)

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
        form, d = self._form, self._sites[site].dim
        if form.is_sparse:
            matrix = form.entries[site].matrix()
            matrix.eliminate_zeros()
            rows, columns = (numbers.astype(np.int64) for numbers in matrix.tocoo().coords)
            where = *np.divmod(rows, d), *np.divmod(columns, form.widths[site + 1])
            return Elements.weighed(where, matrix.data, self._weights[site])
        where = form.arrays[site].nonzero()
        w = Elements.weighed(where, form.arrays[site][where], self._weights[site])
        # Rounding leaves specks in a compressed MPO, and each would make terms. Only those that start have units.
        sizes, starts = np.abs(w.values), (w.left == 0) & (w.right > 0)
        is_speck = sizes <= ROUNDING * np.where(starts, sizes.max(where=starts, initial=0) / 10, 1)
        before, after = form.channel_charges[site : site + 2]
        changes = self._sites.charge_changes(site)[w.out, w.into]
        return w.where(~is_speck & ~wrap(before[w.left] + changes - after[w.right], self._sites.moduli).any(axis=1))

    def _pairs_for_each_state(self, site: int) -> float:
        w, d = self.elements(site), self._sites[site].dim
        return np.count_nonzero(np.bincount(w.out * d + w.into)) / d

    def suits(self, first: int, width: int, layout: Layout) -> bool:
        """Whether tables are the sooner for a tensor with this layout on these sites.

        It depends on nothing else, such as what ran before, so that a run repeats exactly.
        """
        engine, is_sparse, (left, *_, right) = self._form.engine, self._form.is_sparse, layout.legs
        states = math.prod(layout.shape[1:-1])
        if not (layout.moduli or is_sparse) or not layout.size or states > MOST_STATES:
            return False
        d = self._sites[min(first, len(self) - 1)].dim
        entries, w = layout.size * d / states, self._bonds[first].dim
        if not is_sparse and (entries * w < TABLES_FROM or entries * len(self) < LOADING_REPAID_FROM):
            return False
        if left.sectors.recur or right.sectors.recur:
            return False
        if any(self._fill(site) > PAIRS_FOR_EACH_STATE for site in range(first, first + width)):
            return False
        if engine.compiles():
            return True
        # Each cell then takes a few calls for each charge of the channels. A graph copies, and multiplies by W.
        kinds, area = len(_channels(self._bonds[first]).charges), layout.size / (states * len(left.dims))
        tasks, saved = (8 if is_sparse else 4) * kinds, w * area * (COPY_COST + is_sparse * 2 * w * d / kinds)
        return tasks * (HOST_TASK_COST if engine.on_host else engine.call_cost) < saved

    def _found(self, sites: range, key: tuple[Hashable, ...], find: Any) -> Terms:
        """Sites that are alike share their terms, and so their plans."""
        if self._form.is_sparse:
            return find()
        key += (*self._bonds[sites.start : sites.stop + 1], *self._sites.legs[sites.start : sites.stop])
        key += tuple([column.tobytes() for site in sites for column in self.elements(site)])
        if key not in self._alike:
            self._alike[key] = find()
        return self._alike[key]

    def _block_terms(self, first: int, width: int, tier: int | None) -> Terms:
        block, form = range(first, first + width), self._form
        tier = tier and max(1, tier // 2) if not (form.is_sparse or form.is_nearest_neighbour) else None
        return self._found(
            block,
            (tier,),
            lambda: block_terms(
                list(map(self.elements, block)),
                [self._sites[site].dim for site in block],
                list(map(_channels, self._bonds[first : block.stop + 1])),
                _channels(self._bonds[first].dual),
                self._weights[first],
                tier,
            ),
        )

    def _site_terms(self, site: int, direction: int) -> Terms:
        left, right = self._bonds[site : site + 2]
        old, new = map(_channels, (left.dual, right.dual) if direction > 0 else (right, left))
        return self._found(
            range(site, site + 1),
            (direction,),
            lambda: site_terms(self.elements(site), self._sites[site].dim, old, new, direction),
        )
