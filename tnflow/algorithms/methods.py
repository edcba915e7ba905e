"""The numerical settings of each algorithm. They are frozen, and checked when they are made."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._checks import fraction, one_of, positive_number, whole_number
from ..linalg.split import Truncation

SCHEMES = ("auto", "one-site", "two-site")


def _check(method: Any) -> None:
    """Check the settings that the methods share, and store them as plain Python numbers."""
    rules = {
        "dt": positive_number,
        "imaginary_dt": positive_number,
        "max_bond": whole_number,
        "max_sweeps": whole_number,
        "order": whole_number,
        "discarded_weight": fraction,
        "krylov_tol": lambda name, value: fraction(name, positive_number(name, value)),
        "tol": fraction,
        "seed": lambda name, value: whole_number(name, value, 0),
    }
    for name, value in vars(method).items():
        if name in rules and (value is not None or name in ("dt", "max_sweeps", "order", "seed")):
            object.__setattr__(method, name, rules[name](name, value))
    one_of("split", method.split, ("auto", "svd", "eigh"))


def truncation_rule(method: TDVP | DMRG | TEBD) -> Truncation:
    default = 1e-14 if isinstance(method, DMRG) else 1e-16
    weight = default if method.discarded_weight is None else method.discarded_weight
    return Truncation(method.max_bond, weight, method.split)


@dataclass(frozen=True)
class TDVP:
    """Time evolution by the time-dependent variational principle, for any Hamiltonian.

    Args:
        dt: the longest time step, in inverse units of H. Steps shorten to land on each requested time.
        max_bond: the largest bond; by default there is no limit.
        discarded_weight: the relative sum of squared singular values that one split may drop. By default
            1e-16, or the level of rounding if that is higher.
        scheme: "auto" grows the bonds from what H does to the state, and is right from any start.
            "one-site" and "two-site" are the paper's; the first keeps the bonds that it is given.
        order: 1 (one sweep a step), 2 (there and back), 4 (5 such steps) or 6 (9 such steps).
        krylov_tol: the relative error of each local exponential. By default it follows the truncation.
        split: "svd", or "eigh" of a Gram matrix, which is faster but resolves weights only down to the
            precision's epsilon. "auto" takes "eigh" where that is enough.
        truncation: "local" cuts to `max_bond` at each split. "global", for the two-site scheme, lets the
            bonds grow during a sweep and then finds the best state of that bond.
    """

    dt: float
    _: KW_ONLY
    max_bond: int | None = None
    discarded_weight: float | None = None
    scheme: str = "auto"
    order: int = 2
    krylov_tol: float | None = None
    split: str = "auto"
    truncation: str = "local"

    def __post_init__(self) -> None:
        one_of("order", self.order, (1, 2, 4, 6))
        one_of("scheme", self.scheme, SCHEMES)
        one_of("truncation", self.truncation, ("local", "global"))
        _check(self)
        if self.truncation == "global" and self.scheme != "two-site":
            raise ValueError("truncation='global' needs scheme='two-site'")


@dataclass(frozen=True)
class TEBD:
    """Time evolution by Trotter gates, for nearest-neighbour Hamiltonians.

    Args:
        dt, max_bond, discarded_weight, split: as for `TDVP`.
        order: 1, 2 or 4.
    """

    dt: float
    _: KW_ONLY
    max_bond: int | None = None
    discarded_weight: float | None = None
    order: int = 2
    split: str = "auto"

    def __post_init__(self) -> None:
        one_of("order", self.order, (1, 2, 4))
        _check(self)


@dataclass(frozen=True)
class DMRG:
    """A ground-state search. The bond starts small and doubles with each sweep.

    Args:
        max_bond: the largest bond; by default there is no limit.
        discarded_weight: as for `TDVP`; by default 1e-14.
        scheme: "auto" expands the bases by what H does to the state, finishes with one-site sweeps, and
            checks a given start against a random one. "one-site" and "two-site" are the paper's.
        tol: a sweep that changes the energy by less than this share has converged; a constant in H does
            not count. By default 1e-10, or a small part of what truncation costs if that is more, and
            then the way back of a closing one-site sweep can stand for a further sweep.
        max_sweeps: each sweep goes right and back. Stopping here unconverged gives a warning.
        seed: for random starts, so that a run repeats.
        split: as for `TDVP`.
        imaginary_dt: if set, each block evolves for this imaginary time, with no backward step, in place of
            being solved for its lowest eigenvector.
    """

    max_bond: int | None = None
    _: KW_ONLY
    discarded_weight: float | None = None
    scheme: str = "auto"
    tol: float | None = None
    max_sweeps: int = 50
    seed: int = 0
    split: str = "auto"
    imaginary_dt: float | None = None

    def __post_init__(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)
        _check(self)
