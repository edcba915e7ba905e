"""Imports point only down the layers, and the core knows no array library but NumPy."""

import ast
import importlib.util
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "tnflow"
LAYERS = [
    {"_checks", "_version"},
    {"engine"},
    {"linalg"},
    {"chain"},
    {"sweep"},
    {"algorithms"},
    {"runs"},
    {"models", "interop"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_modules(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(source, relative_path):
    own = relative_path.parts[0].removesuffix(".py")
    for module in imported_modules(source, ".".join(["tnflow", *relative_path.parts[:-1]])):
        top, layer, *_ = [*module.split("."), "__init__"]
        upwards = top == "tnflow" and layer != own and HEIGHT.get(layer, HEIGHT["__init__"]) >= HEIGHT[own]
        if upwards or top in ("torch", "cupy", "cupyx") or top.startswith("tnflow_"):
            yield module


def test_imports_point_down():
    found = {
        str(path): list(forbidden_imports(path.read_text(encoding="utf-8"), path.relative_to(PACKAGE)))
        for path in PACKAGE.rglob("*.py")
    }
    assert len(found) > 40
    assert {path: modules for path, modules in found.items() if modules} == {}


@pytest.mark.parametrize(
    "line", ["from ..runs.ground import x", "from .. import MPS", "import tnflow", "def f():\n    import torch"]
)
def test_the_check_sees_a_planted_import(line):
    assert list(forbidden_imports(line, Path("chain/mps.py")))
