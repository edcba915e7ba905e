"""Overlaps, correlations and matrix elements of normalised states, each a pass over the chain."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...tensor.legs import Charge, Leg, wrap
from ...tensor.tensor import Tensor, download_all, promoted
from ..environments import CLOSE, EXTEND, Environments, identity_tensors, operator_tensor
from ..sites.site import Chain, Operator, fermion_signs, is_fermionic
from .local import LocalView

BySite = dict[int, np.ndarray]
PICK_SITES = "pick them with sites="


def overlap(bra: Sequence[Tensor], operator: Sequence[Tensor], ket: Sequence[Tensor]) -> tuple[complex, float]:
    """⟨bra|operator|ket⟩ as a phase and the log of its size, which on a long chain may be too small for a float."""
    ends = Environments(bra, operator, ket)
    environment, log_size = ends.left(0), 0.0
    for lower, w, upper in zip(ket, operator, bra):
        environment = EXTEND[+1](environment, lower, w, upper)
        if not (size := environment.norm()):
            return 0.0, -math.inf
        environment, log_size = environment.scaled(1 / size), log_size + math.log(size)
    return CLOSE(environment, ends.right(len(ket))).to_dense().item(), log_size


def is_hermitian(matrix: np.ndarray) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-14 * np.abs(matrix).max())


def charge_parts(sites: Chain, site: int, matrix: np.ndarray) -> dict[Charge, np.ndarray]:
    """A local operator as a sum of parts that each change the charge by a definite amount."""
    changes, size = sites.charge_changes(site), np.abs(matrix)
    present = sorted(set(map(tuple, changes[size > 1e-14 * size.max()].tolist())))
    return {q: matrix * (changes == q).all(axis=-1) for q in present}


class Correlated:
    """The checked operators of ⟨a_i string ... string b_j⟩, for all i and j among the ascending sites `chosen`."""

    def __init__(self, sites: Chain, a: Operator, b: Operator, chosen: list[int], string: Operator | None) -> None:
        self._sites, self._chosen = sites, chosen
        self.first, self.second = first, second = [sites.operator_on_each(op, chosen, PICK_SITES) for op in (a, b)]
        inner, remedy = range(chosen[0] + 1, chosen[-1]) if chosen else (), "a string needs all that it passes"
        self.between = {} if string is None else sites.operator_on_each(string, inner, remedy)
        self.products = [first[i] @ second[i] for i in chosen]
        self.matrices = [*first.values(), *second.values(), *self.between.values()]
        parities = {is_fermionic(sites[i], ops[i]) for ops in (first, second) for i in chosen}
        odd_string = any(is_fermionic(sites[i], matrix) for i, matrix in self.between.items())
        self.odd, self.mixes_parities = any(parities), len(parities) > 1 or odd_string
        self.is_hermitian = not (self.odd or odd_string) and all(map(is_hermitian, self.matrices + self.products))

    def pair_by_pair(self, product_value: Callable[..., complex]) -> np.ndarray:
        """Slow, for cases that are rare."""
        values = np.zeros((len(self._chosen),) * 2, dtype=complex)
        for (k, i), (m, j) in itertools.product(enumerate(self._chosen), repeat=2):
            passed = [(self.between[r], r) for r in range(i, j, 1 if i < j else -1)[1:] if self.between]
            values[k, m] = product_value(*self._sites.with_strings([(self.first[i], i), *passed, (self.second[j], j)]))
        return values


def correlation(view: LocalView, a: Operator, b: Operator, chosen: list[int], string: Operator | None) -> np.ndarray:
    """Real where it must be."""
    sites, tensors, ops = view.sites, view.tensors, Correlated(view.sites, a, b, chosen, string)
    first, between, second, odd = ops.first, ops.between, ops.second, ops.odd
    values = np.zeros((len(chosen), len(chosen)), dtype=complex)
    if ops.mixes_parities or any(any(q) for i, matrix in between.items() for q in charge_parts(sites, i, matrix)):
        values = ops.pair_by_pair(view.product_value)
    elif chosen:
        for k, row in enumerate(_ordered_pairs(sites, tensors, first, between, second, odd)):
            values[k, k + 1 :] = row
        if all(map(np.array_equal, first.values(), second.values())):
            values += (-1) ** odd * values.T
        else:
            for k, column in enumerate(_ordered_pairs(sites, tensors, second, between, first, odd)):
                values[k + 1 :, k] = (-1) ** odd * column
        np.fill_diagonal(values, [np.trace(rho @ both) for rho, both in zip(view.densities(chosen), ops.products)])
    real = not any(t.is_complex for t in tensors) and not any(map(np.iscomplexobj, ops.matrices))
    return values.real.copy() if ops.is_hermitian or real else values


def _ordered_pairs(
    sites: Chain, tensors: Sequence[Tensor], first: BySite, between: BySite, second: BySite, odd: bool
) -> Iterator[np.ndarray]:
    """For each chosen i but the last, ⟨first_i between ... between second_j⟩ at all chosen j > i."""
    engine, chosen = tensors[0].engine, list(first)
    if any(map(np.iscomplexobj, [*first.values(), *between.values(), *second.values()])):
        tensors = [tensor.as_complex() for tensor in tensors]
    tensors = promoted(tensors)
    carried = {q for i, matrix in first.items() for q in charge_parts(sites, i, matrix)}
    closed = Leg.of(sites.neutral, sites.moduli)
    channel = Leg.of(sorted(carried), sites.moduli) if carried else closed
    strings = [np.diag(fermion_signs(site) if odd else np.ones(site.dim)) for site in sites]
    plain = Environments(tensors, identity_tensors(sites, engine), tensors)
    passing = [
        operator_tensor(between[j] @ strings[j] if j in between else strings[j], channel, leg, channel, engine)
        for j, leg in enumerate(sites.legs)
    ]
    closing = {}
    for j in chosen[1:]:
        w = operator_tensor(second[j], channel, sites.legs[j], closed, engine)
        closing[j] = EXTEND[-1](plain.right(j + 1), tensors[j], w, tensors[j])
    for i in chosen[:-1]:
        environment, found = plain.left(i), []
        w = operator_tensor(first[i] @ strings[i], closed, sites.legs[i], channel, engine)
        for j in range(i + 1, chosen[-1] + 1):
            environment = EXTEND[+1](environment, tensors[j - 1], w, tensors[j - 1])
            if j in closing:
                found.append(CLOSE(environment, closing[j]).data)
            w = passing[j]
        yield np.concatenate(download_all(engine, found))


def local_elements(
    sites: Chain, bra: Sequence[Tensor], matrices: Sequence[np.ndarray], ket: Sequence[Tensor]
) -> np.ndarray:
    """⟨bra| matrices[r] |ket⟩ for every site r, in one pass. The two states may be in different sectors."""
    engine, closed = ket[0].engine, Leg.of(sites.neutral, sites.moduli)
    channel = Leg.of(
        wrap(ket[-1].legs[2].state_charges() - bra[-1].legs[2].state_charges(), sites.moduli), sites.moduli
    )

    def environments(diagonals: Sequence[np.ndarray], leg: Leg) -> Environments:
        return Environments(
            bra, [operator_tensor(np.diag(x), leg, p, leg, engine) for x, p in zip(diagonals, sites.legs)], ket
        )

    ones = [np.ones(site.dim) for site in sites]
    odd = [is_fermionic(site, matrix) for site, matrix in zip(sites, matrices)]
    before = {
        flag: environments([fermion_signs(site) for site in sites] if flag else ones, closed) for flag in set(odd)
    }
    after, found = environments(ones, channel), []
    for r, matrix in enumerate(matrices):
        w = operator_tensor(matrix, closed, sites.legs[r], channel, engine)
        found.append(CLOSE(EXTEND[+1](before[odd[r]].left(r), ket[r], w, bra[r]), after.right(r + 1)).as_complex().data)
    return np.concatenate(download_all(engine, found))
