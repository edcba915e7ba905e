"""Correlations at unequal times, and the spectral function."""

import numpy as np
import pytest
from exact import embed, heisenberg_terms, matrix_of, mpo_of
from problems import driven, hopping_terms, neel, random_terms, spins
from scipy.linalg import expm

import tnflow as tn

TIMES = np.array([1.0, 1.15, 1.3])


def dense_correlation(n, terms, density, a, b, site):
    rows = []
    for time in TIMES - TIMES[0]:
        u = expm(-1j * time * matrix_of(n, terms))
        rows.append([np.trace(u.conj().T @ embed(n, a, r) @ u @ embed(n, b, site) @ density) for r in range(n)])
    return np.array(rows)


def pure(state):
    vector = state.normalized().to_dense()
    return np.outer(vector, vector.conj())


@pytest.mark.parametrize(("a", "b"), [("X", "Y"), ("Sp", "Sm"), ("Z", "Z"), ("Sp", "Sp")])
def test_any_state_and_operators(engine, charged, a, b):
    sites, terms = spins(4, charged), [*random_terms(np.random.default_rng(1), 4, 5, charged), (0.8,)]
    psi = 2j * tn.random_state(sites, bond=2, seed=0, dtype=complex)
    found = tn.dynamic_correlation(mpo_of(sites, terms), psi, a, b, 1, TIMES, tn.TDVP(0.15))
    assert found == pytest.approx(dense_correlation(4, terms, pure(psi), a, b, 1), abs=2e-5)


@pytest.mark.parametrize(("a", "b"), [("C", "Cdag"), ("Cdag", "C"), ("N", "N")])
@pytest.mark.parametrize("warm", [False, True], ids=["pure", "thermal"])
def test_fermions(charged, a, b, warm):
    sites = tn.fermions(4, conserve="N" if charged else None)
    h = np.triu(np.full((4, 4), 0.4 + 0.3j), 1)
    terms = [*hopping_terms(h + h.conj().T), (0.7, "N", 0, "N", 2)]
    H, weights = mpo_of(sites, terms), expm(-0.5 * matrix_of(4, terms))
    psi = tn.thermal(H, [0.5], tn.TDVP(0.1)).state if warm else tn.random_state(sites, bond=3, seed=0)
    exact = dense_correlation(4, terms, weights / np.trace(weights) if warm else pure(psi), a, b, 2)
    assert tn.dynamic_correlation(H, psi, a, b, 2, TIMES, tn.TDVP(0.075)) == pytest.approx(exact, abs=2e-5)


def test_eigenstate_saves_the_second_evolution(charged, monkeypatch):
    from tnflow.runs import response

    sites, terms, runs = spins(6, charged), [*heisenberg_terms(6), (3.0,)], []
    H = mpo_of(sites, terms)
    psi = tn.ground_state(H, initial=neel(sites)).state
    monkeypatch.setattr(response, "steps", lambda *given, **options: runs.append(1) or tn.steps(*given, **options))
    for eigenstate, count in ((None, 1), (True, 1), (False, 2)):
        runs.clear()
        found = tn.dynamic_correlation(H, psi, "Sp", "Sm", 2, TIMES, tn.TEBD(0.1, order=4), eigenstate=eigenstate)
        assert found == pytest.approx(dense_correlation(6, terms, pure(psi), "Sp", "Sm", 2), abs=1e-6)
        assert len(runs) == count


def test_operator_that_annihilates_the_state(charged):
    sites = spins(4, charged)
    found = tn.dynamic_correlation(mpo_of(sites, heisenberg_terms(4)), neel(sites), "Sm", "Sp", 0, TIMES, tn.TDVP(0.1))
    assert found.shape == (3, 4) and not found.any()


def test_driven_hamiltonian():
    sites, terms = spins(3), heisenberg_terms(3)
    H, vector = [(mpo_of(sites, terms), np.exp)], neel(sites).to_dense()
    bra, ket = (driven([matrix_of(3, terms)], [np.exp], v, 1, 1.3) for v in (vector, embed(3, "Y", 0) @ vector))
    found = tn.dynamic_correlation(H, neel(sites), "X", "Y", 0, TIMES, tn.TDVP(0.05, order=4))
    assert found[-1] == pytest.approx([np.vdot(bra, embed(3, "X", r) @ ket) for r in range(3)], abs=1e-5)
    with pytest.raises(ValueError, match="eigenstate"):
        tn.dynamic_correlation(H, neel(sites), "X", "Y", 0, TIMES, tn.TDVP(0.1), eigenstate=True)


@pytest.mark.long
def test_spectral_function_follows_the_dispersion_of_free_fermions():
    """The phase of the hopping tells k from -k, and the offset ω from -ω."""
    n, sites, times = 41, tn.fermions(41, conserve="N"), np.linspace(2, 10, 33)
    h = -np.exp(0.4j) * np.eye(n, k=1) - np.exp(-0.4j) * np.eye(n, k=-1) + 0.5 * np.eye(n)
    H, vacuum = mpo_of(sites, hopping_terms(h)), tn.product_state(sites, [0] * n)
    correlation = tn.dynamic_correlation(H, vacuum, "C", "Cdag", 19, times, tn.TEBD(0.25, order=4))
    k, omega = np.linspace(-np.pi, np.pi, 9), np.linspace(-6, 6, 601)
    dispersion = 0.5 - 2 * np.cos(k + 0.4)
    peaks = np.exp(-2 * (omega - dispersion[:, None]) ** 2) / np.sqrt(np.pi / 2)  # of standard deviation 4 / 8
    assert tn.spectral_function(correlation, 19, times, k, omega) == pytest.approx(peaks, abs=1e-3)
    heights = []
    for window in ("gaussian", "hann", "none"):
        spectrum = tn.spectral_function(correlation, 19, times, k, omega, window=window)
        assert omega[spectrum.argmax(axis=1)] == pytest.approx(dispersion, abs=0.02)
        assert spectrum.sum(axis=1) * 0.02 == pytest.approx(1, abs=0.03)
        heights.append(spectrum.max())
    assert heights[1:] == pytest.approx([4 / np.pi, 8 / np.pi], rel=0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"window": "box"}, "window"),
        ({"site": 4}, "out of range"),
        ({"site": -1}, "site"),
        ({"times": [0, 1]}, "row of sites"),
        ({"times": [0, 2, 1]}, "ascending"),
        ({"momenta": [1j]}, "momenta"),
        ({"correlation": np.full((3, 4), np.nan)}, "NaN"),
    ],
)
def test_spectral_function_refuses_bad_input(change, cause):
    arguments = {"correlation": np.ones((3, 4)), "site": 1, "times": [0, 1, 2], "momenta": [0], "frequencies": [0]}
    with pytest.raises(ValueError, match=cause):
        tn.spectral_function(**arguments | change)


def test_spectral_function_warns_of_aliases():
    with pytest.warns(tn.AccuracyWarning, match="aliases"):
        tn.spectral_function(np.ones((3, 4)), 1, [0, 1, 2], [0], [4])
