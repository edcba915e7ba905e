"""A Hamiltonian or other operator, written as a sum of products of local operators."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import finite_number, positive_number
from ..._limits import TERMS, require_memory
from ..infinite.opsum import InfiniteOpSum
from ..infinite.sites import InfiniteChain
from ..sites.site import Operator, Site, as_chain, fermion_signs, numeric_array
from .assembly import compiled
from .mpo import MPO
from .pairs import pair_couplings
from .several_sites import as_products
from .terms import Factor, TermList, describe, mixed_parity

Batch = tuple[ArrayLike, Sequence[Operator], ArrayLike]  # the coefficients, operators and sites of `add_products`


class OpSum:
    """A sum of terms on a chain. Build it with the `add` methods, then call `to_mpo`.

    Fermion signs are automatic. A Hermitian conjugate is added only with `plus_hc=True`, and then to every term of
    that call, Hermitian or not. `+`, `-` and `*` give new sums, with numbers or other sums; `a * b` applies b first.
    `+=` and `-=` change a sum in place.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a sum reaches __rmul__

    def __init__(self, sites: Iterable[Site]) -> None:
        self.sites = as_chain(sites)
        self._terms = TermList()
        self._later: list[tuple[Callable[[], Iterable[Batch]], int]] = []  # see `add_later`
        # Sites that compare equal may still give a name different matrices, so this goes by the very same one.
        self._known: dict[tuple[int, tuple[Operator, ...], bool], Factor] = {}

    @functools.wraps(__init__, ())  # type: ignore[misc]  # for its signature
    def __new__(cls, sites: Iterable[Site] | None = None, *_: Any, **__: Any) -> Any:
        return InfiniteOpSum(sites) if isinstance(sites, InfiniteChain) else super().__new__(cls)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_known"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_terms" not in state:  # from release 0.2, whose terms were all even
            state = {key: value for key, value in state.items() if key not in ("_kinds", "_known")}
            names = [name for name in vars(TermList()) if f"_{name}" in state]
            terms = state["_terms"] = TermList(**{name: state.pop(f"_{name}") for name in names})
            terms.parity = (False, "an earlier term") if terms.constant or len(terms) else None
        vars(self).update({"_later": []} | state, _known={})

    def __copy__(self) -> OpSum:
        return self._with(self._all_terms().copy())

    def add(self, coefficient: complex, *factors: Any, plus_hc: bool = False) -> None:
        """Add `coefficient` × op × op × ..., from arguments `op, site, op, site, ...`.

        The factors may stand on any sites in any order, and multiply as written. With none, the term is
        a constant. An operator is a name or a (d, d) matrix. With a tuple of sites it is a matrix on those, in
        `np.kron` order as they are listed, and with the fermion signs of a chain of just those sites.
        """
        coefficient = finite_number("the coefficient", coefficient)
        if not len(factors) % 2 and any(map(_is_several, factors[1::2])):
            parts = (self._of_matrix(op, sites) for op, sites in zip(factors[::2], factors[1::2]))
            product = functools.reduce(lambda a, b: a.times(b, self.sites), parts)
            with self._adding(plus_hc) as terms:
                terms.extend(product, coefficient)
        elif plus_hc:
            with self._adding(plus_hc) as terms:
                self._add_product(terms, coefficient, self.sites.factors(factors))
        else:
            self._add_product(self._terms, coefficient, self.sites.factors(factors))

    @contextmanager
    def _adding(self, plus_hc: bool) -> Iterator[TermList]:
        """A list for the terms of one call, so that a refused call adds nothing."""
        if not isinstance(plus_hc, bool | np.bool_):
            raise TypeError(f"plus_hc must be True or False, not {plus_hc!r}")
        yield (terms := self._terms.sharing_operators())
        self._terms.extend(terms)
        if plus_hc:
            self._terms.extend(terms.adjoint(self.sites))

    def _add_product(self, terms: TermList, coefficient: complex, pairs: Sequence[tuple[Operator, int]]) -> None:
        by_site: dict[int, tuple[Operator, ...]] = {}
        for op, site in pairs:
            by_site[site] = (*by_site.get(site, ()), op)
        odd_sites = [site for op, site in pairs if self._local((op,), site, False).odd]
        sites, string, factors = sorted(by_site), False, []
        for site in reversed(sites):
            factors.append(self._local(by_site[site], site, string))
            string ^= factors[-1].odd
        if coefficient and all(factor.weight for factor in factors):
            terms.admit(string, pairs)
            if pairs:
                swaps = sum(i > j for i, j in itertools.combinations(odd_sites, 2))
                terms.store(coefficient * (-1) ** swaps, sites, factors[::-1])
            else:
                terms.constant += coefficient

    def _of_matrix(self, matrix: Operator, listed: Any) -> TermList:
        sites, bases, weights = as_products(self.sites, matrix, listed if _is_several(listed) else [listed])
        terms = TermList()
        if not weights.any():
            return terms
        factors = [[terms.product_on(self.sites[i], [m]) for m in basis] for i, basis in zip(sites, bases)]
        name = matrix if isinstance(matrix, str) else "matrix"
        terms.written = {(i, factor.number): (name,) for i, local in zip(sites, factors) for factor in local}
        norm = math.hypot(*np.abs(weights[weights != 0]))
        for index in np.argwhere(weights):
            chosen = [local[k] for local, k in zip(factors, index)]
            terms.admit(sum(factor.odd for factor in chosen) % 2 == 1, ((name, i) for i in sites))
            terms.store(weights[tuple(index)].item(), sites, chosen, norm)
        return terms

    def add_each(
        self, coefficient: ArrayLike | Callable[[int], complex], op: Operator, *, plus_hc: bool = False
    ) -> None:
        """Add Σ_i c_i op_i, where c is a number, one number per site, or a function of the site.

        Sites where c_i is zero are skipped, so they need not know `op`.
        """
        n = len(self.sites)
        values = numeric_array(
            "the coefficient", [coefficient(i) for i in range(n)] if callable(coefficient) else coefficient
        )
        if values.shape not in ((), (n,)):
            raise ValueError(f"add_each needs one coefficient or {n} of them, not shape {values.shape}")
        add_products(self, np.broadcast_to(values, n), [op], np.arange(n)[:, None], plus_hc)

    def add_pairs(
        self, coupling: ArrayLike | Callable[[int, int], complex], a: Operator, b: Operator, *, plus_hc: bool = False
    ) -> None:
        """Add Σ_{i<j} J_ij a_i b_j, where J is a function of (i, j), an (n, n) matrix, or one number.

        Only the part of a matrix above the diagonal is read; a SciPy sparse matrix costs only its entries.
        One number couples all pairs, not just neighbours.
        """
        left, right, values = pair_couplings(coupling, len(self.sites))
        add_products(self, values, [a, b], np.column_stack([left, right]), plus_hc)

    def _add_batch(self, terms: TermList, coefficients: ArrayLike, ops: Sequence[Operator], sites: ArrayLike) -> None:
        TERMS.require(np.size(coefficients))
        values, rows = numeric_array("every coefficient", coefficients), np.asarray(sites)
        if values.ndim != 1 or rows.shape != (len(values), len(ops)):
            raise ValueError(f"{values.size} terms of {len(ops)} factors need as many sites, not shape {rows.shape}")
        for site in (rows.min(), rows.max()) if rows.size else ():
            self.sites.checked(site)
        values, rows = values[values != 0], rows[values != 0].astype(np.int32)
        if not 0 < len(ops) <= 4:  # long products may be faint, and have too many orders
            for value, row in zip(values.tolist(), rows.tolist()):
                self._add_product(terms, value, list(zip(ops, row)))
            return
        shape = (len(ops),) * len(ops)
        ranks = [sum(other < column for other in rows.T) for column in rows.T]
        orders = np.ravel_multi_index(ranks, shape).astype(np.uint8)
        for order, mine in enumerate(np.split(orders.argsort(kind="stable"), np.bincount(orders).cumsum())):
            if len(mine):
                self._add_alike(terms, values[mine], ops, rows[mine], np.array(np.unravel_index(order, shape)))

    def _add_alike(
        self, terms: TermList, values: np.ndarray, ops: Sequence[Operator], sites: np.ndarray, ranks: np.ndarray
    ) -> None:
        """Terms whose sites all stand in one order: ranks[k] of the others lie left of factor k."""
        columns = np.unique(ranks, return_index=True)[1]
        odd = [self._on_each((op,), column, False).odd for op, column in zip(ops, sites.T)]
        swaps = sum(odd[k] & odd[m] for k, m in itertools.combinations(range(len(ops)), 2) if ranks[k] > ranks[m])
        weights, string = (-1.0) ** swaps * np.ones(len(sites)), np.zeros(len(sites), dtype=bool)
        operators = np.zeros((len(sites), len(columns)), dtype=np.int32)
        for place, k in reversed(list(enumerate(columns))):
            found = self._on_each(tuple(op for op, rank in zip(ops, ranks) if rank == ranks[k]), sites[:, k], string)
            operators[:, place], weights, string = found.number, weights * found.weight, string ^ found.odd
        live = np.flatnonzero(weights)
        kinds = {bool(string[k]): list(zip(ops, sites[k])) for k in live[np.unique(string[live], True)[1]]}
        if len(kinds) > 1:
            raise mixed_parity(f"the term {describe(kinds[True])}", f"the term {describe(kinds[False])}")
        for parity, factors in kinds.items():
            terms.admit(parity, factors)
        terms.store_table(values, weights, sites[:, columns], operators)

    def _on_each(self, ops: tuple[Operator, ...], sites: np.ndarray, string: Any) -> Any:
        """`_local` for an array of sites: a Factor of arrays."""
        keys = 2 * (sites - (lowest := int(sites.min()))) + string
        present = np.bincount(keys) > 0
        found = [self._local(ops, lowest + key // 2, key % 2 == 1) for key in np.flatnonzero(present).tolist()]
        places = (present.cumsum() - 1)[keys]
        return Factor(*(np.array(column)[places] for column in zip(*found)))  # type: ignore[arg-type]

    def _local(self, ops: tuple[Operator, ...], site: int, string: bool) -> Factor:
        """A product on one site. With `string`, the Jordan-Wigner sign of the factors further right is included."""
        kind = self.sites[site]
        try:
            found = self._known[id(kind), ops, string]
        except (KeyError, TypeError):  # new, or with a matrix
            matrices = [self.sites.operator(op, site) for op in ops]
            found = self._terms.product_on(kind, [*matrices, np.diag(fermion_signs(kind))] if string else matrices)
            if all(isinstance(op, str) for op in ops):
                self._known[id(kind), ops, string] = found
        if found.weight:
            self._terms.written[site, found.number] = ops
        return found

    def _all_terms(self) -> TermList:
        if self._later:
            count = sum(count for _, count in self._later)
            require_memory(f"a sum of {count:,} terms", 100 * count, "leave out the smallest couplings, or some sites")
            with self._adding(False) as terms:
                for source, _ in self._later:
                    for batch in source():
                        self._add_batch(terms, *batch)
            self._later = []
        return self._terms

    def _with(self, terms: TermList) -> OpSum:
        result = OpSum(self.sites)
        result._terms = terms
        return result

    def __iadd__(self, other: OpSum | complex) -> OpSum:
        if isinstance(other, OpSum):
            self.sites.require_match(other.sites)
            self._terms.extend(other._all_terms())
        elif isinstance(other, numbers.Number):
            self.add(finite_number("a constant", other))
        else:
            return NotImplemented
        return self

    def __add__(self, other: OpSum | complex) -> OpSum:
        if isinstance(other, MPO):
            raise TypeError("an OpSum and an MPO do not add; call the sum's to_mpo() first")
        return self.__copy__().__iadd__(other)

    __radd__ = __add__

    def __mul__(self, other: OpSum | complex) -> OpSum:
        if isinstance(other, OpSum):
            self.sites.require_match(other.sites)
            return self._with(self._all_terms().times(other._all_terms(), self.sites))
        if not isinstance(other, numbers.Number):
            return NotImplemented
        terms = TermList()
        terms.extend(self._all_terms(), finite_number("the factor", other))
        return self._with(terms)

    def __rmul__(self, factor: complex) -> OpSum:
        return self.__mul__(factor)

    def __truediv__(self, divisor: complex) -> OpSum:
        return self * (1 / divisor)

    def __neg__(self) -> OpSum:
        return self * -1

    def __sub__(self, other: OpSum | complex) -> OpSum:
        return self + -other

    def __isub__(self, other: OpSum | complex) -> OpSum:
        return self.__iadd__(-other)

    def __rsub__(self, other: complex) -> OpSum:
        return -self + other

    def to_mpo(self, tol: float | None = None) -> MPO:
        """Compile to a near-minimal MPO on the current engine.

        Args:
            tol: the largest absolute error allowed in any coupling. By default the MPO is exact to
                rounding, in any units. The error reached is the result's `error`.
        """
        tol = None if tol is None or tol == 0 else positive_number("tol", tol)
        if tol and self.sites.has_total_spin:  # the symmetry is checked before any cut can blur it
            compiled(self.sites, self._all_terms(), None)
        return compiled(self.sites, self._all_terms(), tol)

    def __repr__(self) -> str:
        count = len(self._terms) + bool(self._terms.constant) + sum(count for _, count in self._later)
        return f"<OpSum of {count} terms on {self.sites}>"


def _is_several(sites: Any) -> bool:
    return isinstance(sites, tuple | list | range) or (isinstance(sites, np.ndarray) and sites.ndim > 0)


# What the layers above may ask of an OpSum, beyond its public methods.


def add_products(
    total: OpSum, coefficients: ArrayLike, ops: Sequence[Operator], sites: ArrayLike, plus_hc: bool = False
) -> None:
    """`total.add(c, ops[0], row[0], ops[1], row[1], ...)` for each coefficient and row of sites, at NumPy's speed."""
    with total._adding(plus_hc) as terms:
        total._add_batch(terms, coefficients, ops, sites)


def add_later(total: OpSum, source: Callable[[], Iterable[Batch]], count: int) -> None:
    """`add_products` for each batch that `source` yields, once the terms are needed.

    `source` must pickle, and always yield the same terms: about `count`, none of them fermionic.
    """
    total._terms.admit(False, ())
    total._later.append((source, count))


def products_of(total: OpSum) -> Iterator[tuple[complex, int, list[np.ndarray]]]:
    """Each term as its coefficient, its first site, and one matrix for each site of its span, strings written in.

    The constant has no matrices. The span of a fermionic term starts at site 0.
    """
    terms = total._all_terms()
    for value, factors in terms.each():
        fermionic = sum(factor.odd for factor in factors.values()) % 2
        first, string, matrices = 0 if fermionic else min(factors, default=0), False, []
        for site in range(max(factors, default=-1), first - 1, -1):
            if (factor := factors.get(site)) is None:
                matrices.append(np.diag(fermion_signs(total.sites[site]) ** string))
            else:
                matrices.append(factor.weight * terms.operators[factor.number].matrix)
                string ^= factor.odd
        yield value, first, matrices[::-1]
