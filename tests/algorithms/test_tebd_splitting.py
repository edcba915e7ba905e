"""TEBD of order 4 with a constant H, which takes a splitting of its own."""

import numpy as np
import pytest
from exact import evolved, heisenberg_terms, matrix_of, mpo_of
from problems import distance, neel, random_neighbour_terms, slope, spins

import tnflow as tn


@pytest.mark.parametrize("rate", [-1j, -1], ids=["real", "imaginary"])
def test_order_with_a_constant_hamiltonian(engine, charged, rate):
    sites, terms = spins(5, charged), [*random_neighbour_terms(np.random.default_rng(0), 5, charged), (0.7,)]
    exact = evolved(matrix_of(5, terms), neel(sites).to_dense(), 0.4 * rate)
    methods = [tn.TEBD(dt, order=4, discarded_weight=0) for dt in (0.1, 0.05)]
    runs = [tn.evolve(mpo_of(sites, terms), neel(sites), [0, 0.4], m, imaginary=rate == -1) for m in methods]
    assert slope([0.1, 0.05], [distance(run.state, exact) for run in runs]) == pytest.approx(4, abs=0.15)


def test_it_beats_the_composition_that_a_drive_takes():
    sites, terms = spins(6), heisenberg_terms(6)
    H, exact = mpo_of(sites, terms), evolved(matrix_of(6, terms), neel(sites).to_dense(), -1j)
    runs = (tn.evolve(h, neel(sites), [0, 1], tn.TEBD(0.5, order=4)) for h in (H, [(H, lambda t: 1 + 1e-12 * t)]))
    constant, driven = (distance(run.state, exact) for run in runs)
    assert 5 * constant < driven < 1e-3
