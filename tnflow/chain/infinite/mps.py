"""States of an infinite chain."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import fraction, warn, whole_number
from ...engine import get_engine, same_engine
from ...solvers.split import Truncation
from ...tensor.legs import Charge, Leg
from ...tensor.tensor import Tensor
from ..arrays import host_array, public_tensors
from ..sites.site import Operator
from ..states import entanglement
from ..states.canonical import scope_for
from ..states.measure import is_hermitian
from .base import OnInfiniteChain, finite_only
from .environments import environments
from .measure import Products
from .mpo import InfiniteMPO
from .opsum import InfiniteOpSum, products
from .sites import InfiniteChain
from .spectrum import second_eigenvalues, without_cats
from .uniform import Uniform, canonical, host_values, polar, singular


class InfiniteMPS(OnInfiniteChain):
    """A state that repeats with the cell of an infinite chain. It has norm 1, and is never changed in place.

    It comes from `product_state`, `random_state`, `MPS` or a run, given sites from `infinite`. Bond b joins sites b
    and b + 1, and any integer is a site or a bond.

    Attributes:
        sites: the infinite chain.
    """

    def __init__(
        self, sites: InfiniteChain, charge: Charge, isometries: Sequence[Tensor], guess: Tensor | None = None
    ) -> None:
        """The left isometries are the state. `guess` is about the bond matrix before site 0."""
        self.sites, self.charge, self.isometries, self.guess = sites, charge, list(isometries), guess
        super().__init__(isometries[0].engine)

    def __reduce__(self) -> tuple[Any, ...]:
        return InfiniteMPS, (self.sites, self.charge, self.isometries, self.guess)

    @cached_property
    def uniform(self) -> Uniform:
        """The canonical form, which is found when it is first needed."""
        with scope_for(self.isometries):
            return canonical(self.isometries, self.guess)[0]

    @property
    def tensors(self) -> list[Any]:
        """The left-orthonormal tensors of the cell, with legs (left, physical, right), in the Schmidt bases."""
        return public_tensors(self.uniform.AL)

    @property
    def bond_dims(self) -> list[int]:
        """The size of the bond to the right of each site of the cell."""
        return [tensor.shape[2] for tensor in self.uniform.AL]

    @property
    def sector(self) -> dict[str, float]:
        """The total of each conserved quantity in one cell."""
        return self.sites.cell.describe(self.charge)

    def __repr__(self) -> str:
        sector = f", sector {self.sector} a cell" if self.sector else ""
        return f"<MPS of bond {max(self.bond_dims)}{sector}, on {self.sites}; {self.engine}>"

    def to(self, backend: str, precision: str | None = None) -> InfiniteMPS:
        """The same state on another engine; by default in the same precision."""
        engine = get_engine(backend, precision or self.precision)
        with scope_for(moved := [tensor.to(engine) for tensor in self.isometries]):
            moved = list(map(polar, moved)) if engine.eps < self.engine.eps else moved
        return InfiniteMPS(self.sites, self.charge, moved, self.guess and self.guess.to(engine))

    def without_charges(self) -> InfiniteMPS:
        """The same state on the same sites with `conserve=None`. Of a cat state, one pure part is left."""
        with self.uniform.scope():
            *AL, C = (
                Tensor.from_dense(t.to_dense(), [Leg.of_sizes({(): d}, ()) for d in t.shape], t.layout.split, t.engine)
                for t in (*self.uniform.AL, self.uniform.C[0])
            )
            return pure_state(InfiniteMPS(self.sites.without_charges(), (), AL, C))

    def normalized(self) -> InfiniteMPS:
        """The state itself."""
        return self

    def compress(self, max_bond: int | None = None, discarded_weight: float = 0.0) -> InfiniteMPS:
        """The state on its leading Schmidt vectors. `discarded_weight` may go at each bond."""
        bond = None if max_bond is None else whole_number("max_bond", max_bond)
        rule = Truncation(bond, fraction("discarded_weight", discarded_weight))
        with self.uniform.scope():
            return infinite_state(self.sites, self.charge, canonical(self.uniform.AL, self.uniform.C[0], rule)[0], True)

    @cached_property
    def _products(self) -> Products:
        return Products(self.sites.cell, self.uniform)

    def _product(self, factors: Sequence[Any]) -> complex:
        terms = products(self.sites, 1.0, factors, odd=True)
        return sum([term.coefficient * self._products.value(term.first, term.matrices) for term in terms], 0.0)

    def _per_site(self, op: Any) -> complex:
        if isinstance(op, InfiniteOpSum) and op.sites != self.sites == op.sites.without_charges():
            op = copy.copy(op)
            op.sites = self.sites
        self.sites.require_match(op.sites)
        operator = op.to_mpo().to(self.backend, self.precision) if isinstance(op, InfiniteOpSum) else op
        same_engine(operator.engine, self.engine)
        state = self.uniform.as_complex() if operator.is_complex else self.uniform
        value = cell_value(operator, self.charge, state)
        return (value + operator.constant) / len(self.sites)

    def expect(self, op: Any, sites: int | Iterable[int] | Iterable[Sequence[int]] | None = None) -> Any:
        """⟨op⟩. Values of a Hermitian operator are real.

        Args:
            op: a local operator gives one value for each site of the cell. An MPO or OpSum gives its value per site,
                and a list of those an array.
            sites: any integers; a lone one gives a number. With a list of tuples, `op` is a matrix in `np.kron` order
                of the sites as listed, and each tuple gives one value.
        """
        with self.uniform.scope():
            several = isinstance(op, list | tuple) and len(op) and all(hasattr(item, "sites") for item in op)
            if several or hasattr(op, "sites"):
                if sites is not None:
                    raise TypeError("sites= is for a local operator; an MPO or OpSum acts on the whole chain")
                return np.array(list(map(self._per_site, op))) if several else self._per_site(op)
            lone = sites is not None and not isinstance(sites, Iterable)
            places: list[Any] = list(range(len(self.sites)) if sites is None else [sites] if lone else sites)  # type: ignore[arg-type]
            values = np.array([self._product((op, where)) for where in places])
        if isinstance(op, str):
            matrices = [self.sites[np.ravel(where)[0]].operator(op) for where in places]
        else:
            matrices = [host_array("the operator", op)]
        values = values.real if all(map(is_hermitian, matrices)) else values.astype(complex)
        return values.item() if lone else values

    def expect_product(self, *factors: Any) -> complex:
        """⟨op_i op_j ...⟩ from arguments `op, i, op, j, ...`, multiplied as written, with any integers as sites."""
        terms = list(products(self.sites, 1.0, factors, odd=True))
        with self.uniform.scope():
            value = self._product(factors)
        return value.real if len(terms) == 1 and all(map(is_hermitian, terms[0].matrices)) else value

    def correlation(
        self, a: Operator, b: Operator, sites: Iterable[int] | None = None, *, string: Operator | None = None
    ) -> np.ndarray:
        """The square array ⟨a_i b_j⟩ for i and j among `sites`, with fermion signs. It is not the connected one.

        Args:
            sites: any integers; by default those of the cell. `range(50)` gives all distances up to 49 in row 0.
            string: an operator that also acts on every site strictly between i and j.
        """
        if sites is not None and not isinstance(sites, Iterable):
            sites = [sites]
        listed = list(map(self.sites.checked, range(len(self.sites)) if sites is None else sites))
        with self.uniform.scope():
            values = self._products.correlation(a, b, listed, string)
        is_real = np.abs(values.imag).max(initial=0) <= 100 * self.engine.eps * np.abs(values).max(initial=0)
        return values.real.copy() if is_real else values

    @cached_property
    def _spectra(self) -> list[dict[Charge, np.ndarray]]:
        with self.uniform.scope():
            return [host_values(self.engine, singular(C)) for C in self.uniform.C]

    def schmidt_values(self, bond: int, by_sector: bool = False) -> Any:
        """The non-zero Schmidt values between sites `bond` and `bond` + 1, descending; their squares sum to 1.

        With `by_sector`, a dict of them. A key is the tuple of the charges on the left, in the order of `sector`. A
        half chain has no total, so each U(1) charge counts from its mean in the state, and a parity from any value.
        """
        spectrum, cell = self._spectra[(self.sites.checked(bond) + 1) % len(self.sites)], self.sites.cell
        if not by_sector:
            return -np.sort(-np.concatenate(list(spectrum.values())))
        mean = sum(np.array(q) * (s @ s) for q, s in spectrum.items())
        # Rounded to the steps of a charge, so that the keys are exact.
        origin = np.where(cell.moduli, 0, np.round(mean)).astype(int)
        return {tuple(cell.describe(tuple((q - origin).tolist())).values()): s.copy() for q, s in spectrum.items()}

    def entropy(self, order: float = 1) -> np.ndarray:
        """The Rényi entropy of a half chain, with the natural log, at the bond right of each site of the cell."""
        order = entanglement.checked_order(order)
        return np.array([entanglement.entropy(self.schmidt_values(b), order) for b in range(len(self.sites))])

    def correlation_length(self) -> float:
        """In sites: the longest over which any connected correlation falls by 1/e, whatever its charge.

        It comes from the second eigenvalue of the transfer matrix, and is infinite for a cat state.
        """
        with self.uniform.scope():
            values = second_eigenvalues(self.uniform, self.sites.cell, self.engine.eps**0.65).values()
        if (size := max(map(abs, values))) > 1 - 1e3 * self.engine.eps:
            return math.inf
        return -len(self.sites) / math.log(size) if size > self.engine.eps else 0.0

    to_dense = finite_only("to_dense", "use expect or correlation")
    overlap = log_overlap = finite_only("an overlap", "two different states of it are orthogonal")
    apply = finite_only("apply", "an operator on some sites would break the cell. Use expect_product or excitations")
    variance = finite_only("variance", "to judge a ground state, compare several bonds")
    sample = finite_only("sample")
    density_matrix = finite_only("density_matrix", "use expect with a matrix on several sites")
    canonical = finite_only("canonical", "it has no centre")
    center = property(canonical)
    log_norm = property(finite_only("log_norm", "its states always have norm 1"))
    __add__ = __radd__ = __sub__ = __rsub__ = finite_only("a sum of states")
    __mul__ = __rmul__ = __truediv__ = __neg__ = finite_only("a multiple of a state", "its states always have norm 1")


def infinite_state(sites: InfiniteChain, charge: Charge, tensors: Uniform, is_canonical: bool = False) -> InfiniteMPS:
    state = InfiniteMPS(sites, charge, tensors.AL, tensors.C[0])
    if is_canonical:
        vars(state)["uniform"] = tensors
    return state


def cell_value(operator: InfiniteMPO, charge: Charge, state: Uniform) -> complex:
    """⟨operator⟩ in one cell, without the constant."""
    value = environments(operator, charge, state, +1, 10 * state.engine.eps * operator.scale).per_cell
    return value.real if operator.is_hermitian else value


def pure_state(state: InfiniteMPS) -> InfiniteMPS:
    if (pure := without_cats(state.uniform)) is state.uniform:
        return state
    warn("this is a cat state: a sum of states that no local operator joins. Only the heaviest of them is kept")
    return infinite_state(state.sites, state.charge, pure, True)
