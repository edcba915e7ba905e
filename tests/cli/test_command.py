"""`tnflow demo`, `tnflow backends` and `tnflow compare`, and `tn.compare` beneath it."""

import itertools
import json
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from exact import SPIN_HALF, embed, evolved, long_range_xy_terms, matrix_of, mpo_of
from problems import in_sector, spins

import tnflow as tn
from tnflow.cli import backends, demo, main
from tnflow.comparison import stopwatch
from tnflow.comparison.timing import Comparison, Timing
from tnflow.engine import get_engine

SMALL_DEMO = ["demo", "--sites", "9", "--bond", "9", "--time", "1"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("TNFLOW_BACKEND", "TNFLOW_PRECISION"):
        monkeypatch.delenv(variable, raising=False)


@pytest.fixture
def no_matplotlib(monkeypatch):
    for module in ("matplotlib", "matplotlib.colors", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, module, None)


@pytest.mark.parametrize(("n", "bond"), [(6, 16), (7, 16), (7, demo.CHARGES_FROM)])
def test_demo_signal_is_the_papers(n, bond, no_matplotlib, capsys):
    assert main(f"demo --sites {n} --bond {bond} --alpha 1.5 --time 0.4 --dt 0.1 --output cone.png".split()) == 0
    printed, data = capsys.readouterr().out, np.load("cone.npz")
    assert re.search(r'cone\.npz.*matplotlib.*pip install "\.\[plot\]"', printed)

    matrix, kept, ground = matrix_of(n, long_range_xy_terms(n, 1.5)), in_sector(n, n // 2), np.zeros(2**n, complex)
    energies, vectors = np.linalg.eigh(matrix[np.ix_(kept, kept)])
    ground[kept] = vectors[:, 0]
    assert f"energy {energies[0]:.7f}" in printed
    kicked = embed(n, scipy.linalg.expm(0.25j * np.pi * SPIN_HALF["Y"]), n // 2) @ ground

    def mean_x(vector, time):
        vector = evolved(matrix, vector, -1j * time)
        return np.array([np.vdot(vector, embed(n, "X", r) @ vector) for r in range(n)])

    exact = np.abs([mean_x(kicked, t) - mean_x(ground, t) for t in data["times"]])
    assert data["times"] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4])
    assert exact.max() > 0.05 if n % 2 else exact.max() < 1e-12 and "no signal" in printed
    assert data["signal"] == pytest.approx(exact, abs=2e-5)


def test_demo_prints_the_same_numbers_on_numpy_and_torch(monkeypatch, capsys, tmp_path):
    reports = []
    for name in ("numpy", "torch"):
        monkeypatch.setenv("TNFLOW_BACKEND", name)
        assert main(SMALL_DEMO) == 0
        first, *rest = capsys.readouterr().out.splitlines()
        assert first.split()[:2] == ["engine", name]
        reports.append(rest)
    assert reports[0] == reports[1] and any(line.startswith("accuracy") for line in reports[0])
    assert (tmp_path / "light_cone.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "variables", "words"),
    [
        ("demo", {"TNFLOW_BACKEND": "nunpy"}, "did you mean 'numpy'"),
        ("demo", {"TNFLOW_PRECISION": "half"}, "TNFLOW_PRECISION"),
        ("compare", {"TNFLOW_BACKEND": "torch:gpu"}, "torch:cuda"),
        ("backends", {"TNFLOW_BACKEND": "nunpy"}, "did you mean 'numpy'"),
        ("compare --engines numpy torch:cuda:99", {}, "PyTorch"),
        ("compare --bonds 0", {}, "--bonds: must be a whole number"),
        ("compare --json nowhere/out.json", {}, "folder that exists"),
        ("compare --plot out.png", {}, "[plot]"),
        ("demo --sites 1", {}, "--sites"),
        ("demo --dt 0", {}, "--dt: must be a positive"),
        ("demo --time nan", {}, "--time"),
        ("demo --order 3", {}, "--order"),
        ("demo --output cone.txt", {}, ".png"),
        ("demo --colour", {}, "--colour"),
        ("dmeo", {}, "demo"),
    ],
)
def test_mistake_gets_one_line(command, variables, words, monkeypatch, capsys, no_matplotlib):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(command.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code in (1, 2) and line.startswith("tnflow: ") and words in line


def test_backends_lists_every_device(capsys):
    assert main(["backends"]) == 0
    listing = capsys.readouterr().out
    assert re.match(rf"numpy +numpy {np.__version__}, CPU; double and single precision\n", listing)
    for name in ("torch", "torch:cuda", "torch:mps", "cupy"):
        assert re.search(rf"^{name}(:0)? +(cannot run: .+|.+ precision)$", listing, re.M)


@pytest.mark.parametrize(("factor", "words"), [(1.001, "FAILED eigh, no charges"), (None, "FAILED with TypeError")])
def test_check_fails_on_a_faulty_engine(monkeypatch, capsys, factor, words):
    def faulty(self, blocks):
        return [(values * factor, vectors) for values, vectors in map(np.linalg.eigh, blocks)]

    monkeypatch.setattr(backends, "engine_names", lambda: ["numpy"])
    monkeypatch.setattr(type(get_engine("numpy", "double")), "eigh", faulty)
    assert main(["backends", "--check"]) == 1
    assert words in capsys.readouterr().out


def test_compare_writes_its_table_json_and_plot(capsys, tmp_path):
    flags = "--sites 4 --bonds 2 4 64 --conserve Sz --json out.json --plot out.png"
    assert main(["compare", *flags.split()]) == 0
    table, record = capsys.readouterr().out, json.loads((tmp_path / "out.json").read_text())
    assert next(iter(record["engines"])) == "numpy" and {*record["engines"], *record["skipped"]} >= {
        "torch",
        "torch:mps",
    }
    rows = [row for row in record["rows"] if row["engine"] == "torch"]
    assert [(row["task"], row["bond"]) for row in rows] == [("TDVP", 2), ("TDVP", 4), ("DMRG", 2), ("DMRG", 4)]
    for row in record["rows"]:
        first = next(x for x in record["rows"] if (x["task"], x["bond"]) == (row["task"], row["bond"]))
        assert row["speed_up"] == first["seconds"] / row["seconds"]
        assert row["products"] > 0 and row["splitting"] > 0 and row["products"] + row["splitting"] < 1
        assert row["peak_memory"] > 0 and row["difference"] < 1e-8
        assert re.search(rf"{row['task']} +{row['bond']} +{row['engine']} +{row['seconds']:.3f}", table)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_compare_shows_a_wrong_result_on_the_users_hamiltonian(monkeypatch):
    H = mpo_of(spins(3), [*long_range_xy_terms(3, 1.0), (-0.2j, "Z", 1)])
    wrong = type(get_engine("torch", "double"))
    read = wrong.read
    monkeypatch.setattr(wrong, "read", lambda *args: [x * (1 + 1e-8) for x in read(*args)])
    result = tn.compare(H, [2], ["numpy", "torch"])
    assert [(row.task, row.engine) for row in result.rows] == [("TDVP", "numpy"), ("TDVP", "torch")]  # not Hermitian
    assert result.rows[0].difference == 0 and 1e-12 < result.rows[1].difference < 1e-5


@pytest.mark.parametrize(("bonds", "engines"), [([], None), ([0], None), ([2.5], None), ([2], []), ([2], ["nunpy"])])
def test_compare_refuses_bad_arguments(bonds, engines):
    with pytest.raises(ValueError, match=r"bond|engine"):
        tn.compare(mpo_of(spins(2), [(1, "Z", 0)]), bonds, engines)


@pytest.mark.parametrize(
    ("seconds", "bond"),
    [([3, 2, 0.5, 0.1], 64), ([0.5, 2, 2, 0.5], 128), ([2, 1, 0.97, 0.99], None), ([0.5, 0.4, 0.3, 0.2], None)],
)
def test_overtaking_needs_a_clear_and_lasting_lead(seconds, bond):
    rows = [
        Timing("TDVP", size, name, time, 1 / time, None, 0.5, 0.2, 0.0)
        for size, own in zip((16, 32, 64, 128), seconds)
        for name, time in (("cpu", 1.0), ("gpu", own))
    ]
    text = repr(Comparison("double", {"cpu": "", "gpu": ""}, {}, tuple(rows)))
    assert text.splitlines()[-1].startswith(f"TDVP: gpu overtakes cpu at bond {bond}." if bond else "No engine")


@pytest.mark.parametrize("hook", ["matmul_blocks", "combine_rows", "bind_products"])
def test_products_with_charges_are_clocked(monkeypatch, hook):
    engine, ticks = get_engine("numpy", "double"), itertools.count()
    monkeypatch.setattr(type(engine), hook, lambda *_: lambda *_: None)
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(perf_counter_ns=lambda: next(ticks)))
    twin, spent = stopwatch.clocked.__wrapped__(engine)
    getattr(twin, hook)([])()
    assert spent == {"products": 1}
