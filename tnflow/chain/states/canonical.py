"""Moving the centre of a list of site tensors, and the best approximation at a smaller bond."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ...solvers.split import Split, Truncation, ZeroTensorError, orthogonalize, truncate
from ...tensor.graph import Graph
from ...tensor.legs import Layout
from ...tensor.tensor import Tensor, promoted
from ..environments import HALF_APPLY, Environments, identity_tensors
from ..sites.site import Chain

# A bond matrix C joins the next site in the direction of travel.
ABSORB = {+1: Graph("AB, BsC -> A|sC"), -1: Graph("BC, AsB -> As|C")}
ON_SITE = Graph("ts, AsB -> At|B")
_ONTO_BASIS = Graph("AsC, AsD* -> D|C")
MAX_FIT_SWEEPS = 40


def scope_for(tensors: Sequence[Tensor]) -> AbstractContextManager[Any]:
    """The engine's scope for work on matrices of the size of these tensors."""
    return tensors[0].engine.scope(max([rows for t in tensors for _, (rows, _) in t.layout.blocks.values()]))


def local_tensor(matrix: np.ndarray, tensor: Tensor) -> Tensor:
    """The part of a (d, d) matrix that keeps the charges, for `ON_SITE` with this site tensor."""
    return Tensor.from_dense(matrix, (tensor.legs[1], tensor.legs[1].dual), 1, tensor.engine)


def bond_identity(tensor: Tensor, direction: int) -> Tensor:
    """On the left bond of a site tensor for direction +1, and on its right bond for -1."""
    leg, engine = tensor.legs[0] if direction > 0 else tensor.legs[2].dual, tensor.engine
    layout = Layout((leg, leg.dual), 1, tensor.layout.moduli)
    blocks = {q: engine.xp.eye(size, dtype=tensor.dtype) for q, (_, (size, _)) in layout.blocks.items()}
    return Tensor.from_blocks(blocks, layout, engine)


def facing(tensor: Tensor, direction: int) -> Tensor:
    """A site tensor as the matrix that is split when the centre leaves it in this direction."""
    return tensor.with_split(2 if direction > 0 else 1)


def shift(tensors: list[Tensor], site: int, direction: int, rule: Truncation | None = None) -> Split:
    """Move the centre from `site` to its neighbour, in place, and divide the state by its norm."""
    matrix = facing(tensors[site], direction)
    split = orthogonalize(matrix, direction) if rule is None else truncate(matrix, direction, rule)
    tensors[site] = split.isometry
    tensors[site + direction] = ABSORB[direction](split.centre, tensors[site + direction])
    return split


def move_centre(tensors: list[Tensor], start: int, end: int, rule: Truncation | None = None) -> list[Split]:
    direction = 1 if end > start else -1
    # Only the figures are kept: the factors would double the memory.
    return [
        shift(tensors, site, direction, rule)._replace(isometry=None, centre=None)  # type: ignore[arg-type]
        for site in range(start, end, direction)
    ]


def distance(left_canonical: Sequence[Tensor], right_canonical: Sequence[Tensor]) -> float:
    """Between two states, the first of norm 1. An overlap would lose all below the square root of the precision.

    So the second is projected onto the first, site by site, and the parts that this removes are summed.
    """
    squares, carried = 0.0, None
    for basis, tensor in zip(left_canonical, right_canonical):
        whole = (tensor if carried is None else ABSORB[+1](carried, tensor)).with_split(2)
        carried = _ONTO_BASIS(whole, basis)
        whole, inside = promoted([whole, ABSORB[-1](carried, basis)])
        squares += whole.like(whole.data - inside.data).norm() ** 2
    assert carried is not None
    return math.sqrt(squares + abs(1 - carried.to_dense().item()) ** 2)


def normalise_centre(tensors: list[Tensor], centre: int) -> float:
    """Returns the log of the norm taken out."""
    norm = tensors[centre].norm()
    if norm == 0:
        raise ZeroTensorError("the state is zero")
    tensors[centre] = tensors[centre].scaled(1 / norm)
    return math.log(norm)


def canonicalise(tensors: list[Tensor]) -> float:
    """Bring any tensors to norm 1, with the centre on site 0 and no bond larger than its sides allow.

    Returns the log of the norm taken out.
    """
    last = len(tensors) - 1
    with tensors[0].engine.scope(max(tensor.shape[0] for tensor in tensors)):
        splits = move_centre(tensors, 0, last) + move_centre(tensors, last, 0)
        return sum(math.log(split.norm) for split in splits) + normalise_centre(tensors, 0)


def fit(guess: list[Tensor], centre: int, operator: Sequence[Tensor], ket: Sequence[Tensor]) -> float:
    """Turn `guess` into the state of its bonds that is closest to operator|ket⟩, by one-site sweeps.

    The centre starts on one end and finishes there. Returns the overlap with operator|ket⟩.
    """
    environments = Environments(guess, operator, ket)
    last, eps = len(guess) - 1, guess[0].engine.eps
    outwards = 1 if centre == 0 else -1
    overlaps = [environments.project(centre).norm()]
    for _ in range(MAX_FIT_SWEEPS):
        for direction, start in ((outwards, centre), (-outwards, last - centre)):
            for site in range(start, last - start, direction):
                guess[site] = orthogonalize(facing(environments.project(site), direction), direction).isometry
                environments.forget(site)
        guess[centre] = environments.project(centre)
        overlaps.append(math.exp(normalise_centre(guess, centre)))
        if overlaps[-1] - overlaps[-2] <= max(1e-4 * (overlaps[-1] - overlaps[0]), 100 * eps * overlaps[-1]):
            break
    return overlaps[-1]


def apply_operator(
    operator: Sequence[Tensor], ket: Sequence[Tensor], rule: Truncation, variational: bool = True
) -> tuple[list[Tensor], float, float]:
    """operator|ket⟩ for a ket whose centre is site 0: its tensors, likewise, its log norm, and the weight cut."""
    # Zipping up truncates in a basis that is not quite orthonormal, so it keeps a margin.
    loose = dataclasses.replace(
        rule, max_bond=rule.max_bond and 2 * rule.max_bond + 8, discarded_weight=rule.discarded_weight / 1e3
    )
    carry, tensors, log_norm, discarded = Environments(ket, operator, ket).left(0), [], 0.0, 0.0
    for w, tensor in zip(operator, ket):
        split = truncate(HALF_APPLY[+1](carry, tensor, w), +1, loose)
        carry, log_norm, discarded = (split.centre, log_norm + math.log(split.norm), discarded + split.discarded)
        tensors.append(split.isometry)
    tensors[-1] = tensors[-1].scaled(carry.to_dense().item())
    discarded += sum(split.discarded for split in move_centre(tensors, len(tensors) - 1, 0, rule))
    if variational and discarded > 100 * ket[0].engine.eps:
        log_norm = math.log(fit(tensors, 0, operator, ket))
    return tensors, log_norm, discarded


def compress(sites: Chain, exact: Sequence[Tensor], rule: Truncation, variational: bool) -> tuple[list[Tensor], float]:
    """From tensors whose centre is the last site, those with their centre on site 0, and the weight that they lost."""
    tensors, engine = list(exact), exact[0].engine
    with scope_for(exact):
        discarded = sum(split.discarded for split in move_centre(tensors, len(tensors) - 1, 0, rule))
        if variational and discarded > 100 * engine.eps:
            overlap = fit(tensors, 0, identity_tensors(sites, engine), exact)
            discarded = min(discarded, max(0.0, 1 - overlap**2))
    return tensors, discarded
