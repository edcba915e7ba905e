"""Low-rank form of a coupling matrix, so that a peer's long-range MPO is as narrow as tnflow's."""

from typing import NamedTuple

import numpy as np


class Channels(NamedTuple):
    """One site's share of J[i, j] = start_i @ carry_i+1 @ ... @ carry_j-1 @ end_j."""

    start: np.ndarray
    carry: np.ndarray
    end: np.ndarray


def power_law(length: int, alpha: float) -> np.ndarray:
    distance = np.arange(length) - np.arange(length)[:, None]
    return np.where(distance > 0, np.maximum(distance, 1.0) ** -alpha, 0.0)


def factorise(couplings: np.ndarray, tol: float) -> list[Channels]:
    """The narrowest of a series of SVD sweeps that keeps every coupling within `tol`."""
    for cut in tol * np.geomspace(16, 1 / 16, 17):
        chain = _sweep(couplings, cut)
        if np.abs(_rebuild(chain) - couplings).max() <= tol:
            return chain
    raise ValueError(f"no sweep reproduces the couplings to {tol}")


def _sweep(couplings: np.ndarray, cut: float) -> list[Channels]:
    chain = []
    pending = np.zeros((0, len(couplings)))
    for i, row in enumerate(couplings):
        u, s, vh = np.linalg.svd(np.vstack([pending[:, 1:], row[i + 1 :]]), full_matrices=False)
        keep = s > cut
        chain.append(Channels(u[-1, keep], u[:-1, keep], pending[:, 0]))
        pending = s[keep, None] * vh[keep]
    return chain


def _rebuild(chain: list[Channels]) -> np.ndarray:
    couplings = np.zeros((len(chain), len(chain)))
    open_terms = np.zeros((0, 0))
    for j, (start, carry, end) in enumerate(chain):
        couplings[:j, j] = open_terms @ end
        open_terms = np.vstack([open_terms @ carry, start])
    return couplings
