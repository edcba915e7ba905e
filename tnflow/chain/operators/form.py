"""The data of an MPO and what follows from them: the face that it shows to the layers above."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from ..._checks import finite_number
from ...engine import Engine
from ...tensor.legs import Charge, Leg, negate, wrap
from ...tensor.sparse import SparseTensor
from ...tensor.tensor import USE_SZ, Tensor
from ..environments import operator_tensor
from ..sites.site import Chain
from . import regular_form, sparse
from .faint import strongest
from .multiplets import Multiplets, is_scalar
from .regular_form import Transition
from .sparse import Entries, Lazy, SparseArrays

Arrays = Sequence[np.ndarray]  # a list, or SparseArrays
Parts = tuple[Arrays, Arrays]


class OperatorForm:
    """Never changed in place.

    The right operators of the open channels have norm 1, and unless the form is sparse they are orthogonal.
    Faint parts have a peak of 1 instead.

    Attributes:
        arrays: the master copy, on the host, in double precision and regular form, less `constant`.
            If the form is sparse, `entries` is the master copy, and each array is filled in when it is asked for.
        parts: with long products of projectors, `arrays` is the direct sum of the other terms and of these,
            uncompressed.
    """

    def __init__(
        self, sites: Chain, arrays: Arrays, constant: complex, engine: Engine, parts: Parts | None = None
    ) -> None:
        self.sites, self.arrays, self.engine, self.parts = sites, arrays, engine, parts
        self.constant = finite_number("the constant of an MPO", constant)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.arrays, SparseArrays)

    @cached_property
    def entries(self) -> list[Entries]:
        return entries_of(self.sites, self.arrays)

    @cached_property
    def widths(self) -> list[int]:
        """Of the n + 1 bonds."""
        return [2, *(e.shape[1] for e in self.entries)] if self.is_sparse else [*map(len, self.arrays), 2]

    @cached_property
    def left_norms(self) -> list[np.ndarray]:
        """For each of the n + 1 bonds, the norm of each channel's left operator; to some 20% if the form is sparse."""
        if self.is_sparse:
            readings = sparse.left_readings(self.entries, regular_form.operator_bases(self.sites), 64)
            return [np.hypot.reduce(np.abs(values), axis=1) / math.sqrt(values.shape[1]) for values in readings]
        gram, norms = np.diag([1.0, 0.0]), [np.zeros(2)]
        for array in self.arrays:
            dressed = np.tensordot(gram, array, 1).reshape(-1, array.shape[3])
            gram = array.reshape(dressed.shape).conj().T @ dressed / array.shape[1]
            norms.append(np.sqrt(np.abs(gram.diagonal())))
        return norms

    def purified(self, fixed: Sequence[str]) -> OperatorForm:
        arrays: Arrays
        if self.is_sparse:
            doubled = [np.kron(e.matrices, np.eye(e.matrices.shape[1])) for e in self.entries]
            arrays = SparseArrays([e._replace(matrices=matrices) for e, matrices in zip(self.entries, doubled)])
        else:
            arrays = [np.kron(array, np.eye(array.shape[1])[None, :, :, None]) for array in self.arrays]
        form = OperatorForm(self.sites.purified(fixed), arrays, self.constant, self.engine)
        vars(form).update(antihermitian_share=self.antihermitian_share, site_norms=self.site_norms)
        return form

    @cached_property
    def channel_grades(self) -> list[np.ndarray]:
        """For each of the n + 1 bonds, the charges and last the parity that each channel's left operator adds."""
        bases = regular_form.operator_bases(self.sites)
        if self.is_sparse:
            return sparse.channel_grades(self.entries, bases)
        grades = [np.zeros((2, len(bases[0].moduli)), dtype=np.int64)]
        whole, weight = grades[0][0], 0.0
        for array, basis in zip(self.arrays, bases):
            sizes = np.abs(array[:-1]).reshape(-1, array.shape[3])
            channel, element = np.divmod(sizes.argmax(axis=0), basis.dim**2)
            grades.append(wrap(grades[-1][channel] + basis.grades[element], basis.moduli))
            if (ending := sizes[:, -1].max()) > weight:
                whole, weight = grades[-1][-1].copy(), ending
        for bond in grades:
            bond[-1] = whole
        return grades

    @cached_property
    def channel_charges(self) -> list[np.ndarray]:
        """For each of the n + 1 bonds, the charge that each channel's left operator adds."""
        return [np.ascontiguousarray(grades[:, :-1]) for grades in self.channel_grades]

    @property
    def change(self) -> Charge:
        """The charge that the operator adds to a state."""
        return tuple(self.channel_grades[0][-1, :-1].tolist())

    @property
    def is_odd(self) -> bool:
        return bool(self.channel_grades[0][-1, -1])

    @cached_property
    def changes(self) -> bool:
        """Whether it changes a charge or the fermion parity. Then its constant is 0, and `ready` ends on site 0."""
        return self.is_odd or any(self.change)

    def describe_change(self) -> str:
        amounts = [f"{name} by {q:+g}" for name, q in self.sites.describe(self.change).items() if q]
        return "changes " + (" and ".join(amounts) or ("the fermion parity" if self.is_odd else "no charge"))

    @property
    def breaks_total_spin(self) -> bool:
        """Of SU(2) sites. The arrays are in components all the same, and so is all algebra."""
        return self.sites.has_total_spin and (self.changes or not is_scalar(self.sites, self.entries))

    @cached_property
    def multiplets(self) -> Multiplets:
        if self.parts:
            raise ValueError(f"long products of projectors cannot be kept with conserve='S'; {USE_SZ}")
        return Multiplets(self.sites, self.entries, self.channel_charges, self.scale, self.is_sparse)

    def _on_paths(self, make: Callable[..., Any], *arguments: Any) -> Sequence[Tensor]:
        engine = self.engine
        return Lazy(lru_cache(3 if self.is_sparse else None)(lambda i: make(i, engine, *arguments)), len(self.sites))

    @cached_property
    def site_tensors(self) -> Sequence[Tensor]:
        """On the engine, in regular form and without the constant."""
        if self.sites.has_total_spin:
            return self._on_paths(self.multiplets.site_tensor)
        return self._uploaded(self.arrays, self.channel_charges)

    @cached_property
    def graph_tensors(self) -> Sequence[Any]:
        """`site_tensors` for graphs that are not bound. Those of a wide MPO stay sparse."""
        if not self.is_sparse or self.sites.has_total_spin:
            return self.site_tensors
        entries, physical, engine = self.entries, self.sites.legs, self.engine
        bonds = [Leg.of(q, self.sites.moduli) for q in self.channel_charges]

        @lru_cache(maxsize=3)
        def tensor(i: int) -> SparseTensor:
            legs = bonds[i], physical[i], physical[i].dual, bonds[i + 1].dual
            return SparseTensor.of_matrix(entries[i].matrix(), legs, engine)

        return Lazy(tensor, len(entries))

    def whole_arrays(self, factor: float = 1.0) -> Arrays:
        """With the constant, and with outer bonds of width 1."""
        # Past the start of the last term `ready` leads nowhere, and its weight would drown a small result.
        last_start = max(np.flatnonzero(self.site_norms), default=0)
        if self.is_sparse:
            entries = [e.scaled(factor) for e in self.entries]
            entries[last_start:] = [e.chosen(e.right > 0) for e in entries[last_start:]]
            return SparseArrays(sparse.closed(entries, factor * self.constant))
        arrays = [regular_form.scaled(array, factor) for array in self.arrays]
        for array in arrays[last_start:]:
            array[0, :, :, 0] = 0
        arrays[0] = arrays[0][:1].astype(np.result_type(arrays[0], self.constant))
        arrays[0][0, :, :, -1] += factor * self.constant * np.eye(self.sites[0].dim)
        if self.changes:
            arrays = [arrays[0][..., 1:], *(array[1:, :, :, 1:] for array in arrays[1:])]
        arrays[-1] = arrays[-1][..., -1:]
        return arrays

    def whole_tensors(self, factor: float) -> Sequence[Tensor]:
        if self.sites.has_total_spin:
            return self._on_paths(self.multiplets.whole_tensor, factor, self.constant)
        first, *inner, last = self.channel_charges
        return self._uploaded(self.whole_arrays(factor), [first[:1], *(q[self.changes :] for q in inner), last[1:]])

    def _uploaded(self, arrays: Arrays, charges: Sequence[np.ndarray]) -> Sequence[Tensor]:
        bonds, physical, engine = [Leg.of(q, self.sites.moduli) for q in charges], self.sites.legs, self.engine
        if not isinstance(arrays, SparseArrays):
            return [operator_tensor(a, bonds[i], physical[i], bonds[i + 1], engine) for i, a in enumerate(arrays)]

        @lru_cache(maxsize=3)
        def tensor(i: int) -> Tensor:
            return sparse.block_tensor(arrays.entries[i], bonds[i], physical[i], bonds[i + 1], engine)

        return Lazy(tensor, len(arrays))

    @cached_property
    def is_complex(self) -> bool:
        if self.is_sparse:
            return any(np.iscomplexobj(e.coefficient) or np.iscomplexobj(e.matrices) for e in self.entries)
        return any(map(np.iscomplexobj, self.arrays))

    @cached_property
    def site_norms(self) -> np.ndarray:
        """For each site, the norm of all the terms that start on it; to some 10% if the form is sparse."""
        if not self.is_sparse:
            return np.array([starting_norm(array) for array in self.arrays])
        if self.parts:
            return np.hypot(*(part.site_norms for part in self.split()))
        return np.array([_norm(values) / math.sqrt(len(values)) for values in self._readings[0]])

    @cached_property
    def _readings(self) -> np.ndarray:
        return sparse.probed(self.entries, regular_form.operator_bases(self.sites))

    def split(self) -> list[OperatorForm]:
        """The ordinary terms, then any faint ones; both without the constant."""
        if self.parts is None and not self.constant:
            return [self]
        return [OperatorForm(self.sites, arrays, 0.0, self.engine) for arrays in self.parts or [self.arrays]]

    @property
    def scale(self) -> float:
        """The typical size of a coupling, in the user's units."""
        return float(self.site_norms.max())

    @cached_property
    def is_nearest_neighbour(self) -> bool:
        if self.is_sparse:
            passing = ((e.left > 0) & (e.right < e.shape[1] - 1) for e in self.entries)
            return not any(map(np.any, passing))
        return all(np.abs(array[1:-1, :, :, 1:-1]).max(initial=0) < 1e-14 for array in self.arrays)

    @cached_property
    def antihermitian_share(self) -> float:
        """The norm of H - H† over that of H, both without the constant."""
        if self.change != negate(self.change, self.sites.moduli):
            return math.sqrt(2)  # H and its adjoint are orthogonal
        if self.parts:
            return max(self.split()[0].antihermitian_share, _faint_antihermitian_share(self.sites, self.parts[1]))
        if not self.scale:
            return 0.0
        if self.is_sparse:
            return _norm(self._readings[0] - self._readings[1]) / _norm(self._readings[0])
        return _traceless_norm(self.sites, _minus_adjoint(self.arrays)) / _norm(self.site_norms)

    @property
    def is_hermitian(self) -> bool:
        """Apart from the constant."""
        return self.antihermitian_share < 1e-12

    @property
    def has_real_spectrum(self) -> bool:
        """As a matrix on one sector, which an operator that changes the sector does not have."""
        size = abs(self.constant) + self.site_norms.sum()
        return not self.changes and self.is_hermitian and abs(self.constant.imag) <= 1e-13 * size


def entries_of(sites: Chain, arrays: Arrays) -> list[Entries]:
    if isinstance(arrays, SparseArrays):
        return arrays.entries
    return list(map(Entries.of, arrays, regular_form.operator_bases(sites)))


def no_terms(sites: Chain) -> Arrays:
    return [np.eye(2)[:, None, None, :] * np.eye(site.dim)[:, :, None] for site in sites]


def side_by_side(sites: Chain, first: Arrays, second: Arrays) -> Arrays:
    if isinstance(first, SparseArrays) or isinstance(second, SparseArrays):
        return SparseArrays(list(map(sparse.direct_sum, entries_of(sites, first), entries_of(sites, second))))
    return list(map(regular_form.direct_sum, first, second))


def _norm(values: Any) -> float:
    """SciPy's norm of a vector squares nothing, so it neither overflows nor underflows."""
    return float(scipy.linalg.norm(np.ravel(values)))


def starting_norm(array: np.ndarray) -> float:
    return _norm(array[0, :, :, 1:]) / math.sqrt(array.shape[1])


def _traceless_norm(sites: Chain, arrays: Arrays) -> float:
    bases = regular_form.operator_bases(sites)
    orthonormal = regular_form.left_pass(map(Transition.of, arrays, bases), bases)
    return _norm([_norm(t.cube()[:-1, :, -1]) for t in orthonormal.transitions])


def _minus_adjoint(arrays: Arrays) -> Arrays:
    return [regular_form.direct_sum(a, regular_form.scaled(a.conj().transpose(0, 2, 1, 3), -1)) for a in arrays]


def _faint_antihermitian_share(sites: Chain, arrays: Arrays) -> float:
    """On average, and on the states where it shows most."""
    difference = _minus_adjoint(arrays)
    peak = float(max(strongest(arrays)[-1], *map(starting_norm, arrays)))
    return peak and max(float(strongest(difference)[-1]), _traceless_norm(sites, difference)) / peak
