"""Bond expansion for DMRG: directions added at zero weight as a two-site sweep leaves a bond.

The next environment is built on the larger basis, so the directions travel along the chain, and a later
block can give them weight. There are three kinds:

    open terms     Across a bond, H|ψ⟩ = Σ_w L_w ⊗ R_w |ψ⟩. The leading directions of L_w|ψ⟩ are added
                   however far away R_w acts (compare McCulloch and Osborne, arXiv:2403.00562).
    lower states   the bases of the states to stay orthogonal to
    block states   the lowest eigenstates of the terms behind the bond, in each charge sector. They let a
                   particle or an excitation jump any distance, even if no term of H moves it.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ..chain.environments import HALF_APPLY
from ..engine import Array
from ..solvers.enlarge import enlarge
from ..solvers.split import Truncation
from ..tensor.graph import Graph
from ..tensor.legs import Charge, Layout, Leg, wrap
from ..tensor.tensor import Tensor, upload
from .frame import Frame
from .halves import levels_behind

_HALF_APPLY_PAIR = {+1: Graph("wAB, BstC, wusx -> Au|xtC"), -1: Graph("xCD, BstC, wvtx -> wBs|vD")}
# A block state with a smaller amplitude outside the basis counts as held already.
_HELD = 1e-2
_MOST_CHARGE_STEPS = 9  # none, and all that one electron site can make


class Expansion:
    """For one sweep of a frame with one operator: up to `new_directions` open terms, and block states if `jumps`."""

    def __init__(self, frame: Frame, new_directions: int, jumps: bool, heading: int = 1) -> None:
        self._frame, self._new_directions, self._jumps = frame, new_directions, jumps
        self._heading = heading  # of the way there
        self._left_states: dict[Charge, Array] = {}  # of the latest trial

    def expand(self, direction: int, pair: Tensor, kept: int, rule: Truncation, gap: float) -> None:
        """The bond at which `pair` has just been cut to `kept` states. A coupling c gives a weight of (c / `gap`)²."""
        # On the way back the bond must stay within its cap, since nothing will cut it again.
        room = rule.max_bond - kept if direction != self._heading and rule.max_bond else self._new_directions
        if most := min(self._new_directions, room):
            self._add_open_terms(direction, pair, most, gap * math.sqrt(rule.weight_limit(self._frame.engine)))
        if self._jumps and direction > 0:
            self._add_block_states(self._left_states)

    def _add_open_terms(self, direction: int, pair: Tensor, most: int, threshold: float) -> None:
        """Also adds the lower states. `threshold` is in units of energy."""
        frame, (term,) = self._frame, self._frame.terms
        site, candidates = frame.centre - direction, []
        if (leaving := term.structure.leaving(site, direction)) is not None:
            candidates.append(_HALF_APPLY_PAIR[direction](term.by_channel.behind(site, direction), pair, leaving))
        for other in frame.overlaps:
            weighted = other.operator[site].scaled(frame.scale)
            candidates.append(HALF_APPLY[direction](other.behind(site, direction), other.ket[site], weighted))
        self._add(direction, candidates, most, max(threshold, 20 * frame.engine.eps * frame.scale))

    def trial(self, site: int, pair: Tensor) -> Tensor | None:
        """A mix of the lowest products of block states. Lanczos from `pair` finds only what H couples it to."""
        if not self._jumps:
            return None
        # Between uncoupled halves, level k of the whole needs only the levels up to k of each. One is spare.
        count = len(self._frame.overlaps) + 2
        left, right = (
            {q: levels.states[:, :count] for q, levels in levels_behind(self._frame, end, direction).items()}
            for end, direction in ((site, +1), (site + 1, -1))
        )
        self._left_states = left
        weights = np.random.default_rng(site).uniform(1, 2, (count, count))
        mix = upload(pair.engine, np.triu(weights)[:, ::-1])
        xp, blocks = pair.engine.xp, {}
        for q in pair.layout.blocks.keys() & left.keys() & right.keys():
            u, v = left[q], right[q]
            u, middle, v = (xp.astype(m, pair.dtype) for m in (u, mix[: u.shape[1], : v.shape[1]], v))
            blocks[q] = u @ middle @ v.T
        return Tensor.from_blocks(blocks, pair.layout, pair.engine)

    def _add_block_states(self, states: dict[Charge, Array]) -> None:
        """To the basis left of the centre, in the sectors that are one jump from those it has."""
        isometry = self._frame.tensors[self._frame.centre - 1]
        nearby, moduli = self._sectors_near(list(isometry.layout.blocks)), isometry.layout.moduli
        states = {q: u for q, u in states.items() if q in nearby}
        bond = Leg.of_sizes({q: u.shape[1] for q, u in states.items()}, moduli)
        layout = Layout((*isometry.legs[:2], bond.dual), 2, moduli)
        self._add(+1, [Tensor.from_blocks(states, layout, isometry.engine)], bond.dim, _HELD)

    def _add(self, direction: int, candidates: list[Tensor], most: int, threshold: float) -> None:
        frame, site = self._frame, self._frame.centre - direction
        isometry, centre, _ = enlarge(
            frame.tensors[site],
            frame.tensors[frame.centre],
            candidates,
            direction,
            most,
            threshold,
            exact=not frame.sites.moduli,
        )
        frame.put(site, isometry)
        frame.put(frame.centre, centre)

    @functools.cached_property
    def _charge_steps(self) -> np.ndarray:
        """The smallest changes of charge that one site can make."""
        sites = self._frame.sites
        changes = {tuple(a - b) for charges in sites.charges for a in charges for b in charges}
        return np.array(sorted(changes, key=lambda q: (sum(map(abs, q)), q))[:_MOST_CHARGE_STEPS])

    def _sectors_near(self, sectors: list[Charge]) -> set[Charge]:
        if not (moduli := self._frame.sites.moduli):
            return set(sectors)
        reached = wrap(np.array(sectors)[:, None] + self._charge_steps, moduli)
        return set(map(tuple, reached.reshape(-1, len(moduli)).tolist()))
