"""How much memory a run needs, and what is said when it does not fit."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from .._checks import warn
from ..algorithms.methods import DMRG, TDVP, TEBD, WII, Integrator
from ..chain.operators.mpo import MPO, form_of
from ..chain.scratch import HOST, scratch_place
from ..chain.states.mps import engine_of
from ..sweep.frame import RANKS, Frame, bond_limits
from ..sweep.hamiltonian import HamiltonianLike, require_mpo, split_terms

Method = Integrator | DMRG
KRYLOV_VECTORS = 12
RESIDENT_ENVIRONMENTS = 8  # when the idle ones are kept elsewhere
SECTORS_PER_U1 = 4  # about this many sectors of one U(1) charge share a bond's weight


class MemoryEstimate(NamedTuple):
    """Bytes on the engine's device once the bonds have reached `max_bond`."""

    state: int
    environments: int
    krylov: int
    workspace: int

    @property
    def total(self) -> int:
        """The sum of the four parts."""
        return sum(self)

    def __repr__(self) -> str:
        parts = ", ".join(f"{name} {_readable(size)}" for name, size in zip(self._fields, self))
        return f"{_readable(self.total)} ({parts})"


def _readable(size: float) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 2**29 else f"{size / 2**20:.3g} MiB"


def estimate_memory(H: HamiltonianLike, method: Method) -> MemoryEstimate:
    """The peak memory of a run with `method`, which must set `max_bond`.

    The result has `state`, `environments`, `krylov`, `workspace` and `total`, in bytes. With charges it is
    rough, since the sizes of the sectors are not known before the run.
    """
    if getattr(method, "max_bond", None) is None:
        raise ValueError("a memory estimate needs a TDVP, TEBD, WII or DMRG method with max_bond set")
    return _estimate([require_mpo(operator) for operator, _ in split_terms(H)], method, method.max_bond or 0)


def _estimate(operators: Sequence[MPO], method: Method, bond: int) -> MemoryEstimate:
    sites, engine = operators[0].sites, engine_of(operators[0])
    is_complex = not isinstance(method, DMRG) or any(form_of(operator).is_complex for operator in operators)
    entry: float = (engine.host_complex if is_complex else engine.host_real).itemsize
    entry /= math.prod(n or SECTORS_PER_U1 for n in sites.moduli)
    bonds, dims = [1, *(min(bond, limit) for limit in bond_limits(sites)), 1], [site.dim for site in sites]
    widths = [2, *map(sum, zip(*(operator.bond_dims for operator in operators))), 2]
    singles = [left * d * right for (left, right), d in zip(itertools.pairwise(bonds), dims)]
    block = max(singles) * (1 if getattr(method, "scheme", "") == "one-site" else max(dims))
    # Expansion widens the bonds for half a step, and keeps a copy of the state in case the step must be redone.
    expands = isinstance(method, TDVP) and method.scheme == "auto"
    environments = sorted(w * size**2 for w, size in zip(widths, bonds))
    if (place := scratch_place()) and place != HOST:
        environments = environments[-RESIDENT_ENVIRONMENTS:]
    elif team := RANKS.get():
        environments = environments[:: team.size]
    entries = (
        sum(singles) * (2 + expands),  # the start is held too
        sum(environments) * (1 + 0.3 * expands),
        0 if isinstance(method, TEBD | WII) else KRYLOV_VECTORS * block,
        (2 * max(widths) + 6) * block,
    )
    return MemoryEstimate(*(int(count * entry) for count in entries))


def warn_if_too_large(operators: Sequence[MPO], method: Method) -> None:
    free = engine_of(operators[0]).free_memory()
    if method.max_bond and free is not None and (needed := _estimate(operators, method, method.max_bond)).total > free:
        warn(
            f"at max_bond={method.max_bond} this run needs about {needed} of memory, and {operators[0].backend} has "
            f"{_readable(free)} free; lower max_bond, conserve a charge, set TNFLOW_SCRATCH, or use single precision"
        )


@contextmanager
def explained_memory_errors(frame: Frame, method: Method) -> Iterator[None]:
    try:
        yield
    except frame.engine.memory_errors as error:
        bond = max(tensor.shape[0] for tensor in frame.tensors)
        needed = _estimate([term.operator for term in frame.terms], method, method.max_bond or bond)
        raise MemoryError(
            f"{frame.engine} ran out of memory at bond {bond}; at bond {method.max_bond or bond} the run needs about "
            f"{needed}. Lower max_bond, raise discarded_weight, conserve a charge, or use single precision"
        ) from error
