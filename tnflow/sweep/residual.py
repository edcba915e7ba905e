"""The part of H|ψ⟩ outside the tangent space, as the sweeps need it.

`residuals` gives its size at each bond. `ResidualSketch` gives its leading directions instead, for wD³ a site.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ..chain.operators.mpo import MPO, form_of
from ..chain.states.mps import MPS, tensors_of
from ..chain.states.variance import Residuals, residuals_of
from ..engine import Array
from ..solvers.enlarge import are_normalised, sketch_of
from ..solvers.split import left_vectors
from ..tensor.graph import Graph
from ..tensor.legs import Charge, Layout, Leg
from ..tensor.tensor import Tensor, promoted
from .effective import OperatorInFrame

# K counts the columns of a sketch.
_SKETCH_CARRIED = Graph("vCK, BsC, wtsv -> wB|tK")
_SKETCH_NEW = Graph("vCD, BsC, wtsv -> wB|tD")
_SKETCH_CLOSED = Graph("wAB, BsC, wtsv, vCK -> At|K")
_DENSITY = Graph("AC, AD* -> D|C")
_DENSITY_CARRIED = Graph("AB, BsC, AsD* -> D|C")
_WEIGH_SKETCH = Graph("vw, AB, wBK -> vA|K")


def residuals(operator: MPO, state: MPS) -> Residuals:
    return residuals_of(operator, tensors_of(state.canonical(len(state.sites) - 1)))


def gram_size(operator: MPO, state: MPS) -> int:
    """The largest wD, which sets the cost of `residuals`."""
    return max((w * d for w, d in zip(operator.bond_dims, state.bond_dims)), default=1)


def norm_outside(isometry: Tensor, directions: Tensor) -> float:
    """Both have legs (left, physical) as their rows."""
    engine, (bases, blocks) = isometry.engine, (tensor.blocks() for tensor in promoted([isometry, directions]))
    parts = [(m - bases[q] @ (bases[q].conj().T @ m) if q in bases else m).reshape(-1) for q, m in blocks.items()]
    outside = engine.xp.concatenate(parts) if parts else directions.data
    return math.sqrt(engine.read(engine.xp.vdot(outside, outside))[0].real)


class ResidualSketch:
    """For one sweep to the right: at each bond, the left states whose partners in H|ψ⟩ are outside the right basis.

    Only these need a place in the left basis. Ranked by their own size, they would be crowded out by states
    whose partner vanishes, or is in the right basis already. The partners are kept as a few random combinations
    a bond, whose Gram matrix is right on average, so that sizes are those of the true residual.
    """

    def __init__(self, term: OperatorInFrame, columns: Callable[[int], int], end: int) -> None:
        """`columns` gives the number of combinations, in each charge sector, for a bond of a given size.

        The right bases from site `end` on are complete, so that nothing leaves them.
        """
        self._term, self._environments, self._columns, self._end = term, term.by_channel, columns, end
        self._partners: dict[int, Tensor] = {}

    def directions(self, site: int, a_c: Tensor, c: Tensor) -> Tensor:
        """Legs (left, physical, column), in units of energy. `a_c` has just been split, and `c` is its centre."""
        environments = self._environments
        if form_of(self._term.operator).is_nearest_neighbour:
            self._partners[site] = self._partners_from(site + 1, None, None)
        elif site not in self._partners:
            self._sweep_back(site, c)
        return _SKETCH_CLOSED(environments.left(site), a_c, environments.operator[site], self._partners.pop(site))

    def _sweep_back(self, bond: int, c: Tensor) -> None:
        densities, carried = [_DENSITY(c, c)], None
        for basis in self._environments.ket[bond + 1 : self._end - 1]:
            densities.append(_DENSITY_CARRIED(densities[-1], basis, basis))
        for site in range(bond + len(densities), bond, -1):
            carried = self._partners[site - 1] = self._partners_from(site, carried, densities.pop())

    def _partners_from(self, site: int, further: Tensor | None, density: Tensor | None) -> Tensor:
        """Legs (channel, bond, column) on the left of `site`. `further` is the same for the next site."""
        basis = self._environments.ket[site].with_split(1)
        new = _SKETCH_NEW(self._environments.right(site + 1), basis, self._environments.operator[site])
        engine, columns, rows = basis.engine, self._columns(basis.shape[0]), promoted([basis, new])[0].blocks()
        blocks = {}
        for q, m in new.blocks().items():
            outside = m - (m @ rows[q].conj().T) @ rows[q] if q in rows else m
            blocks[q] = outside if m.shape[1] <= columns else sketch_of(outside, columns, 0, engine)
        if further is None or density is None:
            return _with_columns(new, blocks)
        for q, m in _SKETCH_CARRIED(further, basis, self._environments.operator[site]).blocks().items():
            blocks[q] = engine.xp.concatenate([blocks[q], m], axis=1) if q in blocks else m
        # Only m m† matters, so a block with more columns than rows loses nothing by giving way to its L factor.
        if flat := [q for q, m in blocks.items() if m.shape[1] > 2 * m.shape[0]]:
            with contextlib.suppress(*engine.linalg_errors):  # it only saves time, so a failure is passed over
                bases, factors = zip(*engine.qr([blocks[q].T for q in flat]))
                if are_normalised(engine, bases):
                    blocks |= {q: r.T for q, r in zip(flat, factors)}
        if wide := [q for q, m in blocks.items() if m.shape[1] > columns]:
            # The heaviest combinations pass unchanged: a random projection at every site would lose far terms.
            channels, sizes = (
                new.legs[0],
                self._term.structure.left_norms[site] / (form_of(self._term.operator).scale or 1),
            )
            weights = Tensor.from_dense(np.diag([0, *sizes[1:-1] ** 2, 0]), (channels, channels.dual), 1, engine)
            weighted = _WEIGH_SKETCH(weights, density, _with_columns(new, blocks)).blocks()
            for q, u in zip(wide, left_vectors(engine, [blocks[q].conj().T @ weighted[q] for q in wide])[0]):
                blocks[q] = blocks[q] @ (u[:, :columns] + sketch_of(u[:, columns:], columns, 1, engine))
        return _with_columns(new, blocks)


def _with_columns(rows: Tensor, blocks: dict[Charge, Array]) -> Tensor:
    """The tensor with these blocks, and the first two legs of `rows`."""
    moduli = rows.layout.moduli
    columns = Leg.of_sizes({q: block.shape[1] for q, block in blocks.items()}, moduli)
    return Tensor.from_blocks(blocks, Layout((*rows.legs[:2], columns.dual), 2, moduli), rows.engine)
