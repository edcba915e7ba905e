"""Real and imaginary time evolution, and thermal states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..algorithms.methods import TDVP, TEBD
from ..chain.mpo import MPO
from ..chain.mps import MPS
from ..chain.states import infinite_temperature
from ..sweep.hamiltonian import HamiltonianLike, require_mpo
from .observers import Observe, stacked
from .results import Evolution, Snapshot, Thermal
from .trajectory import Trajectory, checked_times


def evolve(
    H: HamiltonianLike,
    psi: MPS,
    times: ArrayLike,
    method: TDVP | TEBD,
    *,
    observe: Observe | None = None,
    imaginary: bool = False,
    estimate_error: bool = False,
    progress: bool | None = None,
) -> Evolution:
    """Evolve `psi` by exp(-iHt), global phase included, and measure it at each of `times`.

    Args:
        H: an MPO, or a list `[H0, (H1, f), ...]` that means H0 + f(t) H1 + ... It need not be Hermitian.
        times: in inverse units of H. The first is the time of `psi`; they may run backwards.
        observe: by name, a local operator (one value a site), an MPO, or a function of the state.
        imaginary: evolve by exp(-Hτ) instead. The norm that this changes is kept in `log_norm`.
        estimate_error: also estimate the distance from the exact state, at three to five times the cost.
        progress: force the progress bar on or off.
    """
    return _collect(Trajectory(H, psi, times, method, observe, -1.0 if imaginary else -1j, estimate_error), progress)


def steps(
    H: HamiltonianLike,
    psi: MPS,
    times: ArrayLike,
    method: TDVP | TEBD,
    *,
    observe: Observe | None = None,
    imaginary: bool = False,
    estimate_error: bool = False,
    progress: bool | None = None,
) -> Iterator[Snapshot]:
    """`evolve` as an iterator, with one item for each of `times`.

    Each has `time`, `state`, `values`, `diagnostics`, `error` and `error_parts`. Leave the loop to stop early.
    """
    trajectory = Trajectory(H, psi, times, method, observe, -1.0 if imaginary else -1j, estimate_error)
    return (snapshot for snapshot in trajectory.run(progress) if snapshot is not None)


def thermal(
    H: MPO, betas: ArrayLike, method: TDVP | TEBD, *, observe: Observe | None = None, progress: bool | None = None
) -> Thermal:
    """The state exp(-βH) / Z at each of the ascending inverse temperatures `betas`, by purification.

    The trace runs over all sectors, also when charges are conserved. `method.dt` is the longest step in β.
    `observe` is as for `evolve`, with the operators of the plain sites.
    """
    betas = checked_times("betas", betas)
    if (np.diff(betas, prepend=0.0) < 0).any():
        raise ValueError("betas must be ascending and not negative")
    start = infinite_temperature(require_mpo(H).sites, H._engine)
    run = _collect(Trajectory(H, start, np.append(0.0, betas), method, observe, -0.5, False), progress)
    values, figures = ({name: rows[1:] for name, rows in table.items()} for table in (run.values, run.diagnostics))
    return Thermal(betas, figures["energy"], 2 * figures["log_norm"], values, run.state, figures, method)


def _collect(trajectory: Trajectory, progress: bool | None) -> Evolution:
    tables: dict[str, dict[str, list[Any]]] = {"values": {}, "diagnostics": {}, "error_parts": {}}
    for snapshot in trajectory.run(progress):
        if snapshot is not None:
            for kind, table in tables.items():
                for name, value in (getattr(snapshot, kind) or {}).items():
                    table.setdefault(name, []).append(value)
    values, diagnostics, parts = ({name: stacked(rows) for name, rows in table.items()} for table in tables.values())
    error = np.sum(list(parts.values()), axis=0) if parts else None
    state = trajectory.stepper.frame.state()
    return Evolution(trajectory.times, values, state, diagnostics, error, parts or None, trajectory.method)
