"""The master equation and its state, against dense algebra, QuTiP and closed forms."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from dense_open import Open, chain, diagonal_of, ladder_of
from problems import distance

import tnflow as tn

LONG = pytest.mark.long
FINE = tn.TDVP(dt=0.05, order=4)


def solve(problem, times, method=None, start=None, **options):
    return tn.lindblad(problem.H, start or problem.psi, times, method, jumps=problem.given_jumps, **options)


@pytest.mark.parametrize(
    ("kind", "n", "charged"),
    [
        ("half", 3, False),
        ("boson", 2, False),
        ("electron", 2, True),
        ("fermion", 3, True),
        pytest.param("fermion", 5, False, marks=LONG),
    ],
)
def test_the_state_is_within_tol_of_the_dense_one(kind, n, charged, engine):
    problem, times = chain(kind, n, charged), [0, 0.2, 0.5]
    run, exact = solve(problem, times, observe={"d": diagonal_of(problem)}), problem.exact(times)
    assert distance(run.state, exact[-1]) < run.error[-1] < 1e-4
    assert run.values["d"].dtype == float
    assert np.abs(run.values["d"] - problem.profile(exact, diagonal_of(problem))).max() < 1e-4
    figures = run.diagnostics
    assert np.allclose(figures["energy"], np.einsum("tab,ba->t", exact, problem.dense_H), atol=3e-4)
    assert np.allclose(figures["purity"], np.einsum("tab,tba->t", exact, exact), atol=2e-4)
    assert np.allclose(figures["trace"], 1, atol=2e-4)


@pytest.mark.parametrize("kind", ["half", "boson", "fermion"])
def test_against_qutip(kind):
    qutip = pytest.importorskip("qutip")
    n, sites = 3, {"half": tn.spin_half(3), "boson": tn.bosons(3, 2, "N"), "fermion": tn.fermions(3, "N")}[kind]
    lower, upper = {"half": ("Sm", "Sp"), "boson": ("B", "Bdag"), "fermion": ("C", "Cdag")}[kind]
    dims, local = [sites[0].dim] * n, qutip.sigmam() if kind == "half" else qutip.destroy(3)
    a = [qutip.fdestroy(n, i) if kind == "fermion" else qutip.expand_operator(local, dims, i) for i in range(n)]
    h = tn.OpSum(sites)
    h.add_pairs(lambda i, j: 0.6 + 0.4j * j, upper, lower, plus_hc=True)
    half = sum((0.6 + 0.4j * j) * a[i].dag() * a[j] for j in range(n) for i in range(j))
    jumps = [(0.8j, lower, 1), (0.3 - 0.4j, upper, 2), (0.5, upper, 0, lower, 2)]
    theirs = [0.8j * a[1], (0.3 - 0.4j) * a[2].dag(), 0.5 * a[0].dag() * a[2]]
    options = {"atol": 1e-11, "rtol": 1e-10}
    expected = qutip.mesolve(half + half.dag(), qutip.basis(dims, [1, 0, 1]), [0, 0.6], theirs, options=options)
    run = tn.lindblad(h.to_mpo(), tn.product_state(sites, [1, 0, 1]), [0, 0.6], tn.TDVP(tol=1e-6), jumps=jumps)
    assert distance(run.state, expected.states[-1].full()) < 1e-6


@pytest.mark.parametrize("kind", ["half", "fermion"])
def test_every_measurement_is_a_trace(kind, charged, engine):
    problem = chain(kind, 4, charged, seed=1)
    start = tn.random_state(problem.sites, 2, 1, dtype=complex)
    state = solve(problem, [0, 0.05], tn.TDVP(dt=0.05), start).state
    rho, (lower, upper), z, dense = state.to_dense(), ladder_of(problem), diagonal_of(problem), problem.dense
    assert distance(state, problem.exact([0, 0.05], start.to_dense())[-1]) < 1e-3

    def mean(*terms):
        return np.trace(dense(*terms) @ rho)

    def close(found, expected):
        assert np.abs(found - np.array(expected)).max() < 1e-12

    close(state.expect(lower), [mean((1, lower, i)) for i in range(4)])
    close(state.expect(z, 2), mean((1, z, 2)))
    close(state.expect_product(lower, 3, z, 1, upper, 0), mean((1, lower, 3, z, 1, upper, 0)))
    for a, b in (upper, lower), (z, z), (z, lower):
        close(state.correlation(a, b), [[mean((1, a, i, b, j)) for j in range(4)] for i in range(4)])
    close(state.correlation(upper, lower, [3, 0], string=z)[1, 0], mean((1, upper, 0, z, 1, z, 2, lower, 3)))
    hop = np.kron(*map(problem.sites[0].operator, (upper, lower)))
    close(state.expect(hop, [(1, 2), (3, 0)]), [mean((1, upper, 1, lower, 2)), mean((1, upper, 3, lower, 0))])
    close(np.trace(state.density_matrix([0, 2]) @ hop), mean((1, upper, 0, lower, 2)))
    close(np.trace(state.density_matrix(2) @ problem.sites[0].operator(lower)), mean((1, lower, 2)))
    sums = [problem.opsum(*problem.terms), problem.opsum(*problem.terms * 9), problem.H]
    close(state.expect(sums), [mean(*problem.terms), 9 * mean(*problem.terms), np.trace(problem.dense_H @ rho)])
    close(state.expect(problem.opsum((2j, lower, 1), (1, lower, 3)).to_mpo()), mean((2j, lower, 1), (1, lower, 3)))
    close(state.purity(), np.trace(rho @ rho))
    assert isinstance(state.expect(problem.H), float) and state.correlation(z, z).dtype == float
    shots, chances = state.sample(20_000, seed=0), rho.diagonal().real
    counts = np.bincount(shots @ [8, 4, 2, 1], minlength=16)
    assert (np.abs(counts - 20_000 * chances) <= 4.5 * np.sqrt(20_000 * np.abs(chances)) + 2).all()


@pytest.mark.parametrize("sector", [None, {"N": 2}])
def test_from_a_thermal_state_and_on_from_a_mixed_one(sector):
    problem = chain("fermion", 4, charged=True)
    hot = tn.thermal(problem.H, [0.5], tn.TDVP(tol=1e-6), sector=sector).state
    dephasing = problem._replace(jumps=[[(0.7, "N", 1)]])
    first = solve(dephasing, [0, 0.1], FINE, hot).state
    middle = dephasing.exact([0, 0.1], hot.density_matrix(range(4)))[-1]
    assert distance(first, middle) < 1e-6
    # The ket's own charge is lost to the first of these, and the difference too to the second.
    for later in problem, problem._replace(jumps=[[(0.6, "C", 1), (0.4j, "Cdag", 2)]]):
        assert distance(solve(later, [0, 0.1], FINE, first).state, later.exact([0, 0.1], middle)[-1]) < 1e-6


def test_the_charges_that_survive_are_used():
    problem = chain("half", 3, charged=True)

    def kept(*jumps):
        return list(tn.lindblad(problem.H, problem.psi, [0], jumps=jumps).state._vector.sites.conserved)

    assert kept((1, "Z", 0), (1, "Sp", 0, "Sm", 2)) == ["Sz", "ket Sz"]
    assert kept((1, "Sm", 0), (1, "Sp", 2)) == ["Sz"]
    assert kept((1, "X", 0)) == []
    plain = solve(chain("half", 3), [0, 0.1], FINE).state
    assert plain._vector.tensors[0].dtype == float


@LONG
def test_drives_may_be_complex_and_may_jump(charged):
    problem = chain("half", 3, charged)
    hop, field = (1, "Sp", 0, "Sm", 2), (1, "Z", 1)
    up, dense_up = problem.opsum(hop).to_mpo(), problem.dense(hop)
    H = [problem.H, (up, lambda t: np.exp(3j * t)), (up.adjoint(), lambda t: np.exp(-3j * t))]
    H.append((problem.opsum(field).to_mpo(), lambda t: 2.0 * (t > 0.13)))

    def drive(t):
        return np.exp(3j * t) * dense_up + np.exp(-3j * t) * dense_up.T + 2.0 * (t > 0.13) * problem.dense(field)

    run = tn.lindblad(H, problem.psi, [0, 0.3], jumps=problem.given_jumps)
    assert distance(run.state, problem.exact([0, 0.3], drive=drive)[-1]) < 1e-4
    with pytest.raises(ValueError, match="H must be Hermitian"):
        tn.lindblad(H[:2], problem.psi, [0, 0.3], jumps=[])


@pytest.mark.parametrize("method", [tn.TDVP, tn.TEBD, tn.WII])
def test_second_order_in_dt(method):
    problem = chain("half", 4, local_only=True)
    problem = problem._replace(terms=[term for term in problem.terms if abs(term[2] - term[4]) == 1])
    field = [(1, "X", i) for i in range(4)]
    H, dense = [problem.H, (problem.opsum(*field).to_mpo(), lambda t: np.sin(3 * t))], problem.dense(*field)
    start = tn.random_state(problem.sites, 4, 0, dtype=complex)
    exact = problem.exact([0, 0.4], start.to_dense(), lambda t: np.sin(3 * t) * dense)[-1]
    runs = (tn.lindblad(H, start, [0, 0.4], method(dt), jumps=problem.given_jumps) for dt in (0.04, 0.02))
    coarse, fine = (distance(run.state, exact) for run in runs)
    assert 3.6 < coarse / fine < 4.4


@pytest.mark.parametrize("method", [tn.TDVP(dt=0.1), pytest.param(tn.TDVP(tol=1e-4), marks=LONG)])
def test_strong_damping(method):
    problem = chain("half", 4, local_only=True)
    problem = problem._replace(jumps=[[(20.0, "Sm", 0)], [(12.0, "Z", 2)], [(15.0, "Sp", 3)]])
    assert distance(solve(problem, [0, 0.3], method).state, problem.exact([0, 0.3])[-1]) < 1e-3


def driven_xx(n, bias=0.5, dephasing=1.0):
    """With the currents, and their exact steady value."""
    sites = tn.spin_half(n, "Sz")
    h, currents = tn.OpSum(sites), [tn.OpSum(sites) for _ in range(n - 1)]
    for i, current in enumerate(currents):
        h.add(2, "Sp", i, "Sm", i + 1, plus_hc=True)
        current.add(2, "X", i, "Y", i + 1)
        current.add(-2, "Y", i, "X", i + 1)
    more, less = np.sqrt(1 + bias), np.sqrt(1 - bias)
    jumps = [(more, "Sp", 0), (less, "Sm", 0), (less, "Sp", n - 1), (more, "Sm", n - 1)]
    jumps += [(np.sqrt(dephasing), "Z", i) for i in range(n)]
    H = h.to_mpo()
    return H, tn.thermal(H, [0]).state, jumps, currents, 4 * bias / (2.5 + (n - 1) * dephasing)


@LONG
def test_a_run_stops_at_the_steady_state_and_stays_stopped(tmp_path):
    H, start, jumps, currents, exact = driven_xx(4)
    options = {"jumps": jumps, "observe": {"j": currents}, "steady": 1e-5, "checkpoint": tmp_path / "run.h5"}
    run, again = (tn.lindblad(H, start, np.arange(0, 100, 2), tn.TDVP(dt=0.5), **options) for _ in range(2))
    assert run.times[-1] == again.times[-1] < 40
    assert run.diagnostics["residual"][-1] < 1e-5 < run.diagnostics["residual"][-2]
    assert np.abs(run.values["j"][-1] - exact).max() < 1e-4
    with pytest.warns(tn.AccuracyWarning, match="not below steady"):
        tn.lindblad(H, start, [0, 0.1], jumps=jumps, steady=1e-5)


@LONG
def test_the_current_of_twenty_driven_spins():
    H, start, jumps, currents, exact = driven_xx(20, bias=0.2)
    method = tn.TDVP(dt=0.5, max_bond=12)
    run = tn.lindblad(H, start, np.arange(0, 200, 5), method, jumps=jumps, observe={"j": currents}, steady=5e-5)
    assert np.abs(run.values["j"][-1] / exact - 1).max() < 1e-3


def test_the_residual_is_that_of_the_dense_equation():
    problem = chain("boson", 2)
    before, now, after = problem.exact([0, 0.2 - 1e-4, 0.2, 0.2 + 1e-4])[1:]
    expected = np.linalg.norm(after - before) / 2e-4 / np.linalg.norm(now)
    figures = solve(problem, [0, 0.2], FINE).diagnostics
    assert figures["residual"][-1] == pytest.approx(expected, 1e-5)
    assert figures["lowest_eigenvalue"][-1] == pytest.approx(np.linalg.eigvalsh(now)[0], abs=1e-6)


def test_a_run_that_truncates_says_what_it_has_lost():
    problem = chain("half", 5)
    with pytest.warns(tn.AccuracyWarning) as caught:
        run = solve(problem, [0, 0.5, 1], tn.TDVP(dt=0.1, max_bond=3))
    said = " ".join(str(warning.message) for warning in caught)
    assert "trace has drifted" in said and "lost positivity" in said
    assert run.state.trace() == run.diagnostics["trace"][-1] and run.state.expect("I", 2) == pytest.approx(1)
    with pytest.warns(tn.AccuracyWarning) as caught:
        solve(problem, [0], tn.TDVP(dt=0.1, max_bond=3), tn.random_state(problem.sites, 4, 0))
    assert "the start has been cut" in str(caught[0].message)


@LONG
def test_a_long_chain_does_not_underflow(device):
    sites = tn.spin_half(300)
    H = tn.OpSum(sites).to_mpo()
    jumps = [(0.5, "Sm", 0), (1.0, "Sp", 299)]
    run = tn.lindblad(H, tn.thermal(H, [0]).state, [0, 0.2], tn.TDVP(dt=0.2), jumps=jumps, observe={"z": "Z"})
    assert np.allclose(run.values["z"][-1, [0, 1, -1]], [np.exp(-0.05) - 1, 0, 1 - np.exp(-0.2)], atol=1e-4)
    assert run.state.trace() == pytest.approx(1, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_random_matrices_on_a_mixed_chain(seed):
    rng, dims = np.random.default_rng(seed), [2, 3, 2]
    sites = tn.spin_half(1) + tn.bosons(1, 2) + tn.spin_half(1)
    h, whole, ends, middle = (rng.normal(size=(d, d, 2)) @ [1, 1j] / d for d in (12, 12, 4, 3))
    total, start = tn.OpSum(sites), tn.random_state(sites, 2, seed, dtype=complex)
    total.add(1, h, (0, 1, 2), plus_hc=True)
    jumps = [(0.5, ends, (0, 2)), (0.7j, middle, 1), (0.3, whole, (0, 1, 2))][: 2 + (seed == 0)]
    spread = np.einsum("acbd,ef->aecbfd", ends.reshape(2, 2, 2, 2), np.eye(dims[1])).reshape(12, 12)
    dense = [0.5 * spread, 0.7j * np.kron(np.eye(2), np.kron(middle, np.eye(2))), 0.3 * whole][: len(jumps)]
    G, one = -1j * (h + h.conj().T) - sum(c.conj().T @ c for c in dense) / 2, np.eye(12)
    L = np.kron(G, one) + np.kron(one, G.conj()) + sum(np.kron(c, c.conj()) for c in dense)
    exact = scipy.linalg.expm(0.2 * L) @ np.kron(start.to_dense(), start.to_dense().conj())
    assert distance(tn.lindblad(total.to_mpo(), start, [0, 0.2], FINE, jumps=jumps).state, exact.reshape(12, 12)) < 1e-6


@pytest.mark.parametrize("kind", ["half", "fermion"])
def test_a_jump_of_many_terms(kind, charged):
    problem, rng = chain(kind, 4, charged), np.random.default_rng(0)
    (lower, _), z = ladder_of(problem), diagonal_of(problem)
    places = [(i, j) for i in range(4) for j in range(4) if i != j]
    products = [(lower, i) for i in range(4)] + [(lower, i, z, j) for i, j in places]
    products += [(lower, i, z, j, z, 3) for i, j in places[:2]]
    problem = problem._replace(jumps=[[(rng.normal(size=2) @ [0.3, 0.3j], *factors) for factors in products]])
    assert distance(solve(problem, [0, 0.05], FINE).state, problem.exact([0, 0.05])[-1]) < 1e-6
    c, psi = problem.dense(*problem.jumps[0]), problem.psi.to_dense()
    quiet = scipy.linalg.expm(0.05 * (-1j * problem.dense_H - c.conj().T @ c / 2)) @ psi
    options = {"jumps": problem.given_jumps, "count": 1, "seed": 0, "observe": {"psi": lambda s: s.to_dense()}}
    run = tn.trajectories(problem.H, problem.psi, [0, 0.05], FINE, **options)
    assert np.linalg.norm(run.values["psi"][-1] - quiet / np.linalg.norm(quiet)) < 1e-6


def test_one_site():
    problem = Open("boson", tn.bosons(1, 2), [(0.4j, "B", 0)], [[(0.7, "B", 0), (0.2,)]], [2])
    assert distance(solve(problem, [0, 1]).state, problem.exact([0, 1])[-1]) < 1e-6


def test_checkpoints_callbacks_files_and_exports(tmp_path):
    problem, times, seen = chain("half", 3, charged=True), [0, 0.1, 0.2], []
    options = {"observe": {"z": "Z", "purity": lambda state: state.purity()}, "checkpoint": tmp_path / "run.h5"}
    solve(problem, times, callback=lambda now: seen.append(now.state.purity()) or now.time > 0, **options)
    assert isinstance(tn.load(tmp_path / "run.h5").state, tn.DensityOperator) and len(seen) == 2
    run = solve(problem, times, **options)
    assert distance(run.state, problem.exact(times)[-1]) < 1e-4 and list(run.values["purity"][:2]) == seen
    with pytest.raises(ValueError, match="another Hamiltonian"):
        solve(problem._replace(jumps=problem.jumps[1:]), times, **options)
    tn.save(tmp_path / "saved.h5", run)
    for copy in tn.load(tmp_path / "saved.h5"), pickle.loads(pickle.dumps(run)):
        assert isinstance(copy, tn.Evolution) and repr(copy) == repr(run)
        assert np.allclose(copy.state.to_dense(), run.state.to("numpy").to_dense(), atol=1e-14)
    assert run.to_xarray()["z"].dims == ("time", "site") and "purity" in run._repr_html_()
    assert len(run.plot("z").lines) == 3


@pytest.mark.parametrize("verb", ["lindblad", "trajectories"])
@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"jumps": [(1, "Z", 0), (1, "Sm", 7)]}, r"jumps\[1\]: site 7 is out of range"),
        ({"jumps": [(np.nan, "Sm", 0)]}, r"jumps\[0\].*NaN"),
        ({"jumps": [(1, np.full((2, 2), np.nan), 0)]}, r"jumps\[0\].*NaN"),
        ({"jumps": [("Sm", 0)]}, r"jumps\[0\]: the coefficient"),
        ({"jumps": (1, "Sm", 0)}, r"jumps\[0\] must be an OpSum or a tuple"),
        ({"jumps": [tn.OpSum(tn.spin_half(2))]}, r"jumps\[0\]: the chains do not match"),
        ({"jumps": None}, "jumps must be a list"),
        ({"times": [0, -1]}, "ascending"),
        ({"method": tn.DMRG(4)}, "method must be"),
        ({"observe": {"n": "N"}}, "unknown operator 'N'"),
    ],
)
def test_bad_input(verb, changed, message):
    problem = chain("half", 3)
    options = {"times": [0, 1], "jumps": [], "observe": {"z": "Z"}} | ({"count": 2} if verb == "trajectories" else {})
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(tn, verb)(problem.H, problem.psi, **options | changed)


@pytest.mark.parametrize("verb", ["lindblad", "trajectories"])
def test_total_spin_is_refused(verb):
    H = tn.models.xxz(4, conserve="S").to_mpo()
    psi = tn.random_state(H.sites, 2, 0, sector={"S": 0})
    options = {"jumps": [], "observe": {"z": "Z"}} | ({"count": 1} if verb == "trajectories" else {})
    with pytest.raises(ValueError, match=f"{verb} cannot conserve the total spin"):
        getattr(tn, verb)(H, psi, [0], **options)
    assert np.abs(getattr(tn, verb)(H.to_sz(), psi.to_sz(), [0], **options).values["z"]).max() < 1e-12


@pytest.mark.parametrize("verb", ["lindblad", "trajectories"])
def test_infinite_chains_are_refused(verb):
    h = tn.OpSum(sites := tn.infinite(tn.spin_half(1)))
    h.add(1, "Z", 0, "Z", 1)
    options = {"jumps": [(1, "Sm", 0)], "observe": {"z": "Z"}} | ({"count": 1} if verb == "trajectories" else {})
    with pytest.raises(ValueError, match="needs a finite chain"):
        getattr(tn, verb)(h.to_mpo(), tn.product_state(sites, "up"), [0, 1], **options)


def test_a_charged_density_operator_goes_on_under_an_h_without_charges(engine):
    first = solve(chain("half", 2, True), [0, 0.2], FINE).state
    later = chain("half", 2)
    later = later._replace(terms=[*later.terms, (0.4j, "Sp", 1)])
    exact = later.exact([0, 0.2], first.to_dense())[-1]
    assert distance(solve(later, [0, 0.2], FINE, first).state, exact) < 1e-6


@pytest.mark.parametrize("flag", [True, False, np.True_])
def test_steady_is_no_switch(flag):
    with pytest.raises(TypeError, match="steady is the residual"):
        solve(chain("half", 2), [0, 1], steady=flag)


@pytest.mark.parametrize(("method", "setting"), [(tn.TDVP(dt=0.05), "lower dt"), (tn.TDVP(tol=1e-3), "lower tol")])
def test_an_unsteady_run_names_a_setting_that_it_has(method, setting):
    with pytest.warns(tn.AccuracyWarning, match=f"not below steady.*{setting}"):
        solve(chain("half", 2), [0, 0.05], method, steady=1e-6)


@pytest.mark.parametrize(
    ("verb", "message"),
    [
        ("lindblad", r"jumps\[1\], with its Jordan-Wigner string, spans sites 0 to 3"),
        ("trajectories", r"jumps\[3\] spans sites 1 to 3"),
    ],
)
def test_tebd_blames_the_jump_that_is_too_long(verb, message):
    problem = chain("fermion", 4, charged=True)
    short = problem._replace(terms=[term for term in problem.terms if abs(term[2] - term[4]) == 1])
    jumps = [(1, "Cdag", 0), (1, "C", 3), (1, "N", 2), (1, "Cdag", 1, "C", 3)]
    options = {"observe": {"n": "N"}} | ({"count": 1} if verb == "trajectories" else {})
    with pytest.raises(ValueError, match=message):
        getattr(tn, verb)(short.H, short.psi, [0, 0.1], tn.TEBD(0.1, order=4), jumps=jumps, **options)
    with pytest.raises(ValueError, match="H has one"):
        getattr(tn, verb)(problem.H, problem.psi, [0, 0.1], tn.TEBD(0.1), jumps=jumps[:1], **options)


def test_a_density_operator_is_sent_back_to_lindblad():
    problem = chain("half", 2)
    rho = solve(problem, [0]).state
    with pytest.raises(TypeError, match=r"only lindblad .* jumps=\[\]"):
        tn.evolve(problem.H, rho, [0, 0.1])
    U = scipy.linalg.expm(-0.1j * problem.dense_H)
    assert distance(tn.lindblad(problem.H, rho, [0, 0.1], jumps=[]).state, U @ rho.to_dense() @ U.conj().T) < 1e-4
