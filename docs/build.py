"""Rebuild what the manual generates: `python docs/build.py` writes api.md and the pictures of examples.md."""

import contextlib
import dataclasses
import inspect
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import tnflow as tn
from tnflow.chain.infinite.mpo import InfiniteMPO
from tnflow.chain.infinite.mps import InfiniteMPS
from tnflow.chain.infinite.opsum import InfiniteOpSum
from tnflow.chain.infinite.sites import InfiniteChain
from tnflow.chain.sites.chain import Chain
from tnflow.comparison.timing import Comparison, Crossover, Timing
from tnflow.control.memory import MemoryEstimate
from tnflow.models._lattices import Bond, Lattice
from tnflow.results.evolution import Snapshot
from tnflow.results.ground import Sweep, SweepRecord
from tnflow.results.infinite import Excitations, InfiniteGroundState
from tnflow.results.open_systems import OpenEvolution

DOCS = Path(__file__).resolve().parent
_BLOCK = re.compile(r"(<!-- not run -->\s*)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
_SECTION = re.compile(r"(Args|Attributes|Returns|Raises):$")

TOPICS = {
    "Sites": "spin_half spin bosons fermions electrons Site Chain",
    "Operators": "OpSum MPO",
    "States": "product_state singlet_pairs random_state MPS",
    "Methods": "TDVP DMRG TEBD WII",
    "Runs": "ground_state lowest_states evolve steps thermal dynamic_correlation spectral_function projection_error",
    "Results": "GroundState SweepRecord Sweep Evolution Snapshot Thermal AccuracyWarning",
    "Infinite chains": "infinite InfiniteChain InfiniteOpSum InfiniteMPO InfiniteMPS InfiniteGroundState "
    "excitations Excitations",
    "Open systems": "lindblad OpenEvolution DensityOperator trajectories Trajectories",
    "Long runs": "save load Checkpoint scan Scan estimate_memory MemoryEstimate",
    "Engines": "use_backend contract compare Comparison Timing Crossover EngineError",
    "Lattices": "Lattice Bond",
}
INTRODUCTION = """Built from the docstrings by `python docs/build.py`. Only what is listed here is public, and
`Engine`, which [Writing an engine](../backends/README.md) describes. A class marked *returned* has no name to import:
you get its objects from a function, and may use the members listed."""

# Classes that only come back from a call, with those of their methods that are public; None stands for all.
RETURNED = {
    Chain: "",
    SweepRecord: "",
    Sweep: "",
    Snapshot: None,
    InfiniteChain: "",
    InfiniteOpSum: "add add_each add_pairs to_mpo",
    InfiniteMPO: "backend precision bond_dims to without_charges adjoint",
    InfiniteMPS: "backend precision tensors bond_dims sector to without_charges normalized compress expect "
    "expect_product correlation schmidt_values entropy correlation_length",
    InfiniteGroundState: "extrapolate",
    Excitations: None,
    OpenEvolution: None,
    MemoryEstimate: None,
    Comparison: None,
    Timing: "",
    Crossover: "",
    Lattice: None,
    Bond: None,
}

_MULTIPLES = {"c * a; a * c; a / c; -a": "a multiple"}
_SUMS = {"a + b; a - b": "the sum or difference", "a + c; c + a; a - c; c - a": "the same, with c times the identity"}
_IN_PLACE = {"a += b; a -= b": "the sum or difference, in place"}
# a and b are of the class, c is a number and n a whole number.
ARITHMETIC = {
    "Chain": {
        "a + b; [a[0]] + b": "the chains or lists of sites, joined",
        "a * n; n * a": "the chain, repeated",
        "a[n]; a[:n]": "a `Site`, or a shorter chain",
    },
    "OpSum": _SUMS | _IN_PLACE | _MULTIPLES | {"a * b": "the product, term by term; b acts first"},
    "MPO": _SUMS | _MULTIPLES | {"a @ b": "the product, compressed; b acts first"},
    "MPS": {"a + b; a - b; sum([a, b])": "the superposition, norms included; with charges, in one sector"} | _MULTIPLES,
    "InfiniteChain": {"a[n]": "the `Site` at any integer"},
    "InfiniteOpSum": _SUMS | _IN_PLACE | _MULTIPLES,
    "InfiniteMPO": _SUMS | _MULTIPLES,
}


def code_blocks(page: Path) -> list[tuple[str, bool]]:
    """Each Python block of a page, and whether it can run on any machine."""
    return [(code, not marked) for marked, code in _BLOCK.findall(page.read_text(encoding="utf-8"))]


def run_page(page: Path) -> None:
    """Run a page's blocks in order, in one namespace. Those that need a cluster or a GPU are only compiled."""
    namespace = {"__name__": "__main__"}
    for number, (code, runs) in enumerate(code_blocks(page), 1):
        compiled = compile(code, f"{page.name}, block {number}", "exec")
        if runs:
            exec(compiled, namespace)


def _text(thing: Any) -> str:
    """A docstring as Markdown: the entries of its Args and Attributes sections become lists."""
    lines, in_section = [], False
    for line in inspect.cleandoc(thing.__doc__ or "").splitlines():
        entry = re.match(r"    (\S[^:]*): (.*)", line)
        if _SECTION.match(line):
            in_section = True
            lines += [line, ""]
        elif in_section and entry:
            lines.append(f"- `{entry[1]}`: {entry[2]}")
        else:
            in_section &= line.startswith(" ")
            lines.append("  " + line.strip() if in_section else line)
    return "\n".join(lines)


def _call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name not in ("self", "cls")]
    return name + str(inspect.Signature(kept)).replace("<class 'float'>", "float")


def _lookup(name: str) -> Any:
    return {kind.__name__: kind for kind in RETURNED}.get(name) or getattr(tn, name)


def _fields(kind: type) -> list[str]:
    names = (name for base in kind.__mro__[::-1] for name in inspect.get_annotations(base))
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


def _entries(name: str, thing: Any) -> Iterator[str]:
    is_result = dataclasses.is_dataclass(thing) and name not in ("TDVP", "DMRG", "TEBD", "WII", "Checkpoint")
    is_returned = is_result or thing in RETURNED or name == "DensityOperator"
    is_error = inspect.isclass(thing) and issubclass(thing, BaseException)
    title = name if is_returned or is_error else _call(name, thing)
    yield f"### `{title}`" + (" (returned)" if thing in RETURNED else "")
    if not (text := _text(thing)).startswith(f"{name}("):  # a named tuple's own docstring
        yield text
    if is_returned and (fields := _fields(thing)):
        yield "Fields: " + ", ".join(f"`{field}`" for field in fields) + "."
    if name in ARITHMETIC:
        rows = (f"| `{forms.replace('; ', '`, `')}` | {meaning} |" for forms, meaning in ARITHMETIC[name].items())
        yield "\n".join([f"| With a and b of `{name}`, and numbers c and n | Gives |", "|---|---|", *rows])
    listed = RETURNED.get(thing)
    members = () if not inspect.isclass(thing) else vars(thing) if listed is None else listed.split()
    for member in (member for member in members if not member.startswith("_")):
        if isinstance(value := inspect.getattr_static(thing, member), property | cached_property):
            yield f"#### `{name}.{member}`\n\n{_text(value)}".strip()
        elif inspect.isroutine(function := getattr(thing, member)):
            yield f"#### `{_call(f'{name}.{member}', function)}`\n\n{_text(function)}".strip()


def api_reference() -> str:
    listed = " ".join(TOPICS.values()).split()
    if missing := set(tn.__all__) - {*listed, "__version__", "models", "interop", "Engine"}:
        raise ValueError(f"add {sorted(missing)} to TOPICS in docs/build.py")
    parts = ["# API reference", INTRODUCTION]
    for topic, names in TOPICS.items():
        parts += [f"## {topic}", *(entry for name in names.split() for entry in _entries(name, _lookup(name)))]
    for module in tn.models, tn.interop:
        parts += [f"## `{module.__name__}`", _text(module)]
        parts += [entry for name in module.__all__ for entry in _entries(name, getattr(module, name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api_reference(), encoding="utf-8")
    if "--api-only" not in sys.argv:
        with contextlib.chdir(DOCS / "figures"):
            run_page(DOCS / "examples.md")
