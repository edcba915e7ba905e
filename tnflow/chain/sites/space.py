"""One site's Hilbert space."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import suggestion, unmasked, whole_number
from ..._limits import LOCAL_DIMENSION, require_memory

Operator = str | ArrayLike  # a name, or a (d, d) matrix
Label = str | int | ArrayLike  # a name, a basis index, or a vector

ANCILLA = "ancilla "  # before the name of a quantity
_ALIASES = {"sigmax": "X", "sigmay": "Y", "sigmaz": "Z", "s+": "Sp", "s-": "Sm", "id": "I", "cd": "Cdag", "bd": "Bdag"}


def require_dimension(dim: int, operators: int, remedy: str) -> None:
    """A site holds each of its operators as a dense matrix."""
    LOCAL_DIMENSION.require(dim, remedy)
    require_memory(f"a site of dimension {dim:,}", 16 * (operators + 1) * dim**2, remedy)


def require_finite(value: Any) -> None:
    """Sites, a state or an operator of an infinite chain must never pass for those of its cell."""
    if hasattr(value, "is_infinite"):
        raise ValueError(
            "this needs a finite chain, and was given an infinite one; "
            "infinite chains have ground_state, evolve, steps and excitations"
        )


def numeric_array(what: str, value: Any) -> np.ndarray:
    """A finite host copy in double precision, real unless it has an imaginary part."""
    if isinstance(value, Iterator):
        value = list(value)
    unmasked(what, value)
    try:
        array = np.array(value, dtype=complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be an array of numbers, not {value!r}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, but holds NaN or infinity")
    return array.real.copy() if np.iscomplexobj(array) and not array.imag.any() else array


class Site:
    """A local Hilbert space with named operators and states.

    Args:
        operators: (d, d) matrices by name. "I" is added.
        states: basis indices or vectors by name, for `product_state`.
        name: shown in messages. Chains match only if their sites' names do.
        charges: for each conserved quantity, its value on each basis state: a multiple of 1/2 for U(1).
        moduli: n for each of those quantities that is conserved only modulo n.
        fermion_number: the number of fermions in each basis state. An operator that changes it by an
            odd amount gets a Jordan-Wigner string.
    """

    _spins: tuple[int, ...] = ()  # with SU(2), the doubled spin of each basis state. The charge "S" then holds Sz

    def __init__(
        self,
        operators: Mapping[str, ArrayLike],
        states: Mapping[str, int | ArrayLike] | None = None,
        *,
        name: str = "site",
        charges: Mapping[str, Sequence[float]] | None = None,
        moduli: Mapping[str, int] | None = None,
        fermion_number: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(operators, Mapping) or not operators:
            raise TypeError("a Site needs a dict of at least one named operator, such as {'Z': matrix}")
        self.name = name
        self.dim = len(np.atleast_1d(next(iter(operators.values()))))
        require_dimension(self.dim, len(operators), "split the site into several")
        self._physical: Site | None = None  # set on the doubled sites of a purification
        self._operators = {"I": np.eye(self.dim)} | {
            k: self._matrix(m, f"operator {k!r}") for k, m in operators.items()
        }
        self._states: dict[str, np.ndarray] = {}
        self._states = {key: self.state(label) for key, label in (states or {}).items()}
        self._moduli = {key: whole_number(f"moduli[{key!r}]", n, 2) for key, n in (moduli or {}).items()}
        self._charges = {key: self._quantum_numbers(key, values) for key, values in sorted((charges or {}).items())}
        if stray := set(self._moduli) - set(self._charges):
            raise ValueError(f"moduli names {sorted(stray)}, which are not among the charges")
        fermions = np.zeros(self.dim) if fermion_number is None else numeric_array("fermion_number", fermion_number)
        if fermions.shape != (self.dim,) or (fermions % 1).any():
            raise ValueError(f"fermion_number needs one whole number for each of the {self.dim} basis states")
        self.fermion_number = tuple(int(n) for n in fermions)
        self._signs = 1.0 - 2 * (fermions % 2)

    def _matrix(self, value: Any, what: str) -> np.ndarray:
        matrix = numeric_array(what, value)
        if matrix.shape != (self.dim, self.dim):
            raise ValueError(f"{what} has shape {matrix.shape}, but a {self.name} needs {(self.dim, self.dim)}")
        return matrix

    def _quantum_numbers(self, key: str, values: Sequence[float]) -> tuple[float, ...]:
        array, modulus = numeric_array(f"charge {key!r}", values), self._moduli.get(key)
        if array.shape != (self.dim,) or (array % (1 if modulus else 0.5)).any():
            kind = "whole number" if modulus else "multiple of 1/2"
            raise ValueError(f"charge {key!r} needs one {kind} for each of the {self.dim} basis states")
        return tuple((array % modulus if modulus else array).tolist())

    @property
    def operators(self) -> Mapping[str, np.ndarray]:
        """Copies of the named operators."""
        return {key: matrix.copy() for key, matrix in self._operators.items()}

    @property
    def states(self) -> Mapping[str, np.ndarray]:
        """Copies of the named states."""
        return {key: vector.copy() for key, vector in self._states.items()}

    @property
    def charges(self) -> Mapping[str, tuple[float, ...]]:
        """For each conserved quantity, its value on each basis state."""
        return MappingProxyType(self._charges)

    @property
    def moduli(self) -> Mapping[str, int]:
        """n for each quantity that is conserved only modulo n."""
        return MappingProxyType(self._moduli)

    def operator(self, op: Operator) -> np.ndarray:
        """The (d, d) NumPy matrix of a named operator, without any Jordan-Wigner string."""
        return self._operator(op, "")

    def _operator(self, op: Operator, where: str) -> np.ndarray:
        if not isinstance(op, str):
            require_finite(op)
            if hasattr(op, "to_mpo"):
                raise TypeError("an OpSum is not yet an operator; call its to_mpo()")
            if self._physical is not None and np.shape(op) == (self._physical.dim,) * 2:
                return np.kron(self._physical._operator(op, where), np.eye(self._physical.dim))
            return self._matrix(op, f"the operator{where}")
        if op not in self._operators:
            hint = suggestion(_ALIASES.get(op.lower(), op), self._operators)
            if re.search(r"\w\s*[ *@^]+\s*\w", op):  # the nearest name would be another operator
                hint = "a name is not a formula: pass a matrix, such as site.operator(a) @ site.operator(b)"
            raise ValueError(f"unknown operator {op!r}{where} ({self.name}); {hint}")
        return self._operators[op].copy()

    def state(self, label: Label) -> np.ndarray:
        """The normalised vector of a named state, a basis index or a vector."""
        if isinstance(label, str):
            if label not in self._states:
                raise ValueError(f"unknown state {label!r} ({self.name}); {suggestion(label, self._states)}")
            return self._states[label].copy()
        if isinstance(label, numbers.Integral | np.bool_):
            if not 0 <= int(label) < self.dim:
                raise ValueError(f"basis index {label} is out of range: a {self.name} has 0 to {self.dim - 1}")
            return np.eye(1, self.dim, int(label))[0]
        vector = numeric_array("a local state", label)
        if vector.shape != (self.dim,) or not vector.any():
            raise ValueError(f"a state of a {self.name} is a name, an index or a non-zero vector of length {self.dim}")
        vector = vector / np.abs(vector).max()
        return vector / np.linalg.norm(vector)

    def _is_odd(self, matrix: np.ndarray) -> bool:
        """Whether an operator is fermionic."""
        flips = np.not_equal.outer(self._signs, self._signs)
        if not flips.any():
            return False
        size = np.abs(matrix)
        odd, even = size[flips].max(), size[~flips].max()
        if min(odd, even) > 1e-14 * max(odd, even):
            raise ValueError(
                f"an operator on a {self.name} has both a fermionic and a bosonic part; give the two separately"
            )
        return bool(odd > even)

    def _without_charges(self) -> Site:
        if self._physical is not None:
            return purified_site(self._physical._without_charges())
        return Site(self._operators, self._states, name=self.name, fermion_number=self.fermion_number)

    def _with_spin_as(self, name: str) -> Site:
        """A copy whose conserved Sz has this name. As "S" it stands for all of SU(2)."""
        charges = {name if key in ("S", "Sz") else key: values for key, values in self._charges.items()}
        rest: dict[str, Any] = {"name": self.name, "moduli": self._moduli, "fermion_number": self.fermion_number}
        site = Site(self._operators, self._states, charges=charges, **rest)
        if name == "S":
            members, raising = np.array(charges["S"]), self._operator("Sp", "")
            spins = np.rint(np.sqrt(4 * ((raising.T @ raising).diagonal().real + members * (members + 1)) + 1) - 1)
            site._spins = tuple(spins.astype(int).tolist())
        return site

    @cached_property
    def _purifications(self) -> dict[tuple[str, ...], Site]:
        return {}

    def _with_ancilla(self, fixed: tuple[str, ...]) -> Site:
        """The ancilla's charges count against the site's, so that infinite temperature is neutral.

        Those in `fixed` are conserved by each alone, so that no rounding can lead into another sector.
        """
        if self._spins:
            raise ValueError("a state with ancillas, such as a thermal one, cannot conserve 'S'; pass H.to_sz()")
        require_dimension(self.dim**2, len(self._operators), "a thermal state squares it, so lower the cutoff")
        charges = {key: np.subtract.outer(q, q).ravel().tolist() for key, q in self._charges.items()}
        for key in fixed:
            charges[key] = np.repeat(self._charges[key], self.dim).tolist()
            charges[ANCILLA + key] = list(self._charges[key] * self.dim)
        doubled = Site(
            {key: np.kron(matrix, np.eye(self.dim)) for key, matrix in self._operators.items()},
            name=f"purified {self.name}",
            charges=charges,
            moduli=self._moduli | {ANCILLA + key: n for key, n in self._moduli.items() if key in fixed},
            fermion_number=np.repeat(self.fermion_number, self.dim).tolist(),
        )
        doubled._physical = self
        return doubled

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        charges = tuple(self._charges.items()), frozenset(self._moduli.items())
        return self.name, self.dim, *charges, self.fermion_number, *self._spins

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Site) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        conserved = f" conserving {', '.join(self._charges)}" if self._charges else ""
        return f"<{self.name} of dimension {self.dim}{conserved}>"


# What the layers above may ask of a Site, beyond its public methods.


def physical_site(site: Site) -> Site | None:
    """The site that this one purifies, if it does."""
    return site._physical


def purified_site(site: Site, fixed: Iterable[str] = ()) -> Site:
    """The site with an ancilla. `fixed` names the quantities that are held in one sector."""
    own = tuple(sorted(set(fixed).intersection(site.charges)))
    if own not in site._purifications:
        site._purifications[own] = site._with_ancilla(own)
    return site._purifications[own]


def uncharged_site(site: Site) -> Site:
    return site._without_charges()


def operator_on(site: Site, op: Operator, index: int) -> np.ndarray:
    """`site.operator(op)`, whose errors name its place in the chain."""
    return site._operator(op, f" on site {index}")


def doubled_spins(site: Site) -> tuple[int, ...]:
    """Of each basis state with SU(2), and otherwise empty."""
    return site._spins


def with_sz(site: Site) -> Site:
    return site._with_spin_as("Sz") if site._spins else site


def with_total_spin(site: Site) -> Site:
    """For a site whose charge "S" holds Sz. Each multiplet must stand together, from its top down, as "Sp" joins it."""
    return site._with_spin_as("S")


def has_total_spin(site: Site) -> bool:
    return bool(site._spins)


def fixed_quantities(names: Iterable[str]) -> tuple[str, ...]:
    """The `fixed` of a purification, from its site's `charges` or its chain's `conserved`."""
    return tuple(name.removeprefix(ANCILLA) for name in names if name.startswith(ANCILLA))


def fermion_signs(site: Site) -> np.ndarray:
    """The diagonal of the Jordan-Wigner string."""
    return site._signs


def is_fermionic(site: Site, matrix: np.ndarray) -> bool:
    return site._is_odd(matrix)
