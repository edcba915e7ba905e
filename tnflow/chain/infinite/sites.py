"""The sites of an infinite chain, and the charges that one cell can hold."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..._checks import real_number, suggestion
from ..._limits import SITES
from ...tensor.legs import Charge, Leg, Moduli, negate
from ..sites.site import Chain, Site, as_chain, physical_site

LONGEST_HINT = 64  # cells


class InfiniteChain:
    """What `infinite` returns. Its length is that of `cell`, and any integer is a site."""

    is_infinite = True  # by which the finite code knows to refuse it

    def __init__(self, cell: Iterable[Site]) -> None:
        self.cell = as_chain(cell)
        if any(map(physical_site, self.cell)):
            raise ValueError("an infinite chain cannot have purified sites; thermal states need a finite chain")
        if self.cell.has_total_spin:
            raise ValueError("an infinite chain cannot conserve SU(2); build its cell with conserve='Sz'")

    def __len__(self) -> int:
        return len(self.cell)

    def __iter__(self) -> Iterator[Site]:
        return iter(self.cell)

    def __getitem__(self, site: int) -> Site:
        return self.cell[self.checked(site) % len(self)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InfiniteChain) and self.cell == other.cell

    def __hash__(self) -> int:
        return hash(self.cell)

    def __repr__(self) -> str:
        return f"an infinite chain with a cell of {self.cell}"

    def checked(self, site: Any) -> int:
        if isinstance(site, bool) or not isinstance(site, numbers.Integral):
            raise TypeError(f"a site index must be a whole number, not {site!r}")
        return int(site)

    def window(self, sites: Iterable[Any]) -> tuple[Chain, int]:
        """A finite chain of whole cells that holds these sites, and the site at which it starts."""
        listed, n = list(map(self.checked, sites)) or [0], len(self)
        start = min(listed) // n * n
        SITES.require(max(listed) - start, "the factors of one product are too far apart")
        return self.cell * ((max(listed) - start) // n + 1), start

    def without_charges(self) -> InfiniteChain:
        return InfiniteChain(self.cell.without_charges())

    def require_match(self, other: Any) -> None:
        if not isinstance(other, InfiniteChain):
            raise ValueError("the chains do not match: one is infinite and the other finite")
        if len(self) != len(other):
            raise ValueError(
                f"the infinite chains do not match: their cells have {len(self)} and {len(other)} sites; build both "
                "on one cell. MPS(sites, psi.tensors * k) repeats a state over k cells"
            )
        self.cell.require_match(other.cell)


def plus(a: Charge, b: Charge, moduli: Moduli) -> Charge:
    return tuple([(x + y) % n if n else x + y for x, y, n in zip(a, b, moduli)])


def physical_legs(cell: Chain, charge: Charge) -> list[Leg]:
    """The last site's charges count from that of the whole cell, so that the bonds repeat."""
    return [*cell.legs[:-1], cell.legs[-1].shifted(negate(charge, cell.moduli))]


def reachable(legs: Iterable[Leg], moduli: Moduli) -> list[set[Charge]]:
    """For each bond, the totals that the sites on its left can have."""
    totals = [{(0,) * len(moduli)}]
    for leg in legs:
        totals.append({plus(q, step, moduli) for q in totals[-1] for step in set(leg.sectors.charges)})
    return totals


def in_own_units(cell: Chain, sector: Mapping[str, float] | None) -> dict[int, float]:
    """By the place of each quantity that `sector` names."""
    if not isinstance(sector, Mapping | None):
        raise TypeError(f"sector must be a dict, such as {{'Sz': 0}}, not {sector!r}")
    names, wanted = list(cell.conserved), {}
    for name, value in (sector or {}).items():
        if name not in names:
            raise ValueError(f"these sites do not conserve {name!r}; {suggestion(name, names)}")
        wanted[names.index(name)] = real_number(f"sector[{name!r}]", value) * (1 if cell.conserved[name] else 2)
    return wanted


def cell_charge(cell: Chain, sector: Mapping[str, float] | None) -> Charge:
    """The charge of a cell. What `sector` leaves out comes as near to its mean over all states as it can."""
    wanted, moduli = in_own_units(cell, sector), cell.moduli
    mean = sum(table.mean(axis=0) for table in cell.charges) * (np.array(moduli) == 0)
    for k, value in wanted.items():
        least, most = (sum(extreme(table[:, k]) for table in cell.charges) for extreme in (min, max))
        if not moduli[k] and not least <= value <= most:
            name = list(cell.conserved)[k]
            raise ValueError(f"sector is per cell, where {name} lies from {least / 2:g} to {most / 2:g}; not {sector}")
    totals = one_cell = reachable(cell.legs, moduli)[-1]
    for cells in range(1, LONGEST_HINT + 1):
        goal = {k: cells * value % moduli[k] if moduli[k] else cells * value for k, value in wanted.items()}
        if fitting := [q for q in totals if all(abs(q[k] - value) < 1e-9 for k, value in goal.items())]:
            if cells == 1:
                return min(fitting, key=lambda q: (np.abs(np.array(q) - mean).sum(), q))
            scaled = {name: round(cells * value, 9) for name, value in (sector or {}).items()}
            larger = {name: value if value % 1 else int(value) for name, value in scaled.items()}
            raise ValueError(
                f"a cell of {len(cell)} sites cannot hold {dict(sector or {})}; "
                f"use a cell of {cells * len(cell)} sites, with sector={larger}"
            )
        if len(totals) * len(one_cell) > 10**5:
            break
        totals = {plus(q, step, moduli) for q in totals for step in one_cell}
    raise ValueError(f"no cell of up to {cells * len(cell)} sites holds {sector} in every {len(cell)} sites")
