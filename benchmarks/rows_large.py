"""The sizes that people publish: against the last release, on two cores, and with environments on disk."""

from functools import partial

from benchmarks.figures import Figure, beyond
from benchmarks.jobs import LAST_RELEASE, Job, Runner

WORK = {
    "hubbard-sweep": ("hubbard", "dmrg", "DMRG sweep, 6 × 4 Hubbard cylinder at bond 800"),
    "hubbard-step": ("hubbard", "tdvp", "TDVP step, 6 × 4 Hubbard cylinder at bond 800"),
    "hydrogen-sweep": ("hydrogen", "dmrg", "DMRG sweep, 20 hydrogen atoms at bond 200"),
}
SAME_ANSWER = 1e-6


def large(name: str, runner: Runner) -> list[Figure]:
    case, kind, label = WORK[name]
    Job("large.prepare", {"case": case}, release=LAST_RELEASE).run()
    arguments = {"case": case, "kind": kind}
    jobs = {"one": Job("large.work", arguments), "two": Job("large.work", arguments, threads=2)}
    if not runner.product_only:
        jobs["old"] = Job("large.work", arguments, release=LAST_RELEASE)
    if kind == "dmrg":
        jobs["plain"] = Job("large.work", arguments | {"numba": False})
    runs = dict(zip(jobs, runner.fastest(*jobs.values())))
    one, two = runs["one"], runs["two"]

    def ratio(what: str, slow: str, fast: str, goal: float | None, note: str = "") -> list[Figure]:
        if slow not in runs or fast not in runs:
            return []
        top, bottom = runs[slow], runs[fast]
        faults = beyond("the answers differ", top["answer"] - bottom["answer"], SAME_ANSWER)
        detail = f"{top['seconds']:.3g} s / {bottom['seconds']:.3g} s{note}"
        return [Figure(f"{label}: {what}", top["seconds"] / bottom["seconds"], "x", detail, goal, faults=faults)]

    def share(what: str, seconds: float, once: float, **goal: float) -> Figure:
        """`once` is the part of `seconds` that prepares the MPO, which later sweeps do not repeat."""
        later = 100 * (seconds - once) / (one["seconds"] - one["once"])
        detail = f"{seconds:.3g} s; {later:.0f}% without the MPO's preparation"
        return Figure(f"{label}: {what}", 100 * seconds / one["seconds"], "%", detail, **goal)

    return [
        *ratio("0.2.0 / now", "old", "one", 2),
        *ratio("0.2.0 / now without numba", "old", "plain", 1),
        share("in matmuls and factorisations", one["arithmetic"], 0.0, at_least=70),
        *ratio("one thread / two", "one", "two", 1.6, f"; bare matmuls gain {two['possible']:.2f}"),
        share("serial share", two["seconds"] - two["together"], two["once"], at_most=10),
    ]


def scratch(runner: Runner) -> list[Figure]:
    disk, memory = runner.fastest(*(Job("large.scratch", {"on_disk": on_disk}) for on_disk in (True, False)))
    label = "Long-range XY, 100 sites at bond 512, environments on disk / in memory"
    faults = beyond("the energies differ", disk["answer"] - memory["answer"], SAME_ANSWER)
    sizes = f"{disk['bytes'] / 1e6:.0f} / {memory['bytes'] / 1e6:.0f} MB"
    times = f"{disk['seconds']:.3g} s / {memory['seconds']:.3g} s"
    return [
        Figure(f"{label}: peak memory", disk["bytes"] / memory["bytes"], "x", sizes, at_most=1 / 3, faults=faults),
        Figure(f"{label}: time", disk["seconds"] / memory["seconds"], "x", times, at_most=1.2, faults=faults),
    ]


ROWS = {**{name: partial(large, name) for name in WORK}, "scratch": scratch}
