"""What `lindblad` and `trajectories` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithms.methods import Integrator
from ..chain.states.density import DensityOperator
from .display import columns_of, html_summary, shapes
from .evolution import Evolution
from .labelled import Labelled, dataset, flattened, labelled, merged
from .plots import plot_variable


@dataclass(frozen=True, repr=False, eq=False)
class OpenEvolution(Evolution):
    """The result of `lindblad`: an `Evolution` whose state is a `DensityOperator`."""

    state: DensityOperator  # type: ignore[assignment]

    def __repr__(self) -> str:
        figures = self.diagnostics
        line = (
            f"purity {figures['purity'][-1]:.4g}, trace off by {np.abs(figures['trace'] - 1).max():.1e}, "
            f"lowest eigenvalue {figures['lowest_eigenvalue'].min():.1e}"
        )
        return f"{super().__repr__()}\n  {line}" + (
            f", residual {figures['residual'][-1]:.1e}" if "residual" in figures else ""
        )


@dataclass(frozen=True, repr=False, eq=False)
class Trajectories:
    """The result of `trajectories`. Every array has one row for each of `times`.

    Attributes:
        values: for each name in `observe`, the mean over the trajectories.
        standard_errors: of those means; for a complex one, as a distance in the plane. NaN if `count` is 1.
        by_trajectory: the values themselves, with the trajectory as their second axis.
        diagnostics: "bond" (the largest of any trajectory), "discarded_weight" (the mean), and "jumped", the number
            of trajectories that have had a jump. While that is below about ten, the standard errors are unreliable.
        error: with a `TDVP(tol=...)`, the mean estimated distance of a trajectory from its exact path; else None.
        count: the number of trajectories.
        seed: with this, the same call gives the same trajectories.
        length: the number of sites.
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    by_trajectory: dict[str, np.ndarray]
    diagnostics: dict[str, np.ndarray]
    error: np.ndarray | None
    count: int
    seed: int
    length: int
    method: Integrator

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` as for an `Evolution`, with a "<name>_standard_error" beside each mean."""
        return dataset(self._labelled(), method=repr(self.method), count=self.count, seed=self.seed)

    def plot(self, name: str | None = None, ax: Any = None) -> Any:
        """Draw a variable of `to_xarray` against time, and return the Matplotlib axes.

        The curves of a mean get bands of one standard error. The name may be left out if one thing was observed.
        """
        errors = flattened(self.standard_errors)
        name = next(iter(errors)) if name is None and len(errors) == 1 else name
        before = len(getattr(ax, "lines", ()))
        ax = plot_variable(self._labelled(), name, ax)
        if name in errors and (lines := list(ax.lines)[before:]):
            columns = errors[name].reshape(len(self.times), -1).T
            for k, line in enumerate(lines):  # a complex mean has two
                (x, y), error = line.get_data(), columns[k * len(columns) // len(lines)]
                error = error if len(self.times) > 1 else columns[:, 0]
                ax.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)
        return ax

    def _labelled(self) -> Labelled:
        errors = {f"{name}_standard_error": rows for name, rows in flattened(self.standard_errors).items()}
        estimated = {} if self.error is None else {"error": self.error}
        arrays = merged(self.values, sampling=errors, diagnostics=self.diagnostics, estimated=estimated)
        table = labelled({"time": self.times}, arrays, self.length)
        for name in flattened(self.values):  # on the axes of its mean, so that the two add
            if (key := f"{name}_standard_error") in errors and arrays[key] is errors[key]:
                table.variables[key] = table.variables[key]._replace(axes=table.variables[name].axes)
        used = {axis for variable in table.variables.values() for axis in variable.axes}
        return Labelled({axis: at for axis, at in table.coordinates.items() if axis in used}, table.variables)

    def _repr_html_(self) -> str:
        table = self._labelled()
        facts = {"values": shapes(table, flattened(self.values)), "largest bond": self.diagnostics["bond"].max()}
        facts |= {"seed": self.seed, "method": self.method}
        return html_summary(repr(self).splitlines()[0], facts, columns_of(table, 1))

    def __repr__(self) -> str:
        figures = self.diagnostics
        observed = ", ".join(
            f"{name} {errors.shape} ± {errors.max(initial=0):.1e}" for name, errors in self.standard_errors.items()
        )
        lines = [
            f"Trajectories: {self.count}, at {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}",
            f"{figures['jumped'][-1]} have jumped, largest bond {figures['bond'].max()}, "
            f"discarded weight {figures['discarded_weight'][-1]:.1e}, seed {self.seed}",
            f"values: {observed}",
        ]
        return "\n  ".join(lines + ([] if self.error is None else [f"estimated error {self.error[-1]:.1e}"]))
