"""A Hamiltonian as the user gives it: one MPO, or a sum of MPOs with time-dependent coefficients."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import finite_number
from ..chain.operators.mpo import MPO, acting_on, form_of, require_conserving
from ..chain.sites.site import require_finite
from ..chain.states.mps import MPS, engine_of

Drive = Callable[[float], complex]
HamiltonianLike = MPO | Sequence[MPO | tuple[MPO, Drive]]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def require_mpo(value: Any) -> MPO:
    require_finite(value)
    if not isinstance(value, MPO):
        hint = "; call its to_mpo()" if hasattr(value, "to_mpo") else ""
        raise TypeError(f"H must be an MPO, not {type(value).__name__}{hint}")
    return require_conserving(value)


def require_state(value: Any) -> MPS:
    require_finite(value)
    if not isinstance(value, MPS):
        hint = "; pass its .state" if hasattr(value, "state") else ""
        if hasattr(value, "purity"):
            hint = "; only lindblad evolves a density operator, with jumps=[] if there is no noise"
        raise TypeError(f"the state must be an MPS, not {type(value).__name__}{hint}")
    return value


def split_terms(given: HamiltonianLike) -> list[tuple[Any, ...]]:
    """(operator, drive or None) for each entry."""
    entries: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if len(entries) == 2 and callable(entries[1]):
        entries = [entries]  # a lone (H1, f)
    pairs = [tuple(entry) if isinstance(entry, list | tuple) else (entry, None) for entry in entries]
    if not pairs or any(len(pair) != 2 or not (pair[1] is None or callable(pair[1])) for pair in pairs):
        raise TypeError("H must be an MPO or a list [H0, (H1, f), ...], where each f is a function of time")
    return pairs


@dataclass(frozen=True)
class Hamiltonian:
    """Σ_k drives[k](t) operators[k], where a missing drive is 1."""

    operators: tuple[MPO, ...]
    drives: tuple[Drive | None, ...]
    given: tuple[MPO, ...]  # the operators before any purification

    @staticmethod
    def acting_on(given: HamiltonianLike, state: MPS) -> Hamiltonian:
        pairs = split_terms(given)
        operators = [acting_on(require_mpo(op), require_state(state).sites, engine_of(state)) for op, _ in pairs]
        return Hamiltonian(tuple(operators), tuple(drive for _, drive in pairs), tuple(op for op, _ in pairs))

    @property
    def is_static(self) -> bool:
        return all(drive is None for drive in self.drives)

    def coefficients(self, time: float) -> list[complex]:
        return [1.0 if f is None else finite_number(f"the coefficient f({time:g})", f(time)) for f in self.drives]

    def mean_coefficients(self, midpoint: float, length: float) -> list[complex]:
        if self.is_static:
            return self.coefficients(midpoint)
        values = np.array([self.coefficients(midpoint + length * x / 2) for x in _NODES.tolist()])
        means = values[0] + _WEIGHTS @ (values - values[0]) / 2  # a constant stays exact
        return [c if c.imag else c.real for c in means.tolist()]

    def sampled(self, times: np.ndarray) -> np.ndarray:
        """The coefficients, of shape (times, terms)."""
        listed = times.tolist()
        columns = [[1.0] * len(listed) if f is None else list(map(f, listed)) for f in self.drives]
        with contextlib.suppress(TypeError, ValueError):
            values = np.array(columns)
            if values.ndim == 2 and values.dtype.kind in "biufc" and np.isfinite(values).all():
                return values.T * 1.0
        return np.array([self.coefficients(time) for time in listed])  # slowly, to name the fault

    def scale(self, coefficients: Sequence[complex]) -> float:
        """The size of the largest coupling or field."""
        return sum(abs(c) * form_of(operator).scale for c, operator in zip(coefficients, self.operators))

    def is_unitary(self, coefficients: Sequence[complex], rate: complex) -> bool:
        """Apart from the constant, which scales the state and its error alike."""
        pairs = zip(coefficients, self.operators)
        return not rate.real and all(not c or (form_of(op).is_hermitian and not c.imag) for c, op in pairs)

    def at(self, time: float) -> MPO:
        """As a single MPO. This compresses anew, so it is for diagnostics and not for stepping."""
        first, *others = (op if c == 1 else op * c for op, c in zip(self.operators, self.coefficients(time)))
        return sum(others, first)
