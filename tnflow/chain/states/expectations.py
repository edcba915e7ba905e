"""From what a user asks of `expect` to a function of the state. Arguments are checked once, before any work."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...engine import Engine
from ...tensor.tensor import Tensor
from ..arrays import host_array
from ..environments import Environments
from ..operators.jumps import on_sites
from ..operators.mpo import MPO, acting_on, form_of
from ..operators.opsum import OpSum, products_of
from ..operators.several_sites import span_operator
from ..sites.site import Chain, Operator, is_fermionic, physical_site, require_finite
from .canonical import scope_for
from .gates import pair_matrix
from .local import LocalView
from .measure import PICK_SITES, is_hermitian

Measurable = Operator | MPO | OpSum | Sequence[MPO | OpSum]
Measurement = Callable[[LocalView], Any]
Product = tuple[complex, list[np.ndarray]]  # a coefficient, and one matrix for each site of a stretch

PAIR_STATES = 16  # up to here, the density matrix of two neighbours is the cheapest way to all terms on them
FACTORS_A_SITE = 16  # a sum with more, strings included, is compiled so that its terms share their work


def _for_state(op: OpSum, chain: Chain) -> OpSum:
    """Its terms do not depend on what the sites conserve, so it follows `to_sz` and `without_charges` of a state."""
    if op.sites is chain or physical_site(op.sites[0]) or op.sites == (sites := chain.physical):
        return op
    return on_sites(op, sites) if not sites.conserved or op.sites.with_sz == sites else op


def as_mpo(op: MPO | OpSum, chain: Chain, engine: Engine) -> MPO:
    """For a state on `chain`. It may change a charge."""
    require_finite(op)
    if isinstance(op, OpSum):
        op = _for_state(op, chain).to_mpo().to(engine.name, engine.precision)
    if not isinstance(op, MPO):
        raise TypeError(f"expected an MPO or an OpSum, not {type(op).__name__}; for one site, use apply")
    return acting_on(op, chain, engine, may_change=True)


def in_own_units(operator: MPO) -> tuple[Sequence[Tensor], float]:
    """Tensors of a size near 1, and the log of the factor taken out."""
    unit = max(form_of(operator).scale, abs(form_of(operator).constant)) or 1.0
    return form_of(operator).whole_tensors(1 / unit), math.log(unit)


def measurement(chain: Chain, engine: Engine, op: Any, sites: Any, remedy: str = PICK_SITES) -> Measurement:
    """`remedy` says what to do if only some sites have the operator."""
    listed = isinstance(op, list | tuple) and any(isinstance(item, MPO | OpSum) for item in op)
    if sites is not None and (listed or isinstance(op, MPO | OpSum)):
        raise TypeError("an MPO or OpSum has one value for the whole chain; leave out sites")
    if listed:
        return partial(_each, [_of_sum(chain, engine, item) for item in op])
    if isinstance(op, MPO | OpSum):
        return _of_sum(chain, engine, op)
    sites = list(sites) if isinstance(sites, Iterable) else sites
    if isinstance(sites, list) and any(isinstance(item, Iterable) for item in sites):
        groups, pairs = list(map(chain.chosen, sites)), {}  # type: ignore[var-annotated]
        return partial(_outwards, [_of_matrix(chain, op, group, pairs) for group in groups], list(map(min, groups)))
    chosen = chain.chosen(sites)
    if isinstance(op, np.ndarray) and sites and _spans(op, [chain[i].dim for i in chosen]):
        raise ValueError(f"for one matrix on several sites, pass a list of tuples: expect(matrix, [{tuple(chosen)}])")
    found = chain.operator_on_each(op, chosen, remedy)
    on_each = partial(_on_each, chosen, [found[i] for i in chosen])
    return (lambda view: on_each(view).item()) if isinstance(sites, numbers.Integral) else on_each


def _spans(matrix: np.ndarray, dims: list[int]) -> bool:
    return matrix.shape == (size := math.prod(dims), size) and size > max(dims)


def _each(measurements: list[Measurement], view: LocalView) -> np.ndarray:
    with view.scope():
        return np.array([measure(view) for measure in measurements])


def _outwards(measurements: list[Measurement], places: list[int], view: LocalView) -> np.ndarray:
    """From the centre outwards, each measurement leaves the environment that the next one needs."""
    order = np.abs(np.subtract(places, view.centre)).argsort()
    return _each([measurements[k] for k in order], view)[order.argsort()]


def _on_each(chosen: list[int], matrices: list[np.ndarray], view: LocalView) -> np.ndarray:
    values = np.array(
        [
            view.product_value(i, [matrix], True) if is_fermionic(view.sites[i], matrix) else np.vdot(density, matrix)
            for i, matrix, density in zip(chosen, matrices, view.densities(chosen))
        ]
    )
    return values.real.copy() if all(map(is_hermitian, matrices)) else values


def _real_if(hermitian: bool, measure: Measurement) -> Measurement:
    return (lambda view: measure(view).real) if hermitian else measure


def _of_matrix(chain: Chain, matrix: Any, sites: list[int], pairs: dict[Any, np.ndarray | None]) -> Measurement:
    """`pairs` holds the matrix as it was checked for other sites of the same kinds."""
    if len(sites) == 1:
        return lambda view: _on_each(sites, [chain.operator(matrix, sites[0])], view).item()
    if (key := tuple((chain[i], i - sites[0]) for i in sites)) not in pairs:
        pairs[key] = pair_matrix(chain, matrix, sites)
    if (pair := pairs[key]) is not None and len(pair) <= PAIR_STATES:
        return _real_if(is_hermitian(pair), lambda view: view.pair_value(min(sites), pair))
    span = span_operator(chain, matrix, sites)
    return _real_if(is_hermitian(host_array("the operator", matrix)), lambda view: view.value(*span))


def _of_mpo(operator: MPO) -> Measurement:
    form = form_of(operator)

    def measure(view: LocalView) -> complex:
        if any(form.change):
            return 0.0
        with scope_for(view.stored):
            return Environments(view.stored, form.site_tensors, view.stored).value() + form.constant

    return _real_if(any(form.change) or form.has_real_spectrum, measure)


def _of_sum(chain: Chain, engine: Engine, op: MPO | OpSum) -> Measurement:
    if not isinstance(op, OpSum):
        return _of_mpo(as_mpo(op, chain, engine))
    op = _for_state(op, chain)
    purified = op.sites is not chain and op.sites[0] != chain[0]
    op.sites.require_match(chain.physical if purified else chain)
    stretches: dict[tuple[int, int], list[Product]] = defaultdict(list)
    allowance: float = FACTORS_A_SITE * len(chain) + 256
    for coefficient, first, matrices in products_of(op):
        if (allowance := allowance - len(matrices)) < 0:
            try:
                return _of_mpo(as_mpo(op, chain, engine))
            except ValueError:  # it mixes sectors, which an MPO cannot
                allowance = math.inf
        if purified:
            matrices = [chain.operator(matrix, i) for i, matrix in enumerate(matrices, first)]
        stretches[first, len(matrices)].append((coefficient, matrices))
    parts, verdicts = [], []
    for (first, _), products in stretches.items():
        part, hermitian = _of_stretch(first, products)
        parts.append(part)
        verdicts.append(hermitian)
    return _real_if(all(verdicts), lambda view: _each(parts, view).sum().item())


def _of_stretch(first: int, products: list[Product]) -> tuple[Measurement, bool]:
    """Terms that cover the same sites, as a term and its conjugate do; and whether their sum is Hermitian."""
    dims = list(map(len, products[0][1]))
    if len(dims) == 1:
        matrix = np.sum([c * a for c, (a,) in products], axis=0)
        return lambda view: np.vdot(view.densities([first])[0], matrix).item(), is_hermitian(matrix)
    if len(dims) == 2 and (size := math.prod(dims)) <= PAIR_STATES:
        pair = np.sum([c * a[:, None, :, None] * b[:, None, :] for c, (a, b) in products], axis=0).reshape(size, size)
        return lambda view: view.pair_value(first, pair), is_hermitian(pair)
    return lambda view: sum(c * view.product_value(first, each) for c, each in products), _sum_is_hermitian(products)


def _sum_is_hermitian(products: list[Product]) -> bool:
    """The norm of A - A† comes from a QR at each site, since traces would lose half of the digits."""
    coefficients = np.array([c for c, _ in products])
    carried: Any = np.ones((1, 2 * len(products)))
    for factors in zip(*(matrices for _, matrices in products)):
        columns = np.array([*factors, *(m.conj().T for m in factors)]).reshape(carried.shape[1], -1).T
        carried = np.linalg.qr((carried[:, None] * columns).reshape(-1, carried.shape[1]), mode="r")
        carried = carried / (np.abs(carried).max() or 1.0)
    weights = np.concatenate([coefficients, -coefficients.conj()])
    return bool(np.abs(carried @ weights).max() <= 1e-13 * (np.abs(carried) @ np.abs(weights)).max())
