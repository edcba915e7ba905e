"""A sum of products, applied no more exactly than a Krylov solver needs.

The weight of the j-th product in exp(zH)v falls like |z|^j / j!, so late products may be far rougher than the
result (Simoncini and Szyld, SIAM J. Sci. Comput. 25, 454). Each part of the sum is then taken in single precision,
or left out, if the error of that is small enough.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engine import Array, Engine
from ..engine.vectors import converted
from .graph import Graph
from .tensor import Tensor

SINGLE_ERROR = 2.5e-7  # of a product in single precision, relative to its gain
# Single-precision results are scaled to about this size, clear of the subnormal numbers that slow many processors.
SINGLE_SIZE = 2.0**40
SINGLE_RANGE = 1e-20, 1e20  # outside it, the constants themselves might not fit


Product = Callable[[Array], Array]


class Part(NamedTuple):
    coefficient: complex
    exact: Product
    gain: float  # about how long it makes a unit vector, without the coefficient
    in_single: Callable[[Any], Product]  # from the engine's dtype


def apply_sum(terms: Iterable[tuple[complex, Product]], vector: Array) -> Array:
    total = None
    for coefficient, bound in terms:
        product = bound(vector)
        if coefficient != 1:
            product *= coefficient
        if total is None:
            total = product
        else:
            total += product
    return total


def graph_gain(graph: Graph, constants: Sequence[Tensor]) -> float:
    """From the constants' mean singular values."""
    engine, gain = constants[0].engine, 1.0
    squares = engine.read(*[engine.xp.vdot(tensor.data, tensor.data) for tensor in constants])
    for labels, tensor, square in zip(graph.inputs, constants, squares):
        bond = min([size for label, size in zip(labels, tensor.shape) if label.isupper()], default=1)
        gain *= math.sqrt(square.real / bond)
    return gain


class InexactSum:
    """For vectors of norm 1, in double precision."""

    def __init__(self, parts: Sequence[Part], engine: Engine, is_complex: bool = True) -> None:
        self._engine, self._double = engine, engine.complex if is_complex else engine.real
        self._single = engine.upload(np.zeros(0, np.complex64 if is_complex else np.float32)).dtype
        # The states of low energy that Krylov vectors hold gain more than the mean.
        gains = [2 * abs(part.coefficient) * part.gain for part in parts]
        self._parts = sorted(zip(gains, parts), key=lambda entry: entry[0])
        self._largest = self._parts[-1][0]
        self._in_single: dict[int, Product] = {}

    def within(self, error: float) -> Callable[[Array], Array]:
        """The operator to about this absolute error. Those of the parts are independent, and add in squares."""
        exact, rough, left = [], [], error**2
        fits = SINGLE_RANGE[0] < self._largest < SINGLE_RANGE[1]
        for k, (gain, (coefficient, bound, _, _)) in enumerate(self._parts):
            if fits and gain < self._largest and gain**2 < left / 2:
                left -= gain**2
            elif fits and (SINGLE_ERROR * gain) ** 2 < left:
                left -= (SINGLE_ERROR * gain) ** 2
                rough.append((coefficient, k))
            else:
                exact.append((coefficient, bound))

        def apply(vector: Array) -> Array:
            if not rough:
                return apply_sum(exact, vector)
            total = self._apply_in_single(rough, vector)
            if exact:
                total += apply_sum(exact, vector)
            return total

        return apply

    def in_single(self) -> tuple[Product, float] | None:
        """The whole operator in single precision and its absolute error, unless its size rules that out."""
        if not SINGLE_RANGE[0] < self._largest < SINGLE_RANGE[1]:
            return None
        terms = [(part.coefficient, k) for k, (_, part) in enumerate(self._parts)]
        return partial(self._apply_in_single, terms), SINGLE_ERROR * math.hypot(*[gain for gain, _ in self._parts])

    def _apply_in_single(self, terms: Sequence[tuple[complex, int]], vector: Array) -> Array:
        engine, scale, known = self._engine, SINGLE_SIZE / self._largest, self._in_single
        with np.errstate(under="ignore"):
            for _, k in terms:
                if k not in known:
                    known[k] = self._parts[k][1].in_single(self._single)
            vector = converted(engine, vector, self._single, scale)
            product = apply_sum([(c, known[k]) for c, k in terms], vector)
        del vector
        return converted(engine, product, self._double, 1 / scale)
