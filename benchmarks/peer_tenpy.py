"""TeNPy's side of the time-evolution races."""

import time
from typing import Any

import numpy as np
import tenpy
from tenpy.algorithms.mps_common import TwoSiteH
from tenpy.algorithms.tdvp import TwoSiteTDVPEngine
from tenpy.algorithms.tebd import TEBDEngine
from tenpy.models.lattice import Chain
from tenpy.models.model import MPOModel
from tenpy.models.spins import SpinChain
from tenpy.networks.mpo import MPO
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinHalfSite
from tenpy.tools.optimization import set_level

from benchmarks.cases import ALPHA, COUPLING_TOL, DISCARDED_WEIGHT, KRYLOV_TOL, QUENCHES, Quench, Result, neel
from benchmarks.couplings import Channels, factorise, power_law


class _RelabelledH(TwoSiteH):
    """TeNPy 1.1.1's TDVP fails on a leg label with `combine=True`. Renaming it lets that setting race."""

    def update_LP(self, env: Any, i: int, U: Any = None) -> None:
        super().update_LP(env, i, U.replace_label("(vL.p0)", "(vL.p)"))

    def update_RP(self, env: Any, i: int, VH: Any = None) -> None:
        super().update_RP(env, i, VH.replace_label("(p1.vR)", "(p.vR)"))


class _TDVPEngine(TwoSiteTDVPEngine):
    EffectiveH = _RelabelledH


def tdvp(case: str) -> Result:
    quench = QUENCHES[case]
    model = _model(quench)
    # Combining legs saves up to a fifth of the time, and ties in the two races where it saves nothing.
    options = {"combine": True, "lanczos_params": {"P_tol": KRYLOV_TOL}}
    return _run(_TDVPEngine, model, quench, options) | {"mpo_width": int(max(model.H_MPO.chi))}


def tebd(case: str) -> Result:
    quench = QUENCHES[case]
    return _run(TEBDEngine, _model(quench), quench, {"order": 2})


def _run(engine: type, model: MPOModel, quench: Quench, options: dict[str, Any]) -> Result:
    sites = model.lat.mps_sites()
    psi = MPS.from_product_state(sites, neel(quench.length), unit_cell_width=quench.length)
    cut = DISCARDED_WEIGHT**0.5
    common = {
        "dt": quench.dt,
        "N_steps": quench.steps,
        "trunc_params": {"chi_max": quench.bond, "svd_min": cut, "trunc_cut": cut},
    }
    set_level("skip_arg_checks")
    start = time.perf_counter()
    engine(psi, model, common | options).run()
    seconds = time.perf_counter() - start
    psi.canonical_form()
    return {"seconds": seconds, "sz": psi.expectation_value("Sz").tolist(), "version": tenpy.__version__}


def _model(quench: Quench) -> MPOModel:
    if quench.model == "heisenberg":
        model = SpinChain({"L": quench.length, "S": 0.5, "conserve": quench.conserve, "bc_MPS": "finite"})
    else:
        site = SpinHalfSite(conserve=quench.conserve)
        lattice = Chain(quench.length, site, bc="open", bc_MPS="finite")
        grids = [_xy_grid(part) for part in factorise(power_law(quench.length, ALPHA), COUPLING_TOL)]
        mpo = MPO.from_grids(lattice.mps_sites(), grids, IdL=0, IdR=-1, mps_unit_cell_width=quench.length)
        model = MPOModel(lattice, mpo)
    # Channels of equal charge then form one block, and so one matrix product.
    model.H_MPO.sort_legcharges()
    return model


def _xy_grid(part: Channels) -> list[list[Any]]:
    left, right = part.carry.shape
    grid: list[list[Any]] = [[None] * (2 * right + 2) for _ in range(2 * left + 2)]
    grid[0][0] = grid[-1][-1] = "Id"
    grid[0][-1] = [("Id", 0.0)]  # TeNPy infers the charge of the last channel from this entry.
    for row, column, first, second in (1, 1, "Sp", "Sm"), (1 + left, 1 + right, "Sm", "Sp"):
        for b, weight in enumerate(part.start):
            grid[0][column + b] = [(first, weight)]
        for (a, b), weight in np.ndenumerate(part.carry):
            grid[row + a][column + b] = [("Id", weight)]
        for a, weight in enumerate(part.end):
            grid[row + a][-1] = [(second, weight)]
    return grid
