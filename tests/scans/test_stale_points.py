"""A kept point is reused in silence only if nothing that its function uses has changed."""

import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import tnflow as tn
from tnflow.scans import workers

HEAD = "import dataclasses, functools, types, numpy as np, scipy.sparse, tnflow as tn\n"
# Scripts that define f, in which the setting V is 1 or 2.
SCRIPTS = {
    "global in a generator": "J = V\ndef f(g): return sum(g * J for i in range(2))",
    "inner function": "J = V\ndef f(g): return (lambda: g * J)()",
    "array": "J = np.array([0, V])\ndef f(g): return J.sum()",
    "middle of a large array": "J = np.zeros(10**6); J[500_000] = V\ndef f(g): return J.sum()",
    "mask": "J = np.ma.masked_equal([1, 2], V)\ndef f(g): return J.sum()",
    "long list": "J = [0] * 99 + [V]\ndef f(g): return sum(J)",
    "set": "J = {'a', 'b', V}\ndef f(g): return 1 in J",
    "dict that f also writes": "p = {'J': V}\ndef f(g):\n p['g'] = g\n return p['J']",
    "beside a log": "J, log, n = V, [], 0\ndef f(g):\n global n\n n += 1\n log.append(g)\n return J",
    "code beside a new global": "def f(g):\n global last\n last = g\n return last * V",
    "MPO": "H = tn.models.long_range_xy(4, V).to_mpo()\ndef f(g): return tn.ground_state(H).energy",
    "OpSum": "h = tn.models.long_range_xy(4, V)\ndef f(g): return h.to_mpo().to_dense()",
    "state": "psi = tn.random_state(tn.spin_half(4, 'Sz'), seed=V)\ndef f(g): return psi.expect('Z')",
    "method": "m = tn.DMRG(V)\ndef f(g): return m.max_bond",
    "sparse matrix": "A = scipy.sparse.csr_array(np.eye(2) * V)\ndef f(g): return A.sum()",
    "seed": "rng = np.random.default_rng(V)\ndef f(g): return rng.random()",
    "partial": "def h(g, J): return J.sum()\nf = functools.partial(h, J=np.ones(1) * V)",
    "partial that f uses": "h = functools.partial(pow, V)\ndef f(g): return h(g)",
    "default": "def f(g, J=[V]): return J[0]",
    "closure": "def make(J):\n def f(g): return J[0]\n return f\nf = make([V])",
    "helper's code": "def h(g): return h(g - 1) if g > 0 else V\ndef f(g): return h(g)",
    "cached helper": "J = V\n@functools.cache\ndef h(): return J\ndef f(g): return h()",
    "decorator": "def d(h): return functools.wraps(h)(lambda g: V * h(g))\n@d\ndef f(g): return g",
    "module": "config = types.ModuleType('config'); config.J = V\ndef f(g): return config.J",
    "module handed on": "m = types.ModuleType('m'); m.J = V\ndef h(c): return c.J\ndef f(g): return h(m)",
    "namespace": "args = types.SimpleNamespace(J=V)\ndef f(g): return args.J",
    "class": "class C:\n @staticmethod\n def h(): return V\ndef f(g): return C.h()",
    "bound method": "@dataclasses.dataclass\nclass C:\n J: int\n def f(self, g): return self.J\nf = C(V).f",
    "callable": "class C:\n __slots__ = 'J',\n def __call__(self, g): return self.J\nf = C(); f.J = V",
}


def defined(script, value=1):
    names = {"__name__": "__main__"}
    exec(HEAD + script.replace("V", str(value)), names)
    return names["f"]


def quiet_scan(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return tn.scan(*arguments, **options)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_change_warns_and_no_change_does_not(tmp_path, name):
    f, grid = defined(SCRIPTS[name]), {"g": [1, 2]}
    first = quiet_scan(f, grid, folder=tmp_path)
    for same in f, defined("\n\n" + SCRIPTS[name]):
        assert np.array_equal(quiet_scan(same, grid, folder=tmp_path).values, first.values)
    with pytest.warns(UserWarning, match="2 points .* another version"):
        tn.scan(defined(SCRIPTS[name], 2), grid, folder=tmp_path)


def test_the_warning_says_what_changed(tmp_path):
    script = "p = {'J': V, 'h': 0}\ndef build(): return p['J']\ndef f(g): return build()"
    tn.scan(defined(script), {"g": [1]}, folder=tmp_path)
    with pytest.warns(UserWarning, match=r"changed: f > build > p\['J'\]\)"):
        tn.scan(defined(script, 2), {"g": [1]}, folder=tmp_path)


def test_a_module_that_the_function_imports_is_read(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_couplings.py").write_text("J = 1")
    f = defined("def f(g):\n from my_couplings import J\n return J")
    for _ in range(2):
        quiet_scan(f, {"g": [1]}, folder=tmp_path)
    del sys.modules["my_couplings"]
    (tmp_path / "my_couplings.py").write_text("J = 2")
    with pytest.warns(UserWarning, match="import my_couplings"):
        tn.scan(f, {"g": [1]}, folder=tmp_path)


def test_what_cannot_be_fingerprinted_is_named(tmp_path):
    f = defined("source = (k for k in range(9))\ndef f(g): return next(source)")
    tn.scan(f, {"g": [1]}, folder=tmp_path)
    with pytest.warns(UserWarning, match=r"cannot be fingerprinted.* f > source \(generator\)"):
        tn.scan(f, {"g": [1]}, folder=tmp_path)
    f = defined("J = 1\ndef f(g): return eval('J')")
    tn.scan(f, {"g": [1]}, folder=tmp_path / "eval")
    with pytest.warns(UserWarning, match="through eval"):
        tn.scan(f, {"g": [1]}, folder=tmp_path / "eval")


def test_another_process_finds_the_same_fingerprint(tmp_path):
    scripts = [SCRIPTS[name] for name in ("set", "MPO", "OpSum", "bound method", "beside a log")]
    code = "import sys, tnflow as tn\nfor k, s in enumerate(sys.argv[2:]):\n exec(s, d := {'__name__': '__main__'})\n"
    code += " tn.scan(d['f'], {'g': [1]}, folder=f'{sys.argv[1]}/{k}')"
    subprocess.run([sys.executable, "-c", code, tmp_path, *(HEAD + s.replace("V", "1") for s in scripts)], check=True)
    for k, script in enumerate(scripts):
        quiet_scan(defined(script), {"g": [1]}, folder=tmp_path / str(k))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the points hold digests of Python 3.11's byte code")
def test_a_folder_of_format_1_is_reused():
    folder, script = Path(__file__).parent.parent / "formats" / "1" / "scan", "J = V\ndef f(g): return np.sqrt(J) * g"
    assert quiet_scan(defined(script, 4), {"g": [3]}, folder=folder / "plain").values.tolist() == [6]
    with pytest.warns(UserWarning, match="another version"):
        assert tn.scan(defined(script, 9), {"g": [3]}, folder=folder / "plain").values.tolist() == [6]
    with pytest.warns(UserWarning, match=r"J \(not recorded"):
        assert tn.scan(defined(SCRIPTS["array"], 2), {"g": [3]}, folder=folder / "array").values.tolist() == [1]


def test_a_file_that_is_no_point_is_named(tmp_path):
    tn.save(tmp_path / "x.point.h5", [1])
    with pytest.raises(ValueError, match=r"x\.point\.h5 is damaged"):
        tn.scan(lambda g: g, {"g": [1]}, folder=tmp_path)


def test_masks_are_kept_in_values_and_refused_in_parameters():
    values = tn.scan(lambda g: np.ma.masked_equal([1, 2], g), {"g": [1, 2]}).values
    assert values.tolist() == [[None, 2], [1, None]]
    with pytest.raises(ValueError, match="masked"):
        tn.scan(lambda g: g, {"g": np.ma.masked_equal([1, 2], 1)})


@pytest.mark.parametrize("grid", [{"a": range(10**12), "b": [1]}, {"a": range(10**4), "b": iter(int, 1)}])
def test_an_absurd_grid_is_refused(grid):
    with pytest.raises(ValueError, match="limit on the number of points"):
        tn.scan(lambda a, b: a, grid)


FORKED = """
import multiprocessing, os, signal, torch, tnflow as tn
from concurrent.futures import ProcessPoolExecutor

def work(k):
    signal.alarm(60)  # a worker that hangs must not outlive the test
    return (torch.ones(500, 500) @ torch.ones(500, 500)).exp2().isinf().sum().item()

os.sched_getaffinity = lambda pid: {0, 1}
torch.set_num_threads(2)
work(0)
with tn.use_backend("torch"), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(tn.scan(work, {"k": [0]}, executor=pool).values[0])
"""
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks")


@needs_fork
@pytest.mark.long
def test_torch_survives_a_fork_after_threaded_work():
    pytest.importorskip("torch")
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, check=False)
    assert done.stdout == "250000\n" and 'get_context("spawn")' in done.stderr


@needs_fork
def test_a_fork_is_refused_on_a_gpu(monkeypatch):
    monkeypatch.setattr(workers.current_engine(), "upload", lambda array: SimpleNamespace(device="cuda:0"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, pytest.raises(ValueError, match="spawn"):
        tn.scan(np.sum, {"a": [1]}, executor=pool)


def test_integrals_that_are_written_out_on_first_use_are_no_log(tmp_path):
    for k in 1, 2:
        (tmp_path / f"{k}.dump").write_text(f"&FCI NORB=1 NELEC=2 /\n{k}.0 1 1 1 1\n-1.0 1 1 0 0\n0.5 0 0 0 0\n")

    def made(k):
        h, _ = tn.models.from_fcidump(tmp_path / f"{k}.dump")
        return lambda g: h.to_mpo().trace()

    for f in [made(1)] * 2 + [made(1)]:
        quiet_scan(f, {"g": [1]}, folder=tmp_path / "points")
    with pytest.warns(UserWarning, match="another version"):
        tn.scan(made(2), {"g": [1]}, folder=tmp_path / "points")


@needs_fork
def test_any_engine_may_give_up_its_threads_after_a_fork(monkeypatch):
    hook = classmethod(lambda cls: os.environ.update(FORKED=os.environ.get("FORKED", "") + "once"))
    monkeypatch.setattr(type(workers.current_engine()), "after_fork", hook, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1})
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.warns(UserWarning, match="numpy gets one thread in each, not 2"):
        found = tn.scan(os.getenv, {"key": ["FORKED"], "default": [1, 2]}, executor=pool)
    assert found.values.tolist() == [["once", "once"]] and "FORKED" not in os.environ
