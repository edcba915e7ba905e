"""Dense reference answers. They share no code with tnflow: even the local matrices are written out here."""

import functools
import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import tnflow as tn

_X, _Y, _Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
_UPPER = np.array([[0, 1], [0, 0]])
SPIN_HALF = {"X": _X, "Y": _Y, "Z": _Z, "Sx": _X / 2, "Sy": _Y / 2, "Sz": _Z / 2, "Sp": _UPPER, "Sm": _UPPER.T}
FERMION = {"C": _UPPER, "Cdag": _UPPER.T, "N": np.diag([0, 1])}


def embed(n, op, site):
    """A spin-1/2 or spinless-fermion operator, by name or as a matrix, on n sites; sparse."""
    string = _Z if isinstance(op, str) and op.startswith("C") else np.eye(2)
    matrix = (SPIN_HALF | FERMION)[op] if isinstance(op, str) else op
    factors = [string] * site + [matrix] + [np.eye(2)] * (n - site - 1)
    return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors, scipy.sparse.eye_array(1))


def matrix_of(n, terms):
    """The dense sum of terms (coefficient, op, site, op, site, ...)."""
    total = scipy.sparse.csr_array((2**n, 2**n), dtype=complex)
    for coefficient, *factors in terms:
        product = scipy.sparse.eye_array(2**n)
        for op, site in zip(factors[::2], factors[1::2]):
            product = product @ embed(n, op, site)
        total = total + coefficient * product
    return total.toarray()


def evolved(matrix, vector, z):
    """exp(z matrix) vector."""
    return scipy.sparse.linalg.expm_multiply(scipy.sparse.csr_array(z * matrix), np.asarray(vector, dtype=complex))


def heisenberg_terms(n, coupling=1.0):
    return [(coupling, op, i, op, i + 1) for i in range(n - 1) for op in ("Sx", "Sy", "Sz")]


def long_range_xy_terms(n, alpha):
    return [(0.5 / (j - i) ** alpha, op, i, op, j) for i, j in itertools.combinations(range(n), 2) for op in "XY"]


def sum_of(sites, terms, **options):
    h = tn.OpSum(sites)
    for term in terms:
        h.add(*term, **options)
    return h


def mpo_of(sites, terms):
    """The product's side of `matrix_of`."""
    return sum_of(sites, terms).to_mpo()


def mean(matrix, vector):
    return np.vdot(vector, matrix @ vector) / np.vdot(vector, vector)
