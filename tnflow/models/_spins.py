"""Models of spins and two-level atoms."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import real_number, whole_number
from .._limits import COUPLED_SITES
from ..chain.operators.opsum import OpSum
from ..chain.sites.site import numeric_array
from ..chain.sites.standard import Conserve, spin, spin_half, uniform_chain
from ._couplings import Field, LatticeLike, Pair, flux_phases, one_each, sites_and_bonds, sum_on
from ._infinite import infinite, van_der_waals
from ._lattices import Bond, cell_size


def transverse_ising(lattice: LatticeLike, J: ArrayLike = 1.0, g: Field = 1.0, conserve: Conserve = None) -> OpSum:
    """H = -Σ_⟨ij⟩ J X_i X_j - Σ_i g Z_i, in Pauli matrices. The chain is critical at g = J.

    `conserve`: "parity".
    """
    n, bonds = sites_and_bonds(lattice)
    h = sum_on(bonds, spin_half(n, conserve))
    for (i, j), coupling in zip(bonds, one_each("J", J, len(bonds), "bond")):
        h.add(-coupling, "X", i, "X", j)
    h.add_each(-one_each("g", g, n, "site"), "Z")
    return h


def xxz(
    lattice: LatticeLike,
    J: ArrayLike = 1.0,
    delta: ArrayLike = 1.0,
    field: Field = 0.0,
    s: float = 0.5,
    conserve: Conserve = None,
    *,
    flux: float = 0.0,
) -> OpSum:
    """H = Σ_⟨ij⟩ J (Sx_i Sx_j + Sy_i Sy_j + delta Sz_i Sz_j) - Σ_i field Sz_i, for spins of length `s`.

    The defaults give the Heisenberg antiferromagnet. `conserve`: "Sz", "parity", or for that one "S".
    `flux` is the phase that one unit of Sz gains on its way round a ring or a cylinder.
    """
    n, bonds = sites_and_bonds(lattice)
    h = sum_on(bonds, spin(n, s, conserve))
    couplings, anisotropies = one_each("J", J, len(bonds), "bond"), one_each("delta", delta, len(bonds), "bond")
    add_exchange(h, bonds, couplings * flux_phases(bonds, flux), couplings * anisotropies)
    h.add_each(-one_each("field", field, n, "site"), "Sz")
    return h


def add_exchange(h: OpSum, bonds: list[Pair], transverse: np.ndarray, longitudinal: np.ndarray) -> None:
    for (i, j), flip, along in zip(bonds, transverse.tolist(), longitudinal.tolist()):
        h.add(flip / 2, "Sp", i, "Sm", j)
        h.add(flip.conjugate() / 2, "Sm", i, "Sp", j)
        h.add(along, "Sz", i, "Sz", j)


def long_range_xy(n: Any, alpha: float, J: float = 1.0, conserve: Conserve = None) -> OpSum:
    """H = Σ_{i<j} J (X_i X_j + Y_i Y_j) / (2 |i - j|^alpha) on an open chain, the model of arXiv:1408.5056.

    That is J (Sp_i Sm_j + Sm_i Sp_j) / |i - j|^alpha. `to_mpo(tol=1e-8)` keeps it narrow.
    `conserve`: "Sz" or "parity". With `infinite(sites in a cell)` for `n`, the chain is infinite.
    """
    if isinstance(n, list) and (cell := cell_size(n)):
        if n != [(i, i + 1) for i in range(cell)]:
            raise ValueError("long_range_xy is a model of a chain; give it infinite(the number of sites in a cell)")
        h, power = sum_on(n, spin_half(cell, conserve)), real_number("alpha", alpha)
        h.add_pairs(partial(_power_law, real_number("J", J), power), "Sp", "Sm", plus_hc=True)
        return h
    COUPLED_SITES.require(whole_number("the number of sites", n))
    h = OpSum(spin_half(n, conserve))
    distances = np.maximum(np.abs(np.subtract.outer(range(n), range(n))), 1.0)
    couplings = real_number("J", J) * distances ** -real_number("alpha", alpha)
    h.add_pairs(couplings, "Sp", "Sm")
    h.add_pairs(couplings, "Sm", "Sp")
    return h


def _power_law(J: float, alpha: float, i: int, j: int) -> float:
    return J / (j - i) ** alpha


def rydberg(
    positions: ArrayLike, omega: Field = 1.0, detuning: Field = 0.0, c6: float = 1.0, conserve: Conserve = None
) -> OpSum:
    """H = Σ_i (omega / 2) X_i - Σ_i detuning N_i + Σ_{i<j} c6 N_i N_j / |r_i - r_j|^6, with ħ = 1.

    An atom has the states "ground" (index 0) and "rydberg", and the operators N = |r⟩⟨r|, X = |g⟩⟨r| + |r⟩⟨g|,
    Y = -i|g⟩⟨r| + i|r⟩⟨g| and Z = 1 - 2N: the Pauli matrices in that basis.

    Args:
        positions: shape (n,) or (n, dimensions), in the length unit of `c6`. Atom i is site i, so list
            neighbours close together. Or a lattice from `infinite`, whose nearest neighbours are 1 apart; on a
            cylinder, distances then take the shortest way round.
        conserve: "N" or "parity", which hold only where omega is 0.
    """
    c6, cell = real_number("c6", c6), cell_size(positions) if isinstance(positions, list) else 0
    n, couplings = (cell, van_der_waals(positions, c6)) if cell else _between_atoms(positions, c6)
    half = spin_half(1)[0]
    operators = {axis: half.operator(axis) for axis in "XYZ"} | {"N": np.diag([0, 1])}
    offered, states = {"N": [0, 1], "parity": [0, 1]}, {"ground": 0, "rydberg": 1}
    atoms = uniform_chain(n, "Rydberg atom", conserve, offered, operators, states=states)
    h = OpSum(infinite(atoms) if cell else atoms)
    h.add_each(one_each("omega", omega, n, "site") / 2, "X")
    h.add_each(-one_each("detuning", detuning, n, "site"), "N")
    h.add_pairs(couplings, "N", "N")
    return h


def _between_atoms(positions: ArrayLike, c6: float) -> tuple[int, Any]:
    if isinstance(positions, list) and any(isinstance(item, Bond) for item in positions):
        raise TypeError("rydberg takes the positions of the atoms, not a lattice's bonds; pass lattice.positions")
    points = numeric_array("positions", positions)
    if points.ndim not in (1, 2) or not points.size or np.iscomplexobj(points):
        raise ValueError(f"positions must be real, of shape (atoms,) or (atoms, dimensions), not {points.shape}")
    COUPLED_SITES.require(n := len(points))
    points = points.reshape(n, -1)
    if points.shape[1] > 3:
        raise ValueError(f"positions has shape {points.shape}; give one row an atom, with at most 3 coordinates")
    distances = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(n)
    for i, j in np.argwhere(distances == 0)[:1]:
        raise ValueError(f"atoms {i} and {j} are at the same position")
    return n, c6 / distances**6
