"""What evolutions and thermal runs return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithms.methods import Integrator
from ..chain.states.mps import MPS
from .display import columns_of, html_summary, shapes
from .labelled import Labelled, dataset, flattened, labelled, merged
from .plots import plot_variable


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One requested time of `steps`, with the same fields as an `Evolution` has for all times."""

    time: float
    state: MPS
    values: dict[str, Any]
    diagnostics: dict[str, Any]
    error: float | None
    error_parts: dict[str, float] | None


@dataclass(frozen=True, repr=False, eq=False)
class Evolution:
    """The result of `evolve`. Every array has one row for each of `times`.

    Attributes:
        values: for each name in `observe`, what was measured.
        state: the state at the last time.
        diagnostics: "bond" (the largest), "energy" and "log_norm" at each time; "discarded_weight" and
            "products" (with an effective Hamiltonian) summed from the start.
        error: with `estimate_error` or a `TDVP(tol=...)`, the estimated distance from the exact state, for norm 1;
            else None.
        error_parts: `error` as the sum of "truncation", "projection", "time_step" and "krylov".
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    state: MPS
    diagnostics: dict[str, np.ndarray]
    error: np.ndarray | None
    error_parts: dict[str, np.ndarray] | None
    method: Integrator

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `values`, `diagnostics`, "error" and its parts ("error_truncation", ...).

        The first axis is "time". A later one is "site" if it has one entry per site, "cut" if it has one fewer, and
        else "<name>_index"; a second of a kind ends in "_2". Rows of unequal length are filled up with NaN.
        """
        return dataset(self._labelled(), method=repr(self.method))

    def plot(self, name: str | None = None, ax: Any = None) -> Any:
        """Draw a variable of `to_xarray` against time, on `ax` or a new figure, and return the Matplotlib axes.

        Up to six numbers a time give curves, and more a colour map. The name may be left out if one thing was observed.
        """
        return _plot(self, self._labelled(), name, ax)

    def _labelled(self) -> Labelled:
        errors = {} if self.error is None else {"error": self.error}
        errors |= {f"error_{name}": part for name, part in (self.error_parts or {}).items()}
        arrays = merged(self.values, diagnostics=self.diagnostics, estimated=errors)
        return labelled({"time": self.times}, arrays, len(self.state.sites))

    def _repr_html_(self) -> str:
        return _html(self, self._labelled())

    def __repr__(self) -> str:
        lines = [f"Evolution: {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}", *_summary(self)]
        if self.error is not None and self.error_parts is not None:
            parts = ", ".join(f"{name} {part[-1]:.1e}" for name, part in self.error_parts.items())
            lines.append(f"estimated error {self.error[-1]:.1e} ({parts})")
        return "\n  ".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class Thermal:
    """The result of `thermal`. Every array has one row for each of `betas`.

    Attributes:
        energy: Tr(H exp(-βH)) / Z.
        log_z: the natural log of Z = Tr exp(-βH), over the `sector` if one was given, and else over all.
        values, diagnostics: as for an `Evolution`.
        state: the purified state at the last β. Measure it, or `evolve` it, with the operators of the plain sites.
            Its `entropy()`, `schmidt_values` and `to_dense()` include the ancillas; the thermal entropy is
            `betas * energy + log_z`.
        error: with a `TDVP(tol=...)`, the estimated distance of the purified state from the exact one, for norm 1;
            else None.
    """

    betas: np.ndarray
    energy: np.ndarray
    log_z: np.ndarray
    values: dict[str, np.ndarray]
    state: MPS
    diagnostics: dict[str, np.ndarray]
    method: Integrator
    error: np.ndarray | None = None

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` as for an `Evolution`, with "log_z", along the axis "beta"."""
        return dataset(self._labelled(), method=repr(self.method))

    def plot(self, name: str | None = None, ax: Any = None) -> Any:
        """Draw a variable of `to_xarray` against β, as for an `Evolution`, and return the Matplotlib axes."""
        return _plot(self, self._labelled(), name, ax)

    def _labelled(self) -> Labelled:
        errors = {} if self.error is None else {"error": self.error}
        own = {"energy": self.energy, "log_z": self.log_z}
        figures = {name: rows for name, rows in self.diagnostics.items() if name not in own}
        arrays = merged(self.values, thermal=own, diagnostics=figures, estimated=errors)
        return labelled({"beta": self.betas}, arrays, len(self.state.sites))

    def _repr_html_(self) -> str:
        return _html(self, self._labelled())

    def __repr__(self) -> str:
        if not len(self.betas):  # a checkpoint on its way to the first
            return "Thermal: no beta reached yet"
        head = f"Thermal: {len(self.betas)} betas up to {self.betas[-1]:g}, where log Z = {self.log_z[-1]:.10g}"
        error = [] if self.error is None else [f"estimated error {self.error[-1]:.1e}"]
        return "\n  ".join([head, *_summary(self), *error])


def _summary(result: Evolution | Thermal) -> list[str]:
    figures = result.diagnostics
    observed = ", ".join(f"{name} {values.shape}" for name, values in result.values.items())
    return [
        f"energy {figures['energy'][0]:.10g} to {figures['energy'][-1]:.10g}, largest bond {figures['bond'].max()}, "
        f"discarded weight {figures['discarded_weight'][-1]:.1e}",
        f"values: {observed or 'none'}",
        f"state: {result.state}",
    ]


def _plot(result: Evolution | Thermal, table: Labelled, name: str | None, ax: Any) -> Any:
    observed = list(flattened(result.values))
    name = observed[0] if name is None and len(observed) == 1 else name
    small = name not in observed and any(word in str(name) for word in ("error", "discarded_weight"))
    return plot_variable(table, name, ax, logarithmic=small)


def _html(result: Evolution | Thermal, table: Labelled) -> str:
    figures = result.diagnostics
    facts: dict[str, Any] = {"values": shapes(table, flattened(result.values))}
    if len(figures.get("energy", ())):
        facts |= {
            "energy": f"{figures['energy'][0]:.10g} to {figures['energy'][-1]:.10g}",
            "largest bond": figures["bond"].max(),
            "discarded weight": f"{figures['discarded_weight'][-1]:.1e}",
            "estimated error": None if result.error is None else f"{result.error[-1]:.1e}",
        }
    facts |= {"state": result.state, "method": result.method}
    columns = {
        name: rows for name, rows in columns_of(table, 1).items() if name in result.values or "error_" not in name
    }
    return html_summary(repr(result).splitlines()[0], facts, columns)
