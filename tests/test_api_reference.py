"""The API reference covers every class that a call returns, and every operator that such a class has."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import tnflow as tn

ROOT = Path(__file__).parent.parent
build = runpy.run_path(str(ROOT / "docs" / "build.py"))
REFERENCE = build["api_reference"]()
SECTIONS = {re.match(r"\w+", text)[0]: text for text in REFERENCE.split("\n### `")[1:]}
OPERATIONS = ("add", "sub", "mul", "matmul", "truediv", "pow", "and", "or")
OPERATORS = {"__neg__", "__getitem__", *(f"__{side}{name}__" for name in OPERATIONS for side in ("", "r", "i"))}


def examples():
    found = {}
    for sites in tn.spin_half(2), tn.infinite(tn.spin_half(1)):
        h = tn.OpSum(sites)
        h.add(-0.2, "X", 0, "X", 1)
        h.add_each(-1, "Z")
        found |= {type(x).__name__: x for x in (sites, h, h.to_mpo(), tn.product_state(sites, "up"))}
    return found


def classes_in(value):
    """Those of tnflow, in a value and in its public fields."""
    if type(value).__module__.startswith("tnflow"):
        yield type(value)
        for name in {"sites", *build["_fields"](type(value))}:
            yield from classes_in(getattr(value, name, None))
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from classes_in(item)


def test_every_class_that_comes_back_is_described():
    given, seen = examples(), []
    H, psi, endless = given["MPO"], given["MPS"], given["InfiniteMPO"]
    times, method, jumps = [0, 0.01], tn.TDVP(0.01), [(0.1, "Sm", 0)]
    uniform = tn.ground_state(endless, tn.DMRG(2))
    results = {
        "ground_state": [tn.ground_state(H, callback=seen.append), uniform],
        "lowest_states": tn.lowest_states(H, 2),
        "evolve": [tn.evolve(H, psi, times, method), tn.evolve(endless, given["InfiniteMPS"], times, method)],
        "steps": list(tn.steps(H, psi, times, method)),
        "thermal": tn.thermal(H, times, method),
        "excitations": tn.excitations(endless, uniform.state, [0.0]),
        "lindblad": tn.lindblad(H, psi, times, method, jumps=jumps),
        "trajectories": tn.trajectories(H, psi, times, method, jumps=jumps, count=2, seed=0, observe={"z": "Z"}),
        "scan": tn.scan(lambda x: x, {"x": [1]}),
        "estimate_memory": tn.estimate_memory(H, tn.DMRG(2)),
        "compare": tn.compare(H, [2], ["numpy"]),
    }
    found = {kind.__name__ for kind in classes_in([given, seen, results, tn.models.ring(3)])}
    assert {"InfiniteMPS", "DensityOperator", "Excitations", "Sweep", "Timing", "Bond"} <= found
    assert sorted(found - set(SECTIONS)) == []


def test_every_class_in_a_return_annotation_is_described():
    """This one also meets the functions that are added later."""
    ours = {
        name
        for path, module in list(sys.modules.items())
        if path.startswith("tnflow.")
        for name, value in vars(module).items()
        if inspect.isclass(value) and value.__module__.startswith("tnflow")
    }
    functions = [getattr(module, name) for module in (tn, tn.models, tn.interop) for name in module.__all__]
    returns = " ".join(str(f.__annotations__.get("return")) for f in functions if inspect.isfunction(f))
    named = ours & set(re.findall(r"\w+", returns))
    assert len(named) > 10 and sorted(named - set(SECTIONS) - {"Engine"}) == []


@pytest.mark.parametrize("name", examples())
def test_the_listed_operators_work_and_are_all_that_there_are(name, monkeypatch):
    example, used = examples()[name], set()
    kind = type(example)
    # A method that only refuses says so in its docstring.
    own = {op: f for op, f in vars(kind).items() if op in OPERATORS and "Only on a finite" not in (f.__doc__ or "")}
    for op, function in own.items():
        monkeypatch.setattr(kind, op, lambda *args, op=op, function=function: used.add(op) or function(*args))
    cells = re.findall(r"^\| (`.*`) \|", SECTIONS[name], re.MULTILINE)
    for expression in re.findall(r"`(.*?)`", " ".join(cells)):
        exec(expression, {"a": examples()[name], "b": example, "c": 0.5, "n": 1})
    assert sorted(set(own) - used) == []


def test_only_classes_with_a_table_have_operators():
    kinds = [build["_lookup"](name) for names in build["TOPICS"].values() for name in names.split()]
    having = {kind.__name__ for kind in kinds if inspect.isclass(kind) and OPERATORS & set(vars(kind))}
    assert {"MPO", "Chain"} <= having <= set(examples())


def test_the_engine_protocol_stands_in_its_guide_alone():
    guide = (ROOT / "backends" / "README.md").read_text(encoding="utf-8")
    members = [name for name in vars(tn.Engine) if not name.startswith("_")]
    assert len(members) > 20 and [name for name in members if not re.search(rf"`{name}\b", guide)] == []
    assert "Engine" not in SECTIONS
