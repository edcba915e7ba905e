"""Seeded random problems, and dense answers beyond those of exact.py."""

import numpy as np
import scipy.integrate

import tnflow as tn


def spins(n, charged=False):
    return tn.spin_half(n, conserve="Sz" if charged else None)


def neel(sites):
    return tn.product_state(sites, [i % 2 for i in range(len(sites))])


def distance(state, vector):
    """Relative to the norm of `vector`, phase included."""
    return np.linalg.norm(state.to_dense() - vector) / np.linalg.norm(vector)


def in_sector(n, downs):
    """The basis indices with this many spins down, or fermions present."""
    return np.flatnonzero([k.bit_count() == downs for k in range(2**n)])


def with_conjugate(coefficient, *factors):
    """A term on distinct sites and its Hermitian conjugate."""
    swapped = [{"Sp": "Sm", "Sm": "Sp"}.get(factor, factor) for factor in factors]
    return [(coefficient, *factors), (np.conj(coefficient), *swapped)]


def random_terms(rng, n, count, charged):
    """Hermitian terms of order one, with complex couplings, on one to five sites that lie anywhere."""
    terms = []
    for _ in range(count):
        where = rng.choice(n, rng.integers(1, min(n, 5) + 1), replace=False).tolist()
        if charged:
            hops = rng.integers(1, len(where) // 2 + 1) if len(where) > 1 else 0
            names = ["Sp", "Sm"] * hops + ["Z"] * (len(where) - 2 * hops)
        else:
            names = rng.choice(["X", "Y", "Z", "Sp", "Sm"], len(where)).tolist()
        coupling = rng.uniform(0.3, 1.0) * np.exp(2j * np.pi * rng.random())
        terms += with_conjugate(coupling, *(x for pair in zip(names, where) for x in pair))
    return terms


def random_neighbour_terms(rng, n, charged):
    terms = [(rng.normal(), "Sz", i) for i in range(n)]
    terms += [] if charged else [(rng.normal(), "Sx", i) for i in range(n)]
    for i in range(n - 1):
        terms += with_conjugate(complex(*rng.normal(size=2)) / 2, "Sp", i, "Sm", i + 1)
        terms.append((rng.normal(), "Sz", i, "Sz", i + 1))
    return terms


def random_start(rng, sites, entangled):
    if entangled:
        return tn.random_state(sites, bond=int(rng.integers(2, 5)), seed=rng, dtype=complex)
    return tn.product_state(sites, rng.permutation([i % 2 for i in range(len(sites))]).tolist())


def driven(matrices, drives, vector, start, end, rate=-1j):
    """The solution of dψ/dt = rate Σ drive(t) matrix ψ."""

    def slope(t, y):
        return rate * sum(f(t) * (matrix @ y) for matrix, f in zip(matrices, drives))

    solution = scipy.integrate.solve_ivp(
        slope, (start, end), vector.astype(complex), "DOP853", rtol=1e-12, atol=1e-13, max_step=0.05
    )
    return solution.y[:, -1]


def slope(steps, errors):
    """The order of convergence."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def hopping_terms(matrix):
    return [(matrix[i, j], "Cdag", i, "C", j) for i, j in np.argwhere(matrix).tolist()]
