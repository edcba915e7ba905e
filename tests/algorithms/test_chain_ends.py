"""Two-site sweeps that truncate leave out all but the innermost of the complete bonds at each end."""

import numpy as np
from exact import evolved, heisenberg_terms, matrix_of, mpo_of
from problems import distance, spins

import tnflow as tn

N = 8
METHOD = tn.TDVP(dt=0.1, scheme="two-site", discarded_weight=1e-10, krylov_tol=1e-13)


def test_the_ends_still_evolve(engine, charged):
    sites, terms = spins(N, charged), heisenberg_terms(N)
    start = tn.random_state(sites, bond=16, seed=1, dtype=complex, sector={"Sz": 0} if charged else None)
    final = tn.evolve(mpo_of(sites, terms), start, [0, 0.3], METHOD).state
    assert distance(final, evolved(matrix_of(N, terms), start.to_dense(), -0.3j)) < 1e-10


def test_a_faint_weight_on_the_outermost_bond_is_still_cut(engine):
    """No term touches site 0, so its entanglement stays as it was."""
    sites, rng = spins(N), np.random.default_rng(0)
    vector = (rng.normal(size=(2, 2 ** (N - 1))) * [[1], [1e-6]]).ravel()
    start = tn.MPS.from_dense(sites, vector / np.linalg.norm(vector))
    assert list(start.bond_dims[:3]) == [2, 4, 8]
    h = tn.OpSum(sites)
    for i in range(1, N - 1):
        h.add(1.0, "Sx", i, "Sx", i + 1)
    assert list(tn.evolve(h.to_mpo(), start, [0, 0.4], METHOD).state.bond_dims[:3]) == [1, 2, 4]
