"""Quantum trajectories, against the dense master equation, QuTiP and closed forms."""

import concurrent.futures
import itertools
import multiprocessing

import numpy as np
import pytest
from dense_open import Open, chain, diagonal_of, ladder_of
from exact import mpo_of

import tnflow as tn
from tnflow.algorithms import channels
from tnflow.control.tolerance import ToleranceRun

STEP, TOL = tn.TDVP(dt=0.1), tn.TDVP(tol=1e-2)
LONG = pytest.mark.long


def sampled(problem, times, method, count, start=None, **options):
    options = {"jumps": problem.given_jumps, "observe": {"d": diagonal_of(problem)}, "seed": 1} | options
    return tn.trajectories(problem.H, start or problem.psi, times, method, count=count, **options)


def assert_agrees(run, name, exact, slack=2e-3):
    assert (np.abs(run.values[name] - exact) <= 4 * run.standard_errors[name] + slack).all()


@LONG
@pytest.mark.parametrize(("kind", "method"), [("half", STEP), ("boson", STEP), ("fermion", STEP), ("fermion", TOL)])
def test_means_are_those_of_the_master_equation(kind, method):
    problem, times = chain(kind, 3, charged=kind == "half" or method is TOL), [0, 0.3, 0.6]
    hop = (1, ladder_of(problem)[1], 0, ladder_of(problem)[0], 2)
    run = sampled(problem, times, method, 150, observe={"d": diagonal_of(problem), "hop": problem.opsum(hop)})
    exact = problem.exact(times)
    assert_agrees(run, "d", problem.profile(exact, diagonal_of(problem)))
    assert_agrees(run, "hop", np.einsum("tab,ba->t", exact, problem.dense(hop)))


@pytest.mark.parametrize(
    ("kind", "n", "charged"), [("half", 2, False), ("fermion", 3, True), pytest.param("half", 6, True, marks=LONG)]
)
def test_a_trajectory_follows_the_dense_one_of_its_random_numbers(kind, n, charged, engine):
    """The level of each jump and then its choice are drawn in turn. Until the first, H leaves the bonds at 1."""
    problem = chain(kind, n, charged)
    lower = ladder_of(problem)[0]
    problem = problem._replace(jumps=[[(1.1, lower, 0), (0.9j, lower, n - 1)]], labels=[int(kind == "fermion")] * n)
    run = sampled(problem, [0, 1.5], tn.TDVP(tol=1e-4), 2, observe={"psi": lambda state: state.to_dense()})
    c = problem.dense(*problem.jumps[0])
    rates, modes = np.linalg.eig(-1j * problem.dense_H - c.conj().T @ c / 2)
    for k, found in enumerate(run.by_trajectory["psi"][-1]):
        rng, psi, left = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(k,))), problem.psi.to_dense(), 1.5
        while True:
            times, level = np.linspace(0, left, 20_001), rng.exponential()
            path = (np.exp(np.outer(times, rates)) * np.linalg.solve(modes, psi)) @ modes.T
            fallen = -2 * np.log(np.linalg.norm(path, axis=1))
            if fallen[-1] < level:
                break
            time, _ = np.interp(level, fallen, times), rng.random()
            psi, left = c @ modes @ (np.exp(time * rates) * np.linalg.solve(modes, psi)), left - time
            psi /= np.linalg.norm(psi)
        assert np.linalg.norm(found - path[-1] / np.linalg.norm(path[-1])) < 1e-4
    assert run.diagnostics["jumped"][-1] >= 1 and 0 < run.error[-1] < 1e-4


def exact_mean(problem, monkeypatch, dt, time, start):
    """The density matrix that infinitely many trajectories would give: every history, with its probability."""
    real, totals, pending = channels.chosen, 0, [()]
    while pending:
        path, asked = pending.pop(), []

        def forced(weights, uniform, path=path, asked=asked):
            asked.append(weights / weights.sum())
            index = path[len(asked) - 1] if len(asked) <= len(path) else int(weights.argmax())
            return np.full_like(real(weights, uniform), index)

        monkeypatch.setattr(channels, "chosen", forced)
        run = sampled(problem, [0, time], tn.TDVP(dt), 1, start, observe={"psi": lambda state: state.to_dense()})
        taken = [*path, *(int(weights.argmax()) for weights in asked[len(path) :])]
        for k in range(len(path), len(asked)):
            pending += [(*taken[:k], i) for i in np.flatnonzero(asked[k] > 1e-13) if i != taken[k]]
        psi = run.values["psi"][-1]
        totals += np.prod([weights[i] for weights, i in zip(asked, taken)]) * np.outer(psi, psi.conj())
    monkeypatch.undo()
    return totals


def test_the_bias_is_of_second_order_in_dt(monkeypatch):
    problem = chain("fermion", 2, local_only=True)._replace(jumps=[[(0.9j, "C", 1)]])
    start = tn.random_state(problem.sites, 2, 0, dtype=complex)
    exact = problem.exact([0, 0.4], start.to_dense())[-1]
    coarse, fine = (np.linalg.norm(exact_mean(problem, monkeypatch, dt, 0.4, start) - exact) for dt in (0.2, 0.1))
    assert 3.7 < coarse / fine < 4.3


@pytest.mark.parametrize("kind", ["half", "boson", "fermion"])
def test_the_channels_are_exact_however_long_the_step(kind, charged, monkeypatch):
    problem = chain(kind, 2, charged, local_only=True)._replace(terms=[(0, "Sp" if kind == "half" else "N", 0)])
    problem = problem._replace(jumps=problem.jumps[:2] if kind == "boson" else problem.jumps[:3])
    start = tn.random_state(problem.sites, 2, 0, dtype=complex)
    exact = problem.exact([0, 3], start.to_dense())[-1]
    assert np.abs(exact_mean(problem, monkeypatch, 3, 3, start) - exact).max() < 1e-9


def test_many_jumps_in_one_step_give_no_bias():
    sites, rates = tn.spin_half(20), np.linspace(0.3, 0.7, 20)
    jumps = [(np.sqrt(rate), "X", i) for i, rate in enumerate(rates)]
    psi, H = tn.product_state(sites, "up"), tn.OpSum(sites).to_mpo()
    run = tn.trajectories(H, psi, [0, 0.5], tn.TDVP(dt=0.5), jumps=jumps, count=30, seed=0, observe={"z": "Z"})
    assert abs(run.values["z"][-1].mean() - np.exp(-rates).mean()) < 0.1  # three standard errors


@pytest.mark.parametrize(
    "method", [STEP, *(pytest.param(m, marks=LONG) for m in (TOL, tn.WII(0.1), tn.TDVP(dt=0.2, order=4)))]
)
def test_every_engine_draws_the_same_jumps(method, device):
    def run():
        return sampled(chain("boson", 2, charged=True), [0, 0.6], method, 2, seed=3)

    with tn.use_backend("numpy", "double"):
        expected = run()
    assert expected.diagnostics["jumped"][-1] and np.allclose(run().values["d"], expected.values["d"], atol=2e-3)


@LONG
def test_against_qutip():
    qutip = pytest.importorskip("qutip")
    problem = Open("half", tn.spin_half(2), [(0.5, "X", 0), (0.4j, "Sp", 0, "Sm", 1)], [], [0, 0])
    ours = [(0.9, "Sm", 1), (0.5j, "Y", 0)]
    lower = [qutip.expand_operator(qutip.sigmam(), [2, 2], i) for i in range(2)]
    H = lower[0] + 0.4j * lower[0].dag() * lower[1]
    theirs = [0.9 * lower[1], 0.5j * qutip.tensor(qutip.sigmay(), qutip.qeye(2))]
    z = [qutip.expand_operator(qutip.sigmaz(), [2, 2], i) for i in range(2)]
    expected = qutip.mesolve(H + H.dag(), qutip.basis([2, 2], [0, 0]), [0, 0.5], theirs, e_ops=z).expect
    assert_agrees(sampled(problem, [0, 0.5], STEP, 2000, jumps=ours), "d", np.transpose(expected))


def test_error_bars_cover_as_often_as_they_should():
    problem = Open("half", tn.spin_half(1), [(0.6, "X", 0)], [[(1.0, "Sm", 0)], [(0.5, "Z", 0)]], [0])
    exact = problem.profile(problem.exact([0, 0.6]), "Z")[-1, 0].real
    whole = sampled(problem, [0, 0.6], STEP, 300 * 60)
    groups = whole.by_trajectory["d"][-1, :, 0].reshape(300, 60)
    scores = np.abs(groups.mean(axis=1) - exact) / (groups.std(axis=1, ddof=1) / np.sqrt(60))
    assert 0.60 < np.mean(scores < 1) < 0.76 and 0.90 < np.mean(scores < 2) < 0.985
    first = sampled(problem, [0, 0.6], STEP, 60)
    assert abs(first.values["d"][-1, 0] - exact) / first.standard_errors["d"][-1, 0] == pytest.approx(scores[0])


@LONG
def test_a_thermal_start_with_a_drive():
    problem = chain("fermion", 2, charged=True)
    hot, term = tn.thermal(problem.H, [0.7]).state, (1, "N", 0)
    H = [problem.H, (problem.opsum(term).to_mpo(), lambda t: 2 * np.cos(4 * t))]
    options = {"jumps": problem.given_jumps, "count": 150, "seed": 0, "observe": {"n": "N"}}
    run = tn.trajectories(H, hot, [0, 0.3], tn.TDVP(dt=0.1), **options)
    exact = problem.exact([0, 0.3], hot.density_matrix([0, 1]), lambda t: 2 * np.cos(4 * t) * problem.dense(term))
    assert_agrees(run, "n", problem.profile(exact, "N"))


def pool(kind):
    if kind == "dask":
        client = pytest.importorskip("distributed").Client
        local = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        }
        return client(n_workers=2, threads_per_worker=1, silence_logs=50, set_as_default=False, **local)
    if kind == "threads":
        return concurrent.futures.ThreadPoolExecutor(3)
    return concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize(
    ("kind", "method"),
    [("threads", STEP), *(pytest.param(*case, marks=LONG) for case in [("dask", STEP), ("spawn", TOL)])],
)
def test_neither_the_executor_nor_the_order_of_the_jumps_matters(kind, method):
    problem = chain("half", 3)
    alone = sampled(problem, [0, 0.5, 1], method, 6)
    with pool(kind) as executor:
        other = sampled(problem, [0, 0.5, 1], method, 5, executor=executor, jumps=problem.given_jumps[::-1])
    assert np.abs(alone.by_trajectory["d"][:, :5] - other.by_trajectory["d"]).max() < 1e-10
    assert alone.diagnostics["jumped"][-1] > 1


def test_a_folder_keeps_trajectories_and_is_extended(tmp_path):
    problem, times = chain("half", 2, local_only=True), [0, 0.4]
    first = sampled(problem, times, STEP, 3, folder=tmp_path, seed=None)
    whole = sampled(problem, times, STEP, 5, seed=first.seed)
    record = tn.load(path := tmp_path / "000001.trajectory.h5")
    record["values"]["d"][0, 0] = 7  # to show that it is read, and not computed again
    tn.save(path, record)
    longer = sampled(problem, times, STEP, 5, folder=tmp_path, seed=None, jumps=problem.given_jumps[::-1])
    assert longer.by_trajectory["d"][0, 1, 0] == 7
    assert np.allclose(longer.by_trajectory["d"][1], whole.by_trajectory["d"][1], 0, 1e-12)
    for changed, message in [
        ({"seed": 5}, "made with seed="),
        ({"jumps": problem.given_jumps[1:]}, "other jumps"),
        ({"observe": {"d": "X"}}, "other observed operators"),
        ({"times": [0, 0.5]}, "other times"),
        ({"method": tn.TDVP(dt=0.05)}, "made with method="),
        ({"start": tn.product_state(problem.sites, "+x")}, "another starting state"),
        ({"problem": chain("half", 2, seed=3)}, "another Hamiltonian"),
    ]:
        with pytest.raises(ValueError, match=message):
            sampled(
                **{"problem": problem, "times": times, "method": STEP, "seed": None} | changed, count=5, folder=tmp_path
            )


def test_functions_draw_anew_for_each_trajectory():
    problem = Open("half", tn.spin_half(1), [], [], ["+x"])
    numbers = itertools.count()
    run = sampled(problem, [0], STEP, 4, observe={"k": lambda state: next(numbers)})
    assert run.by_trajectory["k"].tolist() == [[0, 1, 2, 3]]


def test_results_are_saved_exported_and_drawn(tmp_path):
    problem = chain("half", 3, local_only=True)
    problem = problem._replace(terms=problem.terms[:1])
    run = sampled(problem, [0, 0.2], tn.TEBD(0.1), 8, observe={"z": "Z", "two": lambda s: s.expect("Sp", [0, 1, 0, 1])})
    tn.save(tmp_path / "run.h5", run)
    copy = tn.load(tmp_path / "run.h5")
    assert isinstance(copy, tn.Trajectories) and repr(copy) == repr(run) and "seed" in run._repr_html_()
    assert np.array_equal(copy.by_trajectory["z"], run.by_trajectory["z"])
    table = run.to_xarray()
    assert table["z_standard_error"].dims == ("time", "site") and table["two_standard_error"].dims == table["two"].dims
    assert len(run.plot("z").collections) == 3


def test_doubtful_runs_warn():
    problem = chain("half", 4, local_only=True)
    with pytest.warns(tn.AccuracyWarning, match="may bias the means"):
        small = chain("half", 2)._replace(jumps=[[(30, "Z", 0)]])
        sampled(small, [0, 0.2], STEP, 50)
    for method, message in (
        (tn.TDVP(tol=1e-2, max_bond=1), "raise max_bond or tol"),
        (tn.TDVP(0.1, max_bond=1), "weight"),
    ):
        with pytest.warns(tn.AccuracyWarning) as caught:
            sampled(problem, [0, 1], method, 1)
        assert message in str(caught[0].message)


def test_refusals():
    problem = chain("half", 2, charged=True)
    for changed, message in [
        ({"count": 0}, "count must be a whole number of at least 1"),
        ({"seed": -1}, "seed must be"),
        ({"observe": None}, "say what to measure"),
        ({"observe": {"s": lambda state: state}}, r"observe\['s'\] must give numbers"),
        ({"jumps": [(1, "Z", 0), (1, "X", 1)]}, r"jumps\[1\] mixes sectors of Sz"),
        ({"start": tn.lindblad(problem.H, problem.psi, [0], jumps=[]).state}, "with lindblad"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sampled(problem, [0, 0.1], STEP, **{"count": 2} | changed)
    with pool("threads") as executor, pytest.raises(RuntimeError, match="ZeroDivisionError"):
        sampled(problem, [0, 0.1], STEP, 2, executor=executor, observe={"x": lambda state: 1 / 0})


def kicked(start, width, angle=np.pi, **options):
    """One spin that hardly decays, and is turned by a short pulse."""
    sites = tn.spin_half(1)
    H = mpo_of(sites, [(0.5, "X", 0)]), lambda t: angle / width * (start <= t < start + width)
    options = {"times": [0, 1], "method": STEP, "jumps": [(1e-4, "Sm", 0)], "observe": {"z": "Z"}} | options
    return tn.trajectories(H, tn.product_state(sites, "up"), count=1, seed=0, **options).values["z"][-1, 0]


@pytest.mark.filterwarnings("ignore:steps of")
@pytest.mark.parametrize(("width", "times"), [(1e-4, [0, 1]), (1e-7, [0, 0.5001, 0.5001 + 1e-7, 1])])
def test_a_folder_notices_another_short_pulse(tmp_path, width, times):
    for _ in range(2):
        assert kicked(0.5001, width, times=times, folder=tmp_path) == pytest.approx(-1, abs=1e-4)
    with pytest.raises(ValueError, match="other drives"):
        kicked(0.5001, width, 1.0, times=times, folder=tmp_path)


def test_a_new_start_keeps_a_pulse_that_only_the_times_mark(monkeypatch):
    step = ToleranceRun.step

    def starting_anew(run, time, span, left, report):
        length = step(run, time, span, left, report)
        if time + length == 1:
            run._replay(1.0, 0.0, 2.0, report)
        return length

    monkeypatch.setattr(ToleranceRun, "step", starting_anew)
    assert kicked(0.5001, 1e-7, times=[0, 0.5001, 0.5001 + 1e-7, 1], method=TOL) == pytest.approx(-1, abs=1e-2)
