"""Matrix product operators."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import finite_number
from ...engine import Engine, current_engine, get_engine, same_engine
from ...tensor.einsum import contract
from ..arrays import checked_arrays, public_tensors
from ..sites.site import Chain, Site, as_chain, fixed_quantities, physical_site, require_dense_fits, require_finite
from . import algebra
from .form import Arrays, OperatorForm, Parts


class MPO:
    """An operator on a chain. It is never changed in place.

    Most come from `OpSum.to_mpo`. The constructor takes NumPy arrays with legs (left, out, in, right) and
    outer bonds of width 1, with any Jordan-Wigner strings written in, and compresses them without loss.
    Arrays that compression would harm, such as those of a long projector, are kept as they are.

    MPOs have `+`, `-`, multiples, and the product `A @ B`, in which B acts first. One may change a conserved charge
    or the fermion parity, if all its terms do so by the same amount.

    Attributes:
        sites: the chain.
        error: the largest absolute error of any coupling, from compression.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an MPO reaches __rmul__

    sites: Chain
    error: float
    _form: OperatorForm

    def __init__(self, sites: Iterable[Site], tensors: Sequence[Any]) -> None:
        self.sites, self.error = as_chain(sites), 0.0
        arrays = checked_arrays(self.sites, tensors, physical_legs=2)
        self._form = algebra.from_tensors(self.sites, arrays, current_engine())
        if self.sites.has_total_spin and (self._form.parts or self._form.breaks_total_spin):
            raise ValueError("with conserve='S' an MPO must be seen to keep S and all charges; conserve 'Sz' instead")

    @staticmethod
    def _of(*arguments: Any) -> MPO:
        """Pickles from release 0.2 name this."""
        return mpo_from(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return mpo_from, (
            self.sites,
            self._form.arrays,
            self._form.constant,
            self.error,
            self._form.engine,
            self._form.parts,
        )

    @property
    def backend(self) -> str:
        """The name of the engine that it lives on."""
        return self._form.engine.name

    @property
    def precision(self) -> str:
        """Either "double" or "single"."""
        return self._form.engine.precision

    @property
    def tensors(self) -> list[Any]:
        """Legs (left, out, in, right): the engine's arrays, or with charges blocks that have `to_dense()`."""
        return public_tensors(list(self.to_sz()._form.whole_tensors(1.0)))

    @property
    def bond_dims(self) -> list[int]:
        """The widths of the n - 1 inner bonds."""
        return [width - self._form.changes for width in self._form.widths[1:-1]]

    def to_dense(self) -> np.ndarray:
        """The NumPy matrix, in `np.kron` order with site 0 slowest."""
        require_dense_fits(math.prod(site.dim for site in self.sites) ** 2, "matrix")
        arrays, halves = self._form.whole_arrays(), []
        middle = len(arrays) // 2
        for part, width in ((arrays[:middle], 1), (arrays[middle:], len(arrays[middle]))):
            half = np.eye(width).reshape(width, 1, 1, width)
            for array in part:
                size = half.shape[1] * array.shape[1]
                half = contract("aijb,bklc->aikjlc", half, array).reshape(width, size, size, -1)
            halves.append(half)
        matrix = contract("ijb,bkl->ikjl", halves[0][0], halves[1][..., 0])
        dtype = self._form.engine.host_complex if np.iscomplexobj(matrix) else self._form.engine.host_real
        return matrix.reshape(math.isqrt(matrix.size), -1).astype(dtype, copy=False)

    def to(self, backend: str, precision: str | None = None) -> MPO:
        """The same operator on another engine; by default in the same precision."""
        engine = get_engine(backend, precision or self.precision)
        return mpo_from(self.sites, self._form.arrays, self._form.constant, self.error, engine, self._form.parts)

    def without_charges(self) -> MPO:
        """The same operator on the same sites with `conserve=None`."""
        sites = self.sites.without_charges()
        return mpo_from(sites, self._form.arrays, self._form.constant, self.error, self._form.engine, self._form.parts)

    def to_sz(self) -> MPO:
        """The same operator on the same sites with "Sz" conserved in place of "S". Any other is returned as it is."""
        if not self.sites.has_total_spin:
            return self
        form = self._form
        return mpo_from(self.sites.with_sz, form.arrays, form.constant, self.error, form.engine, form.parts)

    def adjoint(self) -> MPO:
        """The Hermitian conjugate."""
        return _wrapped(algebra.adjoint(self._form), self.error)

    def trace(self) -> complex:
        """Over the whole Hilbert space, all sectors included. It is real for a Hermitian operator."""
        return algebra.trace(self._form)

    def __add__(self, other: MPO | complex) -> MPO:
        if isinstance(other, numbers.Number):
            return _wrapped(algebra.shifted(self._form, finite_number("a constant", other)), self.error)
        if not isinstance(other, MPO):
            return NotImplemented
        self._require_match(other)
        return _wrapped(algebra.added(self._form, other._form), self.error + other.error)

    def _require_match(self, other: MPO) -> None:
        self.sites.require_match(other.sites)
        same_engine(self._form.engine, other._form.engine)

    __radd__ = __add__

    def __mul__(self, factor: complex) -> MPO:
        if not isinstance(factor, numbers.Number):
            return NotImplemented
        number = finite_number("the factor", factor)
        return _wrapped(algebra.multiple(self._form, number), self.error * abs(number))

    __rmul__ = __mul__

    def __matmul__(self, other: MPO) -> MPO:
        if not isinstance(other, MPO):
            require_finite(other)
            if hasattr(other, "to_mpo"):
                raise TypeError("an OpSum is not yet an operator; call its to_mpo()")
            raise TypeError("to act with an MPO on a state, call psi.apply(H); for its mean, call psi.expect(H)")
        self._require_match(other)
        # To first order: a coupling of the product is one of each factor, multiplied.
        error = sum(a.error * max(b._form.scale, abs(b._form.constant)) for a, b in ((self, other), (other, self)))
        return _wrapped(algebra.product(self._form, other._form), error)

    def __truediv__(self, divisor: complex) -> MPO:
        return self * (1 / divisor)

    def __neg__(self) -> MPO:
        return self * -1

    def __sub__(self, other: MPO | complex) -> MPO:
        return self + -other

    def __rsub__(self, other: complex) -> MPO:
        return -self + other

    def __repr__(self) -> str:
        width = max(self.bond_dims, default=1)
        return f"<MPO of width {width}, error {self.error:.1e}, on {self.sites}; {self._form.engine}>"

    @cached_property
    def _purified(self) -> dict[tuple[str, ...], MPO]:
        """By the quantities that the purification fixes."""
        return {}


# What the layers above may ask of an MPO, beyond its public methods.


def form_of(operator: MPO) -> OperatorForm:
    return operator._form


def mpo_from(
    sites: Chain, arrays: Arrays, constant: complex, error: float, engine: Engine, parts: Parts | None = None
) -> MPO:
    """From arrays that are already in regular form."""
    return _wrapped(OperatorForm(sites, arrays, constant, engine, parts), error)


def _wrapped(form: OperatorForm, error: float) -> MPO:
    operator = object.__new__(MPO)
    operator.sites, operator.error, operator._form = form.sites, error, form
    return operator


def with_faint(operator: MPO, faint: Arrays) -> MPO:
    """The operator plus terms that compression would take for noise."""
    return _wrapped(algebra.with_faint(operator._form, faint), operator.error)


def require_conserving(operator: MPO) -> MPO:
    """For what serves as a Hamiltonian."""
    form = operator._form
    if form.is_odd:
        raise ValueError(
            "this operator changes the fermion parity: each term has an odd number of fermion operators. "
            "It can be applied to a state, but a Hamiltonian needs an even number"
        )
    if form.changes:
        name = next(name for name, change in zip(form.sites.conserved, form.change) if change)
        raise ValueError(
            f"this operator does not conserve {name}: it {form.describe_change()}. It can be applied to a state, "
            "but for a Hamiltonian build the sites with conserve=None"
        )
    return operator


def acting_on(operator: MPO, sites: Chain, engine: Engine, may_change: bool = False) -> MPO:
    """The operator for a state on `sites`, which may be a purification. `may_change` lets it change a charge."""
    same_engine(operator._form.engine, engine)
    if physical_site(sites[0]) and not physical_site(operator.sites[0]):
        if (fixed := fixed_quantities(sites.conserved)) not in operator._purified:
            operator._purified[fixed] = _wrapped(operator._form.purified(fixed), operator.error)
        operator = operator._purified[fixed]
    operator.sites.require_match(sites)
    return operator if may_change else require_conserving(operator)
