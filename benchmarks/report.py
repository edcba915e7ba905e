"""Keeps this machine's latest figures of each row, with their goals, as JSON, a Markdown table and a plot."""

import json
import os
import platform
import re
from collections.abc import Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks import precision_plot
from benchmarks.figures import Figure
from benchmarks.publish import publish

PACKAGES = ("tnflow", "numpy", "scipy", "autoray", "opt_einsum", "torch")
COLOURS = {"met": "#2a7f62", "MISSED": "#c8553d", "INVALID": "#222222", "": "#8a94a0"}


class Report:
    def __init__(self, folder: Path, order: Iterable[str]) -> None:
        self.folder = folder
        self.order = list(order)

    def record(self, name: str, figures: list[Figure]) -> None:
        """Replace one row at once, so that an interrupted run keeps what it has measured."""
        now = datetime.now(UTC).isoformat(timespec="seconds")
        row = {"date": now, "system": _system(), "figures": [asdict(f) for f in figures]}
        rows = self._load() | {name: row}
        rows = {key: rows[key] for key in self.order if key in rows}
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "results.json").write_text(json.dumps(rows, indent=1) + "\n")
        (self.folder / "results.md").write_text(_markdown(rows), encoding="utf-8")

    def plot(self) -> None:
        # Imported last: a child process inherits its parent's peak memory, which the memory row reads.
        from matplotlib.figure import Figure as Canvas

        races = [figure for row in self._load().values() for figure in _figures(row) if figure.peer]
        if not races:
            return
        canvas = Canvas(figsize=(8, 1.3 + 0.36 * len(races)), layout="constrained")
        axes = canvas.subplots()
        names = [f"{race.label} ({race.peer})" for race in races]
        values = [race.value for race in races]
        # Bars start at parity, so that a loss points left.
        axes.barh(names, [v - 1 for v in values], left=1, color=[COLOURS[race.verdict] for race in races])
        for y, race in enumerate(races):
            text = f" {race.value:.2f}x {race.verdict}"
            axes.text(1, y, text, va="center", transform=axes.get_yaxis_transform())
            if race.at_least is not None:
                axes.vlines(race.at_least, y - 0.48, y + 0.48, color="black")
        axes.axvline(1, color="grey", linewidth=0.8)
        axes.set_xscale("log", base=2)
        axes.set_xlim(min(1, *values) / 1.3, 1.3 * max(10, *values))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlabel("peer's time / tnflow's time, one thread (black marks: goals)")
        axes.invert_yaxis()
        canvas.savefig(self.folder / "results.png", dpi=150)

    def publish(self) -> None:
        publish(self._load(), self.order)
        precision_plot.publish()

    def _load(self) -> dict[str, Any]:
        path = self.folder / "results.json"
        return json.loads(path.read_text()) if path.exists() else {}


def _figures(row: dict[str, Any]) -> list[Figure]:
    return [Figure(**fields) for fields in row["figures"]]


def _markdown(rows: dict[str, Any]) -> str:
    lines = ["| Row | Measure | Result | Goal | Verdict | Detail |", "|---|---|---|---|---|---|"]
    systems: dict[str, list[str]] = {}
    for name, row in rows.items():
        lines += ["| " + " | ".join([f"`{name}`", *figure.cells()]) + " |" for figure in _figures(row)]
        systems.setdefault(row["system"], []).append(f"`{name}`")
    lines += ["", "From `make bench`, in double precision, on one thread unless stated."]
    for system, names in systems.items():
        lines += ["", f"{'All rows' if len(systems) == 1 else ', '.join(names)}: {system}."]
    return "\n".join(lines).replace("<Sz>", "⟨Sz⟩") + "\n"


def _system() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    cpu = model[1] if model else platform.processor()
    versions = ", ".join(f"{name} {_version(name)}" for name in PACKAGES)
    machine = f"{cpu}, {os.cpu_count()} logical cores, {platform.system()} {platform.machine()}"
    return f"{machine}; Python {platform.python_version()}, {versions}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
