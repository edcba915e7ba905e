"""Where to cut the chain, so that every rank has about the same work."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..chain.operators.mpo import MPO
from ..tensor.tensor import Tensor

FEWEST_SITES = 2  # one for each of a segment's cuts
CALLS = 4  # of the engine, in a product
SHARING_COST = 0.25  # of dividing the chain anew, in sweeps of one rank over all of it


def require_room(sites: int, ranks: int) -> None:
    if ranks > (most := max(1, sites // FEWEST_SITES)):
        raise ValueError(
            f"{ranks} ranks are too many for a chain of {sites} sites, since each needs {FEWEST_SITES}; at most {most} "
            "fit, and they gain little under ten sites each"
        )


def site_costs(operators: Sequence[MPO], tensors: Sequence[Tensor], first: int = 0) -> np.ndarray:
    """The multiply-adds of one product at each site from `first` on, with the overhead of its calls."""
    widths = np.sum([[2, *operator.bond_dims, 2][first : first + len(tensors) + 1] for operator in operators], axis=0)
    work = np.array([tensor.layout.product_cost for tensor in tensors])
    return (widths[:-1] + widths[1:]) * work + CALLS * tensors[0].engine.call_cost


def balanced(costs: np.ndarray, ranks: int) -> list[int]:
    """The first site of each rank, and then the length of the chain."""
    before, edges = np.concatenate([[0.0], costs.cumsum()]), [0]
    for rank in range(1, ranks):
        best = int(np.abs(before - before[-1] * rank / ranks).argmin())
        edges.append(min(max(best, edges[-1] + FEWEST_SITES), len(costs) - FEWEST_SITES * (ranks - rank)))
    return [*edges, len(costs)]


class Balance:
    """The `edges` of the segments. They are moved once the waiting that they have caused would have paid for that."""

    def __init__(self, ranks: int) -> None:
        self._ranks, self.edges = ranks, list[int]()
        self._waited = 0.0  # in the units of SHARING_COST

    def divide(self, costs: np.ndarray) -> list[int]:
        self.edges, self._waited = balanced(costs, self._ranks), 0.0
        return self.edges

    def note(self, costs: np.ndarray) -> None:
        """Of the sites, after a sweep."""
        now, best = (np.add.reduceat(costs, edges[:-1]).max() for edges in (self.edges, balanced(costs, self._ranks)))
        self._waited += max(0.0, now - best) / costs.sum()

    @property
    def is_overdue(self) -> bool:
        return self._waited > SHARING_COST
