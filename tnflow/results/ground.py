"""What a ground-state search returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._checks import warn
from ..algorithms.methods import DMRG
from ..chain.operators.mpo import MPO, form_of
from ..chain.states.mps import MPS, engine_of
from ..control.dmrg_search import SweepRecord, energy_tolerance
from ..sweep.residual import residuals
from .display import html_summary
from .extrapolation import distinct_points, extrapolated
from .plots import plot_convergence


class Sweep(SweepRecord):
    """What a callback gets: the record of a sweep, with the `state` after it."""

    state: MPS


@dataclass(frozen=True, repr=False, eq=False)
class GroundState:
    """The result of `ground_state`, or one of `lowest_states`.

    Attributes:
        energy: ⟨H⟩ in `state`, which has norm 1.
        converged: whether ten more sweeps at this bond would gain under 5% of what doubling the bond gains, or
            under `tol`. With scheme="one-site" or "two-site", that holds for sweeps of the same scheme.
        sweeps: for each sweep its `energy`, `bond`, `discarded_weight` and `scheme`.
        converged_sweeps: for each bond at which the search converged, the place in `sweeps` where it did.
    """

    energy: float
    state: MPS
    converged: bool
    sweeps: tuple[SweepRecord, ...]
    method: DMRG
    hamiltonian: MPO
    converged_sweeps: tuple[int, ...] = ()

    @cached_property
    def variance(self) -> float:
        """⟨H²⟩ - ⟨H⟩², computed on first use, at about the cost of w sweeps for an MPO of width w."""
        return residuals(self.hamiltonian, self.state).variance

    @property
    def discarded_weight(self) -> float:
        """That of the last two-site sweep, summed over its splits; it had settled if `converged`.

        It is NaN after scheme="one-site", which never finds out.
        """
        return self._weight_at(len(self.sweeps) - 1)

    def _weight_at(self, place: int) -> float:
        weights = (sweep.discarded_weight for sweep in self.sweeps[: place + 1][::-1] if sweep.scheme == "two-site")
        return next(weights, math.nan if len(self.state.sites) > 1 else 0.0)

    def extrapolate(self) -> tuple[float, float]:
        """(energy, uncertainty) at zero discarded weight, from a search such as `DMRG([64, 128, 256])`.

        The energy is taken to be linear in the weight between the last two bonds. The uncertainty is the whole
        way extrapolated, plus the change from taking the slope of the pair before; with only two bonds, twice the way.
        """
        points = [(self._weight_at(place), self.sweeps[place].energy) for place in self.converged_sweeps]
        points = [point for point in points if not math.isnan(point[0])]
        if len(points) < 2:
            raise ValueError(
                f"extrapolate needs a search that converged at two bonds or more, and this one did at {len(points)}; "
                "give a list, as in DMRG([64, 128, 256]), and enough max_sweeps"
            )
        if not self.converged:
            warn("the search did not converge at its last bond, which extrapolate leaves out; raise max_sweeps")
        form, (weight, last) = form_of(self.hamiltonian), points[-1]
        floor = energy_tolerance(self.method, last - form.constant.real, form, engine_of(self.state).eps)
        if len(points := distinct_points(points)) > 1:
            energy, uncertainty = extrapolated(points)
            return energy + self._rotation_shift, uncertainty + floor + abs(self._rotation_shift)
        if weight * form.scale > floor:
            raise ValueError(
                f"the discarded weight is about {weight:.1e} at every bond, so there is no slope; "
                "lower discarded_weight, or spread the bonds further"
            )
        return self.energy, floor  # nothing was cut

    @property
    def _rotation_shift(self) -> float:
        """`lowest_states` moves the energy after the last sweep."""
        return self.energy - self.sweeps[-1].energy

    def plot(self, name: str = "energy", ax: Any = None) -> Any:
        """Draw "energy" (above the lowest reached), "bond" or "discarded_weight" by sweep. Returns the axes."""
        return plot_convergence(self, name, ax)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        weight = "" if math.isnan(self.discarded_weight) else f", discarded weight {self.discarded_weight:.1e}"
        return (
            f"GroundState: energy {self.energy:.12g}, {status} after {len(self.sweeps)} sweeps{weight}"
            f"\n  state: {self.state}"
        )

    def _repr_html_(self) -> str:
        facts = {
            "energy": f"{self.energy:.12g}",
            "converged": "yes" if self.converged else "NO",
            "discarded weight": None if math.isnan(self.discarded_weight) else f"{self.discarded_weight:.1e}",
            "state": self.state,
            "method": self.method,
        }
        columns = {name: [getattr(sweep, name) for sweep in self.sweeps] for name in SweepRecord._fields}
        return html_summary("GroundState", facts, columns)
