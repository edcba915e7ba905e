"""An infinite state with its environments, and the effective Hamiltonians of its cell."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from ..chain.infinite.environments import EXTEND, Solved, environments, widened
from ..chain.infinite.mpo import InfiniteMPO
from ..chain.infinite.mps import InfiniteMPS, infinite_state
from ..chain.infinite.uniform import (
    Uniform,
)
from ..tensor.legs import Charge
from ..tensor.tensor import Tensor
from .collector import collector_paused
from .effective import FOLD, Effective
from .in_place import extended_in_place
from .structure import Structure


class _Term:
    """One operator and its environments, with the face that `Effective` asks of an `OperatorInFrame`."""

    def __init__(self, operator: InfiniteMPO, charge: Charge) -> None:
        self.operator, self.structure, self.by_channel = operator, Structure.of(operator.window(charge)), self
        self.solved: dict[int, Solved] = {}  # by the direction of travel

    def left(self, bond: int) -> Tensor:
        return self.solved[+1].bonds[bond % len(self.operator.sites)]

    def right(self, bond: int) -> Tensor:
        return self.solved[-1].bonds[bond % len(self.operator.sites)]

    def behind(self, site: int, direction: int) -> Tensor:
        return self.left(site) if direction > 0 else self.right(site + 1)

    def folded(self, site: int, side: int) -> Tensor:
        return FOLD[side](self.behind(site, -side), self.structure.fold(site, side))

    def extended(self, tensors: Sequence[Tensor], direction: int, environment: Tensor, site: int) -> Tensor:
        tensor, structure = tensors[site], self.structure
        if structure.suits_tables(site, 1, tensor.layout):
            return extended_in_place(structure.site_terms(site, direction), environment, tensor, direction)
        return EXTEND[direction](environment, tensor, structure.site_tensors[site], tensor)


class InfiniteFrame:
    """Constants in the operators are left out. After a change of `tensors`, `solve` must come before all else."""

    def __init__(self, operators: Sequence[InfiniteMPO], state: InfiniteMPS, is_complex: bool = False) -> None:
        self.sites, self.charge, self.engine, self.n = state.sites, state.charge, state.engine, len(state.sites)
        self.terms = [_Term(operator, state.charge) for operator in operators]
        self.coefficients: list[complex] = [1.0] * len(operators)
        is_complex = is_complex or any(operator.is_complex for operator in operators)
        self._solved_for: dict[int, tuple[Uniform, float]] = {}
        self.tensors = state.uniform.as_complex() if is_complex else state.uniform

    def state(self, is_canonical: bool = False) -> InfiniteMPS:
        return infinite_state(self.sites, self.charge, self.tensors, is_canonical)

    @contextmanager
    def scope(self) -> Iterator[None]:
        with collector_paused(), self.tensors.scope():
            yield

    @property
    def scale(self) -> float:
        return sum(abs(c) * term.operator.scale for c, term in zip(self.coefficients, self.terms)) or 1.0

    @property
    def is_hermitian(self) -> bool:
        return all(not c or (t.operator.is_hermitian and not c.imag) for c, t in zip(self.coefficients, self.terms))

    def solve(self, accuracy: float, directions: Sequence[int] = (+1, -1)) -> None:
        """The environments, to this share of a typical coupling."""
        for direction in directions:
            tensors, reached = self._solved_for.get(direction, (None, 0.0))
            if tensors is self.tensors and reached <= accuracy:
                continue
            self._solved_for[direction] = self.tensors, accuracy
            for term in self.terms:
                old = term.solved[direction].bonds[0] if direction in term.solved else None
                step = partial(term.extended, self.tensors.AL if direction > 0 else self.tensors.AR, direction)
                residual = max(accuracy, 10 * self.engine.eps) * term.operator.scale
                term.solved[direction] = environments(
                    term.operator, self.charge, self.tensors, direction, residual, old, step
                )

    def widen(self, tensors: Uniform, isometries: Mapping[int, Sequence[Tensor]]) -> None:
        """Takes the same state on wider bonds, with no new solve. `isometries` lead from an old bond to a new one."""
        for direction, wide in isometries.items():
            for term in self.terms:
                term.solved[direction] = widened(
                    term.solved[direction], partial(term.extended, wide, direction), direction
                )
            self._solved_for[direction] = tensors, self._solved_for[direction][1]
        self.tensors = tensors

    def energy(self) -> complex:
        """Per site, with the constants, of the state that the left isometries make."""
        pairs = zip(self.coefficients, self.terms)
        value = sum(c * term.solved[+1].per_cell for c, term in pairs)
        constant = sum(c * term.operator.constant for c, term in zip(self.coefficients, self.terms))
        return ((value.real if self.is_hermitian else value) + constant) / self.n

    def hamiltonian(self, site: int, width: int, centre: Tensor) -> Effective:
        """On `width` sites from this one: H_AC, or with width 0 H_C of the bond on its left."""
        terms: Any = [(c, term) for c, term in zip(self.coefficients, self.terms) if c] or [(0.0, self.terms[0])]
        return Effective(terms, site, width, centre)
