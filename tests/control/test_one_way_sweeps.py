"""On full bonds scheme="auto" sweeps one way a step, but only while truncation hides the cost of that."""

import numpy as np
import pytest
from exact import evolved, heisenberg_terms, long_range_xy_terms, matrix_of, mpo_of
from problems import distance, neel, random_neighbour_terms, spins
from scipy.linalg import expm

import tnflow as tn
from tnflow.algorithms.tdvp import TdvpSweeps

pytestmark = pytest.mark.filterwarnings("ignore::tnflow.AccuracyWarning")

N = 10
MODELS = {
    "neighbours": random_neighbour_terms(np.random.default_rng(1), N, charged=True),
    "weak-far-terms": heisenberg_terms(N) + long_range_xy_terms(N, 6),
}


@pytest.fixture
def ways_back(monkeypatch):
    """Counts the sweeps that start from the right."""
    found, stops = [], TdvpSweeps.stops

    def counted(stepper, width, and_back, heading):
        found.extend([1] * (heading < 0))
        return stops(stepper, width, and_back, heading)

    monkeypatch.setattr(TdvpSweeps, "stops", counted)
    return found


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
def test_they_cost_little_accuracy(engine, charged, model, ways_back):
    sites, terms = spins(N, charged), MODELS[model]
    H, exact = mpo_of(sites, terms), evolved(matrix_of(N, terms), neel(sites).to_dense(), -3j)
    auto, two_site = (
        tn.evolve(H, neel(sites), [0, 3], tn.TDVP(0.06, max_bond=12, scheme=scheme)) for scheme in ("auto", "two-site")
    )
    assert len(ways_back) > 8
    assert 1e-5 < distance(auto.state, exact) < 1.5 * distance(two_site.state, exact)


def test_they_save_products():
    sites = spins(N)
    H, times = mpo_of(sites, MODELS["neighbours"]), [0, 1, 3]
    auto, two_site = (
        np.diff(tn.evolve(H, neel(sites), times, tn.TDVP(0.06, max_bond=12, scheme=scheme)).diagnostics["products"])
        for scheme in ("auto", "two-site")
    )
    assert auto[-1] < 0.85 * two_site[-1]


@pytest.mark.long
def test_plain_updates_take_over_where_truncation_hides_their_error(engine, charged, monkeypatch):
    sites, terms, times = spins(12, charged), heisenberg_terms(12), [0, 1.5, 4.5]
    H, exact = mpo_of(sites, terms), evolved(matrix_of(12, terms), neel(sites).to_dense(), -4.5j)
    two_site = tn.evolve(H, neel(sites), times, tn.TDVP(0.1, max_bond=16, scheme="two-site"))
    plain, sweep = [], TdvpSweeps.one_site
    monkeypatch.setattr(TdvpSweeps, "one_site", lambda *arguments: plain.append(1) or sweep(*arguments))
    auto = tn.evolve(H, neel(sites), times, tn.TDVP(0.1, max_bond=16), observe={"plain": lambda _: len(plain)})
    assert auto.values["plain"][1] == 0 and auto.values["plain"][2] > 10
    assert distance(auto.state, exact) < 1.2 * distance(two_site.state, exact)
    assert 0.5 < auto.diagnostics["discarded_weight"][-1] / two_site.diagnostics["discarded_weight"][-1] < 5


@pytest.mark.parametrize(
    ("start", "bond", "times", "dt"),
    [
        ([0, 1] * 6, 3, [0, 2.24], 0.28),
        ([0, 1] * 6, 8, [0, 4.4], 0.4),
        ([0] * 6 + [1] * 6, 5, [0, 6.3], 0.7),
        ([0] * 6 + [1] * 6, 4, [0, 5], 0.1),
        ([0, 1] * 6, 12, np.union1d(np.linspace(0, 3, 31), np.arange(31) / 10), 0.1),
    ],
    ids=["sudden", "long-steps", "wall-long-steps", "wall", "slivers"],
)
@pytest.mark.long
def test_error_and_reported_weight_follow_those_of_two_site_updates(start, bond, times, dt):
    sites, terms = spins(12, True), [(1, op, i, op, i + 1) for i in range(11) for op in ("Sx", "Sy")]
    H, psi = mpo_of(sites, terms), tn.product_state(sites, start)
    exact = evolved(matrix_of(12, terms), psi.to_dense(), -1j * times[-1])
    auto, two_site = (tn.evolve(H, psi, times, tn.TDVP(dt, max_bond=bond, scheme=s)) for s in ("auto", "two-site"))
    assert distance(auto.state, exact) < 1.5 * distance(two_site.state, exact)
    assert 0.5 < auto.diagnostics["discarded_weight"][-1] / two_site.diagnostics["discarded_weight"][-1] < 8


def test_a_bond_that_is_full_and_loses_nothing_keeps_its_accuracy():
    """One magnon needs a bond of two, so here the time step makes all of the error."""
    n, sites = 16, spins(16, True)
    hopping = np.diag(np.full(n - 1, 0.5), 1)
    H = mpo_of(sites, [(1, op, i, op, i + 1) for i in range(n - 1) for op in ("Sx", "Sy")])
    exact = expm(-3j * (hopping + hopping.T))[:, 7]
    magnons = [tn.product_state(sites, np.eye(n, dtype=int)[i].tolist()) for i in range(n)]

    def error(max_bond):
        state = tn.evolve(H, magnons[7], [0, 3], tn.TDVP(0.1, max_bond=max_bond)).state
        return np.linalg.norm([magnon.overlap(state) for magnon in magnons] - exact)

    assert error(2) < 2 * error(None) + 1e-7 < 1e-3


@pytest.mark.parametrize("dt", [0.4, 0.05])
def test_an_ample_bond_never_takes_them(dt, ways_back):
    sites, terms = spins(N), MODELS["neighbours"]
    run = tn.evolve(mpo_of(sites, terms), neel(sites), [0, 0.8], tn.TDVP(dt, max_bond=32))
    assert not ways_back
    assert distance(run.state, evolved(matrix_of(N, terms), neel(sites).to_dense(), -0.8j)) < 3e-6


@pytest.mark.parametrize("model", MODELS)
def test_uneven_and_reversed_times(model, ways_back):
    sites, terms = spins(N, True), MODELS[model]
    times = [0, 1.5, 1.51, 1.6, 1.607, 2, 1.8, 2.33]
    H, exact = mpo_of(sites, terms), evolved(matrix_of(N, terms), neel(sites).to_dense(), -2.33j)
    auto, two_site = (
        tn.evolve(H, neel(sites), times, tn.TDVP(0.05, max_bond=10, scheme=scheme)) for scheme in ("auto", "two-site")
    )
    assert ways_back
    assert distance(auto.state, exact) < 1.5 * distance(two_site.state, exact)


@pytest.mark.parametrize("model", MODELS)
def test_the_estimate_covers_them(model, ways_back):
    sites, terms = spins(N, True), MODELS[model]
    run = tn.evolve(mpo_of(sites, terms), neel(sites), [0, 2], tn.TDVP(0.1, max_bond=10), estimate_error=True)
    assert ways_back
    assert 0.7 < run.error[-1] / distance(run.state, evolved(matrix_of(N, terms), neel(sites).to_dense(), -2j)) < 10


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.long
def test_a_checkpoint_between_the_two_ways_resumes_exactly(model, ways_back, tmp_path):
    sites, times, method = spins(N, True), np.arange(21) / 10, tn.TDVP(0.1, max_bond=8)
    H = mpo_of(sites, MODELS[model])
    whole = tn.evolve(H, neel(sites), times, method)
    assert len(ways_back) > 2
    for count in range(10, 22):
        resumed = tn.evolve(H, neel(sites), times[:count], method, checkpoint=tmp_path / "run.h5")
    assert distance(resumed.state, whole.state.to_dense()) < 1e-10
