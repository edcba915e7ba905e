"""Krylov solvers on flat vectors: the lowest eigenpair, and the exponential.

Vectors stay on the device. Each iteration reads its few scalars in one transfer, and the small projected
problem is solved on the host, in double precision. No test depends on the units of the operator.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dstev

from ..engine import Array, Engine
from ..engine.cores import threads_for_vectors
from ..engine.vectors import add_and_measure, combined

Operator = Callable[[Array], Array]  # returns a new array, which the solver overwrites

MAX_BASIS = 24
SURE_GAIN = 100  # the energy that rough products gain, over the most that their error can make of it


class _Basis:
    """An orthonormal Krylov basis from a unit vector, and the operator's matrix in it."""

    def __init__(self, apply: Operator, start: Array, engine: Engine, hermitian: bool) -> None:
        self.apply, self.engine, self.hermitian = apply, engine, hermitian
        self.vectors = [start]
        self.diagonal: list[complex] = []
        self.below: list[float] = []  # the last entry is the norm of the residual
        self.above: list[list[complex]] = []
        self.scale = 0.0

    def grow(self, avoid: Sequence[Array] = ()) -> bool:
        """Apply the operator once more. False means that the space is invariant."""
        vectors, below = self.vectors, self.below
        w = self.apply(vectors[-1])
        if self.hermitian and not avoid and threads_for_vectors(w, 2) == 1:
            beta, before = (below[-1], vectors[-2]) if below else (0.0, w)
            alpha, beta = self.engine.lanczos_step(w, vectors[-1], beta, before)
        else:
            alpha, beta = self._orthonormalise(w, avoid)
        if not beta < math.inf:
            raise FloatingPointError("a product with H gave NaN or overflowed; check the size of its couplings")
        self.diagonal.append(alpha)
        below.append(beta)
        self.scale = scale = max(self.scale, abs(alpha), beta)
        if beta <= 4 * self.engine.eps * scale:
            return False
        vectors.append(w)
        return True

    def _orthonormalise(self, w: Array, avoid: Sequence[Array]) -> tuple[Any, float]:
        """In place. Returns the overlap with the last vector, and the norm that was left."""
        vectors, vdot, add, overlaps = self.vectors, self.engine.xp.vdot, self.engine.add_multiple, []
        against = vectors[-1:] if self.hermitian else vectors  # Lanczos or Arnoldi
        waiting = [(-self.below[-1], vectors[-2])] if self.hermitian and self.below else []
        if threads_for_vectors(w, 2) > 1:  # the same, with each sum and the next overlap in one pass
            for v in *against, *avoid, w:
                overlaps += add_and_measure(self.engine, w, waiting, [v])
                waiting = [(-overlaps[-1], v)]
            *above, alpha, square = *overlaps[: len(against)], overlaps[-1]
        else:
            if waiting:
                add(w, *waiting[0])
            for v in against:
                overlaps.append(vdot(v, w))
                add(w, -overlaps[-1], v)
            for v in avoid:
                add(w, -vdot(v, w), v)
            *above, alpha, square = self.engine.read(*overlaps, vdot(w, w))
        self.above.append(above)
        if 0 < (norm := math.sqrt(square.real)) < math.inf:
            w *= 1 / norm
        return alpha.real if self.hermitian else alpha, norm

    def combine(self, coefficients: np.ndarray) -> Array:
        return combined(self.engine, self.vectors, coefficients)


def _tridiagonal_eigh(diagonal: Sequence[complex], below: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    size = len(diagonal)
    if size == 1:
        return np.array(diagonal), np.ones((1, 1))
    values, vectors, failed = dstev(diagonal, below[: size - 1])
    return (
        scipy.linalg.eigh_tridiagonal(diagonal, below[: size - 1], lapack_driver="stebz")
        if failed
        else (values, vectors)
    )


def _norm(engine: Engine, vector: Array) -> float:
    return math.sqrt(engine.read(engine.xp.vdot(vector, vector))[0].real)


class Eigenpair(NamedTuple):
    value: float
    vector: Array
    residual: float  # the norm of (H - value) vector
    products: int


def lowest_eigenpair(
    apply: Operator,
    start: Array,
    engine: Engine,
    residual: float,
    max_products: int,
    avoid: Sequence[Array] = (),
    rough: Callable[[], tuple[Operator, float] | None] | None = None,
) -> Eigenpair:
    """Restarted Lanczos from a unit vector, orthogonal to the orthonormal vectors `avoid`.

    `rough` may offer a cheaper operator and its absolute error. Only the first product of a basis acts on the bulk of
    the result, so the others are taken with that one. Their error counts towards the residual, times their weight,
    and once it is most of the residual the solve goes on exactly.
    """
    products, cheaper = 0, None
    while True:
        basis, against, error = _Basis(apply, start, engine, hermitian=True), avoid, 0.0
        done = too_rough = False
        while not (done or too_rough) and len(basis.diagonal) < MAX_BASIS:
            if len(basis.diagonal) == 1 and rough and (cheaper := cheaper or rough()):
                # Errors along the start would enter the eigenvalue in first order.
                (basis.apply, error), against = cheaper, [*avoid, start]
            invariant = not basis.grow(against)
            products += 1
            values, vectors = _tridiagonal_eigh(basis.diagonal, basis.below)
            reached = basis.below[-1] * abs(vectors.item(-1, 0))
            if error:
                moved = float(np.linalg.norm(vectors[1:, 0]))
                too_rough, reached = reached < moved * error or invariant, math.hypot(reached, moved * error)
                # The energy gained is β c₁ / c₀. If the levels are too close for that to be sure, all is done again.
                if basis.below[0] * abs(vectors[1, 0]) < SURE_GAIN * error * moved**2 * abs(vectors[0, 0]):
                    products, rough = products - len(values), None
                    break
                invariant = False
            done = invariant or reached <= max(residual, 4 * engine.eps * basis.scale) or products >= max_products
        else:
            start = basis.combine(vectors[:, 0])
            start *= 1 / _norm(engine, start)
            if done:
                return Eigenpair(float(values[0]), start, reached, products)
            rough = rough if cheaper and not too_rough else None


class Exponential(NamedTuple):
    vector: Array  # of norm 1
    log_norm: float
    error: float  # estimated, relative to the result
    products: int
    amplification: float  # how much faster than the result an error in the start may have grown


class _Small(NamedTuple):
    """exp(z T) e_0 for the projected matrix T."""

    coefficients: np.ndarray  # of norm 1
    log_norm: float
    leak: float  # the error from stopping the basis here
    amplification: float  # how much faster than the result an error in the start may have grown


class Slack(NamedTuple):
    """Leave to use inexact products."""

    within: Callable[[float], Operator]  # the operator, to a given absolute error
    error: float  # what one product may add to the error of the result


def exponential(
    apply: Operator,
    start: Array,
    engine: Engine,
    z: complex,
    tol: float,
    hermitian: bool = True,
    slack: Slack | None = None,
) -> Exponential:
    """exp(z H) on a unit vector, to a relative error `tol`. If one basis is too few, z is cut into parts.

    Only a unitary step uses `slack`, since only there is the weight of each product bounded.
    """
    log_norm, error, products, remaining, amplification = 0.0, 0.0, 0, 1.0, 1.0
    unitary = hermitian and z.real == 0
    slack = slack if unitary else None
    while remaining > 0:
        basis = _Basis(apply, start, engine, hermitian)
        part, small = _advance(basis, z * remaining, tol, unitary, slack)
        start = basis.combine(small.coefficients)
        log_norm += small.log_norm
        if not unitary or slack or len(basis.diagonal) > 12:  # a long or inexact basis is not quite orthogonal
            norm = _norm(engine, start)
            start *= 1 / norm
            log_norm += 0.0 if unitary else math.log(norm)
        error = (error + engine.eps) * small.amplification + small.leak + (slack.error if slack else 0.0)
        products += len(basis.diagonal)
        remaining *= 1 - part
        amplification *= small.amplification
    return Exponential(start, log_norm, min(error, 2.0), products, amplification)


def _advance(basis: _Basis, z: complex, tol: float, unitary: bool, slack: Slack | None) -> tuple[float, _Small]:
    """Grow the basis until it holds exp(z H) v. Returns the part of z that was reached, and the result."""
    length, bound, width, diagonal, below = abs(z), 1.0, 0.0, basis.diagonal, basis.below
    for size in range(1, MAX_BASIS + 1):
        if slack:  # this product enters the result with a weight of at most `bound` × |z| / size
            basis.apply = slack.within(slack.error / max(length * min(1.0, bound / size), 1e-100))
        if not basis.grow():
            return 1.0, _solve(basis, z)._replace(leak=0.0)
        # The product of |z| β_j / j is free, and bounds the error of a unitary step.
        bound *= length * below[-1] / size
        width = max(width, below[-1], abs(diagonal[-1] - diagonal[0]))
        if unitary:
            # The newest vector is used too, with a guessed diagonal entry, which gains one order.
            expected = bound * min(1.0, length * width / (size + 1)) if size > 2 else bound
            if expected <= tol:
                values, vectors = _tridiagonal_eigh([*diagonal, diagonal[-1]], below)
                return 1.0, _Small(vectors.dot(np.exp(z * values) * vectors[0]), 0.0, expected, 1.0)
        if bound <= 10 * tol or (size >= 12 and size % 3 == 0):
            small = _solve(basis, z)
            if small.leak <= tol:
                return 1.0, small
    part = 1.0
    while (small := _solve(basis, z * part)).leak > tol * max(part, 1e-2):
        part *= 0.7
    return part, small


def _solve(basis: _Basis, z: complex) -> _Small:
    size = len(basis.diagonal)
    if basis.hermitian:
        values, vectors = _tridiagonal_eigh(basis.diagonal, basis.below)
        exponents = z * values
        shift = float(exponents.real.max())
        exponents -= shift
        coefficients = vectors @ (np.exp(exponents) * vectors[0])
        # The error is |z| β times the last coefficient, averaged over the step.
        nonzero = np.where(exponents == 0, 1e-300, exponents)
        last = max(abs(vectors[-1] @ (np.expm1(nonzero) / nonzero * vectors[0])), abs(coefficients[-1]) / size)
        growth = 1.0
    else:
        matrix = np.diag(np.array(basis.diagonal)) + np.diag(basis.below[:-1], -1)
        for column, entries in enumerate(basis.above):
            matrix[:column, column] = entries
        shift = float(np.linalg.eigvals(z * matrix).real.max())
        halfway = scipy.linalg.expm((z * matrix - shift * np.eye(size)) / 2)
        propagator = halfway @ halfway
        coefficients, growth = propagator[:, 0], float(np.abs(propagator).max())
        last = max(abs(coefficients[-1]), abs(halfway[-1, 0]))
    norm = float(np.linalg.norm(coefficients))
    if not 0 < norm < math.inf or not cmath.isfinite(last):
        return _Small(np.eye(size)[0], 0.0, math.inf, 1.0)
    leak = abs(z) * basis.below[-1] * float(last) / norm
    return _Small(coefficients / norm, shift + math.log(norm), leak, max(1.0, growth / norm))
