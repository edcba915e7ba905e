"""Exchange of infinite states and operators with TeNPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chain.infinite.foreign import from_arrays
from ..chain.infinite.mpo import InfiniteMPO
from ..chain.infinite.mps import InfiniteMPS
from ..chain.infinite.sites import InfiniteChain
from ..chain.infinite.starts import from_tensors
from ..engine import current_engine, get_engine
from ._tenpy_sites import basis_order, charge_names, copied_sites, our_sites


def _chain(x: Any, sites: Any) -> InfiniteChain:
    return sites if isinstance(sites, InfiniteChain) else InfiniteChain(our_sites(x.sites) if sites is None else sites)


def state_from_tenpy(psi: Any, sites: Any) -> InfiniteMPS:
    if psi.get_B(0, None).rank != 3:
        raise ValueError("this MPS has more than one physical leg a site, as a purification has; pass a pure state")
    forms = [None if None in psi.form else (1 - psi.form[i - 1][1], None) for i in range(psi.L)]
    arrays = [
        psi.get_B(i, form).transpose(["vL", "p", "vR"]).to_ndarray()[:, basis_order(site)]
        for i, (site, form) in enumerate(zip(psi.sites, forms))
    ]
    return from_tensors(_chain(psi, sites), arrays, current_engine())


def operator_from_tenpy(H: Any, sites: Any) -> InfiniteMPO:
    channels = []
    for i in range(H.L):
        ready, done, width = H.get_IdL(i), H.get_IdR((i - 1) % H.L), H.chi[i]
        if ready is None or done is None or ready % width == done % width:
            raise ValueError("an infinite MPO must be a sum of local terms, with IdL and IdR, such as a model's H_MPO")
        channels.append(np.array([ready, *sorted(set(range(width)) - {ready % width, done % width}), done]))
    arrays = [
        H.get_W(i)
        .transpose(["wL", "p", "p*", "wR"])
        .to_ndarray()[np.ix_(channels[i], order, order, channels[(i + 1) % H.L])]
        for i, order in enumerate(map(basis_order, H.sites))
    ]
    operator = from_arrays(_chain(H, sites), arrays, current_engine())
    return operator + operator.adjoint() if H.explicit_plus_hc else operator  # TeNPy then stores half of it


def state_to_tenpy(tenpy: Any, psi: InfiniteMPS, sites: Sequence[Any]) -> Any:
    npc, info, n = tenpy.linalg.np_conserved, sites[0].leg.chinfo, len(sites)
    try:  # on sites with TeNPy's charges, to find those of the bonds
        arrays = [tensor.to_dense() for tensor in psi.uniform.AL]
        graded = from_tensors(InfiniteChain(copied_sites(sites)), arrays, get_engine("numpy", "double"), pure=False)
    except ValueError as error:
        raise ValueError(
            "the state does not lie in one sector of the TeNPy sites' charges; pass sites that conserve less"
        ) from error
    columns = [list(graded.sites.cell.conserved).index(name) for name in charge_names(info)]
    doubling, state = np.where(info.mod == 1, 2, 1), graded.uniform
    legs = [
        npc.LegCharge.from_qflat(info, leg.state_charges()[:, columns] // doubling).bunch()[1] for leg in state.bonds
    ]
    total = np.array(graded.charge, dtype=np.int64)[columns] // doubling
    tensors = [
        npc.Array.from_ndarray(
            tensor.to_dense()[:, basis_order(site).argsort()],
            [legs[i], site.leg, legs[(i + 1) % n].conj()],
            qtotal=info.make_valid(total * (i == n - 1)),
            cutoff=0.0,
            labels=["vL", "p", "vR"],
        )
        for i, (site, tensor) in enumerate(zip(sites, state.AR))
    ]
    values = [C.to_dense().diagonal().real.copy() for C in (*state.C, state.C[0])]
    return tenpy.MPS(sites, tensors, values, bc="infinite", form="B", unit_cell_width=n)
