"""Finding the sites on which an MPO repeats itself, so that they share their terms, and with those their plans.

Compression leaves the tensors of a uniform chain equal only to rounding, which drifts along the chain.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

SAME = 2e-14  # relative to each entry, as fine as compression itself resolves
MOST_COMPARED = 64  # and so the longest period that is sure to be found

Signature = Callable[[int], tuple[Hashable, np.ndarray]]  # what must be equal, and numbers that must be close


class AlikeSites:
    """The model of a site is the first that is like it, whatever was asked before, so that a run repeats exactly."""

    def __init__(self, count: int, signature: Signature | None) -> None:
        """Without a `signature` each site is its own model."""
        self._count, self._signature = count, signature

    @functools.cached_property
    def _models(self) -> dict[int, list[int]]:
        """By the width of a block, its first site's model. Width 0 is the bond left of a site, or the last bond."""
        sites = list(range(self._count))
        known: dict[Hashable, list[tuple[int, float, np.ndarray]]] = {}
        for site, (pattern, values) in enumerate(map(self._signature, range(self._count)) if self._signature else ()):
            sizes, others = np.abs(values), known.setdefault(pattern, [])
            total = float(sizes.sum())
            for model, its_total, its_values in others[-MOST_COMPARED:]:
                if abs(total - its_total) <= SAME * total and (np.abs(values - its_values) <= SAME * sizes).all():
                    sites[site] = model
                    break
            else:
                others.append((site, total, values))
        firsts: dict[tuple[int, int], int] = {}
        pairs = [firsts.setdefault(pair, site) for site, pair in enumerate(itertools.pairwise(sites))]
        return {0: [*sites, self._count], 1: sites, 2: pairs}

    def model(self, site: int) -> int:
        return self._models[1][site]

    def shared(self, find: Callable[..., T], blocks: bool = False) -> Callable[..., T]:
        """`find(site, ...)`, or with `blocks` `find(first, width, ...)`, worked out once for all that are alike."""
        cached = functools.cache(find)

        def found(first: int, *others: Any) -> T:
            return cached(self._models[others[0] if blocks else 1][first], *others)

        return found
