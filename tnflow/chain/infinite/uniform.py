"""The tensors of a cell in mixed canonical form, and the changes of gauge and of bond that they undergo.

    AL[i] C[i + 1] = AC[i] = C[i] AR[i]

C[i] lies on the left of site i, and bond n is bond 0. No C is ever inverted.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ...engine import Array, Engine
from ...solvers.arnoldi import leading_eigenpair, norm
from ...solvers.split import Truncation, oriented_blocks
from ...tensor.graph import Graph
from ...tensor.legs import Charge, Layout, Leg, negate
from ...tensor.tensor import Tensor, download_all, upload
from ..states.canonical import ABSORB, bond_identity, facing, scope_for
from .sites import plus

Sizes = dict[Charge, int]

PRODUCT = Graph("AB, BC -> A|C")
RESTRICT = Graph("AB*, AsC, CD -> Bs|D")
# Of ket, conjugated bra and environment. A left one has legs (bra, ket), and a right one (ket, bra).
_TRANSFER = {+1: Graph("BsC, AsD, AB -> D|C"), -1: Graph("BsC, AsD, CD -> B|A")}


class Uniform(NamedTuple):
    AL: list[Tensor]
    AR: list[Tensor]
    C: list[Tensor]  # of norm 1

    @property
    def engine(self) -> Engine:
        return self.C[0].engine

    @property
    def bonds(self) -> list[Leg]:
        return [c.legs[0] for c in self.C]

    @property
    def bond(self) -> int:
        return max(leg.dim for leg in self.bonds)

    def centre(self, site: int) -> Tensor:
        """AC."""
        return ABSORB[-1](self.C[(site + 1) % len(self.C)], self.AL[site])

    def as_complex(self) -> Uniform:
        return Uniform(*([tensor.as_complex() for tensor in part] for part in self))

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        return scope_for(self.AL)


def in_order(n: int, direction: int) -> range:
    """The sites of the cell as they are met from bond 0."""
    return range(n)[::direction]


def matrix_of(blocks: Mapping[Charge, Array], rows: Leg, columns: Leg, engine: Engine) -> Tensor:
    return Tensor.from_blocks(blocks, Layout((rows, columns.dual), 1, rows.sectors.moduli), engine)


def dagger(matrix: Tensor) -> Tensor:
    blocks = {q: block.conj().T for q, block in matrix.blocks().items()}
    return matrix_of(blocks, matrix.legs[1].dual, matrix.legs[0], matrix.engine)


def unit(tensor: Tensor) -> Tensor:
    return tensor.scaled(1 / tensor.norm())


def shifted(tensor: Tensor, charge: Charge) -> Tensor:
    """A site tensor or bond matrix with `charge` more on the left of both its bonds."""
    left, *middle, right = tensor.legs
    return tensor.with_legs((left.shifted(charge), *middle, right.dual.shifted(charge).dual))


def singular(tensor: Tensor) -> dict[Charge, tuple[Array, Array, Array]]:
    """(U, s, Vh) of each block."""
    engine, blocks = tensor.engine, tensor.blocks()
    try:
        factors = {q: tuple(engine.xp.linalg.svd(block)) for q, block in blocks.items()}
        if np.isfinite(engine.download(engine.xp.concatenate([s for _, s, _ in factors.values()]))).all():
            return factors
    except engine.linalg_errors:
        pass
    found = {q: scipy.linalg.svd(engine.download(m), False, lapack_driver="gesvd") for q, m in blocks.items()}
    return {q: tuple(upload(engine, x) for x in parts) for q, parts in found.items()}


def polar(tensor: Tensor) -> Tensor:
    """The nearest isometry."""
    return Tensor.from_blocks({q: u @ vh for q, (u, _, vh) in singular(tensor).items()}, tensor.layout, tensor.engine)


def from_centres(AC: Sequence[Tensor], C: Sequence[Tensor]) -> Uniform:
    """The isometries that come nearest to AL C = AC = C AR."""
    turns, n = [dagger(polar(c)) for c in C], len(C)
    AL = [ABSORB[-1](turns[(i + 1) % n], polar(facing(a, +1))) for i, a in enumerate(AC)]
    return Uniform(AL, [ABSORB[+1](turn, polar(facing(a, -1))) for turn, a in zip(turns, AC)], list(C))


def orthonormalised(tensor: Tensor, direction: int) -> Tensor:
    """Gram-Schmidt, by QR, on the columns of a site tensor for direction +1, and on its rows for -1."""
    engine, xp, blocks = tensor.engine, tensor.engine.xp, oriented_blocks(tensor, direction)
    with contextlib.suppress(*engine.linalg_errors):
        for (q, block), (basis, _) in zip(list(blocks.items()), engine.qr(list(blocks.values()))):
            diagonal = xp.sum(basis.conj() * block, 0)
            diagonal = diagonal + (diagonal == 0)
            basis = basis * (diagonal / xp.abs(diagonal))
            blocks[q] = basis if direction > 0 else basis.T
        result = Tensor.from_blocks(blocks, tensor.layout, engine)
        if abs(result.norm() ** 2 / tensor.shape[-(direction > 0)] - 1) < engine.eps**0.5:  # NaN fails too
            return result
    return polar(tensor)


def near_centres(AC: Sequence[Tensor], C: Sequence[Tensor]) -> Uniform:
    """Sooner than `from_centres`, and almost as near: Gram-Schmidt takes the strong Schmidt states first."""
    n, engine, factors = len(C), C[0].engine, list(map(singular, C))
    U, Vh = (
        [Tensor.from_blocks({q: f[k] for q, f in found.items()}, c.layout, engine) for found, c in zip(factors, C)]
        for k in (0, 2)
    )
    Uh, V = list(map(dagger, U)), list(map(dagger, Vh))
    AL = [ABSORB[-1](Uh[(i + 1) % n], orthonormalised(ABSORB[-1](V[(i + 1) % n], a), +1)) for i, a in enumerate(AC)]
    return Uniform(AL, [ABSORB[+1](V[i], orthonormalised(ABSORB[+1](Uh[i], a), -1)) for i, a in enumerate(AC)], list(C))


class Transfer:
    """The transfer matrix of a cell, on the flat data of matrices on bond 0. The tensors have one dtype."""

    def __init__(self, ket: Sequence[Tensor], bra: Sequence[Tensor], direction: int) -> None:
        self.engine, self.dtype, n = ket[0].engine, ket[0].dtype, len(ket)
        pairs = zip(bra, ket) if direction > 0 else zip(ket, bra)
        self.layouts = [Layout((a.legs[0], b.legs[0].dual), 1, a.layout.moduli) for a, b in pairs]
        self.size, self.steps = self.layouts[0].size, []
        for i in in_order(n, direction) if all(layout.size for layout in self.layouts) else ():
            layout = self.layouts[(i + (direction < 0)) % n]
            blank = Tensor(self.engine.xp.zeros((layout.size,), dtype=self.dtype), layout, self.engine)
            self.steps.append(_TRANSFER[direction].bind(ket[i], bra[i].conj(), blank))

    def __call__(self, vector: Array) -> Array:
        for step in self.steps:
            vector = step(vector)
        return vector if self.steps else vector * 0


def _other_side(
    tensors: Sequence[Tensor], guess: Tensor, direction: int, accuracy: float = 0.0
) -> tuple[list[Tensor], list[Tensor]]:
    """The isometries of the same state, left ones for direction +1, and the Hermitian matrices that lead to them."""
    engine, n, matrix = guess.engine, len(tensors), guess
    isometries, bonds, errors = list(tensors), [guess] * n, []

    def hermitian(x: Tensor, turn: Tensor) -> Tensor:
        pairs = {q: (u.conj().T, x.blocks()[q]) for q, u in turn.blocks().items()}
        blocks = {q: u @ m if direction > 0 else m @ u for q, (u, m) in pairs.items()}
        leg = x.legs[-1].dual if direction > 0 else x.legs[0]
        return unit(matrix_of(blocks, leg, leg, engine))

    while True:
        start = matrix = hermitian(matrix, polar(matrix))
        for i in in_order(n, direction):
            joined = facing(ABSORB[direction](matrix, tensors[i]), direction)
            isometries[i] = polar(joined)
            matrix = bonds[(i + (direction > 0)) % n] = hermitian(joined, isometries[i])
        errors.append(norm(engine, matrix.data - start.data))
        stalled = len(errors) > 4 and errors[-1] > errors[-4] / 2 and errors[-1] < engine.eps**0.5
        if errors[-1] < max(accuracy, 100 * engine.eps) or stalled or len(errors) > 60:
            return isometries, bonds
        mixed = Transfer(tensors, isometries, direction)
        size = norm(engine, mixed(matrix.data))
        residual = size * max(errors[-1] * 1e-4, 10 * engine.eps)
        matrix = matrix.like(leading_eigenpair(mixed, matrix.data, engine, np.real, residual, 5).vector)


def consistent(state: Uniform, accuracy: float) -> Uniform:
    """With the C and AR that belong to its AL."""
    return Uniform(state.AL, *_other_side(state.AL, state.C[0], -1, accuracy))


def canonical(
    AL: Sequence[Tensor], guess: Tensor | None = None, rule: Truncation | None = None
) -> tuple[Uniform, float]:
    """The state of these isometries with diagonal C and no null Schmidt values, and the weight that `rule` cut."""
    AR, C = _other_side(AL, bond_identity(AL[0], +1) if guess is None else guess, -1)
    rule, null = rule or Truncation(), AL[0].engine.eps ** 1.5
    state, lost = cut(Uniform(list(AL), AR, C), Truncation(rule.max_bond, max(null, rule.discarded_weight)), True)
    return (canonical(state.AL, state.C[0])[0] if lost > 100 * null else state), lost


def outside(AL: Tensor, B: Tensor) -> Tensor:
    """The part of B that the columns of AL do not hold."""
    held = AL.blocks()
    blocks = {q: m - held[q] @ (held[q].conj().T @ m) if q in held else m for q, m in B.blocks().items()}
    return Tensor.from_blocks(blocks, B.layout, B.engine) if blocks else B


def distance(first: Uniform, second: Uniform) -> float:
    """Per site, of two close states on the same bonds. It is the part of one outside the other, so no digits cancel."""
    mixed, engine, squares = Transfer(second.AL, first.AL, +1), first.engine, 0.0
    overlaps = bond_identity(first.AL[0], +1).data
    overlaps = leading_eigenpair(mixed, overlaps, engine, np.abs, 1e3 * engine.eps, 3).vector
    for site, (layout, step) in enumerate(zip(mixed.layouts, mixed.steps)):
        seen = facing(ABSORB[+1](Tensor(overlaps, layout, engine), second.centre(site)), +1)
        squares, overlaps = squares + (outside(first.AL[site], seen).norm() / seen.norm()) ** 2, step(overlaps)
    return (squares / len(first.AL)) ** 0.5


def left_isometries(tensors: Sequence[Tensor]) -> list[Tensor]:
    """From tensors in any gauge, whose bonds are `fitting`."""
    return _other_side(tensors, bond_identity(tensors[0], +1), +1)[0]


def sizes_of(leg: Leg) -> Sizes:
    return dict(zip(leg.sectors.charges, leg.dims))


def fitting(sizes: Sequence[Sizes], physical: Sequence[Leg]) -> list[Sizes]:
    """The largest bonds within `sizes` in which no sector has more states than its neighbours can fill."""
    fitted, n, moduli = [dict(bond) for bond in sizes], len(sizes), physical[0].sectors.moduli
    changed = True
    while changed:
        changed = False
        for i, bond in enumerate(fitted):
            for other, leg, back in (fitted[i - 1], physical[i - 1], True), (fitted[(i + 1) % n], physical[i], False):
                steps = [(negate(s, moduli) if back else s, d) for s, d in zip(leg.sectors.charges, leg.dims)]
                for q, size in bond.items():
                    if (room := sum([d * other.get(plus(q, s, moduli), 0) for s, d in steps])) < size:
                        bond[q], changed = room, True
    return [{q: size for q, size in bond.items() if size} for bond in fitted]


def leading_counts(values: Mapping[Charge, np.ndarray], count: int) -> Sizes:
    """How many of the `count` largest values each block has."""
    owners = np.arange(len(values)).repeat([len(s) for s in values.values()])
    order = (np.concatenate(list(values.values())) * (1e-8 * owners - 1)).argsort(kind="stable")
    return dict(zip(values, np.bincount(owners[order[:count]], minlength=len(values)).tolist()))


def host_values(engine: Engine, factors: Mapping[Charge, tuple[Array, Array, Array]]) -> dict[Charge, np.ndarray]:
    return {q: s.astype(float) for q, s in zip(factors, download_all(engine, [s for _, s, _ in factors.values()]))}


def cut(state: Uniform, rule: Truncation, diagonal: bool = False) -> tuple[Uniform, float]:
    """The state on its leading Schmidt vectors, and the mean weight that a bond lost.

    If none goes it keeps its gauge, unless C is to be `diagonal`.
    """
    engine, n, factors = state.engine, len(state.C), list(map(singular, state.C))
    spectra, counts = [host_values(engine, found) for found in factors], []
    for values in spectra:
        tails = np.sort(np.concatenate(list(values.values())) ** 2).cumsum()
        kept = max(1, int(np.count_nonzero(tails > rule.weight_limit(engine) * tails[-1])))
        counts.append(leading_counts(values, min(kept, rule.max_bond or kept)))
    if not all(counts := fitting(counts, [a.legs[1] for a in state.AL])):
        raise ValueError(f"no state of this sector repeats with the cell at bond {rule.max_bond}; raise max_bond")
    if not diagonal and counts == list(map(sizes_of, state.bonds)):
        return state, 0.0
    lost = sum(float((s[count.get(q, 0) :] ** 2).sum()) for v, count in zip(spectra, counts) for q, s in v.items()) / n
    U, V, C = [], [], []
    for old, found, count, values in zip(state.bonds, factors, counts, spectra):
        new = Leg.of_sizes(count, old.sectors.moduli)
        U.append(matrix_of({q: found[q][0][:, :k] for q, k in count.items()}, old, new, engine))
        V.append(matrix_of({q: found[q][2][:k].conj().T for q, k in count.items()}, old, new, engine))
        entries = np.concatenate([np.diag(values[q][: count[q]]).ravel() for q in new.sectors.charges])
        data = engine.xp.astype(upload(engine, entries / np.linalg.norm(entries)), state.C[0].dtype)
        C.append(Tensor(data, Layout((new, new.dual), 1, old.sectors.moduli), engine))
    if [c.shape for c in C] != [c.shape for c in state.C]:
        return from_centres([RESTRICT(U[i], state.centre(i), V[(i + 1) % n]) for i in range(n)], C), lost
    AL = [RESTRICT(U[i], state.AL[i], U[(i + 1) % n]) for i in range(n)]
    return Uniform(AL, [facing(RESTRICT(V[i], state.AR[i], V[(i + 1) % n]), -1) for i in range(n)], C), 0.0
