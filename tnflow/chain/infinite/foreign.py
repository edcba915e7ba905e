"""An infinite MPO from arrays that another program has made."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ...engine import Engine
from ...tensor.legs import wrap
from ..sites.site import Chain, numeric_array
from .mpo import InfiniteMPO
from .sites import InfiniteChain


def from_arrays(sites: InfiniteChain, given: Sequence[np.ndarray], engine: Engine) -> InfiniteMPO:
    """The legs are (left, out, in, right). Terms wait in the first channel, and have ended in the last."""
    if (theirs := [array.shape[1] for array in given]) != (ours := [site.dim for site in sites]):
        raise ValueError(f"the MPO's sites have the dimensions {theirs}, but the cell's have {ours}")
    arrays, n = [np.array(numeric_array("the MPO", array)) for array in given], len(sites)
    for array in arrays:
        identity = np.eye(array.shape[1])
        ends = array[0, :, :, 0] - identity, array[-1, :, :, -1] - identity
        if array[1:, :, :, 0].any() or array[-1, :, :, :-1].any() or np.abs(ends).max() > 1e-14:
            raise ValueError("an infinite MPO must be a sum of local terms, such as a Hamiltonian; this one is not")
        array[0, :, :, 0] = array[-1, :, :, -1] = identity
    charges, is_used = _channels(sites.cell, arrays)
    inner = [(np.flatnonzero(used[1:-1]) + 1).tolist() for used in is_used]
    orders = [np.array([0, *sorted(k, key=q.tolist().__getitem__), -1]) for k, q in zip(inner, charges)]
    arrays = [array[orders[i]][..., orders[(i + 1) % n]] for i, array in enumerate(arrays)]
    operator = InfiniteMPO(sites, arrays, [q[order] for q, order in zip(charges, orders)], 0.0, (0.0, 0.0), engine)
    if operator.reach is None:
        passing = [np.linalg.norm(array[1:-1, :, :, 1:-1], 2, axis=(1, 2)) for array in arrays]
        if np.abs(np.linalg.eigvals(functools.reduce(np.matmul, passing))).max() >= 1 - 1e-12:
            raise ValueError("the couplings of this MPO do not decay, so on an infinite chain their sum diverges")
    return operator.balanced()


def _channels(cell: Chain, arrays: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """On the left of each site, the charge of each channel, and whether any term runs through it."""
    n, links = len(cell), [array.nonzero() for array in arrays]
    steps = [cell.charge_changes(i)[out, into] for i, (_, out, into, _) in enumerate(links)]
    charges = [np.zeros((len(array), len(cell.moduli)), dtype=np.int64) for array in arrays]
    started, ending = ([np.arange(len(array)) == end % len(array) for array in arrays] for end in (0, -1))
    count = 0
    while count < (count := sum(map(np.sum, started + ending))):
        for i, (a, _, _, b) in enumerate(links):
            new = started[i][a] & ~started[after := (i + 1) % n][b]
            charges[after][b[new]] = wrap(charges[i][a[new]] + steps[i][new], cell.moduli)
            started[after][b[new]] = ending[i][a[ending[after][b]]] = True
    is_used = list(map(np.logical_and, started, ending))
    for i, (a, _, _, b) in enumerate(links):
        misfit = wrap(charges[i][a] + steps[i] - charges[(i + 1) % n][b], cell.moduli)
        if misfit[is_used[i][a] & is_used[(i + 1) % n][b]].any() or charges[i][-1].any():
            raise ValueError(
                "the terms of this MPO do not each conserve the sites' charges; use sites that conserve less"
            )
    return charges, is_used
