"""How much of H|ψ⟩ lies outside the tangent space, and the energy variance.

(1 - P) H|ψ⟩ is a sum of orthogonal parts, one a bond: that which first leaves the left basis at this
bond, and also leaves the right basis there. Each part is formed directly, and not as ⟨H²⟩ - ⟨HPH⟩, whose
cancellation would hide small errors on long chains. The cost is w²D³ a site, in memory (wD)².
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...solvers.split import orthogonalize
from ...tensor.graph import Graph
from ...tensor.tensor import Tensor, promoted
from ..environments import HALF_APPLY, Environments
from ..operators.mpo import MPO, form_of
from .canonical import facing, scope_for, shift

_ONTO_LEFT_BASIS = Graph("AtvC, AtD*, EuD -> Eu|vC")
_FROM_RIGHT_BASIS = Graph("BwA, AtD -> wB|tD")
_INSIDE_RIGHT = Graph("AtvC, CvD -> At|D")
# The Gram matrix of the states R_w|r⟩ once they are projected out of the right basis.
_GRAM_OF_NEW = Graph("wBtD, yFtD* -> Bw|Fy")
_GRAM_CARRIED = Graph("CvEx, BsC, wtsv, ytux*, FuE* -> Bw|Fy")
_WEIGH = Graph("AtvC, CvEx, AtxE* -> |")


class Residuals(NamedTuple):
    """Squared norms for a normalised state, in units of energy squared."""

    one_site: np.ndarray  # outside the one-site tangent space, by bond
    two_site: np.ndarray
    tangent: float  # inside it, and orthogonal to the state

    @property
    def variance(self) -> float:
        return float(self.one_site.sum()) + self.tangent


def combined(first: Tensor, second: Tensor, sign: float) -> Tensor:
    first, second = promoted([first, second])
    return first.like(first.data + sign * second.data)


def _weight(outside: Tensor, gram: Tensor | None) -> float:
    return 0.0 if gram is None else max(0.0, _WEIGH(outside, gram, outside).to_dense().item().real)


def leaving_right_basis(environments: Environments, site: int) -> Tensor:
    """The parts of the states R_w|r⟩ that first leave the right basis at `site`."""
    basis = environments.ket[site]
    whole = HALF_APPLY[-1](environments.right(site + 1), basis, environments.operator[site])
    return combined(whole, _FROM_RIGHT_BASIS(environments.right(site), basis), -1)


def residuals_of(operator: MPO, left_canonical: Sequence[Tensor]) -> Residuals:
    """For the tensors of a state whose centre is the last site."""
    tensors = list(left_canonical)
    n, unit = len(tensors), form_of(operator).scale or 1.0
    w = form_of(operator / unit).graph_tensors  # squares of the user's units could overflow single precision
    one_site, two_site, tangent = np.zeros(n), np.zeros(n), 0.0
    with scope_for(tensors):
        left_bases = [*tensors[:-1], orthogonalize(facing(tensors[-1], +1), +1).isometry]
        environments = Environments(tensors, w, tensors)
        gram = carried = None
        for site in reversed(range(n)):
            right = environments.right(site + 1)
            half = HALF_APPLY[+1](environments.left(site), tensors[site], w[site])
            outside = combined(half, _ONTO_LEFT_BASIS(half, left_bases[site], left_bases[site]), -1)
            tangent += _INSIDE_RIGHT(outside, right).norm() ** 2
            one_site[site], two_site[site] = _weight(outside, gram), _weight(outside, carried)
            if site == 0:
                break
            shift(tensors, site, -1)
            environments.forget(site)
            basis, new = tensors[site], leaving_right_basis(environments, site)
            carried = gram and _GRAM_CARRIED(gram, basis, w[site], w[site], basis)
            gram = _GRAM_OF_NEW(new, new)
            gram = combined(gram, carried, +1) if carried else gram
    return Residuals(one_site[:-1] * unit**2, two_site[:-1] * unit**2, tangent * unit**2)
