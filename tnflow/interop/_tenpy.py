"""Exchange of states and operators with TeNPy."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._checks import optional_module
from ..chain.infinite.mps import InfiniteMPS
from ..chain.operators.mpo import MPO
from ..chain.sites.site import Site, as_chain
from ..chain.states.construction import bond_charges
from ..chain.states.mps import MPS, tensors_of
from ..engine import use_backend
from ..sweep.hamiltonian import require_state
from ._tenpy_infinite import operator_from_tenpy, state_from_tenpy, state_to_tenpy
from ._tenpy_sites import basis_order, charge_names, copied_sites, our_sites, their_sites


def from_tenpy(x: Any, sites: Iterable[Site] | None = None) -> Any:
    """An MPS from a TeNPy `MPS` in any form, or an MPO from an `MPO`, finite or infinite, on the current engine.

    Args:
        sites: by default the tnflow sites that match TeNPy's, with their charges. Spins, bosons, fermions and
            electrons come in tnflow's basis order, and other sites in theirs before TeNPy sorted it by charge.
    """
    tenpy = optional_module("tenpy", "tenpy")
    if not isinstance(x, tenpy.MPS | tenpy.MPO):
        hint = "; pass its H_MPO" if hasattr(x, "H_MPO") else ""
        raise TypeError(f"from_tenpy takes a TeNPy MPS or MPO, not {type(x).__name__}{hint}")
    if x.bc == "infinite":
        return state_from_tenpy(x, sites) if isinstance(x, tenpy.MPS) else operator_from_tenpy(x, sites)
    if x.bc != "finite":
        raise ValueError(
            f"tnflow takes finite and infinite chains only, and this {type(x).__name__} has bc={x.bc!r}; "
            "build it with bc='finite', or write its terms as an OpSum"
        )
    chain, orders = as_chain(our_sites(x.sites) if sites is None else sites), [basis_order(site) for site in x.sites]
    if isinstance(x, tenpy.MPS):
        return MPS(chain, [array[:, order] for array, order in zip(_state_arrays(x), orders)]) * x.norm
    arrays = [
        x.get_W(i).transpose(["wL", "p", "p*", "wR"]).to_ndarray()[:, order][:, :, order]
        for i, order in enumerate(orders)
    ]
    arrays[0] = arrays[0][[x.get_IdL(0) or 0]]
    arrays[-1] = arrays[-1][..., [x.get_IdR(x.L - 1) or 0]]
    operator = MPO(chain, arrays)
    if x.explicit_plus_hc:  # TeNPy then stores half of the operator
        operator = operator + MPO(chain, [array.conj().transpose(0, 2, 1, 3) for array in arrays])
    return operator


def _state_arrays(psi: Any) -> list[np.ndarray]:
    """Tensors whose plain product is the state: each bond gets its Schmidt values once, whatever the forms."""
    if psi.get_B(0, None).rank != 3:
        raise ValueError("this MPS has more than one physical leg a site, as a purification has; pass a pure state")
    forms = [None] * psi.L if None in psi.form else [None, *((1 - right, None) for _, right in psi.form[:-1])]
    return [psi.get_B(i, form).transpose(["vL", "p", "vR"]).to_ndarray() for i, form in enumerate(forms)]


def to_tenpy(psi: MPS, sites: Sequence[Any] | None = None) -> Any:
    """The state as a TeNPy `MPS` in canonical form, with its phase, and its norm in `norm`.

    Args:
        sites: TeNPy sites, such as `model.lat.mps_sites()`; by default those that match the state's. The state
            must lie in one sector of their charges.
    """
    tenpy = optional_module("tenpy", "tenpy")
    npc = tenpy.linalg.np_conserved
    if not isinstance(psi, InfiniteMPS) and abs((psi := require_state(psi).to_sz()).log_norm) > 700:
        raise OverflowError(f"a norm of exp({psi.log_norm:.6g}) does not fit in a float; call normalized() first")
    sites = their_sites(psi.sites.cell if isinstance(psi, InfiniteMPS) else psi.sites) if sites is None else list(sites)
    if not all(isinstance(site, tenpy.Site) for site in sites):
        raise TypeError("sites must be TeNPy sites, such as model.lat.mps_sites()")
    if (theirs := [site.dim for site in sites]) != (ours := [site.dim for site in psi.sites]):
        raise ValueError(f"the TeNPy sites have the dimensions {theirs}, but the state's have {ours}")
    if isinstance(psi, InfiniteMPS):
        return state_to_tenpy(tenpy, psi, sites)
    try:
        with use_backend("numpy", "double"):  # on sites with TeNPy's charges, to find those of the bonds
            graded = MPS(copied_sites(sites), [tensor.to_dense() for tensor in tensors_of(psi)])
    except ValueError as error:
        raise ValueError(
            "the state does not lie in one sector of the TeNPy sites' charges; pass sites that conserve less"
        ) from error
    info, conserved = sites[0].leg.chinfo, graded.sites.conserved
    columns = [list(conserved).index(name) for name in charge_names(info)]
    doubling = np.where(info.mod == 1, 2, 1)
    legs = [
        npc.LegCharge.from_qflat(info, charges[:, columns] // doubling).bunch()[1]
        for charges in bond_charges(tensors_of(graded))
    ]
    tensors = [
        npc.Array.from_ndarray(
            tensor.to_dense()[:, basis_order(site).argsort()],
            [legs[i], site.leg, legs[i + 1].conj()],
            qtotal=info.make_valid(),
            cutoff=0.0,
            labels=["vL", "p", "vR"],
        )
        for i, (site, tensor) in enumerate(zip(sites, tensors_of(graded)))
    ]
    n = len(sites)
    state = tenpy.MPS(sites, tensors, [None] * (n + 1), form=None if n > 1 else "B", unit_cell_width=n)
    if n > 1:
        state.canonical_form_finite()
    state.norm = math.exp(psi.log_norm)
    return state
