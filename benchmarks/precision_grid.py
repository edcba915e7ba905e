"""Search for the settings of a work-precision curve, and add each trial to precision_trials.jsonl.

    python -m benchmarks.precision_grid xy "TeNPy TDVP" 1e-3 steps=2,3,4 bond=16,24,32 group=2

looks among all these combinations for the fastest that reaches 1e-3. It ranks by CPU time, so the machine may be busy.
"""

import argparse
import ast
import itertools
import json
import math
import signal
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.cases import Result
from benchmarks.jobs import Job

TRIALS = Path(__file__).with_name("precision_trials.jsonl")
MODULES = {"tnflow": "precision_product", "TeNPy": "peer_tenpy_precision", "emu-mps": "peer_emu"}
CAP = 120.0  # CPU seconds of one run
MARGIN = 1.25  # CPU times this close are a tie
# Settings that trade time for accuracy, with the direction in which both grow.
FINER = {"steps": 1, "bond": 1, "max_bond": 1, "cut": -1, "discarded_weight": -1, "krylov": -1, "krylov_tol": -1}


def job(name: str, curve: str, settings: dict[str, Any]) -> Job:
    library, method = curve.split()
    return Job(f"{MODULES[library]}.point", {"name": name, "method": method, **settings})


def trials(name: str, curve: str | None = None) -> list[Result]:
    found = map(json.loads, TRIALS.read_text().splitlines())
    return [trial for trial in found if trial["problem"] == name and curve in (None, trial["curve"])]


def reaching(runs: list[Result], error: float, cost: str = "cpu") -> list[Result]:
    """Those within `error`, the fastest first."""
    return sorted((run for run in runs if run.get("error", math.inf) <= error), key=lambda run: run[cost])


def search(point: Callable[..., Result], name: str, curve: str, error: float, grid: list[dict[str, Any]]) -> Result:
    """Each side's module binds its `point`, so that the search runs where that side is installed."""
    signal.signal(signal.SIGPROF, _stop)
    for settings in grid:
        known = trials(name, curve)
        limit = min([CAP, *(MARGIN * run["cpu"] for run in reaching(known, error))])
        if any(_rules_out(trial, settings, error, limit / MARGIN) for trial in known):
            continue
        try:
            signal.setitimer(signal.ITIMER_PROF, limit + 2)  # with time to build the MPO
            run = point(name, curve.split()[1], **settings)
            found = {"cpu": round(run["cpu"], 2), "error": float(f"{run['error']:.3e}")}
        except _TooSlow:
            found = {"cpu": round(limit, 2)}
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        print(name, curve, settings, found, flush=True)
        with TRIALS.open("a") as file:
            print(json.dumps({"problem": name, "curve": curve, "settings": settings, **found}), file=file)
    return {}


def _rules_out(trial: Result, settings: dict[str, Any], error: float, best: float) -> bool:
    """A finer setting is no faster, and a coarser one is not much more accurate."""
    tried = trial["settings"]
    if tried.keys() != settings.keys() or any(tried[key] != settings[key] for key in tried.keys() - FINER):
        return False
    gains = [FINER[key] * (settings[key] - tried[key]) for key in tried.keys() & FINER]
    if not any(gains) and "error" in trial:
        return True
    return (min(gains) >= 0 and trial["cpu"] >= best) or (max(gains) <= 0 and trial.get("error", 0) > 1.5 * error)


class _TooSlow(BaseException):
    """Not an Exception, which a library might catch."""


def _stop(*_: object) -> None:
    raise _TooSlow


def _from_the_middle(axes: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """All combinations. One in the middle rules out the most."""
    ranked = [[(abs(k - (len(axis) - 1) / 2), value) for k, value in enumerate(axis)] for axis in axes.values()]
    order = sorted(itertools.product(*ranked), key=lambda picks: sum(distance for distance, _ in picks))
    return [{key: value for key, (_, value) in zip(axes, picks)} for picks in order]


def _value(word: str) -> Any:
    try:
        return ast.literal_eval(word)
    except (ValueError, SyntaxError):
        return word


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem", choices=["heisenberg", "xy", "rydberg"])
    parser.add_argument("curve", help=f"one of {', '.join(MODULES)}, then one of TDVP, TEBD, WII")
    parser.add_argument("error", type=float)
    parser.add_argument("axes", nargs="+", metavar="setting=value,value")
    options = parser.parse_args()
    pairs = (axis.split("=") for axis in options.axes)
    grid = _from_the_middle({key: [_value(word) for word in words.split(",")] for key, words in pairs})
    arguments = {"name": options.problem, "curve": options.curve, "error": options.error, "grid": grid}
    Job(f"{MODULES[options.curve.split()[0]]}.search", arguments).run()


if __name__ == "__main__":
    main()
