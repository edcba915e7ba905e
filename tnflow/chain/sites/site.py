"""What the rest of the package, and pickles, take from `space.py` and `chain.py`."""

from .chain import Chain, as_chain, require_dense_fits
from .space import (
    ANCILLA,
    Label,
    Operator,
    Site,
    fermion_signs,
    fixed_quantities,
    has_total_spin,
    is_fermionic,
    numeric_array,
    physical_site,
    purified_site,
    require_dimension,
    require_finite,
    with_total_spin,
)

__all__ = [
    "ANCILLA",
    "Chain",
    "Label",
    "Operator",
    "Site",
    "as_chain",
    "fermion_signs",
    "fixed_quantities",
    "has_total_spin",
    "is_fermionic",
    "numeric_array",
    "physical_site",
    "purified_site",
    "require_dense_fits",
    "require_dimension",
    "require_finite",
    "with_total_spin",
]
