"""Matrix product operators."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import scipy.linalg

from .._checks import finite_number
from ..engine import Engine, current_engine, get_engine, same_engine
from ..linalg.einsum import contract
from ..linalg.legs import Leg, wrap
from ..linalg.tensor import Tensor
from . import regular_form
from .regular_form import Transition
from .site import Chain, Site, as_chain, require_dense_fits
from .transfer import checked_arrays, operator_tensor, public_tensors

Arrays = list[np.ndarray]
Parts = tuple[Arrays, Arrays]


class MPO:
    """An operator on a chain. It is never changed in place.

    Most come from `OpSum.to_mpo`. The constructor takes NumPy arrays with legs (left, out, in, right) and
    outer bonds of width 1, with any Jordan-Wigner strings written in, and compresses them without loss.

    Attributes:
        sites: the chain.
        error: the largest absolute error of any coupling, from compression.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an MPO reaches __rmul__

    sites: Chain
    error: float
    # The master copy: host arrays in double precision and regular form, less a constant.
    _arrays: list[np.ndarray]
    _constant: complex
    _engine: Engine
    # With long products of projectors, `_arrays` is the direct sum of the other terms and of these, uncompressed.
    _parts: Parts | None = None

    def __init__(self, sites: Iterable[Site], tensors: Sequence[Any]) -> None:
        self.sites, self._engine, self.error = as_chain(sites), current_engine(), 0.0
        arrays = checked_arrays(self.sites, tensors, physical_legs=2)
        self._arrays, self._constant = _compressed(self.sites, regular_form.embedded(regular_form.balanced(arrays)))
        if all(len(a) == 1 for a in arrays) and regular_form.is_faint(
            [regular_form.peak(a[0, ..., 0]) for a in arrays]
        ):
            self._arrays, self._constant = regular_form.embedded(arrays), 0.0
            self._parts = _no_terms(self.sites), self._arrays

    @staticmethod
    def _of(
        sites: Chain, arrays: Arrays, constant: complex, error: float, engine: Engine, parts: Parts | None = None
    ) -> MPO:
        self = object.__new__(MPO)
        self.sites, self._arrays, self.error, self._engine, self._parts = sites, arrays, error, engine, parts
        self._constant = finite_number("the constant of an MPO", constant)
        return self

    @staticmethod
    def _identity(sites: Chain, engine: Engine) -> MPO:
        return MPO._of(sites, _no_terms(sites), 1.0, 0.0, engine)

    def _with_faint(self, faint: Arrays) -> MPO:
        """This operator plus terms that compression would take for noise."""
        rest = self._arrays
        if self._parts:
            rest, faint = self._parts[0], _side_by_side(self._parts[1], faint)
        return MPO._of(self.sites, _side_by_side(rest, faint), self._constant, self.error, self._engine, (rest, faint))

    def __reduce__(self) -> tuple[Any, ...]:
        return MPO._of, (self.sites, self._arrays, self._constant, self.error, self._engine, self._parts)

    @property
    def backend(self) -> str:
        """The name of the engine that it lives on."""
        return self._engine.name

    @property
    def precision(self) -> str:
        """Either "double" or "single"."""
        return self._engine.precision

    @property
    def tensors(self) -> list[Any]:
        """Legs (left, out, in, right): the engine's arrays, or with charges blocks that have `to_dense()`."""
        return public_tensors(self._whole_tensors(1.0))

    @property
    def bond_dims(self) -> list[int]:
        """The widths of the n - 1 inner bonds."""
        return [len(array) for array in self._arrays[1:]]

    def to_dense(self) -> np.ndarray:
        """The NumPy matrix, in `np.kron` order with site 0 slowest."""
        require_dense_fits(math.prod(site.dim for site in self.sites) ** 2, "matrix")
        arrays, halves = self._whole_arrays(), []
        middle = len(arrays) // 2
        for part, width in ((arrays[:middle], 1), (arrays[middle:], len(arrays[middle]))):
            half = np.eye(width).reshape(width, 1, 1, width)
            for array in part:
                size = half.shape[1] * array.shape[1]
                half = contract("aijb,bklc->aikjlc", half, array).reshape(width, size, size, -1)
            halves.append(half)
        matrix = contract("ijb,bkl->ikjl", halves[0][0], halves[1][..., 0])
        dtype = self._engine.host_complex if np.iscomplexobj(matrix) else self._engine.host_real
        return matrix.reshape(math.isqrt(matrix.size), -1).astype(dtype, copy=False)

    def to(self, backend: str, precision: str | None = None) -> MPO:
        """The same operator on another engine; by default in the same precision."""
        engine = get_engine(backend, precision or self.precision)
        return MPO._of(self.sites, self._arrays, self._constant, self.error, engine, self._parts)

    def without_charges(self) -> MPO:
        """The same operator on the same sites with `conserve=None`."""
        sites = self.sites.without_charges()
        return MPO._of(sites, self._arrays, self._constant, self.error, self._engine, self._parts)

    def __add__(self, other: MPO | complex) -> MPO:
        if isinstance(other, numbers.Number):
            constant = self._constant + finite_number("a constant", other)
            return MPO._of(self.sites, self._arrays, constant, self.error, self._engine, self._parts)
        if not isinstance(other, MPO):
            return NotImplemented
        self.sites.require_match(other.sites)
        same_engine(self._engine, other._engine)
        first, second = (term._parts[0] if term._parts else term._arrays for term in (self, other))
        # Terms that cancel leave rounding of their own size, however small the rest is.
        noise = regular_form.ROUNDING * min(max(map(_starting_norm, part)) for part in (first, second))
        arrays, constant = _compressed(self.sites, _side_by_side(first, second), noise)
        constant += self._constant + other._constant
        total = MPO._of(self.sites, arrays, constant, self.error + other.error, self._engine)
        for parts in filter(None, (self._parts, other._parts)):
            total = total._with_faint(parts[1])
        return total

    __radd__ = __add__

    def __mul__(self, factor: complex) -> MPO:
        if not isinstance(factor, numbers.Number):
            return NotImplemented
        if not (number := finite_number("the factor", factor)):  # empty channels would have no charge to read
            return MPO._of(self.sites, _no_terms(self.sites), 0.0, 0.0, self._engine)
        arrays, *faint = ([regular_form.scaled(a, number) for a in part] for part in self._parts or [self._arrays])
        product = MPO._of(self.sites, arrays, self._constant * number, self.error * abs(number), self._engine)
        return product._with_faint(*faint) if faint else product

    __rmul__ = __mul__

    def __matmul__(self, other: object) -> NoReturn:
        raise TypeError("to act with an MPO on a state, call psi.apply(H); for ⟨H⟩, call psi.expect(H)")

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
        return f"<MPO of width {width}, error {self.error:.1e}, on {self.sites}; {self._engine}>"

    def _acting_on(self, sites: Chain, engine: Engine) -> MPO:
        """This operator for a state on `sites`, which may be a purification."""
        same_engine(self._engine, engine)
        operator = self._purified if sites[0]._physical and not self.sites[0]._physical else self
        operator.sites.require_match(sites)
        return operator

    @cached_property
    def _purified(self) -> MPO:
        arrays = [np.kron(array, np.eye(array.shape[1])[None, :, :, None]) for array in self._arrays]
        doubled = MPO._of(self.sites.purified(), arrays, self._constant, self.error, self._engine)
        doubled.__dict__["_antihermitian_share"] = self._antihermitian_share
        return doubled

    @cached_property
    def _channel_charges(self) -> list[np.ndarray]:
        """For each of the n + 1 bonds, the charge that each channel's left operator adds."""
        charges = [self.sites.neutral.repeat(2, axis=0)]
        for i, array in enumerate(self._arrays):
            largest = np.abs(array).reshape(-1, array.shape[3]).argmax(axis=0)
            channel, out, into = np.unravel_index(largest, array.shape[:3])
            charges.append(wrap(charges[-1][channel] + self.sites.charge_changes(i)[out, into], self.sites.moduli))
        return charges

    @cached_property
    def _site_tensors(self) -> list[Tensor]:
        """On the engine, in regular form and without the constant."""
        legs = [Leg.of(charges, self.sites.moduli) for charges in self._channel_charges]
        return self._uploaded(self._arrays, legs)

    def _whole_arrays(self, factor: float = 1.0) -> list[np.ndarray]:
        """With the constant, and with outer bonds of width 1."""
        arrays = [regular_form.scaled(array, factor) for array in self._arrays]
        # Past the start of the last term `ready` leads nowhere, and its weight would drown a small result.
        for array in arrays[max(np.flatnonzero(self._site_norms), default=0) :]:
            array[0, :, :, 0] = 0
        arrays[0] = arrays[0][:1].astype(np.result_type(arrays[0], self._constant))
        arrays[0][0, :, :, -1] += factor * self._constant * np.eye(self.sites[0].dim)
        arrays[-1] = arrays[-1][..., -1:]
        return arrays

    def _whole_tensors(self, factor: float) -> list[Tensor]:
        charges = [self.sites.neutral, *self._channel_charges[1:-1], self.sites.neutral]
        return self._uploaded(self._whole_arrays(factor), [Leg.of(q, self.sites.moduli) for q in charges])

    def _uploaded(self, arrays: list[np.ndarray], bonds: list[Leg]) -> list[Tensor]:
        physical = self.sites.legs
        return [operator_tensor(a, bonds[i], physical[i], bonds[i + 1], self._engine) for i, a in enumerate(arrays)]

    @cached_property
    def _is_complex(self) -> bool:
        return any(map(np.iscomplexobj, self._arrays))

    @cached_property
    def _site_norms(self) -> np.ndarray:
        """For each site, the norm of all the terms that start on it; the right operators are orthonormal."""
        return np.array([_starting_norm(array) for array in self._arrays])

    @property
    def _scale(self) -> float:
        """The typical size of a coupling, in the user's units."""
        return float(self._site_norms.max())

    @cached_property
    def _is_nearest_neighbour(self) -> bool:
        return all(np.abs(array[1:-1, :, :, 1:-1]).max(initial=0) < 1e-14 for array in self._arrays)

    @cached_property
    def _antihermitian_share(self) -> float:
        """The norm of H - H† over that of H, both without the constant."""
        if self._parts is None:
            return _antihermitian_norm(self.sites, self._arrays) / _norm(self._site_norms) if self._scale else 0.0
        sizes = [_traceless_norm(self.sites, part) for part in self._parts]
        return max(size and _antihermitian_norm(self.sites, part) / size for part, size in zip(self._parts, sizes))

    @property
    def _is_hermitian(self) -> bool:
        """Apart from the constant."""
        return self._antihermitian_share < 1e-12

    @property
    def _has_real_spectrum(self) -> bool:
        size = abs(self._constant) + self._site_norms.sum()
        return self._is_hermitian and abs(self._constant.imag) <= 1e-13 * size


def _no_terms(sites: Chain) -> Arrays:
    return [np.eye(2)[:, None, None, :] * np.eye(site.dim)[:, :, None] for site in sites]


def _side_by_side(first: Arrays, second: Arrays) -> Arrays:
    return list(map(regular_form.direct_sum, first, second))


def _norm(values: Any) -> float:
    """SciPy's norm of a vector squares nothing, so it neither overflows nor underflows."""
    return float(scipy.linalg.norm(np.ravel(values)))


def _starting_norm(array: np.ndarray) -> float:
    return _norm(array[0, :, :, 1:]) / math.sqrt(array.shape[1])


def _traceless_norm(sites: Chain, arrays: Arrays) -> float:
    bases = regular_form.operator_bases(sites)
    orthonormal = regular_form.left_pass(map(Transition.of, arrays, bases), bases)
    return _norm([_norm(t.cube()[:-1, :, -1]) for t in orthonormal.transitions])


def _antihermitian_norm(sites: Chain, arrays: Arrays) -> float:
    minus_adjoint = [regular_form.scaled(array.conj().transpose(0, 2, 1, 3), -1) for array in arrays]
    return _traceless_norm(sites, _side_by_side(arrays, minus_adjoint))


def _compressed(sites: Chain, arrays: Arrays, noise: float = 0.0) -> tuple[Arrays, complex]:
    bases = regular_form.operator_bases(sites)
    result = regular_form.right_pass(regular_form.left_pass(map(Transition.of, arrays, bases), bases), bases, noise)
    constant = finite_number("the constant of an MPO", result.constant)
    return [t.array(basis) for t, basis in zip(result.transitions, bases)], constant
