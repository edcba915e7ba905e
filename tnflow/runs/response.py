"""Correlations at unequal times."""

from __future__ import annotations

import cmath
import contextlib
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..algorithms.methods import TDVP, TEBD
from ..chain.measure import charge_parts, local_elements
from ..chain.mps import MPS
from ..chain.site import Operator
from ..linalg.split import ZeroTensorError
from ..sweep.hamiltonian import Hamiltonian, HamiltonianLike
from ..sweep.residual import gram_size, residuals
from .evolution import steps
from .results import Snapshot
from .trajectory import checked_times


def dynamic_correlation(
    H: HamiltonianLike,
    psi: MPS,
    a: Operator,
    b: Operator,
    site: int,
    times: ArrayLike,
    method: TDVP | TEBD,
    *,
    eigenstate: bool | None = None,
    progress: bool | None = None,
) -> np.ndarray:
    """⟨ψ| a_r(t) b_site |ψ⟩ / ⟨ψ|ψ⟩ as a complex array of shape (times, sites r).

    `b` acts at `times[0]`, and a(t) = U† a U for the evolution U since then. Fermion signs are included, and
    with charges an operator such as "Y" is split into its sectors. `psi` may be a thermal state.

    Args:
        eigenstate: whether `psi` itself only gains a phase, which saves one evolution. By default this is
            assumed if its energy variance bounds the error below 1e-5, and MPO width × bond is at most 4096.
    """
    hamiltonian, times = Hamiltonian.acting_on(H, psi), checked_times("times", times)
    psi, sites, site = psi.normalized(), psi.sites, psi.sites.checked(site)
    measured = [sites.operator(a, r) for r in range(len(sites))]
    kets: list[Iterator[Snapshot]] = []
    for part in charge_parts(sites, site, sites.operator(b, site)).values():
        with contextlib.suppress(ZeroTensorError):
            kets.append(steps(H, psi.apply(part, site), times, method, progress=False if kets else progress))
    if eigenstate and not hamiltonian.is_static:
        raise ValueError("a time-dependent H has no eigenstate to keep; leave eigenstate unset")
    if _is_stationary(hamiltonian, psi, float(np.abs(times - times[0]).max())) if eigenstate is None else eigenstate:
        energy = psi.expect(hamiltonian.at(0.0))
        bras = (psi * cmath.exp(-1j * energy * (t - times[0])) for t in times)
    else:
        bras = (snapshot.state for snapshot in steps(H, psi, times, method, progress=False))
    values = np.zeros((len(times), len(sites)), dtype=complex)
    for row, bra, *snapshots in zip(values, bras, *kets):
        for ket in (snapshot.state for snapshot in snapshots):
            with ket._scope():
                row += math.exp(bra.log_norm + ket.log_norm) * local_elements(
                    sites, bra._tensors, measured, ket._tensors
                )
    return values


def _is_stationary(hamiltonian: Hamiltonian, psi: MPS, duration: float) -> bool:
    if not hamiltonian.is_static:
        return False
    operator = hamiltonian.at(0.0)
    # Beyond this size the variance would take more memory than the evolution that it might save.
    return gram_size(operator, psi) <= 4096 and math.sqrt(residuals(operator, psi).variance) * duration < 1e-5
