"""tnflow's side of the work-precision plots. One point: `python -m benchmarks.precision_product xy TDVP tol=1e-3`."""

import ast
import sys
from functools import cache, partial
from typing import Any

import numpy as np

import tnflow as tn
from benchmarks import precision_grid
from benchmarks.cases import Result
from benchmarks.precision_problems import ATOMS, C6, PROBLEMS, exact_state, measured, step_lengths
from benchmarks.product import SPIN_MODELS, warm_up


@cache
def hamiltonian(name: str) -> tn.MPO:
    if name == "rydberg":
        return tn.models.rydberg(ATOMS, omega=2 * PROBLEMS[name].field, c6=C6).to_mpo()
    return SPIN_MODELS[name](len(PROBLEMS[name].start), "Sz")


def point(name: str, method: str, steps: int | None = None, first: int = 0, **settings: Any) -> Result:
    """Short `first` steps are asked for through the times, as the paper's two-site scheme needs on a product state."""
    problem, H, runs = PROBLEMS[name], hamiltonian(name), []
    integrator = getattr(tn, method)(dt=steps and problem.end / steps, **settings)
    psi = tn.product_state(H.sites, list(problem.start))
    early = np.cumsum(step_lengths(problem.end, steps, first))[: first + 1] if steps and first else []
    times = np.unique([0, *early, problem.end])
    warm_up()
    result = measured(
        name,
        lambda: runs.append(tn.evolve(H, psi, times, integrator, progress=False)),
        lambda _: runs[0].state.expect(problem.observable),
    )
    distance = np.linalg.norm(runs[0].state.to_dense() - exact_state(name))
    return result | {"bond": int(max(runs[0].state.bond_dims)), "distance": float(distance)}


search = partial(precision_grid.search, point)

if __name__ == "__main__":
    pairs = (word.split("=") for word in sys.argv[3:])
    print(point(*sys.argv[1:3], **{key: ast.literal_eval(value) for key, value in pairs}))
