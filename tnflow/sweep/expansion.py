"""Bond expansion: growing a basis by what H does to the state.

Across a bond, H|ψ⟩ = Σ_w L_w ⊗ R_w |ψ⟩. As a sweep leaves the bond it adds, at zero weight, the leading
directions of the states L_w|ψ⟩ for every open channel w, however far away R_w acts. The next environment
is built on the larger basis, so the new directions travel along the chain until their term ends. The left
bases then hold those of H|ψ⟩, as after a global Krylov expansion (Yang and White, arXiv:2005.06104), and
the tangent-space projector leaves H|ψ⟩ whole. Neither H|ψ⟩ nor a two-site tensor is ever formed; a
randomised range finder picks the directions (McCulloch and Osborne, arXiv:2403.00562).
"""

from __future__ import annotations

from ..chain.transfer import HALF_APPLY
from ..linalg.enlarge import enlarge
from ..linalg.graph import Graph
from ..linalg.split import Split
from ..linalg.tensor import Tensor
from .frame import Frame

_HALF_APPLY_PAIR = {+1: Graph("AwB, BstC, wusx -> Au|xtC"), -1: Graph("CxD, BstC, wvtx -> wBs|vD")}


def expand(
    frame: Frame, site: int, direction: int, block: Tensor, split: Split, most: int, threshold: float
) -> tuple[Tensor, bool]:
    """Enlarge the isometry on `site`, which `split` took from the one- or two-site tensor `block`.

    `threshold` is in units of energy. Returns the centre in the larger basis, and whether `most`, the
    limit on new directions, left any out.
    """
    graph = (HALF_APPLY if len(block.legs) == 3 else _HALF_APPLY_PAIR)[direction]
    candidates = []
    for coefficient, term in zip(frame.coefficients, frame.terms):
        if coefficient and (leaving := term.structure.leaving(site, direction)) is not None:
            weighted = leaving if coefficient == 1 else leaving.scaled(abs(coefficient))
            candidates.append(graph(term.environments.behind(site, direction), block, weighted))
    for other in frame.overlaps:
        # With the bases of the lower states at hand, an excitation can hop to any site.
        weighted = other.operator[site].scaled(frame.scale)
        candidates.append(HALF_APPLY[direction](other.behind(site, direction), other.ket[site], weighted))
    threshold = max(threshold, 20 * frame.engine.eps * frame.scale)
    isometry, centre, limited = enlarge(split.isometry, split.centre, candidates, direction, most, threshold)
    frame.put(site, isometry)
    return centre, limited
