"""Time to a given error. The rows `rivals-*` time the peers; `precision-*` time tnflow and compare it with them."""

import math
from functools import partial

from benchmarks import precision_plot
from benchmarks.cases import Result
from benchmarks.figures import Figure
from benchmarks.jobs import Runner
from benchmarks.precision_grid import job, reaching, trials
from benchmarks.precision_plot import ERRORS, TOL_CURVE
from benchmarks.precision_problems import PROBLEMS

GOALS = {"heisenberg": 5, "xy": 20, "rydberg": 20}
TOLS = 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 1e-4, 1e-5
LEVELS = 0.2, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6


def chosen(name: str, ours: bool) -> list[tuple[str, dict]]:
    """Of each curve, the fastest trial at each level of error, and the runner-up where a ratio is taken."""
    found = []
    for curve in dict.fromkeys(trial["curve"] for trial in trials(name)):
        if curve.startswith("tnflow") == ours:
            for level in LEVELS:
                best = reaching(trials(name, curve), level)[: 1 + (level in ERRORS)]
                found += [(curve, trial["settings"]) for trial in best if (curve, trial["settings"]) not in found]
    return found


def peers(name: str, runner: Runner) -> list[Figure]:
    if not runner.product_only:
        precision_plot.store(name, "peers", [_timed(name, *each, runner) for each in chosen(name, ours=False)])
    return []


def ratios(name: str, runner: Runner) -> list[Figure]:
    """The peers are timed only if this checkout has no times for their present settings."""
    if [(run["curve"], run["settings"]) for run in precision_plot.stored(name, "peers")] != chosen(name, ours=False):
        peers(name, runner)
    with_tol: list[Result] = []
    for tol in TOLS:
        with_tol.append(_timed(name, "tnflow TDVP", {"tol": tol}, runner) | {"curve": TOL_CURVE})
        if with_tol[-1]["error"] < min(ERRORS) / 3:
            break
    ours = with_tol + [_timed(name, *each, runner) for each in chosen(name, ours=True)]
    if not runner.product_only:
        precision_plot.store(name, "ours", ours)
    theirs = [] if runner.product_only else precision_plot.stored(name, "peers")
    sides = ("`tol`", with_tol), ("best setting", ours)
    return [ratio(name, error, side, runs, theirs) for error in ERRORS for side, runs in sides]


def ratio(name: str, error: float, side: str, ours: list[Result], theirs: list[Result]) -> Figure:
    label = f"{PROBLEMS[name].title}: error {error:.0e}, {side}".replace("e-0", "e-")
    if not (own := reaching(ours, error, "seconds")):
        return Figure(label, math.nan, "x", faults=["no run of tnflow reaches this error"])
    if not theirs:
        return Figure(label, own[0]["seconds"], "s", _described(own[0]))
    # If no peer gets there, it needs longer than its most accurate run took.
    reached = reaching(theirs, error, "seconds")
    peer = reached[0] if reached else min(theirs, key=lambda run: run["error"])
    detail = f"{_described(peer)}; {_described(own[0])}"
    value = peer["seconds"] / own[0]["seconds"]
    return Figure(label, value, "x" if reached else "x or more", detail, at_least=GOALS[name])


def _timed(name: str, curve: str, settings: dict, runner: Runner) -> Result:
    return {"curve": curve, "settings": settings} | runner.fastest(job(name, curve, settings))[0]


def _described(run: Result) -> str:
    who = f"tol={run['settings']['tol']:g}" if run["curve"] == TOL_CURVE else run["curve"]
    return f"{who}: {run['seconds']:.3g} s for {run['error']:.1e}".replace("e-0", "e-")


ROWS = {
    **{f"rivals-{name}": partial(peers, name) for name in PROBLEMS},
    **{f"precision-{name}": partial(ratios, name) for name in PROBLEMS},
}
