"""The results that only an infinite chain has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import warn
from ..chain.infinite.base import finite_only
from .extrapolation import distinct_points, extrapolated
from .ground import GroundState


@dataclass(frozen=True, repr=False, eq=False)
class InfiniteGroundState(GroundState):
    """Its energies are per site, and its discarded weights per bond. `converged` is a matter of the gradient."""

    variance = property(finite_only("variance", "to judge a ground state, compare several bonds"))  # type: ignore[assignment]

    def extrapolate(self) -> tuple[float, float]:
        """(energy per site, uncertainty) at zero discarded weight, as on a finite chain."""
        points = [(self._weight_at(place), self.sweeps[place].energy) for place in self.converged_sweeps]
        if len(points := distinct_points(points) if points else []) < 2:
            raise ValueError(
                "extrapolate needs a search that converged at two bonds or more, with different discarded weights; "
                "give a list, as in DMRG([16, 32, 64]), and enough max_sweeps"
            )
        if not self.converged:
            warn("the search did not converge at its last bond, which extrapolate leaves out; raise max_sweeps")
        return extrapolated(points)

    def _weight_at(self, place: int) -> float:
        grown = (sweep for sweep in self.sweeps[: place + 1][::-1] if sweep.scheme == "two-site")
        return next((sweep.discarded_weight for sweep in grown), float("nan"))

    def __repr__(self) -> str:
        return super().__repr__().replace(": energy", ": energy per site", 1)


@dataclass(frozen=True, eq=False)
class Excitations:
    """The result of `excitations`.

    Attributes:
        momenta: per site, in radians.
        energies: above the ground state, of shape (momenta, count), ascending in each row.
        sector: the charge that each adds to the ground state.
    """

    momenta: np.ndarray
    energies: np.ndarray
    sector: dict[str, float]
