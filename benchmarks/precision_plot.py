"""The timed runs of the work-precision plots, and their picture. `python -m benchmarks.precision_plot` redraws it."""

import json
from pathlib import Path

from benchmarks.cases import Result

MEASURED = Path(__file__).parent / "results" / "work_precision.json"
PUBLISHED = Path(__file__).parent.parent / "docs" / "figures" / "work_precision.json"
ERRORS = 1e-3, 1e-5
TOL_CURVE = "tnflow TDVP with tol"
COLOURS = {"tnflow": "#1f5fa8", "TeNPy": "#d9772b", "emu-mps": "#3f9460"}
STYLES = {"TDVP": "o-", "TEBD": "s--", "WII": "^:"}


def stored(name: str, side: str) -> list[Result]:
    return _read(MEASURED).get(name, {}).get(side, [])


def store(name: str, side: str, runs: list[Result]) -> None:
    problems = _read(MEASURED)
    problems.setdefault(name, {})[side] = runs
    _write(MEASURED, problems)


def publish() -> None:
    """A problem that was not measured here keeps its published runs."""
    measured = {name: sides for name, sides in _read(MEASURED).items() if "ours" in sides}
    if problems := _read(PUBLISHED) | measured:
        _write(PUBLISHED, problems)
        draw(problems, PUBLISHED.with_suffix(".png"))


def front(runs: list[Result]) -> list[Result]:
    """The runs that no other beats in both time and error, the fastest first."""
    found: list[Result] = []
    for run in sorted(runs, key=lambda run: run["seconds"]):
        if not found or run["error"] < found[-1]["error"]:
            found.append(run)
    return found


def draw(problems: dict[str, dict[str, list[Result]]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    from benchmarks.precision_problems import PROBLEMS

    canvas, lines = Figure(figsize=(10.5, 4), layout="constrained"), {}
    for axes, (name, problem) in zip(canvas.subplots(1, len(PROBLEMS), sharey=True), PROBLEMS.items()):
        runs = [run for side in problems.get(name, {}).values() for run in side]
        for error in ERRORS:
            axes.axhline(error, color="0.85", linewidth=0.8)
        for curve in {run["curve"]: None for run in runs}:
            (library, method, *_), shown = curve.split(), front([run for run in runs if run["curve"] == curve])
            look = {"color": COLOURS[library], "linewidth": 1.3, "markersize": 5, "markerfacecolor": "white"}
            if curve == TOL_CURVE:
                look = {"color": "#0b2c55", "linewidth": 2.6, "markersize": 6, "zorder": 3}
            points = ([run[key] for run in shown] for key in ("seconds", "error"))
            (lines[curve],) = axes.loglog(*points, STYLES[method], **look)
        axes.set(title=problem.title, xlabel="seconds on one core", ylim=(3e-7, 0.2))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False, left=False)
        axes.spines[["top", "right"]].set_visible(False)
    canvas.axes[0].set_ylabel("largest error of ⟨Sz⟩ or ⟨N⟩")
    order = sorted(lines, key=lambda curve: (list(COLOURS).index(curve.split()[0]), curve != TOL_CURVE, curve))
    labels = [curve.replace("WII", r"W$^\mathrm{II}$") for curve in order]
    canvas.legend([lines[curve] for curve in order], labels, loc="outside lower center", ncols=4, frameon=False)
    canvas.savefig(path, dpi=130)


def _read(path: Path) -> dict:
    return json.loads(path.read_text()) if path.exists() else {}


def _write(path: Path, problems: dict) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(problems) + "\n")


if __name__ == "__main__":
    publish()
