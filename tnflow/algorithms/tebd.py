"""Time-evolving block decimation: layers of gates on the even and on the odd bonds."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ..chain.operators.mpo import MPO, form_of
from ..engine import Engine
from ..solvers.split import Truncation
from ..sweep.frame import Frame
from ..sweep.structure import LOCAL
from ..tensor.coupled import pair_gate
from ..tensor.graph import Graph
from ..tensor.legs import Leg, wrap
from ..tensor.tensor import Tensor
from .stages import WEIGHTS, Report, Stage, enter_stage

_OPEN_HALVES = Graph("sap, tbq, BpqC -> Bsa|tbC")
_ON_HALVES = Graph("uvst, BsatbC -> Bua|vbC")
_JOIN_HALVES = Graph("sap*, tbq*, BsatbC -> Bp|qC")

# Blanes and Moan's splitting of order 4, as shares of the step for the even and the odd layers in turn. For 12 layers
# in place of the 10 of Suzuki's composition, its error is about a tenth. It needs an H that is constant in the step.
_EVEN, _ODD = (0.0792036964311957, 0.353172906049774, -0.0420650803577195), (0.209515106613362, -0.143851773179818)
_HALF = (_EVEN[0], _ODD[0], _EVEN[1], _ODD[1], _EVEN[2], 0.5 - sum(_ODD))
_BLANES_MOAN = (*_HALF, 1 - 2 * sum(_EVEN), *_HALF[::-1])


def bond_terms(operator: MPO) -> list[np.ndarray]:
    """One matrix a bond. They sum to the operator less its constant."""
    if not form_of(operator).is_nearest_neighbour:
        site = next(
            i for i, a in enumerate(form_of(operator).arrays) if np.abs(a[1:-1, :, :, 1:-1]).max(initial=0) >= 1e-14
        )
        raise ValueError(f"TEBD takes nearest-neighbour terms only, and H has one that spans site {site}; use TDVP")
    arrays, terms = form_of(operator).arrays, []
    for bond, (a, b) in enumerate(zip(arrays, arrays[1:])):
        term = np.einsum("usw,wvt->uvst", a[0, ..., 1:-1], b[1:-1, ..., -1]).reshape(a.shape[1] * b.shape[1], -1)
        left = np.kron(a[0, ..., -1], np.eye(b.shape[1])) / (1 if bond == 0 else 2)
        right = np.kron(np.eye(a.shape[1]), b[0, ..., -1]) / (1 if bond == len(arrays) - 2 else 2)
        terms.append(term + left + right)
    return terms


class GateLayers:
    """Applies exp(rate × H × time) to a frame. `operators` act on its sites, or on the sites that these purify."""

    def __init__(self, frame: Frame, operators: Sequence[MPO], rule: Truncation, rate: complex) -> None:
        self._frame, self._rule, self._rate = frame, rule, rate
        self._terms = [bond_terms(operator) for operator in operators]
        self._on_ancillas = any(a.dim != b.dim for a, b in zip(operators[0].sites, frame.sites))
        self._gates: dict[Any, list[tuple[Tensor, float]]] = {}

    def step(self, stages: Sequence[Stage], symmetric: bool, waiting: list[Stage], report: Report) -> None:
        """The even layer that ends one stage is left `waiting`, to be merged with the one that starts the next."""
        shares: Sequence[float] = (0.5, 1.0, 0.5) if symmetric else (1.0, 1.0)
        if len(stages) == len(WEIGHTS[4]) and len({stage.coefficients for stage in stages}) == 1:
            stages, shares = [stages[2]._replace(length=sum(stage.length for stage in stages))], _BLANES_MOAN
        for stage in stages:
            enter_stage(self._frame, stage, self._rate)
            for k, share in enumerate(shares):
                layer = stage._replace(length=share * stage.length)
                if k % 2 == 0:
                    waiting.append(layer)
                elif self._frame.n > 2:
                    self.finish(waiting, report)
                    self._apply(1, [layer], report)

    def finish(self, waiting: list[Stage], report: Report) -> None:
        if waiting:
            self._apply(0, waiting, report)
            waiting.clear()

    def _apply(self, parity: int, layer: Sequence[Stage], report: Report) -> None:
        """The centre travels with the gates, so each truncation is optimal, in imaginary time too."""
        frame = self._frame
        direction = 1 if frame.centre < frame.n / 2 else -1
        gates = list(zip(range(parity, frame.n - 1, 2), self._layer_gates(parity, layer)))
        for bond, (gate, log_size) in gates[::direction]:
            frame.move_to(min(max(frame.centre, bond), bond + 1))
            pair = frame.pair(bond)
            pair = _past_ancillas(gate, pair) if self._on_ancillas else LOCAL(gate, pair)
            split = frame.split_pair(bond, pair, direction, self._rule)
            frame.log_norm += log_size
            if self._rate.real or not frame.is_hermitian:  # else rounding would make the norm drift
                frame.log_norm += math.log(split.norm)
            report.count(bond, split)

    def _layer_gates(self, parity: int, layer: Sequence[Stage]) -> list[tuple[Tensor, float]]:
        frozen = tuple((stage.coefficients, stage.length) for stage in layer)
        if (parity, frozen) not in self._gates:
            if len(self._gates) > 16:
                self._gates.clear()
            self._gates[parity, frozen] = [self._gate(bond, frozen) for bond in range(parity, self._frame.n - 1, 2)]
        return self._gates[parity, frozen]

    def _gate(self, bond: int, frozen: tuple[tuple[tuple[complex, ...], float], ...]) -> tuple[Tensor, float]:
        """The gate over its growth factor, which could overflow, and the log of that factor."""
        identity = np.eye(len(self._terms[0][bond]))
        gate, log_size = identity, 0.0
        for coefficients, length in frozen:
            exponent = self._rate * length * sum(c * terms[bond] for c, terms in zip(coefficients, self._terms))
            growth = float(np.linalg.eigvals(exponent).real.max()) if np.abs(exponent).max() > 1 else 0.0
            gate, log_size = scipy.linalg.expm(exponent - growth * identity) @ gate, log_size + growth
        legs = self._frame.sites.legs[bond : bond + 2]
        if self._on_ancillas:
            legs = [_halves(leg, self._frame.engine).legs[0] for leg in legs]
        return pair_gate(gate, legs, self._frame.engine), log_size


def _past_ancillas(gate: Tensor, pair: Tensor) -> Tensor:
    """The gate on the physical halves of two purified sites. As a matrix on all four it would be d⁴ times larger."""
    first, second = (_halves(leg, pair.engine) for leg in pair.legs[1:3])
    return _JOIN_HALVES(first, second, _ON_HALVES(gate, _OPEN_HALVES(first, second, pair)))


@functools.lru_cache(maxsize=16)
def _halves(purified: Leg, engine: Engine) -> Tensor:
    """The identity between a purified leg and its physical and ancilla legs, whose charges add up to its own."""
    dim, moduli, charges = math.isqrt(purified.dim), purified.sectors.moduli, purified.state_charges()
    physical, ancilla = (Leg.of(q, moduli) for q in (charges[::dim], wrap(charges[:dim] - charges[0], moduli)))
    return Tensor.from_dense(np.eye(purified.dim), (physical, ancilla, purified.dual), 2, engine)
