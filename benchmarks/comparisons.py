"""Rows that compare tnflow with itself or with a fixed budget."""

from benchmarks.cases import XY_ENERGIES, Result
from benchmarks.figures import Figure, beyond
from benchmarks.jobs import Job, Runner
from benchmarks.races import TDVP_TOL


def auto(case: str, runner: Runner) -> list[Figure]:
    (result,) = runner.fastest(Job("probes.schemes", {"case": case, "reuse_reference": runner.product_only}))
    new, old = result["auto"], result["two-site"]
    figures = [_ratio(f"Time, two-site / auto, {case}", old, new, at_least=1.5)]
    for key, name in ("distance", "State error"), ("sz_error", "Largest <Sz> error"):
        detail = f"{new[key]:.2e} / {old[key]:.2e}, against twice the bond"
        figures.append(Figure(f"{name}, auto / two-site, {case}", new[key] / old[key], "x", detail, at_most=2))
    return figures


def torch(runner: Runner) -> list[Figure]:
    size = {"length": 32, "bond": 128}
    results = runner.fastest(Job("probes.step", size, backend="torch"), Job("probes.step", size))
    return [_ratio("Step at dense bond 128, PyTorch CPU / NumPy", *results, at_most=1.3)]


def default_threads(case: str, runner: Runner) -> list[Figure]:
    many, one = runner.fastest(*(Job("product.tdvp", {"case": case}, threads) for threads in (None, 1)))
    gap = max(abs(a - b) for a, b in zip(many["sz"], one["sz"], strict=True))
    faults = beyond("<Sz> differs", gap, TDVP_TOL)
    return [_ratio(f"Time, default threads / one, {case}", many, one, at_most=1.1, faults=faults)]


def two_cores(runner: Runner) -> list[Figure]:
    results = runner.fastest(*(Job("probes.step", {"length": 22, "bond": 256}, threads) for threads in (1, 2)))
    return [_ratio("Step at dense bond 256, one thread / two", *results, at_least=1.4)]


def length_scaling(runner: Runner) -> list[Figure]:
    results = runner.fastest(*(Job("probes.step", {"length": n, "bond": 24}) for n in (1000, 100)))
    return [_ratio("Step at dense bond 24, 1,000 sites / 100", *results, at_most=12)]


def bond_scaling(runner: Runner) -> list[Figure]:
    results = runner.fastest(*(Job("probes.step", {"length": 22, "bond": bond}) for bond in (256, 128)))
    per_bond = [{"seconds": result["seconds"] / result["full_bonds"]} for result in results]
    return [_ratio("Step per full dense bond, 256 / 128", *per_bond, at_most=8.5)]


def expect_scaling(runner: Runner) -> list[Figure]:
    results = runner.fastest(*(Job("probes.expect", {"length": n, "bond": 32}) for n in (1000, 100)))
    return [_ratio("`expect` on all sites at bond 32, 1,000 sites / 100", *results, at_most=12)]


def matmul_rate(runner: Runner) -> list[Figure]:
    (result,) = runner.fastest(Job("probes.product_rate", {"bond": 256}))
    ours, peak = result["gflops"], result["matmul_gflops"]
    label = "Effective Hamiltonian at dense bond 256, share of the matmul rate"
    return [Figure(label, 100 * ours / peak, "%", f"{ours:.1f} / {peak:.1f} GFLOP/s", at_least=75)]


def memory(runner: Runner) -> list[Figure]:
    (result,) = runner.fastest(Job("probes.memory", {"length": 40, "bond": 128, "steps": 4}))
    peaks, essential = result["peaks"], result["essential"]
    sizes = f"{peaks[-1] / 1e6:.0f} / {essential / 1e6:.0f} MB; {result['estimate'] / 1e6:.0f} MB foreseen"
    history = ", ".join(f"{peak / 1e6:.0f}" for peak in peaks) + " MB"
    return [
        Figure("Peak memory / state, environments and Krylov basis", peaks[-1] / essential, "x", sizes, at_most=1.5),
        Figure("Peak memory, fourth step / first", peaks[-1] / peaks[0], "x", history, at_most=1.1),
    ]


def mpo_build(runner: Runner) -> list[Figure]:
    budgets = {101: 1, 1000: 15}
    results = runner.fastest(*(Job("probes.build_mpo", {"length": n}) for n in budgets))
    return [
        Figure(f"Power-law MPO, {n:,} sites", run["seconds"], "s", f"width {run['mpo_width']}", at_most=budget)
        for (n, budget), run in zip(budgets.items(), results, strict=True)
    ]


def xy_energies(runner: Runner) -> list[Figure]:
    results = runner.fastest(*(Job("product.xy_ground_state", {"alpha": alpha}) for alpha in XY_ENERGIES))
    return [
        Figure(
            f"Energy error, 101-site XY at bond 128, alpha = {alpha:g}",
            abs(run["energy"] - energy),
            "",
            f"{run['energy']:.7f} in {run['seconds']:.3g} s, against {energy}",
            at_most=1e-5,
        )
        for (alpha, energy), run in zip(XY_ENERGIES.items(), results, strict=True)
    ]


def _ratio(
    label: str,
    top: Result,
    bottom: Result,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    faults: list[str] | None = None,
) -> Figure:
    detail = f"{top['seconds']:.3g} s / {bottom['seconds']:.3g} s"
    return Figure(label, top["seconds"] / bottom["seconds"], "x", detail, at_least, at_most, faults or [])
