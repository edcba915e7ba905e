"""Runs over real MPI ranks on this machine. What they check is in on_ranks.py."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exact import heisenberg_terms, mpo_of
from problems import spins

import tnflow as tn
from tnflow.ranks.balance import balanced
from tnflow.ranks.launch import thread_share

HERE = Path(__file__).parent
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
needs_mpi = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec beside Python, from the test extra")


def launch(ranks, *arguments, fails=False, **variables):
    """With no `ranks`, there is no launcher."""
    paths = os.pathsep.join([str(HERE.parent), *filter(None, [os.environ.get("PYTHONPATH")])])
    env = os.environ | {"PYTHONPATH": paths, "MPIEXEC_TIMEOUT": "280", "TNFLOW_BACKEND": "numpy"} | variables
    command = [MPIEXEC, "-n", str(ranks)] * bool(ranks) + [sys.executable, HERE / "on_ranks.py", *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    output = done.stdout + done.stderr
    assert bool(done.returncode) == fails and "TIMED OUT" not in output, output
    return output


@needs_mpi
@pytest.mark.parametrize(
    ("ranks", "checks"),
    [
        (2, "long_range,imaginary,ground"),
        (3, "skipping,far_term_on_a_long_chain,refusals"),
        (4, "added_error,far_term"),
        pytest.param(2, "neighbours,drive,long_steps,promise,short_promise,purified", marks=pytest.mark.long),
        pytest.param(3, "long_range,drive,estimates,charged_ground,promise,dmrg_schemes", marks=pytest.mark.long),
        pytest.param(4, "neighbours,smooth_drive,imaginary,moving_cuts,long_promise", marks=pytest.mark.long),
    ],
)
def test_runs_against_dense_answers_and_the_serial_run(ranks, checks):
    launch(ranks, checks)


@needs_mpi
@pytest.mark.long
def test_each_rank_may_have_its_own_engine(engine):
    if os.environ.get("TNFLOW_TEST_STAND_INS"):
        pytest.skip("the stand-ins do not reach a new process")
    launch(2, "other_engines", engine)


@needs_mpi
@pytest.mark.long
def test_ranks_share_the_cores():
    launch(2, "threads", OPENBLAS_NUM_THREADS=str(os.cpu_count()), OMP_NUM_THREADS=str(os.cpu_count()))


@pytest.mark.long
@needs_mpi
def test_a_checkpoint_outlives_an_exception_and_a_kill_and_resumes_on_other_ranks(tmp_path):
    path = tmp_path / "run.h5"
    assert "KeyError: 'planted'" in launch(2, "checkpointed", path, "raise", fails=True)
    assert tn.load(path).times[-1] == 0.2
    launch(3, "checkpointed", path, "kill", fails=True)
    assert tn.load(path).times[-1] == 0.4
    launch(0, "checkpointed", path)


@needs_mpi
@pytest.mark.long
def test_long_segments_sweep_on_alone_and_know_their_error(tmp_path):
    launch(3, "long_segments", tmp_path / "run.h5")


@needs_mpi
@pytest.mark.long
def test_a_stopped_search_resumes(tmp_path):
    launch(2, "resumed_search", tmp_path / "search.h5")


@needs_mpi
@pytest.mark.long
def test_an_exception_between_runs_ends_the_job():
    assert "planted" in launch(2, "failing_between_runs", fails=True)


@needs_mpi
def test_one_rank_is_the_serial_run():
    launch(0, "alone")


def test_without_mpi4py_the_error_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    with pytest.raises(ImportError, match=r"\[mpi\]"):
        tn.ground_state(mpo_of(spins(4), heisenberg_terms(4)), comm=object())


@pytest.mark.parametrize("seed", range(20))
def test_segments_cover_the_chain_and_balance(seed):
    rng = np.random.default_rng(seed)
    ranks = int(rng.integers(2, 9))
    costs = rng.uniform(1, 3, int(rng.integers(2, 30)) * ranks)
    edges = balanced(costs, ranks)
    assert (edges[0], edges[-1], len(edges)) == (0, len(costs), ranks + 1) and np.diff(edges).min() >= 2
    assert np.add.reduceat(costs, edges[:-1]).max() <= costs.sum() / ranks + 2 * costs.max()


def test_cheap_ends_make_longer_segments():
    assert balanced(np.array([1.0] * 10 + [10.0] * 7 + [1.0] * 10), 3) == [0, 12, 15, 27]


def test_threads_are_shared_only_among_ranks_on_the_same_cores():
    node, bound = set(range(8)), [("a", {0, 1, 2, 3}), ("a", {4, 5, 6, 7})]
    assert thread_share(("a", node), [("a", node)] * 4 + [("b", node)] * 4) == 2
    assert thread_share(bound[0], bound) == 4
    assert thread_share(("a", {0}), [("a", {0})] * 3) == 1
