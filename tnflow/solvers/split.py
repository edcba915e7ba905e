"""Splitting a tensor into an isometry and a centre, with or without truncation.

`direction` is +1 if the centre moves right, which makes the isometry the left factor, and -1 for the
mirror image. The code is written for +1; for -1 it works on the transposed blocks.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine import Array, Engine
from ..engine.cores import by_blocks
from ..engine.protocol import reveals_by_svd
from ..tensor.legs import Charge, Layout, Leg
from ..tensor.paths import allowed_rows, narrowed, widened
from ..tensor.tensor import Tensor, download_all

# The eigenvalues of a Gram matrix are good to about eps, so it may only cut well above that.
GRAM_SAFETY = 40
# Pivoted QR costs a third of an SVD and drops about 1.3 times the weight, which is harmless below this.
PIVOTED_UP_TO = 1e-13
PIVOTED_FROM = 16  # rows and columns
# A cut through a multiplet keeps the earlier block, so that rounding, and hence the engine, does not decide.
TIE = 1e-8
# Sectors that keep their sizes keep their plans, which is worth this factor on a weight that pivoted QR may drop.
SAME_SECTORS = 3.0


@dataclass(frozen=True)
class Truncation:
    max_bond: int | None = None
    discarded_weight: float = 0.0
    driver: str = "auto"  # or "svd", "eigh"
    spare: int = 0  # more values to keep, of those that `discarded_weight` would drop,
    spare_weight: float = 0.0  # as long as the rest weighs more than this

    def weight_limit(self, engine: Engine) -> float:
        """Singular values at the level of rounding are noise, and always go."""
        return max(self.discarded_weight, (4 * engine.eps) ** 2)


class Split(NamedTuple):
    isometry: Tensor
    centre: Tensor  # of norm 1
    norm: float  # of the tensor before truncation
    discarded: float  # relative weight
    spectrum: np.ndarray  # all singular values over `norm`, descending; empty if nothing was ranked
    kept: int


class ZeroTensorError(ValueError):
    """There is nothing to normalise."""


class _UnsoundError(ArithmeticError):
    """A factorisation returned, but failed its checks."""


def oriented_blocks(tensor: Tensor, direction: int) -> dict[Charge, Array]:
    """Without any rows that SU(2) forbids. `assemble` puts those back."""
    return _oriented(tensor, tensor.blocks(), direction)


def _oriented(tensor: Tensor, stored: dict[Charge, Array], direction: int) -> dict[Charge, Array]:
    blocks = stored if direction > 0 else {q: block.T for q, block in stored.items()}
    return narrowed(blocks, allowed_rows(tensor.layout, direction), tensor.engine)


def _with_new_bond(layout: Layout, bases: dict[Charge, Array], direction: int, engine: Engine) -> tuple[Tensor, Layout]:
    """The isometry that has these oriented blocks, and the layout of the centre beside it."""
    bases = widened(bases, allowed_rows(layout, direction), engine)
    bond = Leg.of_sizes({q: u.shape[1] for q, u in bases.items()}, layout.moduli)
    left = Layout((*layout.legs[: layout.split], bond.dual), layout.split, layout.moduli)
    right = Layout((bond, *layout.legs[layout.split :]), 1, layout.moduli)
    own, other = (left, right) if direction > 0 else (right, left)
    return _from_oriented(bases, own, direction, engine), other


def _from_oriented(blocks: dict[Charge, Array], layout: Layout, direction: int, engine: Engine) -> Tensor:
    return Tensor.from_blocks(blocks if direction > 0 else {q: m.T for q, m in blocks.items()}, layout, engine)


def assemble(
    layout: Layout, isometries: dict[Charge, Array], centres: dict[Charge, Array], direction: int, engine: Engine
) -> tuple[Tensor, Tensor]:
    """The two factors of a tensor with this layout, from their oriented blocks, joined by a new bond."""
    isometry, beside = _with_new_bond(layout, isometries, direction, engine)
    return isometry, _from_oriented(centres, beside, direction, engine)


def _projected(stored: dict[Charge, Array], isometry: Tensor, layout: Layout, direction: int) -> Tensor:
    """The centre of a tensor with these blocks. Its phases match the isometry's, whatever driver found that."""
    engine, conjugate, places = isometry.engine, isometry.data.conj(), isometry.layout.blocks
    data, adjoints, blocks, outs = engine.xp.empty((layout.size,), dtype=conjugate.dtype), [], [], []
    for q, (span, shape) in layout.blocks.items():
        outs.append(data[span].reshape(shape))
        span, shape = places[q]
        adjoints.append(conjugate[span].reshape(shape).T)
        blocks.append(stored[q])
    lefts, rights = (adjoints, blocks)[::direction]
    engine.matmul_blocks(lefts, rights, outs)
    return Tensor(data, layout, engine)


def orthogonalize(tensor: Tensor, direction: int) -> Split:
    """An exact split by QR."""
    engine, blocks = tensor.engine, oriented_blocks(tensor, direction)
    if not blocks:
        raise ZeroTensorError("the state is zero")
    failures: tuple[type[BaseException], ...] = (*engine.linalg_errors, _UnsoundError)
    try:
        factors = dict(zip(blocks, engine.qr(list(blocks.values()))))
        isometries, centres = ({q: pair[k] for q, pair in factors.items()} for k in (0, 1))
        isometry, centre = assemble(tensor.layout, isometries, centres, direction, engine)
        total, found, columns = _squared_norms(tensor, centre, isometry)
        kept = sum([u.shape[1] for u in isometries.values()])
        _require_close(engine, (found, total), (columns, kept))
    except failures:
        return truncate(tensor, direction, Truncation(driver="svd"))
    if total == 0:
        raise ZeroTensorError("the state is zero")
    norm = math.sqrt(found)
    return Split(isometry, centre.scaled(1 / norm), norm, 0.0, np.zeros(0), kept)


def truncate(
    tensor: Tensor, direction: int, rule: Truncation, expected_weight: float = 0.0, old_bond: Leg | None = None
) -> Split:
    """Keep the largest singular values, ranked across all blocks.

    `expected_weight` is a guess at the weight that `max_bond` will cut. It decides which cheaper
    factorisation is tried first; the result is checked, so a bad guess costs time and no accuracy.
    `old_bond` is the leg that the new bond replaces.
    """
    engine, stored = tensor.engine, tensor.blocks()
    if not (blocks := _oriented(tensor, stored, direction)):
        raise ZeroTensorError("the state is zero")
    drivers, ranks = ["svd", "retry"], [min(block.shape) for block in blocks.values()]
    if rule.driver == "eigh":
        drivers.insert(0, "eigh")
    elif rule.driver == "auto":
        size, weight = max(ranks), max(rule.discarded_weight, expected_weight / 2)
        if weight >= GRAM_SAFETY * engine.eps and size >= engine.gram_from:
            drivers.insert(0, "eigh")
        elif weight <= PIVOTED_UP_TO / 4 and size >= PIVOTED_FROM:
            # If it turns out to drop too much, that is enough for the Gram matrix.
            drivers[:0] = ["pivoted", "eigh"] if size >= engine.gram_from else ["pivoted"]
    failures: tuple[type[BaseException], ...] = (*engine.linalg_errors, _UnsoundError)
    for driver in drivers:
        try:
            bases, weights = _factorised(driver, engine, list(blocks.values()), ranks, rule.max_bond)
            cut = _cut(driver, tensor, dict(zip(blocks, bases)), weights, ranks, rule, old_bond)
            return _split_at(cut, tensor, stored, direction)
        except failures:
            continue
    raise FloatingPointError(
        f"every driver failed to factorise a tensor of shape {tensor.shape}: it holds NaN or has overflowed"
    )


def _factorised(
    driver: str, engine: Engine, blocks: list[Array], ranks: list[int], max_bond: int | None
) -> tuple[Sequence[Array], np.ndarray]:
    """A basis for each block, and all their weights in a row. Those of "eigh" ascend, and the others descend."""
    if driver == "eigh":
        return _gram_bases(engine, blocks, ranks)
    if driver != "pivoted":
        factors = engine.svd(blocks, driver == "retry")
    elif max_bond:  # with a few to spare, for ties and for sectors that keep their sizes
        factors = engine.reveal_leading(blocks, max_bond + 2 * len(blocks))
    else:
        factors = engine.reveal_rank(blocks)
    bases, values = zip(*factors)
    weights = np.concatenate(download_all(engine, values), dtype=float)
    return bases, weights * weights


def _gram_bases(engine: Engine, blocks: list[Array], ranks: list[int]) -> tuple[Sequence[Array], np.ndarray]:
    """Left singular vectors and squared values, with no SVD."""
    # A block far taller than wide first gives way to its R factor, whose Gram matrix is small.
    tall = [k for k, block in enumerate(blocks) if 2 * block.shape[0] > 3 * block.shape[1] + 16]
    factors = dict(zip(tall, engine.qr([blocks[k] for k in tall]))) if tall else {}
    small = [factors[k][1] if k in factors else block for k, block in enumerate(blocks)] if tall else blocks
    values, bases = map(list, zip(*engine.eigh(by_blocks(lambda block: block @ block.conj().T, 1, small))))
    for k, (q, _) in factors.items():
        bases[k] = q @ bases[k]
    weights = np.concatenate(download_all(engine, [w[-rank:] for w, rank in zip(values, ranks)]), dtype=float)
    return bases, np.maximum(weights, 0.0)


class _Cut(NamedTuple):
    bases: dict[Charge, Array]  # what is kept of them
    kept: int
    rising: np.ndarray  # all the weights
    weight: float
    dropped: float


def _cut(
    driver: str,
    tensor: Tensor,
    bases: dict[Charge, Array],
    weights: np.ndarray,
    ranks: list[int],
    rule: Truncation,
    old_bond: Leg | None,
) -> _Cut:
    engine, from_gram, count = tensor.engine, driver == "eigh", len(weights)
    if several := len(ranks) > 1:
        owners = np.arange(len(ranks)).repeat(ranks)
        order = (weights * (TIE * owners - 1)).argsort(kind="stable")
        rising = weights[order[::-1]]
    else:
        rising = weights if from_gram else weights[::-1]
    tails = rising.cumsum()
    if not math.isfinite(weight := tails.item(-1)):
        raise _UnsoundError
    if weight == 0 and tensor.norm() == 0:
        raise ZeroTensorError("the state is zero")
    limit = max(rule.weight_limit(engine), engine.eps * from_gram)
    kept = count - int(tails.searchsorted(limit * weight, "right"))
    if rule.spare:
        noise = GRAM_SAFETY * engine.eps if from_gram else Truncation().weight_limit(engine)
        worth_keeping = count - int(tails.searchsorted(max(rule.spare_weight, noise) * weight, "right"))
        kept = max(kept, min(kept + rule.spare, worth_keeping))
    kept = max(1, min(kept, rule.max_bond or count))
    dropped = tails.item(-1 - kept) if kept < count else 0.0
    too_fine = max(rule.discarded_weight * weight, dropped) < GRAM_SAFETY * engine.eps * weight
    if from_gram and rule.driver == "auto" and kept < count and too_fine:
        raise _UnsoundError
    if driver == "pivoted" and dropped > max(PIVOTED_UP_TO, limit) * weight and not reveals_by_svd(engine):
        raise _UnsoundError
    counts = np.bincount(owners[order[:kept]], minlength=len(ranks)).tolist() if several else [kept]
    if several:
        rising.sort()  # undoes the breaking of ties
    if driver == "pivoted" and old_bond and several and old_bond.dim == kept == rule.max_bond:
        sizes = dict(zip(old_bond.sectors.charges, old_bond.dims))
        old_counts = [min(sizes.get(q, 0), u.shape[1]) for q, u in bases.items()]
        if old_counts != counts and sum(old_counts) == kept:
            lost = _weight_beyond(old_counts, weights, ranks)
            if lost <= min(SAME_SECTORS * dropped, PIVOTED_UP_TO * weight):
                counts, dropped = old_counts, lost
    chosen = {q: u[:, -k:] if from_gram else u[:, :k] for (q, u), k in zip(bases.items(), counts) if k}
    return _Cut(chosen, kept, rising, weight, dropped)


def _weight_beyond(counts: list[int], weights: np.ndarray, ranks: list[int]) -> float:
    """What is lost if each block keeps so many of its descending weights."""
    first_lost = [start + k for start, k in zip(itertools.accumulate(ranks, initial=0), counts)]
    return float(weights.dot(np.arange(len(weights)) >= np.array(first_lost).repeat(ranks)))


def _split_at(cut: _Cut, tensor: Tensor, stored: dict[Charge, Array], direction: int) -> Split:
    bases, kept, rising, weight, dropped = cut
    isometry, beside = _with_new_bond(tensor.layout, bases, direction, tensor.engine)
    centre = _projected(stored, isometry, beside, direction)
    total, found = _squared_norms(tensor, centre)
    _require_close(tensor.engine, (weight, total), (found, weight - dropped))
    spectrum = np.sqrt(rising[::-1] / weight)
    return Split(isometry, centre.scaled(1 / math.sqrt(found)), math.sqrt(total), dropped / weight, spectrum, kept)


def _squared_norms(*tensors: Tensor) -> list[float]:
    engine = tensors[0].engine
    return [x.real for x in engine.read(*[engine.xp.vdot(t.data, t.data) for t in tensors])]


def _require_close(engine: Engine, *pairs: tuple[float, float]) -> None:
    for found, expected in pairs:
        if not abs(found - expected) <= 10 * math.sqrt(engine.eps) * expected:  # NaN fails too
            raise _UnsoundError


def left_vectors(engine: Engine, blocks: Sequence[Array]) -> tuple[Sequence[Array], list[np.ndarray]]:
    """Each block's left singular vectors on the device and values on the host, retried if need be."""
    for retry in (False, True):
        try:
            bases, values = zip(*engine.svd(blocks, retry))
        except engine.linalg_errors:
            continue
        spectra = download_all(engine, values)
        if all(np.isfinite(s).all() for s in spectra):
            return bases, spectra
    raise FloatingPointError("every SVD driver failed: a tensor holds NaN or has overflowed")
