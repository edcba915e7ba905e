"""Infinite sites and lattices."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from .._checks import whole_number
from ..chain.infinite.sites import InfiniteChain
from ..chain.sites.site import Site
from ._lattices import SQUARE, Geometry, Lattice, repeated


def infinite(cell: Iterable[Site] | Lattice | int) -> Any:
    """An infinite chain that repeats `cell`.

    Args:
        cell: sites, such as `spin_half(2)`, give the sites for `OpSum`, `product_state`, `random_state` and `MPS`.
            A lattice, such as `models.cylinder(2, 4)`, or the number of sites in the cell of a plain chain, gives a
            lattice for the ready models: its bonds are those that start in one cell.
    """
    if isinstance(cell, InfiniteChain):
        return cell
    if isinstance(cell, numbers.Number):
        return repeated(Lattice(Geometry(SQUARE, 1, False), whole_number("the number of sites in the cell", cell)))
    if isinstance(cell, Lattice):
        return repeated(cell)
    if isinstance(cell, list | tuple) and cell and isinstance(cell[0], tuple):
        raise TypeError("infinite takes a lattice as tnflow.models gives it; add further bonds to what it returns")
    return InfiniteChain(cell)  # type: ignore[arg-type]


def van_der_waals(lattice: Any, c6: float) -> Callable[[int, int], float]:
    """c6 / r^6 between any two sites of an infinite lattice. On a cylinder r takes the shortest way round."""
    if not isinstance(lattice, Lattice):
        raise ValueError("atoms need their positions: give a lattice just as infinite returns it")
    points, nearest = lattice.positions, lattice.neighbours(1)
    # Each bond is the way between two points of the cell, plus whole cells along the chain and turns round it.
    counts = [(bond[1] // len(points), bond.winding) for bond in nearest]
    rests = [bond.vector - points[bond[1] % len(points)] + points[bond[0]] for bond in nearest]
    along, around = (complex(*step) for step in np.linalg.lstsq(counts, rests, rcond=None)[0])
    is_cylinder = any(bond.winding for bond in nearest)
    return partial(_inverse_sixth, c6, (points @ [1, 1j]).tolist(), along, around * is_cylinder)


def _inverse_sixth(c6: float, points: list[complex], along: complex, around: complex, i: int, j: int) -> float:
    n = len(points)
    way = points[j % n] - points[i % n] + (j // n - i // n) * along
    return c6 / abs(way - (around and round((way / around).real) * around)) ** 6
