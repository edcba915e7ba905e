"""How a state is held, and the steps that lead from one to the next. `MPS` adds the checks and the public methods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from ...engine import Engine
from ...solvers.split import Truncation, ZeroTensorError
from ...tensor.legs import Charge, negate
from ...tensor.tensor import Tensor, promoted
from ..operators.mpo import MPO, form_of
from ..sites.site import Chain
from . import canonical, construction, entanglement, gates, spin_states
from .circuit import Circuit
from .local import LocalView


class StoredState:
    sites: Chain
    log_norm: float
    center: int
    discarded_weight: float = 0.0
    _circuit: Circuit | None = None  # it stands for the tensors until they are asked for
    _travel = 0  # how far unitary gates have moved the centre
    _cut_by: Truncation | None = None  # the rule of the `apply` that made it

    @staticmethod
    def _blank() -> Any:
        """An instance without attributes."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        tensors = self._tensors
        return {key: value for key, value in vars(self).items() if key not in ("_view", "_member")} | {
            "_tensors": tensors
        }

    @cached_property
    def _tensors(self) -> Sequence[Tensor]:
        if circuit := self._circuit:
            self._tensors, self._circuit = circuit.settled(), None
        return vars(self)["_tensors"]

    def _with(self, tensors: Sequence[Tensor] | Circuit, center: int, log_norm: float, lost: float = 0.0) -> Self:
        """A state that follows from this one, by cuts of weight `lost`. The tensors must be of one dtype."""
        state = self._blank()
        state.sites, state.center, state.log_norm = self.sites, center, log_norm
        setattr(state, "_circuit" if isinstance(tensors, Circuit) else "_tensors", tensors)
        state.discarded_weight = self.discarded_weight + min(lost, 1.0) * (1 - self.discarded_weight)
        return state

    def _zero(self) -> Self:
        return self._with(self._tensors, self.center, -math.inf)

    @property
    def _is_zero(self) -> bool:
        return self.log_norm == -math.inf

    @property
    def _unit(self) -> Sequence[Tensor]:
        """The tensors, for all that needs a direction. Those of a zero state only stand in."""
        if self._is_zero:
            raise ZeroTensorError(
                "this state is zero (an operator annihilates the state it came from, or it was multiplied by zero), "
                "so it cannot be normalised, measured, evolved or saved; test for log_norm == -inf"
            )
        return self._tensors

    @cached_property
    def _view(self) -> LocalView:
        return (spin_states.MemberView if self.sites.has_total_spin else LocalView)(self.sites, self._unit, self.center)

    @property
    def _engine(self) -> Engine:
        return self._tensors[0].engine

    @property
    def _charge(self) -> Charge:
        return negate(self._unit[-1].legs[2].sectors.charges[0], self.sites.moduli)

    @cached_property
    def _spectra(self) -> list[np.ndarray]:
        return entanglement.spectra(self._centred(0)._unit)

    def _centred(self, center: int) -> Self:
        if center == self.center:
            return self
        tensors = list(self._tensors)
        with canonical.scope_for(tensors[min(center, self.center) : max(center, self.center) + 1]):
            canonical.move_centre(tensors, self.center, center)
        return self._with(tensors, center, self.log_norm)

    def _times(self, number: complex) -> Self:
        if not number:
            return self._zero()
        tensors = list(self._tensors)
        with canonical.scope_for([tensors[self.center]]):
            tensors[self.center] = tensors[self.center].scaled(number / abs(number))
        return self._with(promoted(tensors), self.center, self.log_norm + math.log(abs(number)))

    def _plus(self, other: Self) -> Self:
        if self._is_zero or other._is_zero:
            return other if self._is_zero else self
        if self._charge != other._charge:
            mine, theirs = (self.sites.describe(state._charge) for state in (self, other))
            raise ValueError(f"cannot add states of sectors {mine} and {theirs}; call without_charges()")
        log_norm = max(self.log_norm, other.log_norm)
        weights = [math.exp(state.log_norm - log_norm) for state in (self, other)]
        try:
            with canonical.scope_for([*self._tensors, *other._tensors]):
                tensors, log_size = construction.superposition([self._tensors, other._tensors], weights)
        except ZeroTensorError:
            return self._zero()
        # Errors add as amplitudes, and matter more if the terms cancel.
        error = sum(weight * math.sqrt(state.discarded_weight) for weight, state in zip(weights, (self, other)))
        total = self._with(promoted(tensors), 0, log_norm + log_size)
        total.discarded_weight = min(1.0, error / math.exp(max(log_size, -700))) ** 2
        return total

    def _apply_tensors(self, w: Sequence[Tensor], log_unit: float, rule: Truncation) -> Self:
        with canonical.scope_for(self._unit):
            tensors, log_norm, lost = canonical.apply_operator(w, self._centred(0)._tensors, rule)
        return self._with(promoted(tensors), 0, self.log_norm + log_norm + log_unit, lost)

    def _apply_gate(self, gate: gates.Gate, rule: Truncation) -> Self:
        circuit, log_norm, lone = self._circuit, self.log_norm + gate.log_size, gate.first == gate.last
        travel = self._travel + (not lone) * max(0, gate.first - self.center, self.center - gate.last)
        if gate.is_unitary and (circuit or travel > len(self.sites)):  # the centre's way has cost as much as a pass
            circuit = (circuit or Circuit.of(self._tensors, self.center)).after(gate, rule)
            state = self._with(circuit, 0, log_norm, circuit.discarded)
        else:
            tensors = list(self._tensors)
            centre, log_size, lost = gates.apply(self.sites, tensors, self.center, gate, rule)
            same_dtype = tensors[gate.last].dtype == self._tensors[0].dtype
            state = self._with(tensors if same_dtype else promoted(tensors), centre, log_norm + log_size, lost)
            state._travel = travel * gate.is_unitary
        # An operator on one site has no bonds of its own, so its rule is for all, unless they have met it already.
        met = rule == Truncation() or (self._cut_by == rule and (gate.is_unitary or not rule.discarded_weight))
        return compressed(state, rule)[0] if lone and not met else state


State = TypeVar("State", bound=StoredState)


def is_zero(state: StoredState) -> bool:
    return state._is_zero


def with_multiplet(state: State, site: int, part: spin_states.Irreducible, odd: bool, rule: Truncation) -> State:
    """The multiplet that an irreducible operator makes of a singlet, or a scalar of any state."""
    size = float(np.abs(part.reduced).max())
    w = spin_states.SpinCarrier(state.sites, part.label, state._engine).whole(site, part.reduced / size, odd)
    return state._apply_tensors(w, math.log(size), rule)


def tensors_of(state: StoredState) -> Sequence[Tensor]:
    """A zero state has none, and is refused."""
    return state._unit


def view_of(state: StoredState) -> LocalView:
    return state._view


def engine_of(owner: StoredState | MPO) -> Engine:
    return form_of(owner).engine if isinstance(owner, MPO) else owner._engine


def charge_of(state: StoredState) -> Charge:
    return state._charge


def spectra_of(state: StoredState) -> list[np.ndarray]:
    """The Schmidt values of each bond, as its splits find them: with SU(2), one for each whole multiplet."""
    return state._spectra


def scope_of(state: StoredState) -> AbstractContextManager[Any]:
    """The engine's scope for work on matrices of this state's size."""
    return canonical.scope_for(state._tensors)


def compressed(state: State, rule: Truncation, variational: bool = True) -> tuple[State, float]:
    """The compressed state, with its centre on site 0, and the weight that it lost."""
    exact = state._centred(len(state.sites) - 1)._tensors
    tensors, lost = canonical.compress(state.sites, exact, rule, variational)
    return state._with(tensors, 0, state.log_norm, lost), lost
