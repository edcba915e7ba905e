"""A frame on some of the chain's sites, on which every sweep runs as it does on a whole chain."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from ..chain.operators.mpo import MPO
from ..chain.scratch import stack_from
from ..chain.sites.site import Chain
from ..chain.states.mps import state_from
from ..sweep.effective import OperatorInFrame
from ..sweep.frame import Frame, bond_limits
from ..sweep.structure import Structure
from ..tensor.tensor import Tensor


class _Shifted:
    """A `Structure`, or a list of it, with sites counted from `first`. Its methods all take a site first."""

    def __init__(self, whole: Any, first: int) -> None:
        self._whole, self._first = whole, first

    def __getitem__(self, site: int) -> Any:
        return self._whole[self._first + site]

    def __call__(self, site: int, *others: Any) -> Any:
        return self._whole(self._first + site, *others)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._whole, name)
        shifted = _Shifted(member, self._first) if callable(member) or hasattr(member, "__getitem__") else member
        setattr(self, name, shifted)
        return shifted


class Window(Frame):
    """The `tensors` from site `first` on. `enclose` must give it the environments of each side before they are used."""

    def __init__(self, operators: Sequence[MPO], first: int, tensors: Sequence[Tensor], centre: int) -> None:
        chain, end = operators[0].sites, first + len(tensors)
        sites: Chain = chain[first:end]
        vars(sites)["conserved"] = chain.conserved  # a part of a mixed chain may lack some
        super().__init__((), state_from(sites, tensors, centre, 0.0))
        self.first, self._chain = first, chain
        self.is_open = {-1: first > 0, +1: end < len(chain)}  # by side
        structures: list[Any] = [_Shifted(Structure.of(operator), first) for operator in operators]
        self.terms = [OperatorInFrame(op, self.tensors, structure) for op, structure in zip(operators, structures)]
        self.coefficients = [1.0] * len(operators)
        self._followers = [term.by_channel for term in self.terms]

    def edge(self, side: int) -> int:
        return 0 if side < 0 else self.n - 1

    def span(self, side: int, sites: int) -> tuple[int, int]:
        """The start and the end of up to so many sites on this side."""
        return (0, min(sites, self.n)) if side < 0 else (max(0, self.n - sites), self.n)

    def other(
        self, first: int, tensors: Sequence[Tensor], centre: int, left: Sequence[Tensor], right: Sequence[Tensor]
    ) -> Window:
        """With the same H, between these environments."""
        window = Window([term.operator for term in self.terms], first, tensors, centre)
        window.coefficients = self.coefficients
        window.enclose(-1, left)
        window.enclose(+1, right)
        return window

    def end(self, side: int, sites: int) -> Window:
        """A copy of up to so many sites on this side. The centre must be among them."""
        start, end = self.span(side, sites)
        around = self.environments(-1, start), self.environments(+1, end)
        return self.other(self.first + start, self.tensors[start:end], self.centre - start, *around)

    def enclose(self, side: int, environments: Sequence[Tensor]) -> None:
        """One for each operator, of all that lies on this side."""
        for term, environment in zip(self.terms, environments):
            term.by_channel.start_from(-side, stack_from(environment))

    def environments(self, side: int, bond: int) -> list[Tensor]:
        """Of all that lies on this side of the bond left of site `bond`."""
        return [(term.by_channel.left if side < 0 else term.by_channel.right)(bond) for term in self.terms]

    @functools.cached_property
    def bond_limits(self) -> list[int]:
        return bond_limits(self._chain)[self.first : self.first + self.n - 1]

    def complete_bonds(self, direction: int, max_bond: int | None) -> int:
        return 0 if self.is_open[-direction] else super().complete_bonds(direction, max_bond)
