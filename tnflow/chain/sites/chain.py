"""A chain of sites: its conserved totals, and products of operators along it."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._limits import SITES
from ...tensor.legs import Charge, Leg, Moduli, Sectors, wrap
from .space import (
    Operator,
    Site,
    doubled_spins,
    fermion_signs,
    is_fermionic,
    operator_on,
    physical_site,
    purified_site,
    require_finite,
    uncharged_site,
    with_sz,
)


class Chain(tuple[Site, ...]):
    """A sequence of sites. Quantities of the same name on different sites add up to one conserved total."""

    def __add__(self, other: Any) -> Chain:  # type: ignore[override]
        return as_chain([*self, *as_chain(other)])

    def __radd__(self, other: Any) -> Chain:
        return as_chain(other) + self

    def __mul__(self, times: Any) -> Chain:
        if isinstance(times, numbers.Integral):
            SITES.require(len(self) * int(times))
        return Chain(tuple(self) * times)

    __rmul__ = __mul__

    def __getitem__(self, index: Any) -> Any:
        found = tuple.__getitem__(self, index)
        return Chain(found) if isinstance(index, slice) else found

    def __repr__(self) -> str:
        kinds = dict.fromkeys(self)
        return f"{len(self)} site{'s' * (len(self) != 1)}: {', '.join(map(repr, kinds))}"

    @cached_property
    def conserved(self) -> dict[str, int]:
        """The modulus of each conserved quantity, or 0 for U(1)."""
        found: dict[str, int] = {}
        for site in dict.fromkeys(self):
            for key in site.charges:
                if found.setdefault(key, site.moduli.get(key, 0)) != site.moduli.get(key, 0):
                    raise ValueError(f"charge {key!r} has different moduli on different sites; rename one")
        others = (key for site in set(self) if not doubled_spins(site) for key in site.charges)
        if self.has_total_spin and any(key[:1] == "S" for key in others):
            raise ValueError("some sites conserve 'S' and others 'Sz' or the like; give them all the same one")
        return dict(sorted(found.items()))

    @cached_property
    def has_total_spin(self) -> bool:
        """Sites that do not conserve it count as spinless."""
        return any(doubled_spins(site) for site in self)

    @cached_property
    def spin_axis(self) -> int:
        return list(self.conserved).index("S")

    @property
    def with_sz(self) -> Chain:
        """With Sz in the place of any SU(2). All charges keep their values and their order."""
        return self._with_sz if self.has_total_spin else self

    @cached_property
    def _with_sz(self) -> Chain:
        changed = {id(site): site for site in self}
        changed = {key: with_sz(site) for key, site in changed.items()}
        return Chain(changed[id(site)] for site in self)

    @cached_property
    def moduli(self) -> Moduli:
        return tuple(self.conserved.values())

    @cached_property
    def charges(self) -> list[np.ndarray]:
        """For each site, shape (d, conserved quantities). A U(1) charge is doubled, so that it is an integer."""
        tables = {}
        for site in dict.fromkeys(self):
            columns = [
                np.multiply(site.charges.get(key, np.zeros(site.dim)), 1 if n else 2)
                for key, n in self.conserved.items()
            ]
            tables[site] = np.array(columns, dtype=np.int64).reshape(-1, site.dim).T
        return [tables[site] for site in self]

    @cached_property
    def legs(self) -> list[Leg]:
        if not self.has_total_spin:
            return [Leg.of(table, self.moduli) for table in self.charges]
        spins = [(self.spin_axis, doubled_spins(site) or (0,) * site.dim) for site in self]
        sectors = [Sectors(tuple(map(tuple, q.tolist())), self.moduli, own) for q, own in zip(self.charges, spins)]
        return [Leg(own, (1,) * len(own.charges)) for own in sectors]

    @cached_property
    def neutral(self) -> np.ndarray:
        """The charges of a bond of one state and no charge."""
        return np.zeros((1, len(self.moduli)), dtype=np.int64)

    def charge_changes(self, site: int) -> np.ndarray:
        """The charge that each matrix element of a local operator adds; shape (d, d, conserved quantities)."""
        table = self.charges[site]
        return wrap(table[:, None] - table[None, :], self.moduli)

    def describe(self, charge: Charge) -> dict[str, float]:
        """A total charge by name, in physical units."""
        return {key: q if n else q / 2 if q % 2 else q // 2 for (key, n), q in zip(self.conserved.items(), charge)}

    def checked(self, site: Any) -> int:
        if type(site) is not int and (isinstance(site, bool) or not isinstance(site, numbers.Integral)):
            raise TypeError(f"a site index must be a whole number, not {site!r}")
        if not 0 <= int(site) < len(self):
            raise ValueError(f"site {site} is out of range: this chain has sites 0 to {len(self) - 1}")
        return int(site)

    def chosen(self, sites: int | Iterable[int] | None) -> list[int]:
        """Checked indices: all of them, a lone one, or those listed."""
        if sites is None:
            return list(range(len(self)))
        return [self.checked(site) for site in (sites if isinstance(sites, Iterable) else [sites])]

    def operator(self, op: Operator, site: int) -> np.ndarray:
        return operator_on(self[site], op, site)

    def operator_on_each(self, op: Operator, sites: Iterable[int], remedy: str) -> dict[int, np.ndarray]:
        """`remedy` says what to do if this is a mixed chain, and only some of its sites have `op`."""
        found, errors = {}, []
        for site in sites:
            try:
                found[site] = self.operator(op, site)
            except ValueError as error:
                errors.append(error)
        if errors and found:
            raise ValueError(f"{errors[0]}. Only some sites have it, first site {next(iter(found))}; {remedy}")
        if errors:
            raise errors[0]
        return found

    def factors(self, flat: Sequence[Any]) -> list[tuple[Operator, int]]:
        """(op, i, op, j, ...) as checked pairs."""
        if len(flat) % 2:
            raise TypeError("operators and sites must come in pairs, as in 'X', 0, 'Z', 3")
        return [(op, self.checked(site)) for op, site in zip(flat[::2], flat[1::2])]

    def with_strings(self, factors: Iterable[tuple[Operator, int]]) -> tuple[int, list[np.ndarray], bool]:
        """A product of operators as its first site, one matrix for each site that it spans, and whether it is odd.

        Jordan-Wigner strings are written in, except that of an odd product over the sites before its first.
        """
        matrices = [(self.operator(op, site), site) for op, site in factors]
        first, last = (extreme((site for _, site in matrices), default=0) for extreme in (min, max))
        spanned, odd = [np.eye(site.dim) for site in self[first : last + bool(matrices)]], False
        for matrix, site in matrices:
            if is_fermionic(self[site], matrix):
                odd = not odd
                spanned[: site - first] = [m * fermion_signs(passed) for m, passed in zip(spanned, self[first:site])]
            spanned[site - first] = spanned[site - first] @ matrix
        return first, spanned, odd

    @cached_property
    def physical(self) -> Chain:
        """Without any ancillas."""
        return Chain(physical_site(site) or site for site in self)

    def without_charges(self) -> Chain:
        plain = {id(site): site for site in self}
        plain = {key: uncharged_site(site) for key, site in plain.items()}
        return Chain(plain[id(site)] for site in self)

    def purified(self, fixed: Sequence[str] = ()) -> Chain:
        return Chain(purified_site(site, fixed) for site in self)

    def require_match(self, other: Chain) -> None:
        if self is other or self == other:
            return
        require_finite(other)
        if len(self) != len(other):
            raise ValueError(f"the chains do not match: one has {len(self)} sites and the other {len(other)}")
        i = next(i for i, (a, b) in enumerate(zip(self, other)) if a != b)
        fix = "build both on the same sites"
        if self.without_charges() == other.without_charges():
            fix += f", or call {'to_sz' if self.with_sz == other.with_sz else 'without_charges'}()"
        raise ValueError(f"the chains do not match: site {i} is {self[i]} in one and {other[i]} in the other; {fix}")


def as_chain(sites: Iterable[Site]) -> Chain:
    if not isinstance(sites, Chain):
        require_finite(sites)
        sites = list(itertools.islice(sites, SITES.most + 1)) if isinstance(sites, Iterable) else [None]
        if not all(isinstance(site, Site) for site in sites):
            raise TypeError("sites must be a sequence of Site objects, such as tnflow.spin_half(10)")
        SITES.require(len(sites))
        sites = Chain(sites)
    if not sites:
        raise ValueError("a chain needs at least one site")
    return sites


def require_dense_fits(entries: int, what: str) -> None:
    if entries > 2**28:
        raise ValueError(
            f"a dense {what} of about 2^{entries.bit_length() - 1} entries is too large to hold (the limit is 2^28); "
            "use expect, overlap or sample instead"
        )
