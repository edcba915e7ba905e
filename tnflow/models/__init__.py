"""Ready Hamiltonians. Each is an `OpSum`: add terms of your own, then call `to_mpo`. Its chain is `.sites`.

A `lattice` is a number of sites, which means an open chain, or a list of bonds (i, j), such as those of `ring`,
`ladder` and `cylinder`. A coupling on bonds is one number or one for each bond, in the order of the list. A field
on sites is one number, one for each site, or a function of the site. `conserve` is passed on to the sites.
"""

from ._lattices import cylinder, ladder, ring
from ._particles import bose_hubbard, fermi_hubbard, molecule
from ._spins import long_range_xy, rydberg, transverse_ising, xxz

__all__ = [
    "bose_hubbard",
    "cylinder",
    "fermi_hubbard",
    "ladder",
    "long_range_xy",
    "molecule",
    "ring",
    "rydberg",
    "transverse_ising",
    "xxz",
]
