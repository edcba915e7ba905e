"""Purified thermal states against dense density matrices."""

import numpy as np
import pytest
from exact import embed, heisenberg_terms, long_range_xy_terms, matrix_of, mpo_of
from problems import spins
from scipy.linalg import expm

import tnflow as tn


@pytest.mark.parametrize(
    ("method", "terms"),
    [
        (tn.TDVP(0.1), [*long_range_xy_terms(4, 0.75), (0.5, "Z", 0, "Z", 3)]),
        (tn.TDVP(0.1, scheme="two-site", order=4), heisenberg_terms(4)),
        (tn.TEBD(0.1, order=4), heisenberg_terms(4)),
    ],
    ids=["auto", "two-site", "tebd"],
)
def test_matches_the_dense_density_matrix(engine, charged, method, terms):
    terms, betas = [*terms, (0.4, "Z", 1), (2.0,)], [0, 0.15, 0.5]
    run = tn.thermal(mpo_of(spins(4, charged), terms), betas, method, observe={"z": "Z"})
    matrix = matrix_of(4, terms)
    for k, beta in enumerate(betas):
        weights = expm(-beta * matrix)
        z = np.trace(weights).real
        assert run.log_z[k] == pytest.approx(np.log(z), abs=1e-5)
        assert run.energy[k] == pytest.approx(np.trace(weights @ matrix).real / z, abs=1e-5)
        moments = [np.trace(embed(4, "Z", i) @ weights).real / z for i in range(4)]
        assert run.values["z"][k] == pytest.approx(moments, abs=1e-5)


def test_thermal_state_evolves_in_real_time(engine, charged):
    sites = spins(3, charged)
    before, after = [*heisenberg_terms(3), (1.0, "Z", 0)], long_range_xy_terms(3, 1.0)
    warm = tn.thermal(mpo_of(sites, before), [0.6], tn.TDVP(0.1)).state
    state = tn.evolve(mpo_of(sites, after), warm, [0, 0.5], tn.TDVP(0.1)).state
    weights, u = expm(-0.6 * matrix_of(3, before)), expm(-0.5j * matrix_of(3, after))
    assert state.density_matrix([0, 1, 2]) == pytest.approx(u @ weights @ u.conj().T / np.trace(weights), abs=1e-5)
