"""DMRG sweeps. Beside tdvp.py they differ by an eigensolver, and by having no backward step."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..engine import Array
from ..linalg.graph import Graph
from ..linalg.krylov import exponential, lowest_eigenpair
from ..linalg.split import Truncation
from ..linalg.tensor import Tensor, promoted, upload
from ..sweep.expansion import expand
from ..sweep.frame import PAIR, Frame, itinerary

_OTHER_STATE = {1: Graph("AwB, BsC, CwD -> As|D"), 2: Graph("AwB, BstC, CwD -> As|tD")}


@dataclass(frozen=True)
class Effort:
    """How each block of one sweep is solved."""

    residual: float  # in units of energy
    max_products: int
    imaginary_dt: float | None = None


def one_site_sweep(frame: Frame, effort: Effort) -> None:
    for site, direction, _, final in itinerary(frame.n, 1):
        a_c = _lowest(frame, site, 1, frame.single(site), effort)
        if final:
            frame.put(site, a_c)
        else:
            frame.absorb(frame.split_site(a_c, direction).centre, direction)


def two_site_sweep(frame: Frame, effort: Effort, rule: Truncation, new_directions: int = 0) -> float:
    """Returns the sum of the discarded weights. With `new_directions`, each basis is also expanded."""
    discarded = 0.0
    threshold = frame.scale * math.sqrt(rule.weight_limit(frame.engine))
    for site, direction, _, final in itinerary(frame.n, 2):
        pair = _lowest(frame, site, 2, frame.pair(site), effort)
        split = frame.split_pair(site, pair, direction, rule)
        discarded += split.discarded
        # On the way back the bond must stay within its cap, since nothing will cut it again.
        most = new_directions if direction > 0 else min(new_directions, (rule.max_bond or 2**40) - split.kept)
        if most and not final:
            centre, _ = expand(frame, frame.centre - direction, direction, pair, split, most, threshold)
            frame.put(frame.centre, centre)
    return discarded


def _lowest(frame: Frame, site: int, width: int, centre: Tensor, effort: Effort) -> Tensor:
    hamiltonian, engine = frame.hamiltonian(site, width, centre), frame.engine
    if effort.imaginary_dt:
        tol = max(engine.eps, 1e-10)
        return centre.like(exponential(hamiltonian, centre.data, engine, -effort.imaginary_dt, tol).vector)
    start, avoid = centre.data, _lower_states(frame, site, width, centre)
    if avoid:
        start = _orthogonal_part(centre, avoid, 1e-2)
        if start is None:  # the block is itself one of the lower states
            noise = np.random.default_rng(site).standard_normal(centre.layout.size)
            start = _orthogonal_part(promoted([centre, centre.like(upload(engine, noise))])[1], avoid, 1e-3)
        if start is None:
            return centre
    return centre.like(lowest_eigenpair(hamiltonian, start, engine, effort.residual, effort.max_products, avoid).vector)


def _lower_states(frame: Frame, site: int, width: int, centre: Tensor) -> list[Array]:
    """The states to stay orthogonal to, as orthonormal vectors of this block. A projector needs no penalty."""
    vectors: list[Array] = []
    for other in frame.overlaps:
        block = other.ket[site] if width == 1 else PAIR(other.ket[site], other.ket[site + 1])
        image = _OTHER_STATE[width](other.left(site), block, other.right(site + width))
        vector = _orthogonal_part(promoted([centre, image])[1], vectors, max(1e-8, 100 * frame.engine.eps))
        if vector is not None:
            vectors.append(vector)
    return vectors


def _orthogonal_part(tensor: Tensor, vectors: list[Array], negligible: float) -> Array | None:
    data = tensor.data
    for vector in vectors * 2:
        data = data - tensor.engine.xp.vdot(vector, data) * vector
    norm = tensor.like(data).norm()
    return data * (1 / norm) if norm > negligible else None
