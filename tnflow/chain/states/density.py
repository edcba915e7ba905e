"""Mixed states, as `lindblad` makes them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import whole_number
from ..operators.jumps import on_sites
from ..operators.mpo import MPO, form_of
from ..operators.opsum import OpSum, products_of
from ..sites.site import Chain, Operator, require_dense_fits
from .expectations import FACTORS_A_SITE, Measurable, measurement
from .measure import PICK_SITES, Correlated, is_hermitian
from .mps import MPS, engine_of
from .readout import require_shots_fit
from .traced import TracedView


class DensityOperator:
    """A mixed state ρ of a chain, in matrix product form. It comes from `lindblad`, and is never changed in place.

    Every measurement is Tr(op ρ) / Tr ρ, and takes the arguments of the `MPS` method of the same name.

    Attributes:
        sites: the chain.
    """

    sites: Chain
    _vector: MPS  # on the doubled sites

    def __init__(self) -> None:
        raise TypeError("a DensityOperator comes from lindblad, which also starts from a pure or a thermal state")

    def __getstate__(self) -> dict[str, Any]:
        return {"sites": self.sites, "_vector": self._vector}

    @cached_property
    def _view(self) -> TracedView:
        return TracedView(self.sites, self._vector)

    @property
    def backend(self) -> str:
        """The name of the engine that it lives on."""
        return self._vector.backend

    @property
    def precision(self) -> str:
        """Either "double" or "single"."""
        return self._vector.precision

    @property
    def bond_dims(self) -> list[int]:
        """The sizes of the n - 1 inner bonds. Those of a pure state are the squares of its bonds as an MPS."""
        return self._vector.bond_dims

    def __repr__(self) -> str:
        bond, engine = max(self.bond_dims, default=1), engine_of(self._vector)
        return f"<DensityOperator of bond {bond}, on {self.sites}; {engine}>"

    def to(self, backend: str, precision: str | None = None) -> DensityOperator:
        """The same state on another engine; by default in the same precision."""
        return density_from(self.sites, self._vector.to(backend, precision))

    def trace(self) -> float:
        """Tr ρ. A run starts it at 1, and only its errors change it."""
        return math.exp(self._view.log_trace)

    def purity(self) -> float:
        """Tr ρ² / (Tr ρ)²."""
        return math.exp(2 * (self._vector.log_norm - self._view.log_trace))

    def to_dense(self) -> np.ndarray:
        """The NumPy matrix, of trace 1, in `np.kron` order with site 0 slowest."""
        require_dense_fits(math.prod(site.dim for site in self.sites) ** 2, "matrix")
        return self.density_matrix(range(len(self.sites)))

    def expect(self, op: Measurable, sites: int | Iterable[int] | Iterable[Sequence[int]] | None = None) -> Any:
        """Of a local operator, a matrix on several sites, an MPO, an OpSum, or a list of those two."""
        return traced_measurement(self, op, sites)(self)

    def expect_product(self, *factors: Any) -> complex:
        """⟨op_i op_j ...⟩ from arguments `op, i, op, j, ...`, multiplied as written."""
        first, matrices, odd = self.sites.with_strings(self.sites.factors(factors))
        value = self._view.product_value(first, matrices, odd)
        return value.real if all(map(is_hermitian, matrices)) else value

    def correlation(
        self, a: Operator, b: Operator, sites: Iterable[int] | None = None, *, string: Operator | None = None
    ) -> np.ndarray:
        """The (n, n) array ⟨a_i b_j⟩, with fermion signs. It is not the connected correlation."""
        unique, order = np.unique(np.array(self.sites.chosen(sites), dtype=int), return_inverse=True)
        return _correlation(self._view, a, b, unique.tolist(), string)[np.ix_(order, order)]

    def density_matrix(self, sites: int | Iterable[int]) -> np.ndarray:
        """The reduced density matrix, of trace 1, of a few sites in ascending order."""
        return self._view.density_matrix(self.sites.chosen(sites))

    def sample(self, shots: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Independent measurements of all sites, as basis indices of shape (shots, n)."""
        require_shots_fit(shots := whole_number("shots", shots), self.sites)
        return self._view.sample(shots, np.random.default_rng(seed))


def _correlation(view: TracedView, a: Operator, b: Operator, chosen: list[int], string: Operator | None) -> np.ndarray:
    ops, values = Correlated(view.sites, a, b, chosen, string), np.zeros((len(chosen),) * 2, dtype=complex)
    if ops.mixes_parities:
        values = ops.pair_by_pair(view.product_value)
    elif chosen:
        values += view.ordered_pairs(ops.first, ops.between, ops.second, ops.odd)
        values += (-1) ** ops.odd * view.ordered_pairs(ops.second, ops.between, ops.first, ops.odd).T
        np.fill_diagonal(values, [view.product_value(i, [matrix]) for i, matrix in zip(chosen, ops.products)])
    return values.real.copy() if ops.is_hermitian else values


# What the layers above may ask of a DensityOperator, beyond its public methods.


def density_from(sites: Chain, vector: MPS) -> DensityOperator:
    state = object.__new__(DensityOperator)
    state.sites, state._vector = sites, vector
    return state


def vector_of(state: DensityOperator) -> MPS:
    return state._vector


def traced_view_of(state: DensityOperator) -> TracedView:
    return state._view


def traced_measurement(
    like: DensityOperator, op: Any, sites: Any = None, remedy: str = PICK_SITES
) -> Callable[[DensityOperator], Any]:
    """For any state on the sites of `like`. Charges are left out, since the jumps may have broken them."""
    chain, engine = like.sites, engine_of(like._vector)
    if sites is None and isinstance(op, list | tuple) and any(isinstance(item, MPO | OpSum) for item in op):
        parts = [traced_measurement(like, item) for item in op]
        return lambda state: np.array([part(state) for part in parts])
    if sites is None and isinstance(op, OpSum):
        op = on_sites(op, chain)
        spans = itertools.accumulate(len(matrices) for _, _, matrices in products_of(op))
        if any(factors > FACTORS_A_SITE * len(chain) for factors in spans):
            op = on_sites(op, chain.without_charges()).to_mpo()
    if sites is None and isinstance(op, MPO):
        if op.sites != chain:
            op.sites.without_charges().require_match(chain.without_charges())
        return functools.partial(_of_mpo, op)
    measure: Any = measurement(chain, engine, op, sites, remedy)
    return lambda state: measure(state._view)


def _of_mpo(operator: MPO, state: DensityOperator) -> complex:
    form = form_of(operator)
    value = state._view.value(0, form.whole_arrays())
    return value.real if form.is_hermitian and (form.changes or form.has_real_spectrum) else value
