"""Matrix product states."""

from __future__ import annotations

import cmath
import math
import numbers
import sys
from collections.abc import Iterable, Sequence
from functools import cached_property, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import finite_number, fraction, warn, whole_number
from ...engine import current_engine, get_engine, same_engine
from ...solvers.split import Truncation, ZeroTensorError
from ...tensor.tensor import Tensor, promoted
from ..arrays import checked_arrays, checked_vector, public_tensors
from ..environments import identity_tensors
from ..infinite.sites import InfiniteChain
from ..infinite.starts import from_tensors
from ..operators.mpo import MPO, form_of
from ..operators.opsum import OpSum
from ..sites.site import Chain, Operator, Site, as_chain, is_fermionic, require_dense_fits, require_finite
from . import canonical, construction, entanglement, gates, measure, readout, spin_states
from .expectations import Measurable, as_mpo, in_own_units, measurement
from .stored import (
    StoredState,
    charge_of,
    compressed,
    engine_of,
    is_zero,
    scope_of,
    spectra_of,
    tensors_of,
    view_of,
    with_multiplet,
)
from .variance import residuals_of

__all__ = [
    "MPS",
    "canonicalised",
    "charge_of",
    "compressed",
    "engine_of",
    "scope_of",
    "spectra_of",
    "state_from",
    "tensors_of",
    "view_of",
    "with_multiplet",
    "with_symmetry_of",
]

SPOILT = 0.01  # the discarded weight from which `apply` warns


class MPS(StoredState):
    """A state of a chain: exp(`log_norm`) times tensors of norm 1 in mixed canonical form.

    It is never changed in place. Most come from `product_state`, `random_state`, `MPS.from_dense` or a
    run. The constructor takes arrays with legs (left, physical, right) and outer bonds of size 1, in any
    gauge, and puts them on the current engine. States add, subtract, and multiply by numbers. One
    that vanishes has a `log_norm` of -inf: it takes part in sums and overlaps, and cannot be measured or evolved.

    Attributes:
        sites: the chain.
        log_norm: the natural log of the norm.
        center: the site left of which all tensors are left-orthonormal, and right of which right-orthonormal.
        discarded_weight: the relative weight that `apply` and `compress` have discarded on the way to this state. It
            estimates 1 - fidelity. A run starts the count anew, and reports its own truncations.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a state reaches __rmul__

    def __init__(self, sites: Iterable[Site], tensors: Sequence[Any], log_norm: float = 0.0) -> None:
        self.sites, self.center = as_chain(sites), 0
        arrays = checked_arrays(self.sites, tensors, physical_legs=1)
        built, taken_out = construction.from_arrays(self.sites.with_sz, arrays, current_engine())
        if (given := finite_number("log_norm", log_norm)).imag:
            raise ValueError(f"log_norm must be real, not {log_norm!r}; multiply the state by the phase instead")
        self.log_norm = given.real + taken_out + canonical.canonicalise(built)
        self._tensors = promoted(built)
        if self.sites.has_total_spin:
            self._tensors = with_symmetry_of(self.sites, self)._tensors

    @wraps(__init__, ())  # type: ignore[misc]  # for its signature
    def __new__(cls, sites: Iterable[Site] | None = None, tensors: Sequence[Any] = (), *_: Any, **__: Any) -> Any:
        if isinstance(sites, InfiniteChain):
            return from_tensors(sites, tensors, current_engine())
        return super().__new__(cls)

    @staticmethod
    def from_dense(sites: Iterable[Site], vector: ArrayLike) -> MPS:
        """The state with these amplitudes, in `np.kron` order with site 0 slowest. Its norm is kept."""
        chain = as_chain(sites)
        amplitudes, log_norm = construction.rescaled(checked_vector(chain, vector))
        tensors = construction.from_vector(chain.with_sz, amplitudes, current_engine())
        return with_symmetry_of(chain, canonicalised(chain.with_sz, tensors, log_norm))

    @staticmethod
    def _blank() -> MPS:
        return object.__new__(MPS)

    @cached_property
    def _member(self) -> MPS:
        view = spin_states.MemberView(self.sites, self._tensors, self.center) if self._is_zero else self._view
        tensors = list(view.tensors)
        with canonical.scope_for(tensors):
            canonical.move_centre(tensors, len(tensors) - 1, 0)
        return state_from(view.sites, tensors, 0, self.log_norm, self.discarded_weight)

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
        """Legs (left, physical, right): the engine's arrays, or with charges blocks that have `to_dense()`."""
        return public_tensors(tensors_of(self.to_sz()))

    @property
    def bond_dims(self) -> list[int]:
        """The sizes of the n - 1 inner bonds, in multiplets with SU(2). Bond b joins sites b and b + 1."""
        return [tensor.shape[0] for tensor in self._tensors[1:]]

    @property
    def sector(self) -> dict[str, float]:
        """The total of each conserved quantity, such as {"Sz": 0.5}; empty without charges, or if it is zero."""
        return {} if self._is_zero else self.sites.describe(self._charge)

    def __repr__(self) -> str:
        details = f"log norm {self.log_norm:.6g}" + (f", sector {self.sector}" if self.sector else "")
        return f"<MPS of bond {max(self.bond_dims, default=1)}, {details}, on {self.sites}; {self._engine}>"

    def to(self, backend: str, precision: str | None = None) -> MPS:
        """The same state on another engine; by default in the same precision."""
        engine = get_engine(backend, precision or self.precision)
        tensors = [tensor.to(engine) for tensor in self._tensors]
        if engine.eps < self._engine.eps:  # orthonormal to single precision is not enough in double
            return self._with(tensors, 0, self.log_norm + canonical.canonicalise(tensors))
        return self._with(tensors, self.center, self.log_norm)

    def to_sz(self) -> MPS:
        """The member with Sz = S, on sites that conserve "Sz" in place of "S". Any other state is returned as it is."""
        return self._member if self.sites.has_total_spin else self

    def without_charges(self) -> MPS:
        """The same state on the same sites with `conserve=None`."""
        if self.sites.has_total_spin:
            return self._member.without_charges()
        sites = self.sites.without_charges()
        bonds = [charges[:, :0] for charges in construction.bond_charges(self._tensors)]
        tensors = construction.uploaded(sites, [t.to_dense() for t in self._tensors], bonds, self._engine)
        return state_from(sites, tensors, self.center, self.log_norm, self.discarded_weight)

    def to_dense(self) -> np.ndarray:
        """The NumPy vector, norm included, in `np.kron` order with site 0 slowest."""
        require_dense_fits(math.prod(site.dim for site in self.sites), "vector")
        vector = readout.dense_vector(self.to_sz()._tensors)
        if abs(self.log_norm) > 60:  # near the limits of single precision
            vector = vector.astype(np.result_type(vector, float))
        return vector * _exp(self.log_norm)

    def canonical(self, center: int) -> MPS:
        """The same state with its orthogonality centre on this site."""
        return self._centred(self.sites.checked(center))

    def normalized(self) -> MPS:
        """The same state with norm 1."""
        return self._with(self._unit, self.center, 0.0)

    def compress(self, max_bond: int | None = None, discarded_weight: float = 0.0) -> MPS:
        """The closest state of smaller bonds, by SVD and then variational sweeps. The norm is kept.

        `discarded_weight` is the relative sum of squared Schmidt values that may go at each bond.
        """
        return compressed(self, _rule(max_bond, discarded_weight))[0]

    def apply(
        self,
        op: Operator | MPO | OpSum,
        site: int | Sequence[int] | None = None,
        *,
        max_bond: int | None = None,
        discarded_weight: float = 0.0,
    ) -> MPS:
        """op|ψ⟩, with its new norm in `log_norm`. What is discarded adds to the result's `discarded_weight`.

        Args:
            op: a name or (d, d) matrix, which acts on `site` with any Jordan-Wigner string; a matrix on a tuple of
                sites, in `np.kron` order of the sites as listed; or an MPO or OpSum.
            max_bond, discarded_weight: how to compress the result, as in `compress`. On several sites only the bonds
                between them are truncated. With an MPO the result is the closest vector of those bonds, so its
                norm is that of the part kept. With SU(2) each operator acts like an MPO, and must keep Sz = S.
        """
        rule = _rule(max_bond, discarded_weight)
        require_finite(op)
        if isinstance(op, MPO | OpSum) != (site is None):
            raise TypeError("apply takes a local operator and its site, a matrix and its sites, or an MPO alone")
        try:
            if isinstance(op, MPO | OpSum):
                state = self._apply_mpo(as_mpo(op, self.sites, self._engine), rule)
            elif self.sites.has_total_spin:
                state = self._apply_symmetric(op, self.sites.chosen(site), rule)
            else:
                state = self._apply_gate(gates.gate_of(self.sites, op, self.sites.chosen(site)), rule)
        except ZeroTensorError:
            return self._zero()
        before, after = self.discarded_weight, state.discarded_weight
        if (before < SPOILT <= after or after - before >= SPOILT) and not is_zero(state):
            warn(f"apply has cut {after:.0%} of this state's weight so far; raise max_bond or lower discarded_weight")
        state._cut_by = rule
        return state

    def _apply_mpo(self, operator: MPO, rule: Truncation) -> MPS:
        return self._apply_tensors(*in_own_units(operator), rule)

    def _apply_symmetric(self, op: Any, sites: list[int], rule: Truncation) -> MPS:
        if len(sites) != 1:
            (term := OpSum(self.sites)).add(1, op, sites)
            return self._apply_mpo(as_mpo(term, self.sites, self._engine), rule)
        matrix, spin = self.sites.operator(op, sites[0]), self._charge[self.sites.spin_axis]
        part = spin_states.member_operator(self.sites, sites[0], matrix, spin)
        return with_multiplet(self, sites[0], part, is_fermionic(self.sites[sites[0]], matrix), rule)

    def __mul__(self, factor: complex) -> MPS:
        if not isinstance(factor, numbers.Number):
            return NotImplemented
        return self._times(finite_number("the factor", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> MPS:
        return self * (1 / divisor)

    def __neg__(self) -> MPS:
        return self * -1

    def __add__(self, other: MPS) -> MPS:
        if not isinstance(other, MPS):
            return NotImplemented
        self._require_match(other)
        return self._plus(other)

    def __radd__(self, other: int) -> MPS:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # where `sum` starts

    def __sub__(self, other: MPS) -> MPS:
        return self + -other if isinstance(other, MPS) else NotImplemented

    def _require_match(self, other: MPS) -> None:
        require_finite(other)
        if not isinstance(other, MPS):
            raise TypeError(f"expected an MPS, not {type(other).__name__}")
        self.sites.require_match(other.sites)
        same_engine(self._engine, engine_of(other))

    def _overlap(self, other: MPS, op: MPO | OpSum | None) -> tuple[complex, float]:
        self._require_match(other)
        operator = None if op is None else as_mpo(op, self.sites, self._engine)
        with canonical.scope_for(self._tensors):
            w, log_unit = in_own_units(operator) if operator else (identity_tensors(self.sites, self._engine), 0.0)
            phase, log_size = measure.overlap(self._tensors, w, other._tensors)
        return phase, log_size + log_unit + self.log_norm + other.log_norm

    def overlap(self, other: MPS, op: MPO | OpSum | None = None) -> complex:
        """⟨self|other⟩, or ⟨self|op|other⟩, both norms included. It warns if that is too small for a float."""
        phase, log_size = self._overlap(other, op)
        if -math.inf < log_size < math.log(sys.float_info.min):
            warn(f"an overlap of size exp({log_size:.6g}) underflows; use log_overlap")
        return phase * _exp(log_size)

    def log_overlap(self, other: MPS, op: MPO | OpSum | None = None) -> complex:
        """The natural log of `overlap`, of any size. Its imaginary part is the phase, and its real part may be -inf."""
        phase, log_size = self._overlap(other, op)
        return complex(log_size, cmath.phase(phase))

    def expect(self, op: Measurable, sites: int | Iterable[int] | Iterable[Sequence[int]] | None = None) -> Any:
        """⟨op⟩ / ⟨ψ|ψ⟩. Values of a Hermitian operator are real.

        Args:
            op: a local operator gives an array with one value per site, an MPO or OpSum a number, and a list of those
                an array.
            sites: picks some sites, as a mixed chain may need; a lone index gives a number. With a list of tuples,
                `op` is a matrix in `np.kron` order of the sites as listed, and each tuple gives one value.
        """
        return measurement(self.sites, self._engine, op, sites)(self._view)

    def expect_product(self, *factors: Any) -> complex:
        """⟨op_i op_j ...⟩ / ⟨ψ|ψ⟩ from arguments `op, i, op, j, ...`, multiplied as written, as in `OpSum.add`."""
        first, matrices, odd = self.sites.with_strings(self.sites.factors(factors))
        value = self._view.product_value(first, matrices, odd)
        return value.real if all(map(measure.is_hermitian, matrices)) else value

    def variance(self, H: MPO | OpSum) -> float:
        """⟨H†H⟩ - |⟨H⟩|² in the normalised state. It is a sum of positive parts, so no digits cancel."""
        operator = as_mpo(H, self.sites, self._engine)
        if any(form_of(operator).change):
            return _exp(2 * self.normalized().apply(operator).log_norm)
        return residuals_of(operator, tensors_of(self.canonical(len(self.sites) - 1))).variance

    def correlation(
        self, a: Operator, b: Operator, sites: Iterable[int] | None = None, *, string: Operator | None = None
    ) -> np.ndarray:
        """The (n, n) array ⟨a_i b_j⟩ / ⟨ψ|ψ⟩, with fermion signs. It is not the connected correlation.

        Args:
            sites: picks the rows and columns, as a mixed chain may need.
            string: an operator that also acts on every site strictly between i and j.
        """
        chosen, order = np.unique(np.array(self.sites.chosen(sites), dtype=int), return_inverse=True)
        with canonical.scope_for(self._tensors):
            return measure.correlation(self._view, a, b, chosen.tolist(), string)[np.ix_(order, order)]

    def density_matrix(self, sites: int | Iterable[int]) -> np.ndarray:
        """The reduced density matrix, of trace 1, of a few sites in ascending order.

        For fermions it is that of these modes alone, with strings that run over the chosen sites only.
        """
        return readout.density_matrix(self._view, self.sites.chosen(sites))

    @cached_property
    def _spectra_by_sector(self) -> list[entanglement.BySector]:
        return entanglement.spectra_by_sector(self.sites, tensors_of(self.to_sz().canonical(0)))

    @cached_property
    def _schmidt_values(self) -> list[np.ndarray]:
        if not self.sites.has_total_spin:
            return self._spectra
        if self._charge[self.sites.spin_axis]:
            return spectra_of(self._member)
        return entanglement.spectra_of_singlet(self.sites, tensors_of(self.canonical(0)))

    def schmidt_values(self, bond: int, by_sector: bool = False) -> Any:
        """The non-zero Schmidt values between sites `bond` and `bond` + 1, descending; their squares sum to 1.

        With `by_sector`, a dict of them. A key is the tuple of the totals on the left, in the order of `sector`.
        """
        if whole_number("bond", bond, 0) >= len(self.sites) - 1:
            raise ValueError(f"bond {bond} is out of range: this chain has bonds 0 to {len(self.sites) - 2}")
        if by_sector:
            return {totals: values.copy() for totals, values in self._spectra_by_sector[bond].items()}
        return self._schmidt_values[bond].copy()

    def entropy(self, order: float = 1) -> np.ndarray:
        """The Rényi entropy, with the natural log, at each of the n - 1 bonds. Order 1 is von Neumann's."""
        order = entanglement.checked_order(order)
        return np.array([entanglement.entropy(values, order) for values in self._schmidt_values])

    def sample(self, shots: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Independent measurements of all sites, as basis indices of shape (shots, n)."""
        readout.require_shots_fit(shots := whole_number("shots", shots), self.sites)
        return readout.sample(self.sites, tensors_of(self.to_sz().canonical(0)), shots, np.random.default_rng(seed))


# What the layers above may ask of an MPS, beyond its public methods. `stored.py` has the rest.


def state_from(
    sites: Chain, tensors: Sequence[Tensor], center: int, log_norm: float, discarded_weight: float = 0.0
) -> MPS:
    """From tensors that are already canonical and of norm 1."""
    state = object.__new__(MPS)
    state.sites, state._tensors, state.center, state.log_norm = sites, promoted(list(tensors)), center, log_norm
    state.discarded_weight = discarded_weight
    return state


def deferred_state(sites: Chain, tensors: Sequence[Tensor], center: int, log_norm: float) -> MPS:
    """As `state_from`, but it does not read `tensors`, which may thus be worked out on their first use."""
    state = object.__new__(MPS)
    state.sites, state._tensors, state.center, state.log_norm = sites, tensors, center, log_norm
    return state


def canonicalised(sites: Chain, tensors: list[Tensor], log_norm: float) -> MPS:
    """From tensors in any gauge."""
    log_norm += canonical.canonicalise(tensors)
    return state_from(sites, tensors, 0, log_norm)


def with_symmetry_of(sites: Chain, state: MPS) -> MPS:
    """From a state on `sites.with_sz`."""
    if not sites.has_total_spin:
        return state
    return canonicalised(sites, spin_states.from_member(sites, state.canonical(0)._tensors), state.log_norm)


def _rule(max_bond: int | None, discarded_weight: float) -> Truncation:
    bond = None if max_bond is None else whole_number("max_bond", max_bond)
    return Truncation(bond, fraction("discarded_weight", discarded_weight))


def _exp(log_norm: float) -> float:
    if log_norm > 709:
        raise OverflowError(f"a norm of exp({log_norm:.6g}) does not fit in a float; call normalized() first")
    return math.exp(log_norm)
