"""TeNPy's side of the work-precision plots."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import tenpy
from tenpy.algorithms.mpo_evolution import ExpMPOEvolution
from tenpy.algorithms.tdvp import SingleSiteTDVPEngine
from tenpy.algorithms.tebd import TEBDEngine
from tenpy.models.lattice import Chain
from tenpy.models.model import MPOModel
from tenpy.models.spins import SpinChain
from tenpy.networks.mpo import MPO
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinHalfSite
from tenpy.tools.optimization import set_level

from benchmarks import precision_grid
from benchmarks.cases import COUPLING_TOL, Result
from benchmarks.couplings import Channels, factorise
from benchmarks.peer_tenpy import _TDVPEngine, _xy_grid
from benchmarks.precision_problems import PROBLEMS, measured, step_lengths

NO_LIMIT = 1024
warnings.filterwarnings("ignore", 'Invalid type for key "order"')  # TeNPy documents "4_opt", but expects a number


def point(name: str, method: str, group: int = 1, **settings: Any) -> Result:
    """`group` sites are merged into one before the clock starts."""
    problem, model = PROBLEMS[name], _model(name)
    sites = model.lat.mps_sites()
    psi = MPS.from_product_state(sites, [["up", "down"][s] for s in problem.start], unit_cell_width=len(sites))
    if group > 1:
        psi.group_sites(group, model.group_sites(group))
    model.H_MPO.sort_legcharges()
    set_level("skip_arg_checks")

    def values(_: None) -> np.ndarray:
        psi.canonical_form()
        names = [[f"D{label}" for label in getattr(site, "labels", [""])] for site in psi.sites]
        return np.real([psi.expectation_value(each, [i])[0] for i, own in enumerate(names) for each in own])

    result = measured(name, lambda: METHODS[method](psi, model, problem.end, **settings), values)
    return result | {"bond": int(max(psi.chi)), "version": tenpy.__version__}


def _tdvp(
    psi: MPS,
    model: MPOModel,
    end: float,
    steps: int,
    bond: int = NO_LIMIT,
    cut: float = 1e-14,
    first: int = 0,
    least: int = 1,
    krylov: float = 1e-6,
    one_site: bool = False,
) -> None:
    """Two-site TDVP, which with `one_site` hands over to the cheaper scheme once the bond is full.

    Its projection error is largest on a product state. Short `first` steps and a `least` bond both lessen it.
    """
    common = {"max_dt": end, "lanczos_params": {"P_tol": krylov, "N_max": 100}}
    engine = _TDVPEngine(psi, model, common | _truncation(cut, bond, least) | {"combine": True})
    for k, dt in enumerate(step_lengths(end, steps, first)):
        if one_site and k > first and max(psi.chi) >= bond and isinstance(engine, _TDVPEngine):
            engine = SingleSiteTDVPEngine(psi, model, common)
        engine.run_evolution(1, dt)


def _tebd(psi: MPS, model: MPOModel, end: float, steps: int, cut: float, order: int | str) -> None:
    options = {"order": order, "max_delta_t": end} | _truncation(cut)
    TEBDEngine(psi, model, options).run_evolution(steps, end / steps)


def _wii(psi: MPS, model: MPOModel, end: float, steps: int, cut: float, compression: str = "zip_up") -> None:
    options = {"order": 2, "compression_method": compression, "trunc_weight": 0.3} | _truncation(cut)
    if compression == "variational":
        options |= {"max_sweeps": 1, "tol_theta_diff": None}
    ExpMPOEvolution(psi, model, options).run_evolution(steps, end / steps)


METHODS = {"TDVP": _tdvp, "TEBD": _tebd, "WII": _wii}


def _truncation(cut: float, bond: int = NO_LIMIT, least: int = 1) -> dict[str, Any]:
    rule = {"chi_max": bond, "chi_min": min(least, bond), "svd_min": cut, "trunc_cut": None}
    return {"trunc_params": rule}


def _model(name: str) -> MPOModel:
    problem = PROBLEMS[name]
    n = len(problem.start)
    if name == "heisenberg":
        model = SpinChain({"L": n, "S": 0.5, "conserve": "Sz", "bc_MPS": "finite"})
        site = model.lat.unit_cell[0]
        site.add_op("D", site.get_op("Sz"), hc="D")
        return model
    site = SpinHalfSite(conserve="Sz" if name == "xy" else None)
    site.add_op("D", np.mean(problem.diagonal) * site.Id + np.subtract(*problem.diagonal) * site.Sz, hc="D")
    if name == "xy":
        grids = [_xy_grid(part) for part in factorise(problem.hopping, COUPLING_TOL)]
    else:
        grids = [_rydberg_grid(part, problem.field) for part in factorise(problem.couplings, COUPLING_TOL)]
    lattice = Chain(n, site, bc="open", bc_MPS="finite")
    return MPOModel(lattice, MPO.from_grids(lattice.mps_sites(), grids, IdL=0, IdR=-1, mps_unit_cell_width=n))


def _rydberg_grid(part: Channels, field: float) -> list[list[Any]]:
    passing = [[None, *([("Id", w)] for w in row), [("D", end)]] for row, end in zip(part.carry, part.end)]
    starting = ["Id", *([("D", w)] for w in part.start), [("Sigmax", field)]]
    return [starting, *passing, [None] * (len(starting) - 1) + ["Id"]]


search = partial(precision_grid.search, point)
