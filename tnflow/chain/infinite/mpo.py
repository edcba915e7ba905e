"""Operators on an infinite chain."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import finite_number
from ...engine import Engine, get_engine, same_engine
from ...tensor.legs import Charge
from ..operators import regular_form
from ..operators.form import starting_norm
from ..operators.mpo import MPO, form_of, mpo_from
from .base import OnInfiniteChain, finite_only
from .sites import InfiniteChain, physical_legs

# The sweeps choose their kernels by the length of a chain, and a cell is visited about as often as these many sites.
WINDOW = 16
TAIL_REACH = 12  # how far new bond states are carried along a decaying coupling


class InfiniteMPO(OnInfiniteChain):
    """A sum of terms that repeats with the cell, from `OpSum.to_mpo`. It has `+`, `-` and multiples.

    Attributes:
        sites: the infinite chain.
        error: the largest absolute error of any coupling, from fitting those that decay.
        summed_error: the errors of all couplings, added up, per site. Times the norms of the two operators it
            bounds the error of the energy per site.
    """

    def __init__(
        self,
        sites: InfiniteChain,
        arrays: Sequence[np.ndarray],
        charges: Sequence[np.ndarray],
        constant: complex,
        errors: tuple[float, float],
        engine: Engine,
    ) -> None:
        """`arrays` are in regular form, `charges` those of the channels left of each site, `constant` is per cell."""
        super().__init__(engine)
        self.sites, self.arrays, self.charges = sites, list(arrays), list(charges)
        self.constant, (self.error, self.summed_error) = finite_number("the constant", constant), errors
        self._windows: dict[Charge, MPO] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return InfiniteMPO, tuple(self._parts().values())

    def _parts(self) -> dict[str, Any]:
        parts = {"sites": self.sites, "arrays": self.arrays, "charges": self.charges, "constant": self.constant}
        return parts | {"errors": (self.error, self.summed_error), "engine": self.engine}

    def _with(self, **changes: Any) -> InfiniteMPO:
        return InfiniteMPO(**self._parts() | changes)

    @property
    def bond_dims(self) -> list[int]:
        """The width of the bond to the right of each site of the cell."""
        return [array.shape[3] for array in self.arrays]

    def to(self, backend: str, precision: str | None = None) -> InfiniteMPO:
        """The same operator on another engine; by default in the same precision."""
        return self._with(engine=get_engine(backend, precision or self.precision))

    def without_charges(self) -> InfiniteMPO:
        """The same operator on the same sites with `conserve=None`."""
        return self._with(sites=self.sites.without_charges(), charges=[q[:, :0] for q in self.charges])

    def adjoint(self) -> InfiniteMPO:
        """The Hermitian conjugate."""
        arrays, moduli = [array.conj().transpose(0, 2, 1, 3) for array in self.arrays], self.sites.cell.moduli
        charges = [np.where(moduli, -q % np.maximum(moduli, 1), -q).astype(np.int64) for q in self.charges]
        return self._with(arrays=arrays, charges=charges, constant=self.constant.conjugate())

    def __add__(self, other: InfiniteMPO | complex) -> InfiniteMPO:
        """A number is added once in every cell."""
        if isinstance(other, numbers.Number):
            return self._with(constant=self.constant + finite_number("a constant", other))
        if not isinstance(other, InfiniteMPO | MPO):
            return NotImplemented
        self.sites.require_match(other.sites)
        assert isinstance(other, InfiniteMPO)
        same_engine(self.engine, other.engine)
        return self._with(
            arrays=list(map(regular_form.direct_sum, self.arrays, other.arrays)),
            charges=[np.concatenate([a[:-1], b[1:]]) for a, b in zip(self.charges, other.charges)],
            constant=self.constant + other.constant,
            errors=(self.error + other.error, self.summed_error + other.summed_error),
        )

    def __mul__(self, factor: complex) -> InfiniteMPO:
        if not isinstance(factor, numbers.Number):
            return NotImplemented
        c = finite_number("the factor", factor)
        arrays, errors = [regular_form.scaled(a, c) for a in self.arrays], (self.error, self.summed_error)
        return self._with(arrays=arrays, constant=c * self.constant, errors=tuple(abs(c) * e for e in errors))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: complex) -> InfiniteMPO:
        return self * (1 / divisor)

    def __neg__(self) -> InfiniteMPO:
        return self * -1

    def __sub__(self, other: InfiniteMPO | complex) -> InfiniteMPO:
        return self + -other

    def __rsub__(self, other: complex) -> InfiniteMPO:
        return -self + other

    to_dense = finite_only("to_dense")
    trace = finite_only("trace")
    __matmul__ = __rmatmul__ = finite_only("a product of MPOs")
    tensors = property(finite_only("MPO.tensors"))

    def __repr__(self) -> str:
        error = f"error {self.error:.1e}" + (f" ({self.summed_error:.1e} summed)" if self.summed_error else "")
        return f"<MPO of width {max(self.bond_dims)}, {error}, on {self.sites}; {self.engine}>"

    # What the layers above may ask.

    @cached_property
    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, self.arrays))

    @cached_property
    def _links(self) -> list[np.ndarray]:
        """For each site, which open channel leads to which."""
        return [np.abs(array[1:-1, :, :, 1:-1]).any(axis=(1, 2)) for array in self.arrays]

    @cached_property
    def reach(self) -> int | None:
        """The most bonds that a term crosses, or None if there is no end to them."""
        links = self._links
        live = [np.ones(len(link), dtype=bool) for link in links]
        for crossed in range(sum(map(len, links)) + 1):
            if not any(map(np.any, live)):
                return crossed
            live = [live[i - 1] @ links[i - 1] for i in range(len(links))]
        return None

    @cached_property
    def span(self) -> int:
        """`reach`, or with decaying couplings how far they are followed."""
        if self.reach is not None:
            return self.reach
        links = self._links
        live, crossed = [np.ones(len(link), dtype=bool) for link in links], 0
        while not all(map(np.array_equal, live, later := [live[i - 1] @ links[i - 1] for i in range(len(links))])):
            live, crossed = later, crossed + 1
        return max(crossed, TAIL_REACH, 2 * len(links))

    @cached_property
    def _norms(self) -> list[list[np.ndarray]]:
        """For each bond, roughly the norm of each channel's operator on the left; then those on the right."""
        n, found = len(self.arrays), []
        for arrays in self.arrays, [a[::-1, :, :, ::-1].transpose(3, 1, 2, 0) for a in self.arrays[::-1]]:
            norms = [np.eye(len(a))[0] for a in arrays]
            for step in range(self.span + n):
                array = arrays[step % n]
                parts = np.abs(array) * norms[step % n][:, None, None, None]
                new = np.hypot.reduce(parts.reshape(-1, array.shape[3]), axis=0) / math.sqrt(array.shape[1])
                new[0], new[-1] = 1, 0
                norms[(step + 1) % n] = new
            found.append(norms)
        return [found[0], [found[1][-i][::-1] for i in range(n)]]

    @cached_property
    def scale(self) -> float:
        """The typical size of a coupling."""
        right = [np.append(norms[:-1], 1) for norms in self._norms[1]]
        return max(starting_norm(a[:1] * right[(i + 1) % len(right)]) for i, a in enumerate(self.arrays))

    @cached_property
    def is_hermitian(self) -> bool:
        """Apart from the constant."""
        length = len(self.arrays) + self.span
        return bool(np.abs(self.probed(length).imag).max() <= 1e-12 * self.scale + length * self.error)

    def repeated(self, cells: int) -> InfiniteMPO:
        """The same operator, with a cell that many times as long."""
        sites, constant = InfiniteChain(self.sites.cell * cells), self.constant * cells
        return self._with(sites=sites, arrays=self.arrays * cells, charges=self.charges * cells, constant=constant)

    def balanced(self) -> InfiniteMPO:
        """With each coupling at the start of its term, where the solvers expect the units."""
        sizes = [np.concatenate([[1], np.where(norms, norms, 1)[1:-1], [1]]) for norms in self._norms[1]]
        ends = zip(self.arrays, sizes, [*sizes[1:], sizes[0]])
        return self._with(arrays=[array * right / left[:, None, None, None] for array, left, right in ends])

    def probed(self, length: int) -> np.ndarray:
        """The terms within this many sites, in a few fixed random product states."""
        generator, count, n = np.random.default_rng(0), 4, len(self.arrays)
        values = np.zeros((count, len(self.arrays[0])), complex)
        values[:, 0] = 1
        for site in range(length):
            array = self.arrays[site % n]
            vectors = generator.normal(size=(count, array.shape[1], 2)) @ [1, 1j]
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            values = np.einsum("ka,ku,ks,ausb->kb", values, vectors.conj(), vectors, array, optimize=True)
        return values[:, -1]

    def window(self, charge: Charge) -> MPO:
        """Some cells as a finite MPO with open ends, for states with this charge in a cell."""
        if charge not in self._windows:
            cell, n = self.sites.cell, len(self.arrays)
            cells = math.ceil(max(WINDOW, n + 1) / n)  # with room for a pair of sites across the end of the cell
            chain = cell * cells
            vars(chain)["legs"] = physical_legs(cell, charge) * cells
            window = self._windows[charge] = mpo_from(chain, self.arrays * cells, 0.0, self.error, self.engine)
            bonds = [i % n for i in range(n * cells + 1)]
            vars(form_of(window)).update(
                widths=[len(self.charges[i]) for i in bonds],
                channel_grades=[np.pad(self.charges[i], ((0, 0), (0, 1))) for i in bonds],
                left_norms=[self._norms[0][i] for i in bonds],
                site_norms=np.full(n * cells, self.scale),
                antihermitian_share=float(not self.is_hermitian),
            )
        return self._windows[charge]
