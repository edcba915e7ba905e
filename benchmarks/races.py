"""Rows that race tnflow against a peer, on one thread each, and check both answers."""

from dataclasses import replace

from benchmarks.cases import PROBE_SITE, QUENCHES, Result
from benchmarks.figures import Figure, beyond
from benchmarks.jobs import LAST_RELEASE, Job, Runner

TDVP_GOALS = {"small": 10, "dense": 5, "charged": 6, "large": 2, "long-dense": 2.5, "long-charged": 3}

# Rounds against the last release, where the two are closer than a shared machine's speed is steady.
ROUNDS = {"small": 5, "dense": 2}

TDVP_TOL = 1e-5
# Two second-order splittings may take even and odd bonds in opposite orders, and differ at order dt^2.
TEBD_TOL = 2e-3


def tdvp(case: str, runner: Runner) -> list[Figure]:
    peer = Job("peer_tenpy.tdvp", {"case": case})
    ours, theirs = runner.race(now := Job("product.tdvp", {"case": case}), peer)
    faults = _quench_faults(case, ours, theirs, TDVP_TOL)
    if theirs and theirs["mpo_width"] > ours["mpo_width"]:
        faults.append(f"TeNPy's MPO is wider: {theirs['mpo_width']} against {ours['mpo_width']}")
    figures = [race_figure(f"TDVP, {case}", "TeNPy", ours, theirs, TDVP_GOALS[case], faults)]
    if theirs:
        release = replace(now, release=LAST_RELEASE)
        if case in ROUNDS:
            ours, old = replace(runner, repeat=max(runner.repeat, ROUNDS[case])).fastest(now, release)
        else:
            (old,) = runner.fastest(release)
        detail = f"{old['seconds']:.3g} s / {ours['seconds']:.3g} s"
        figures.append(Figure(f"TDVP, {case}: 0.2.0 / now", old["seconds"] / ours["seconds"], "x", detail, at_least=1))
    return figures


def tebd(case: str, runner: Runner) -> list[Figure]:
    ours, theirs = runner.race(Job("product.tebd", {"case": case}), Job("peer_tenpy.tebd", {"case": case}))
    return [race_figure(f"TEBD, {case}", "TeNPy", ours, theirs, 2, _quench_faults(case, ours, theirs, TEBD_TOL))]


def _quench_faults(case: str, ours: Result, theirs: Result | None, tol: float) -> list[str]:
    faults = beyond("<Sz> is off the reference", ours["sz"][PROBE_SITE] - QUENCHES[case].sz, tol)
    if theirs:
        gap = max(abs(a - b) for a, b in zip(ours["sz"], theirs["sz"], strict=True))
        faults += beyond("<Sz> differs from TeNPy's", gap, tol)
    return faults


def race_figure(
    label: str, peer: str, ours: Result, theirs: Result | None, goal: float | None, faults: list[str]
) -> Figure:
    if theirs is None:
        answer = f"energy {ours['energy']:.8f}" if "energy" in ours else f"<Sz> {ours['sz'][PROBE_SITE]:.7f}"
        return Figure(label, ours["seconds"], "s", answer, faults=faults)
    return Figure(
        label,
        theirs["seconds"] / ours["seconds"],
        f"x {peer}'s speed",
        f"tnflow {ours['seconds']:.3g} s, {peer} {theirs['version']} {theirs['seconds']:.3g} s",
        at_least=goal,
        faults=faults,
        peer=peer,
        raw={"tnflow": ours, peer: theirs},
    )
