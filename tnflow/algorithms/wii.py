"""The MPO stepper W^II of Zaletel, Mong, Karrasch, Moore and Pollmann, arXiv:1407.1832.

With H's tensor as [[1, C, D], [0, A, B], [0, 0, 1]], one MPO of about H's width holds every product of terms of
which no two cross the same bond. That is exp(z H) to first order, with an error per site that does not grow with
the chain.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..chain.environments import operator_tensor
from ..chain.operators.form import OperatorForm
from ..chain.operators.mpo import form_of
from ..chain.states.canonical import apply_operator
from ..chain.states.mps import state_from
from ..solvers.split import Truncation
from ..sweep.frame import Frame
from ..tensor.legs import Leg
from ..tensor.tensor import Tensor
from .stages import Report, Stage, enter_stage

# Shares of a step that sum to 1, and whose squares sum to 0, so that the second-order errors cancel.
SHARES = {1: (1.0,), 2: (0.5 + 0.5j, 0.5 - 0.5j)}


class MpoSteps:
    """Applies exp(rate × H × time) to a frame."""

    def __init__(self, frame: Frame, rule: Truncation, rate: complex, order: int) -> None:
        if frame.sites.has_total_spin:
            raise ValueError("WII cannot conserve the total spin 'S'; use TDVP or TEBD, or H.to_sz() and psi.to_sz()")
        self._frame, self._rule, self._rate, self._shares = frame, rule, rate, SHARES[order]
        self._forms = [form_of(term.operator) for term in frame.terms]
        self._held: tuple[tuple[object, ...], list[list[Tensor]]] = (), []

    def step(self, stage: Stage, report: Report) -> None:
        frame, z = self._frame, enter_stage(self._frame, stage, self._rate)
        if self._held[0] != stage[1:]:
            self._held = stage[1:], [propagator(self._forms, stage.coefficients, share * z) for share in self._shares]
        growth = 0.0
        for operator in self._held[1]:
            frame.move_to(0)
            # A variational fit would take most of the time, and gains little beside the error of the step.
            tensors, log_norm, discarded = apply_operator(operator, frame.tensors, self._rule, variational=False)
            frame.restore(state_from(frame.sites, tensors, 0, frame.log_norm))
            growth, report.discarded = growth + log_norm, report.discarded + discarded
            report.splits += (frame.n - 1) * (discarded > 0)
        if z.real or not frame.is_hermitian:  # else a change of the norm is all error
            frame.log_norm += growth


def propagator(forms: Sequence[OperatorForm], coefficients: Sequence[complex], z: complex) -> list[Tensor]:
    """exp(z Σ coefficient × operator) to first order, without the constants."""
    sites, engine = forms[0].sites, forms[0].engine
    terms = [(z * c, form) for c, form in zip(coefficients, forms) if c] or [(0.0, forms[0])]
    bonds = [
        Leg.of(np.vstack([sites.neutral, *(form.channel_charges[b][1:-1] for _, form in terms)]), sites.moduli)
        for b in range(len(sites) + 1)
    ]
    arrays = (_site_array([(factor, form.arrays[i]) for factor, form in terms]) for i in range(len(sites)))
    return [operator_tensor(a, bonds[i], sites.legs[i], bonds[i + 1], engine) for i, a in enumerate(arrays)]


def _site_array(terms: Sequence[tuple[complex, np.ndarray]]) -> np.ndarray:
    """Legs (left, out, in, right). Channel 0 is the one that no term occupies."""
    blocks = [(factor, array.transpose(0, 3, 1, 2)) for factor, array in terms]
    on_site = sum(factor * w[0, -1] for factor, w in blocks)
    starting = np.concatenate([factor * w[0, 1:-1] for factor, w in blocks])
    ending = np.concatenate([w[1:-1, -1] for _, w in blocks])
    left, right, d = len(ending), len(starting), terms[0][1].shape[1]
    # For each pair of channels, the four ways to occupy them. A last row and column stand for having no channel.
    generator = np.zeros((left + 1, right + 1, 4, d, 4, d), np.result_type(on_site, starting, ending))
    for k in range(4):
        generator[:, :, k, :, k] = on_site
    generator[:, :right, 1, :, 0] = generator[:, :right, 3, :, 2] = starting
    generator[:left, :, 2, :, 0] = generator[:left, :, 3, :, 1] = ending[:, None]
    row = column = 0
    for _, w in blocks:
        passing = w[1:-1, 1:-1]
        generator[row : (row := row + passing.shape[0]), column : (column := column + passing.shape[1]), 3, :, 0] = (
            passing
        )
    found = scipy.linalg.expm(generator.reshape(left + 1, right + 1, 4 * d, 4 * d))[..., :d].reshape(
        *generator.shape[:4], d
    )
    array = np.empty((left + 1, right + 1, d, d), found.dtype)
    array[0, 0], array[0, 1:] = found[-1, -1, 0], found[-1, :-1, 1]
    array[1:, 0], array[1:, 1:] = found[:-1, -1, 2], found[:-1, :-1, 3]
    return array.transpose(0, 2, 3, 1)
