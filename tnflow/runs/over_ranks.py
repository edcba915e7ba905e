"""`evolve` and `ground_state` with `comm=`: rank 0 runs the serial verb, while the others serve it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..algorithms.methods import DMRG, TDVP
from ..chain.operators.mpo import MPO
from ..chain.operators.opsum import OpSum
from ..chain.sites.site import is_fermionic
from ..chain.states.expectations import measurement
from ..chain.states.local import LocalView
from ..chain.states.mps import MPS, engine_of, tensors_of
from ..ranks.balance import require_room
from ..ranks.dmrg import DmrgTeam
from ..ranks.launch import joined
from ..ranks.member import Member
from ..ranks.messages import Post
from ..ranks.tdvp import TdvpTeam
from ..ranks.team import Team
from ..results.evolution import Evolution, Snapshot
from ..results.ground import GroundState
from ..storage.identity import hamiltonian_difference, on_sites_of, start_difference
from ..sweep.frame import RANKS
from ..sweep.hamiltonian import Hamiltonian, require_mpo, require_state
from .observers import observers
from .time_loop import DEFAULT_METHOD, TimeLoop, asks_to_stop, checked_times


class _Own(NamedTuple):
    """What each rank has from its own call."""

    callback: Any
    start: MPS | None = None
    observe: Mapping[str, Any] = {}
    observers: Mapping[str, Callable[[MPS], Any]] = {}


def _refuse(what: str) -> None:
    raise ValueError(f"{what} cannot run over several ranks; leave out comm, or share many runs out with scan")


def _require_plain_chain(operators: Sequence[MPO], post: Post) -> None:
    if operators[0].sites.has_total_spin:
        _refuse("a chain with SU(2) symmetry (conserve='S'), unlike one with 'Sz',")
    require_room(len(operators[0].sites), post.size)
    post.engine = engine_of(operators[0])


def _require_same_call(post: Post, operators: Sequence[MPO], start: MPS | None, settings: dict[str, Any]) -> None:
    """Unseeded disorder would give each rank another H, and a result that belongs to none."""
    settings = settings | {"precision": engine_of(operators[0]).precision}
    if not post.rank:
        for rank in range(1, post.size):
            post.send(rank, settings)
            post.send(rank, (operators, start))
            post.receive(rank)
        return
    differing = [name for name, value in post.receive(0).items() if value != settings[name]]
    if not differing:
        theirs, state = post.receive(0)
        differing += ["H"] * bool(hamiltonian_difference(theirs, operators))
        if state is not None and start is not None and start_difference(state, start, start.precision == "single"):
            differing.append("starting state")
    if differing:
        raise ValueError(
            f"rank {post.rank} was given another {differing[0]} than rank 0. All ranks of comm work on one run, so "
            "each must make the same call: seed any random numbers, or for separate runs leave out comm"
        )
    post.send(0, None)


@contextmanager
def _leading(team: Team) -> Iterator[None]:
    token = RANKS.set(team)
    try:
        yield
    finally:
        RANKS.reset(token)


def _shared_result(team: Team, result: Any) -> Any:
    team.dismiss()
    data = team.post.packed(result)
    for rank in range(1, team.size):
        team.post.send_bytes(rank, data)
    return result


def _call_back(member: Member, item: Any) -> bool:
    return asks_to_stop(member.local.callback, item)


def _on_all(team: Team, callback: Any) -> Any:
    """Each rank calls its own, and any of them can stop the run."""
    if any(team.all(_has_callback)) and (callback is None or callable(callback)):
        return lambda item: any(team.all(_call_back, item))
    return callback


def _has_callback(member: Member) -> bool:
    return member.local.callback is not None


def evolve_over_ranks(
    comm: Any, arguments: tuple[Any, ...], callback: Any, collect: Callable[[TimeLoop, Any], Evolution]
) -> Evolution:
    """`arguments` are those of a TimeLoop, and `collect` runs one with a callback."""
    H, psi, times, method, observe, rate, estimate_error = arguments
    with joined(comm) as post:
        method = DEFAULT_METHOD if method is None else method
        if not isinstance(method, TDVP):
            _refuse(f"{type(method).__name__}, unlike TDVP,")
        if method.order == 1 or method.truncation == "global":
            _refuse("TDVP with " + ("order=1" if method.order == 1 else "truncation='global'"))
        hamiltonian = Hamiltonian.acting_on(H, psi)
        _require_plain_chain(hamiltonian.operators, post)
        member = Member(post, hamiltonian.operators)
        member.local = _Own(callback, psi, observe or {}, observers(observe, psi))
        settings = {"method": method, "times": checked_times("times", times).tolist(), "imaginary": rate}
        _require_same_call(post, hamiltonian.given, psi, settings | {"observe": list(observe or {})})
        if post.rank:
            member.serve()
            run = post.receive(0)
            return dataclasses.replace(run, state=on_sites_of(run.state, psi))
        with _leading(team := TdvpTeam(member, method)):
            run = collect(
                _SharedLoop(team, H, psi, times, method, observe, rate, estimate_error), _on_all(team, callback)
            )
        return _shared_result(team, run)


class _SharedLoop(TimeLoop):
    def __init__(self, team: TdvpTeam, H: Any, psi: MPS, *arguments: Any) -> None:
        self._team = team
        super().__init__(H, psi, *arguments)
        # Purifying H makes new operators, and the team knows a frame by those.
        team.member.operators = self.hamiltonian.operators
        self.stepper.frame.ranks = team.adopt(self.stepper.frame)

    def run(self, progress: bool | None) -> Iterator[Snapshot | None]:
        totals = self.position.totals
        totals.ranks = max(totals.ranks, self._team.size)
        self._team.recall(totals, self.rate)
        return super().run(progress)

    def _values(self, state: MPS) -> dict[str, Any]:
        """An operator on every site is measured in the segments. The other names, and lists, are dealt out."""
        team, own = self._team, self._team.member.local
        on_sites = [name for name, what in own.observe.items() if _is_on_sites(what, state)]
        on_sites = on_sites if team.holds(self.stepper.frame) else []
        whole = [name for name in own.observe if name not in on_sites]
        if not own.observe:
            return {}
        shares = [whole[rank :: team.size] for rank in range(team.size)]
        found = team.each(_measure, [(on_sites, names, state if names else None) for names in shares])
        values = {name: np.concatenate([part[name] for part in found]) for name in on_sites}
        values |= {name: part[name] for names, part in zip(shares, found) for name in names}
        return {name: values[name] for name in own.observe}


def _is_on_sites(what: Any, state: MPS) -> bool:
    """A fermionic operator has a string, which reaches beyond the segment."""
    if callable(what) or isinstance(what, MPO | OpSum | list | tuple):
        return False
    sites = state.sites
    return not any(is_fermionic(site, sites.operator(what, sites.index(site))) for site in set(sites))


def _measure(member: Member, on_sites: list[str], whole: list[str], state: MPS | None) -> dict[str, Any]:
    own, values = member.local, {}
    if on_sites:
        frame = member.segment.frame
        view = LocalView(frame.sites, tensors_of(frame.state()), frame.centre)
        values = {name: measurement(frame.sites, frame.engine, own.observe[name], None)(view) for name in on_sites}
    if state is not None:
        state = on_sites_of(state, own.start) if member.post.rank else state
        values |= {name: own.observers[name](state) for name in whole}
    return values


def search_over_ranks(
    comm: Any, H: MPO, method: DMRG, initial: Any, lower: Any, sector: Any, callback: Any, search: Callable[[Any], Any]
) -> GroundState:
    """`search` is the serial verb, as a function of its callback."""
    with joined(comm) as post:
        _require_plain_chain([require_mpo(H)], post)
        if isinstance(lower, MPS) or list(lower):
            _refuse("a search with orthogonal_to")
        member = Member(post, [H])
        member.local = _Own(callback)
        settings = {"method": method, "sector": sector, "initial": initial is None}
        _require_same_call(post, [H], initial and require_state(initial), settings)
        if post.rank:
            member.serve()
            return dataclasses.replace(post.receive(0), hamiltonian=H)
        with _leading(team := DmrgTeam(member)):
            ground = search(_on_all(team, callback))
        _shared_result(team, dataclasses.replace(ground, hamiltonian=None))
        return ground
