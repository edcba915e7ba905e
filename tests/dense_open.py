"""Small open chains, each with its dense H and jumps written out independently of tnflow."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.integrate
from dense_chains import KINDS
from exact import sum_of

import tnflow as tn


class Open(NamedTuple):
    kind: str
    sites: object
    terms: list
    jumps: list  # each a list of terms
    labels: list

    def dense(self, *terms):
        kind, n = KINDS[self.kind], len(self.sites)
        dim = self.sites[0].dim
        signs = np.diag((-1.0) ** np.array(kind.fermions or [0] * dim))

        def embedded(name, site):
            matrix = kind.operators[name]
            string = np.eye(dim) if np.allclose(signs @ matrix @ signs, matrix) else signs
            return functools.reduce(np.kron, [*[string] * site, matrix, *[np.eye(dim)] * (n - site - 1)])

        return sum(c * functools.reduce(np.matmul, map(embedded, f[::2], f[1::2]), np.eye(dim**n)) for c, *f in terms)

    def opsum(self, *terms):
        return sum_of(self.sites, terms)

    @property
    def H(self):
        return sum_of(self.sites, self.terms, plus_hc=True).to_mpo()

    @property
    def dense_H(self):
        return self.dense(*self.terms) + self.dense(*self.terms).conj().T

    @property
    def given_jumps(self):
        return [terms[0] if len(terms) == 1 else self.opsum(*terms) for terms in self.jumps]

    @property
    def psi(self):
        return tn.product_state(self.sites, self.labels)

    def exact(self, times, start=None, drive=lambda t: 0):
        """ρ at each time. `drive` gives a dense addition to H."""
        start = self.psi.to_dense() if start is None else start
        start = np.outer(start, start.conj()) if start.ndim == 1 else start
        H, jumps = self.dense_H, [self.dense(*terms) for terms in self.jumps]
        damping = sum(c.conj().T @ c for c in jumps) / 2

        def change(t, flat):
            rho, G = flat.reshape(start.shape), -1j * (H + drive(t)) - damping
            return (G @ rho + rho @ G.conj().T + sum(c @ rho @ c.conj().T for c in jumps)).ravel()

        first = (start / start.trace()).ravel().astype(complex)
        run = scipy.integrate.solve_ivp(change, (times[0], times[-1]), first, "DOP853", times, rtol=1e-11, atol=1e-13)
        return run.y.T.reshape(-1, *start.shape)

    def profile(self, states, name):
        each = [self.dense((1, name, i)) for i in range(len(self.sites))]
        return np.einsum("tab,iba->ti", states, each)


_CHANNELS = {  # lowering, raising, diagonal, and what is conserved
    "half": ("Sm", "Sp", "Z", "Sz"),
    "boson": ("B", "Bdag", "N", "N"),
    "fermion": ("C", "Cdag", "N", "N"),
    "electron": ("Cup", "Cdagup", "Ndn", ("N", "Sz")),
}


def chain(kind, n, charged=False, seed=0, local_only=False):
    """Complex hopping between all pairs; loss, gain and dephasing at unequal rates; and jumps on several sites."""
    lower, upper, diagonal, conserved = _CHANNELS[kind]
    rng = np.random.default_rng(seed)

    def number(size):
        return size * rng.uniform(0.5, 1) * np.exp(2j * np.pi * rng.random())

    terms = [(number(1 / (j - i)), upper, i, lower, j) for j in range(n) for i in range(j)]
    terms += [(rng.normal() / 3, diagonal, i, diagonal, (i + 1) % n) for i in range(n)]
    jumps = [[(number(0.7), lower, i)] for i in range(n)] + [[(number(0.6), upper, n - 1)]]
    jumps += [[(number(0.5), diagonal, 0)]]
    if not local_only:
        jumps += [[(number(0.6), upper, n - 1, lower, 0)], [(number(0.5), lower, 0), (number(0.5), lower, n - 1)]]
    sites = KINDS[kind].make(conserved if charged else None) * n
    return Open(kind, sites, terms, jumps, [(i + 1) % 2 for i in range(n)])


def diagonal_of(problem):
    return _CHANNELS[problem.kind][2]


def ladder_of(problem):
    return _CHANNELS[problem.kind][:2]
