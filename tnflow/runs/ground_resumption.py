"""What a checkpoint holds of a ground-state search, and how the search is taken up again."""

from __future__ import annotations

import dataclasses
import json
from typing import TYPE_CHECKING, Any

from .._checks import warn
from ..algorithms.dmrg_search import Search
from ..chain.mps import MPS
from ..sweep.collector import seldom_collected
from .checkpoints import Keeper
from .identity import hamiltonian_difference, state_ratio
from .results import GroundState
from .resumption import hints_text, on_sites_of

if TYPE_CHECKING:
    from .ground import Descent


def run_descent(descent: Descent, keeper: Keeper, progress: bool | None) -> GroundState:
    precision = descent.start.precision
    problem = {"start": descent.initial, "orthogonal_to": descent.lower, "precision": precision}
    if found := keeper.stored():
        result, stored, same_release = found
        if cause := _other_problem(descent, result, stored):
            keeper.refuse(cause)
        problem |= {"start": stored["start"], "orthogonal_to": stored["orthogonal_to"]}
        if stored["finished"] and (result.method, stored["precision"]) == (descent.method, precision):
            if not result.converged:
                warn(f"the DMRG run in {keeper.path} did not converge; raise max_sweeps or max_bond, or loosen tol")
            state = on_sites_of(result.state, descent.start)
            return dataclasses.replace(result, state=state, hamiltonian=descent.operator)
        same_settings = dataclasses.replace(result.method, max_sweeps=descent.method.max_sweeps) == descent.method
        if same_release and same_settings and stored["precision"] == precision:
            _continue(descent, result, stored)
        else:
            _extend(descent, result, keeper)
    with keeper:
        if not found:
            _offer(descent, keeper, problem, None)
        for _ in seldom_collected(descent.run(progress)):
            _offer(descent, keeper, problem, None)
        result = descent.result()
        _offer(descent, keeper, problem, result)
    return result


def _offer(descent: Descent, keeper: Keeper, problem: dict[str, Any], result: GroundState | None) -> None:
    searches = [search for search in (descent.main, descent.second) if search is not None]
    states, main = [search.frame.state() for search in searches], descent.main
    resume = problem | {
        "finished": result is not None,
        "earlier_sweeps": len(descent.earlier),
        "searches": [{"state": state, "hints": hints_text(search.memory)} for state, search in zip(states, searches)],
    }
    if result is None:
        energy, sweeps = main.memory["energy"] + main.frame.constant.real, (*descent.earlier, *main.records)
        result = GroundState(energy, states[0], False, sweeps, descent.method, descent.operator)
    keeper.offer(lambda: (result, resume), True)


def _other_problem(descent: Descent, result: GroundState, stored: dict[str, Any]) -> str | None:
    def same(old: list[MPS], new: list[MPS]) -> bool:
        single = "single" in (stored["precision"], descent.start.precision)
        return len(old) == len(new) and all(state_ratio(a, b, single) is not None for a, b in zip(old, new))

    if cause := hamiltonian_difference([result.hamiltonian], [descent.operator]):
        return cause
    if result.state.sites != descent.start.sites or result.state.sector != descent.start.sector:
        return f"it belongs to another starting state, in the sector {result.state.sector}"
    if not same(*([] if state is None else [state] for state in (stored["start"], descent.initial))):
        return "it belongs to another starting state; pass the same initial as before"
    if descent.initial is None and result.method.seed != descent.method.seed:
        return f"it belongs to another starting state, that of seed={result.method.seed}"
    if not same(stored["orthogonal_to"], descent.lower):
        return "it was made with other states in orthogonal_to"
    return None


def _search(descent: Descent, state: MPS, hints: str = "{}") -> Search:
    arguments = descent.operator, on_sites_of(state, descent.start), descent.method, descent.lower
    fresh = Search(*arguments)
    return Search(*arguments, fresh.memory | json.loads(hints))


def _continue(descent: Descent, result: GroundState, stored: dict[str, Any]) -> None:
    """With the very sweeps that an undisturbed run would have made."""
    descent.earlier = list(result.sweeps[: stored["earlier_sweeps"]])
    descent.main, *second = (_search(descent, search["state"], search["hints"]) for search in stored["searches"])
    descent.second = second[0] if second else None


def _extend(descent: Descent, result: GroundState, keeper: Keeper) -> None:
    """A new search from the stored state, with all of `max_sweeps` to spend."""
    state, method = result.state, descent.method
    if method.scheme == "one-site":
        if (method.max_bond or 0) > (result.method.max_bond or max(state.bond_dims, default=1)):
            keeper.refuse("one-site DMRG cannot grow its bonds; extend it with scheme='auto'")
        state = state.compress(method.max_bond)
    descent.earlier, descent.main = list(result.sweeps), _search(descent, state)
