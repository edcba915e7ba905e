"""A Hamiltonian or other operator, written as a sum of products of local operators."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import finite_number, positive_number, warn
from ..engine import current_engine
from .compiler import LocalOperator, Terms, compile_terms
from .mpo import MPO
from .regular_form import BrokenChargeError
from .site import Operator, Site, as_chain, numeric_array

_ODD = "has an odd number of fermion operators; every term of a sum must have an even number"


class OpSum:
    """A sum of terms on a chain. Build it with the `add` methods, then call `to_mpo`.

    Fermion signs are automatic. No Hermitian conjugate is ever added for you.
    """

    def __init__(self, sites: Iterable[Site]) -> None:
        self.sites = as_chain(sites)
        self._constant: complex = 0.0
        self._singles: dict[int, list[tuple[complex, list[int], list[int]]]] = {}  # by number of factors
        self._tables: list[Terms] = []
        self._operators: list[LocalOperator] = []
        self._names: list[str] = []
        self._numbers: dict[Any, int] = {}
        self._known: dict[Any, tuple[int, complex, bool]] = {}
        # Couplings refer to the user's operators, and the compiler's to operators of norm 1.
        self._smallest_norm, self._largest_coupling = np.inf, 0.0

    def add(self, coefficient: complex, *factors: Any) -> None:
        """Add `coefficient` × op × op × ..., from arguments `op, site, op, site, ...`.

        The factors may stand on any sites in any order, and multiply as written. With none, the term is
        a constant. An operator is a name or a (d, d) matrix.
        """
        coefficient = finite_number("the coefficient", coefficient)
        pairs = self.sites.factors(factors)
        odd_sites = [site for op, site in pairs if self._local((op,), site, False)[2]]
        if len(odd_sites) % 2:
            raise ValueError(f"the term {_describe(pairs)} {_ODD}")
        weight: complex = (-1) ** sum(i > j for i, j in itertools.combinations(odd_sites, 2))
        sites, numbers, string = sorted({site for _, site in pairs}), [], False
        for site in reversed(sites):
            number, factor, odd = self._local(tuple(op for op, i in pairs if i == site), site, string)
            numbers.append(number)
            weight, string = weight * factor, string ^ odd
        if not pairs:
            self._constant += coefficient
        elif coefficient and weight:
            self._singles.setdefault(len(sites), []).append((coefficient * weight, sites, numbers[::-1]))
            if len(sites) > 1:
                self._note_sizes(abs(weight), abs(coefficient))

    def add_each(self, coefficient: ArrayLike | Callable[[int], complex], op: Operator) -> None:
        """Add Σ_i c_i op_i, where c is a number, one number a site, or a function of the site.

        Sites where c_i is zero are skipped, so they need not know `op`.
        """
        n = len(self.sites)
        values = numeric_array(
            "the coefficient", [coefficient(i) for i in range(n)] if callable(coefficient) else coefficient
        )
        if values.shape not in ((), (n,)):
            raise ValueError(f"add_each needs one coefficient or {n} of them, not shape {values.shape}")
        terms = [(c, i) for i, c in enumerate(np.broadcast_to(values, n).tolist()) if c]
        for _, i in terms:  # check all before adding any
            if self._local((op,), i, False)[2]:
                raise ValueError(f"the term {_describe([(op, i)])} {_ODD}")
        for c, i in terms:
            self.add(c, op, i)

    def add_pairs(self, coupling: ArrayLike | Callable[[int, int], complex], a: Operator, b: Operator) -> None:
        """Add Σ_{i<j} J_ij a_i b_j, where J is a function of (i, j), an (n, n) matrix, or one number.

        Only the part of a matrix above the diagonal is read.
        """
        left, right, values = self._pair_couplings(coupling)
        numbers, factors = (np.zeros((2, len(self.sites)), dtype=np.int64), np.zeros((2, len(self.sites)), complex))
        odd = np.zeros((2, len(self.sites)), dtype=bool)
        for i in np.unique(left).tolist():  # `b` is fermionic if `a` is, and then its string reaches site i
            numbers[0, i], factors[0, i], odd[0, i] = self._local((a,), i, self._local((a,), i, False)[2])
        for j in np.unique(right).tolist():
            numbers[1, j], factors[1, j], odd[1, j] = self._local((b,), j, False)
        for k in np.flatnonzero(odd[0, left] != odd[1, right])[:1]:
            raise ValueError(f"the term {_describe([(a, left[k]), (b, right[k])])} {_ODD}")
        weights = factors[0, left] * factors[1, right]
        if (keep := weights != 0).any():
            operators = np.column_stack([numbers[0, left], numbers[1, right]])
            self._tables.append(Terms((values * weights)[keep], np.column_stack([left, right])[keep], operators[keep]))
            self._note_sizes(np.abs(weights[keep]).min(), np.abs(values).max())

    def _pair_couplings(self, coupling: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n = len(self.sites)
        left, right = np.triu_indices(n, 1)
        if callable(coupling):
            values = np.array(list(map(coupling, left.tolist(), right.tolist())))
        else:
            matrix = np.asarray(coupling)
            if matrix.shape not in ((), (n, n)):
                raise ValueError(f"the couplings must be an ({n}, {n}) matrix, not shape {matrix.shape}")
            values = np.broadcast_to(matrix, (n, n))[left, right]
            if matrix.ndim and not values.any() and matrix[right, left].any():
                raise ValueError("add_pairs reads J[i, j] for i < j, where this matrix is zero; transpose it")
        values = numeric_array("every coupling", values)
        if values.shape != left.shape:
            raise ValueError("the coupling function must return one number for each pair of sites")
        return left[values != 0], right[values != 0], values[values != 0]

    def _note_sizes(self, norm: float, coupling: float) -> None:
        self._smallest_norm = min(self._smallest_norm, float(norm))
        self._largest_coupling = max(self._largest_coupling, float(coupling))

    def _local(self, ops: tuple[Operator, ...], site: int, string: bool) -> tuple[int, complex, bool]:
        """A product on one site as (operator number, factor, whether it is fermionic).

        With `string`, the Jordan-Wigner sign of the factors further right is included.
        """
        kind = self.sites[site]
        key = (id(kind), ops, string) if all(isinstance(op, str) for op in ops) else None
        if key in self._known:
            return self._known[key]
        matrix, odd = np.eye(kind.dim), False
        for op in ops:
            factor = self.sites.operator(op, site)
            matrix, odd = matrix @ factor, odd ^ kind._is_odd(factor)
        if string:
            matrix = matrix * kind._signs
        found: tuple[int, complex, bool] = 0, 0.0, odd
        if matrix.any():
            # Taking out the phase of the largest element turns Y ⊗ Y into a real term.
            pivot = matrix.flat[np.abs(matrix).argmax()].item()
            matrix = numeric_array("an operator", matrix / pivot) + 0.0
            norm = float(np.linalg.norm(matrix)) / kind.dim**0.5
            number = self._numbers.setdefault((kind.fermion_number, matrix.tobytes()), len(self._operators))
            if number == len(self._operators):
                self._operators.append(LocalOperator(matrix / norm, odd))
                self._names.append(" ".join(op if isinstance(op, str) else "matrix" for op in ops))
            found = number, pivot * norm, odd
        if key is not None:
            self._known[key] = found
        return found

    def _all_tables(self) -> list[Terms]:
        tables = self._tables + [Terms(*map(np.array, zip(*terms))) for terms in self._singles.values()]
        if all(not table.coefficients.imag.any() for table in tables):
            tables = [table._replace(coefficients=table.coefficients.real) for table in tables]
        return tables

    def to_mpo(self, tol: float | None = None) -> MPO:
        """Compile to a near-minimal MPO on the current engine.

        Args:
            tol: the largest absolute error allowed in any coupling. By default the MPO is exact to
                rounding, in any units. The error reached is the result's `error`.
        """
        engine, tables = current_engine(), self._all_tables()
        tol = None if tol is None or tol == 0 else positive_number("tol", tol)
        if not tables:
            return MPO._identity(self.sites, engine) * self._constant
        unit = self._smallest_norm if self._largest_coupling else 1.0
        try:
            arrays, constant, error = compile_terms(self.sites, tables, self._operators, tol and tol * unit)
        except BrokenChargeError:
            raise ValueError(self._broken_charge_message(tables)) from None
        error /= unit
        if error > max(tol or 1e-8 * self._largest_coupling, 1e-12 * self._largest_coupling) > 0:
            warn(
                f"a coupling of this MPO may be off by {error:.1e}: a long product of projectors or small "
                "operators is near the rounding of the other terms. Compile it alone, and pass both parts to "
                "evolve as the list [H0, H1]"
            )
        return MPO._of(self.sites, arrays, self._constant + constant, error, engine)

    def _broken_charge_message(self, tables: list[Terms]) -> str:
        """Name a term whose change under a symmetry rotation no other term on the same sites cancels."""
        chain, generator = self.sites, np.random.default_rng(0)
        probes = [generator.normal(size=(site.dim, site.dim)) for site in chain]
        culprit, worst = "", 0.0
        for axis, (name, modulus) in enumerate(chain.conserved.items()):
            angle = 2 * np.pi / modulus if modulus else 0.7
            turned = [probe * np.exp(1j * angle * chain.charge_changes(i)[..., axis]) for i, probe in enumerate(probes)]
            changes: dict[tuple[int, ...], list[tuple[complex, list[int]]]] = {}
            for table in tables:
                for c, sites, numbers in zip(*(column.tolist() for column in table)):
                    before, after = (
                        np.prod([np.vdot(self._operators[k].matrix, probe[i]).conj() for k, i in zip(numbers, sites)])
                        for probe in (probes, turned)
                    )
                    changes.setdefault(tuple(sites), []).append((c * (after - before), numbers))
            for support, terms in changes.items():
                if (total := abs(sum(change for change, _ in terms))) > worst:
                    worst, numbers = total, max(terms, key=lambda term: abs(term[0]))[1]
                    culprit = f"{name}: the term {_describe([(self._names[k], i) for k, i in zip(numbers, support)])}"
        return (
            f"this sum does not conserve {culprit} changes it; remove the term, or build the sites with conserve=None"
        )

    def __repr__(self) -> str:
        count = sum(map(len, self._singles.values())) + sum(len(table.sites) for table in self._tables)
        return f"<OpSum of {count + bool(self._constant)} terms on {self.sites}>"


def _describe(factors: Iterable[tuple[Any, int]]) -> str:
    return " ".join(f"{op if isinstance(op, str) else 'matrix'}[{site}]" for op, site in factors)
