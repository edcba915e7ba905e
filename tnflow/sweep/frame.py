"""A state in mixed canonical form that a sweep moves through, with the environments that follow it."""

from __future__ import annotations

import cmath
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

from ..chain.environments import Environments, identity_tensors
from ..chain.operators.mpo import MPO, form_of
from ..chain.sites.site import Chain
from ..chain.states import canonical
from ..chain.states.mps import MPS, charge_of, engine_of, scope_of, state_from, tensors_of
from ..chain.states.spin_states import multiplet_limits
from ..solvers.split import Split, Truncation, orthogonalize, truncate
from ..tensor.cells import has_cells
from ..tensor.graph import Graph
from ..tensor.joins import joined
from ..tensor.legs import Charge
from ..tensor.tensor import Tensor
from .collector import collector_paused
from .effective import Effective, OperatorInFrame

PAIR = Graph("AsB, BtC -> As|tC")
COUNTED_SITES = 2000  # counting multiplets takes the square of this in memory; beyond it, states are their bound
RANKS: ContextVar[Any] = ContextVar("tnflow_ranks", default=None)  # on rank 0 of a run with comm=, its ranks.team.Team


class Stop(NamedTuple):
    """One update of a sweep."""

    site: int  # the block's first site
    direction: int  # where the centre goes next
    turning: bool  # the sweep comes back here, so this update stands for two
    final: bool


def itinerary(n: int, width: int, and_back: bool = True, first: int = 0) -> Iterator[Stop]:
    """The blocks of `width` sites among sites `first` to n - 1, from left to right, and back."""
    last = n - width
    for site in range(first, last):
        yield Stop(site, +1, False, False)
    yield Stop(last, -1, and_back, not and_back or last == first)
    if and_back:
        for site in reversed(range(first, last)):
            yield Stop(site, -1, False, site == first)


def mirrored(stops: Iterable[Stop], total: int) -> Iterator[Stop]:
    """The same itinerary from right to left, in which site k becomes site `total` - k."""
    return (stop._replace(site=total - stop.site, direction=-stop.direction) for stop in stops)


def bond_limits(sites: Chain, charge: Charge | None = None) -> list[int]:
    """The rank at which each bond holds all of the Hilbert space on one side. Multiplets depend on the total."""
    if sites.has_total_spin and len(sites) <= COUNTED_SITES:
        return multiplet_limits(sites, None if charge is None else charge[sites.spin_axis])
    dims = [site.dim for site in sites]
    left, right = (list(itertools.accumulate(d, lambda a, b: min(a * b, 2**40))) for d in (dims, dims[::-1]))
    return list(map(min, left[:-1], right[-2::-1]))


class Frame:
    """The tensors always have norm 1; `log_norm` carries the rest. Constants in the operators are left out."""

    def __init__(self, operators: Sequence[MPO], state: MPS, others: Sequence[MPS] = ()) -> None:
        self.sites, self.engine, self.n = state.sites, engine_of(state), len(state.sites)
        self.tensors, self.centre, self.log_norm = list(tensors_of(state)), state.center, state.log_norm
        self.terms = [OperatorInFrame(operator, self.tensors) for operator in operators]
        self.coefficients: list[complex] = [1.0] * len(operators)
        identity = identity_tensors(self.sites, self.engine) if others else []
        self.overlaps = [Environments(self.tensors, identity, tensors_of(other.canonical(0))) for other in others]
        self._followers = [*(term.by_channel for term in self.terms), *self.overlaps]
        self.ranks = RANKS.get() and RANKS.get().adopt(self)  # if set, sweeps are handed to it
        self.unitary = False  # set by a sweep whose solves can use inexact products
        # The weight that each bond lost when it was last cut, which guides the choice of factorisation.
        self.last_discarded = [0.0] * (self.n - 1)
        if any(form_of(op).is_complex for op in operators) or any(tensors_of(other)[0].is_complex for other in others):
            self.make_complex()

    def make_complex(self) -> None:
        # Real environments stay valid, and are promoted where they are used.
        self.tensors[:] = [tensor.as_complex() for tensor in self.tensors]

    def state(self) -> MPS:
        return state_from(self.sites, self.tensors, self.centre, self.log_norm)

    def restore(self, state: MPS) -> None:
        for site, tensor in enumerate(tensors_of(state)):
            self.put(site, tensor)
        self.centre, self.log_norm = state.center, state.log_norm

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Around one step or sweep."""
        blocks = self.sites.moduli or any(form_of(term.operator).is_sparse for term in self.terms)
        with collector_paused(), self.engine.blockwise() if blocks else nullcontext(), scope_of(self.state()):
            yield

    @functools.cached_property
    def bond_limits(self) -> list[int]:
        return bond_limits(self.sites, charge_of(self.state()))

    def bond_dims(self) -> list[int]:
        return [tensor.shape[0] for tensor in self.tensors[1:]]

    def complete_bonds(self, direction: int, max_bond: int | None) -> int:
        """How many bonds, counted from the left end (+1) or the right, hold every state between them and it."""
        states, count = 1, 0
        for site, bond in zip(self.sites[::direction], self.bond_dims()[::direction]):
            states *= site.dim
            if bond != states or bond > (max_bond or bond):
                break
            count += 1
        return count

    def put(self, site: int, tensor: Tensor) -> None:
        self.tensors[site] = tensor
        for environments in self._followers:
            environments.forget(site)

    def multiply_by_exp(self, exponent: complex) -> None:
        self.log_norm += exponent.real
        if exponent.imag:
            self.put(self.centre, self.tensors[self.centre].scaled(cmath.exp(1j * exponent.imag)))

    def move_to(self, site: int) -> None:
        while self.centre != site:
            direction = 1 if site > self.centre else -1
            self.absorb(self.split_site(self.tensors[self.centre], direction).centre, direction)

    def single(self, site: int) -> Tensor:
        """A_C(n)."""
        return self.tensors[site].with_split(2)

    def pair(self, site: int) -> Tensor:
        """A_C(n:n+1)."""
        left, right = self.tensors[site], self.tensors[site + 1]
        return joined(left, right, 2) if self._suits_cells(site, left, right) else PAIR(left, right)

    def _suits_cells(self, site: int, tensor: Tensor, other: Tensor) -> bool:
        """Where the products with H run in compiled tables, so do those of `tensor`, on `site`, with its neighbours."""
        if not (self.sites.moduli and self.terms and has_cells(tensor.layout) and has_cells(other.layout)):
            return False
        return self.terms[0].structure.suits_tables(site, 1, tensor.layout) and self.engine.compiles()

    def hamiltonian(self, first: int, width: int, centre: Tensor) -> Effective:
        terms = [(c, term) for c, term in zip(self.coefficients, self.terms) if c] or [(0.0, self.terms[0])]
        return Effective(terms, first, width, centre, self.unitary)

    def bond_hamiltonian(self, direction: int, centre: Tensor) -> Effective:
        """K for the bond matrix that `split_site` has just taken off the centre site."""
        return self.hamiltonian(self.centre + (direction > 0), 0, centre)

    def split_site(self, tensor: Tensor, direction: int, rule: Truncation | None = None) -> Split:
        """Leave the isometry of `tensor` on the centre site. Its bond matrix must then go to `absorb`."""
        matrix = canonical.facing(tensor, direction)
        if rule is None:
            split = orthogonalize(matrix, direction)
        else:
            split = self._truncate(matrix, self.centre - (direction < 0), direction, rule)
        self.put(self.centre, split.isometry)
        return split

    def absorb(self, bond_matrix: Tensor, direction: int) -> None:
        self.centre += direction
        tensor = self.tensors[self.centre]
        if self._suits_cells(self.centre, tensor, bond_matrix):
            left, right = (bond_matrix, tensor)[::direction]
            self.put(self.centre, joined(left, right, 2))
        else:
            self.put(self.centre, canonical.ABSORB[direction](bond_matrix, tensor))

    def split_pair(self, site: int, pair: Tensor, direction: int, rule: Truncation) -> Split:
        split = self._truncate(pair, site, direction, rule)
        self.centre = site + (direction > 0)
        self.put(self.centre - direction, split.isometry)
        self.put(self.centre, split.centre)
        return split

    def _truncate(self, tensor: Tensor, bond: int, direction: int, rule: Truncation) -> Split:
        split = truncate(tensor, direction, rule, self.last_discarded[bond], self.tensors[bond + 1].legs[0])
        self.last_discarded[bond] = split.discarded
        return split

    @property
    def constant(self) -> complex:
        return sum(c * form_of(term.operator).constant for c, term in zip(self.coefficients, self.terms))

    @property
    def scale(self) -> float:
        """The typical size of a coupling."""
        return sum(abs(c) * form_of(term.operator).scale for c, term in zip(self.coefficients, self.terms))

    @property
    def is_hermitian(self) -> bool:
        return all(
            not c or (form_of(term.operator).is_hermitian and not c.imag)
            for c, term in zip(self.coefficients, self.terms)
        )

    def energy(self) -> complex:
        """⟨H⟩ without the constant, from the environments of the centre site."""
        if self.ranks and (shared := self.ranks.energy(self)) is not None:
            return shared
        centre = self.single(self.centre)
        product = self.hamiltonian(self.centre, 1, centre)(centre.data)
        value = self.engine.read(self.engine.xp.vdot(centre.data, product))[0]
        return value.real if self.is_hermitian else value
