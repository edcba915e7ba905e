"""From the terms of a sum to its MPO: which compiler takes which terms, and what is refused."""

from __future__ import annotations

from ..._checks import warn
from ...engine import current_engine
from ..sites.site import Chain, has_total_spin
from .compiler import Terms, compile_faint, compile_terms, offending_term
from .cover import compile_sparse, stays_wide
from .form import no_terms
from .mpo import MPO, form_of, mpo_from, with_faint
from .regular_form import BrokenChargeError
from .terms import TermList, describe


def compiled(chain: Chain, terms: TermList, tol: float | None) -> MPO:
    ordinary, faint = terms.tabulated(faint=False), terms.tabulated(faint=True)
    operator, tables = mpo_from(chain, no_terms(chain), 0.0, 0.0, current_engine()), ordinary
    try:
        if ordinary:
            operator = _compressed(chain, ordinary, terms, tol)
        tables = faint
        if faint and (arrays := compile_faint(chain, faint, terms.operators)):
            tables = ordinary + faint
            operator = with_faint(operator, arrays)
        tables = ordinary + faint
        if chain.has_total_spin and faint:
            raise ValueError("long products of projectors cannot be kept with conserve='S'; conserve 'Sz' instead")
        if not tol and form_of(operator).breaks_total_spin:
            raise BrokenChargeError
        return operator + terms.constant
    except BrokenChargeError:
        name, factors = offending_term(chain, tables, terms.operators)
        term = describe(terms.as_written(*zip(*factors)))
        remedy = _remedy(chain, name, [site for site, _ in factors])
        raise ValueError(f"this sum does not conserve {name}: the term {term} changes it; {remedy}") from None


def _remedy(chain: Chain, name: str, sites: list[int]) -> str:
    """For a term on `sites` that changes the quantity `name`."""
    if not chain.has_total_spin:
        return "remove the term, or build the sites with conserve=None"
    remedy = "remove the term, or build the sites with conserve='Sz' or None (a state converts by to_sz())"
    left_out = [i for i in sites if not has_total_spin(chain[i]) and "Sz" in chain[i].operators]
    if name == "S" and left_out:
        return f"site {left_out[0]} counts as spinless until it conserves 'S' too. Give it that, {remedy}"
    return remedy


def _compressed(chain: Chain, tables: list[Terms], terms: TermList, tol: float | None) -> MPO:
    largest = terms.largest_coupling
    unit = terms.smallest_norm if largest else 1.0
    problem = chain, tables, terms.operators, tol and tol * unit
    arrays, constant, error = (stays_wide(*problem) and compile_sparse(*problem)) or compile_terms(*problem)
    error /= unit
    if error > max(tol or 1e-8 * largest, 1e-12 * largest) > 0:
        warn(
            f"a coupling of this MPO may be off by {error:.1e}: a product of small operators is near the "
            "rounding of the other terms. Scale those operators to a norm of about 1, and the coupling to match"
        )
    return mpo_from(chain, arrays, constant, error, current_engine())
