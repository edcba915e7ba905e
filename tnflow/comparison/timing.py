"""The same TDVP and DMRG work on several engines, over a range of bonds."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import AccuracyWarning, whole_number
from ..algorithms.methods import DMRG, TDVP
from ..chain.operators.mpo import MPO, form_of, mpo_from
from ..chain.states.mps import MPS, state_from, tensors_of
from ..chain.states.starts import random_in_sector
from ..engine import Engine, EngineError, engine_names, get_engine
from ..runs.evolution import evolve
from ..runs.ground import ground_state
from ..runs.progress import progress_bar
from ..sweep.hamiltonian import require_mpo
from .stopwatch import clocked, repeated

BONDS = (16, 32, 64, 128)
MARGIN = 1.1  # a smaller lead is within the noise of a timing


class Timing(NamedTuple):
    """One task at one bond on one engine. The first engine of the comparison is the reference."""

    task: str  # "TDVP" or "DMRG"
    bond: int  # the largest of the start state
    engine: str
    seconds: float
    speed_up: float
    peak_memory: int | None  # bytes, beyond those of H and the start state
    products: float  # the share of the time in matrix products
    splitting: float  # and in SVD, eigh and QR
    difference: float  # from the reference's result


class Crossover(NamedTuple):
    """From `bond` on, `engine` is faster at this `task` than the engine that it `overtakes`."""

    task: str
    engine: str
    overtakes: str
    bond: int  # from here on it is the faster, and at some smaller bond it was not


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        engines: by name, the version and device of each engine that ran.
        skipped: by name, why each of the others could not.
        rows: `task`, `bond`, `engine`, `seconds`, `speed_up`, `peak_memory`, `products`, `splitting`, `difference`.
    """

    precision: str
    engines: dict[str, str]
    skipped: dict[str, str]
    rows: tuple[Timing, ...]

    @property
    def crossovers(self) -> list[Crossover]:
        """Each `engine` that `overtakes` another in a `task`: from this `bond` on it leads by 10% or more."""
        series: dict[tuple[str, str], list[Timing]] = {}
        for row in sorted(self.rows, key=lambda row: row.bond):
            series.setdefault((row.task, row.engine), []).append(row)
        found = []
        for (task, engine), own in series.items():
            for other in self.engines:
                ratios = [theirs.seconds / ours.seconds for ours, theirs in zip(own, series[task, other])]
                start = max((k + 1 for k, ratio in enumerate(ratios) if ratio < MARGIN), default=0)
                if start < len(own) and any(ratio < 1 for ratio in ratios[:start]):
                    found.append(Crossover(task, engine, other, own[start].bond))
        return found

    def __repr__(self) -> str:
        width = max(map(len, ["engine", *self.engines, *self.skipped])) + 2
        lines = [f"{name:<{width}}{about}; {self.precision} precision" for name, about in self.engines.items()]
        lines += [f"{name:<{width}}skipped: {reason}" for name, reason in self.skipped.items()]
        lines += ["", f"task  bond  {'engine':<{width}} seconds  speed-up  peak MiB  products  splitting  difference"]
        for row in self.rows:
            memory = "?" if row.peak_memory is None else f"{row.peak_memory / 2**20:.1f}"
            lines.append(
                f"{row.task} {row.bond:>5}  {row.engine:<{width}}{row.seconds:8.3f}{row.speed_up:10.2f}{memory:>10}"
                f"{row.products:10.0%}{row.splitting:11.0%}{row.difference:12.0e}"
            )
        verdicts = [f"{c.task}: {c.engine} overtakes {c.overtakes} at bond {c.bond}." for c in self.crossovers]
        return "\n".join([*lines, "", *(verdicts or ["No engine overtakes another at these bonds."])])


def compare(
    H: MPO,
    bonds: Iterable[int] = BONDS,
    engines: Iterable[str] | None = None,
    *,
    sector: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Time one step of two-site TDVP, and one DMRG sweep if H is Hermitian, on each engine at each bond.

    All engines start from the same random state of that bond, in the precision of H. The difference is
    that of ⟨ψ(0)|ψ(dt)⟩ for TDVP, and the relative one of the energy for DMRG.

    Args:
        bonds: those beyond what the chain can hold are lowered to that.
        engines: names; the first is the reference. By default all that can run here, NumPy first.
        sector: with charges, their totals, as for `random_state`.
        progress: force the progress bar on or off.
    """
    require_mpo(H)
    sizes = sorted({whole_number("each bond", bond) for bond in (bonds if isinstance(bonds, Iterable) else [bonds])})
    chosen, skipped = _engines([engines] if isinstance(engines, str) else engines, H.precision)
    if not sizes or not chosen:
        raise ValueError("compare needs at least one bond and one engine")
    tasks = {"TDVP": _tdvp_step} | ({"DMRG": _dmrg_sweep} if form_of(H).has_real_spectrum else {})
    rows: dict[str, list[Timing]] = {task: [] for task in tasks}
    with progress_bar(progress, len(sizes) * len(tasks) * len(chosen), "run") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # a random state cannot be truncated well, and need not be
        for size in sizes:
            start = random_in_sector(H.sites, size, np.random.default_rng(0), sector, False, chosen[0])
            if any(row.bond == _bond(start) for row in rows["TDVP"]):
                continue
            for task, work in tasks.items():
                measured = []
                for engine in chosen:
                    measured.append(_measure(task, work, H, start, engine))
                    bar.update()
                rows[task] += _relative(measured)
    described = {engine.name: engine.describe() for engine in chosen}
    return Comparison(H.precision, described, skipped, tuple(row for task in tasks for row in rows[task]))


def _engines(names: Iterable[str] | None, precision: str) -> tuple[list[Engine], dict[str, str]]:
    chosen, skipped = [], {}
    for name in engine_names() if names is None else names:
        try:
            chosen.append(get_engine(name, precision))
        except EngineError as error:
            if names is not None:
                raise
            skipped[name] = " ".join(str(error).split())
    return list(dict.fromkeys(chosen)), skipped


def _bond(state: MPS) -> int:
    return max(state.bond_dims, default=1)


def _tdvp_step(H: MPO, start: MPS) -> complex:
    dt = 0.05 / (form_of(H).scale or 1.0)
    method = TDVP(dt, max_bond=_bond(start), scheme="two-site", krylov_tol=1e-10)
    return start.overlap(evolve(H, start, [0, dt], method, progress=False).state.normalized())


def _dmrg_sweep(H: MPO, start: MPS) -> complex:
    return ground_state(H, DMRG(_bond(start), max_sweeps=1), initial=start, progress=False).energy


def _measure(
    task: str, work: Callable[[MPO, MPS], complex], H: MPO, start: MPS, engine: Engine
) -> tuple[Timing, complex]:
    def placed(home: Engine) -> Callable[[], complex]:
        form = form_of(H)
        operator = mpo_from(H.sites, form.arrays, form.constant, H.error, home, form.parts)
        state = state_from(start.sites, [tensor.to(home) for tensor in tensors_of(start)], start.center, 0.0)
        return lambda: work(operator, state)

    run = placed(engine)
    result = run()  # the warm-up: plans, kernels and library handles
    seconds = min(repeated(engine, run))
    # Following memory and shares slows the work, so each has a run of its own.
    peak = engine.peak_memory(run)
    del run
    twin, spent = clocked(engine)
    spent.clear()
    total = 1e9 * sum(repeated(engine, placed(twin)))
    shares = spent["products"] / total, spent["splitting"] / total
    return Timing(task, _bond(start), engine.name, seconds, 1.0, peak, *shares, 0.0), result


def _relative(measured: list[tuple[Timing, complex]]) -> list[Timing]:
    first, reference = measured[0]
    unit = (abs(reference) or 1.0) if first.task == "DMRG" else 1.0
    return [
        row._replace(speed_up=first.seconds / row.seconds, difference=float(abs(result - reference) / unit))
        for row, result in measured
    ]
