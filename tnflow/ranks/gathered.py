"""The state as rank 0 holds it while the segments sweep on.

Bringing the segments into one gauge is a pass along the whole chain, which no other rank can help with. So their
tensors stay as they arrived, and are joined only if someone reads them.
"""

from __future__ import annotations

import cmath
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..chain.states import canonical
from ..chain.states.mps import MPS, deferred_state, tensors_of
from ..sweep.collector import collector_paused
from ..sweep.frame import Frame
from ..tensor.tensor import Tensor, promoted


class Part(NamedTuple):
    """One segment."""

    tensors: list[Tensor]
    centre: int
    halves: dict[int, Tensor]  # of the inverse bond matrices, by side


def in_one_gauge(parts: Sequence[Part]) -> list[Tensor]:
    """Of norm 1, with the centre where the first part has it."""
    tensors = [tensor for part in parts for tensor in part.tensors]
    first = len(tensors) - len(parts[-1].tensors)
    centre = first + parts[-1].centre
    with canonical.scope_for(tensors):
        for left, right in zip(parts[-2::-1], parts[::-1]):
            canonical.move_centre(tensors, centre, first)
            tensors[first - 1] = canonical.ABSORB[-1](left.halves[+1], tensors[first - 1])
            tensors[first] = canonical.ABSORB[+1](right.halves[-1], tensors[first])
            canonical.shift(tensors, first, -1)
            centre, first = first - 1, first - len(left.tensors)
        canonical.move_centre(tensors, centre, parts[0].centre)
        canonical.normalise_centre(tensors, parts[0].centre)
    return list(promoted(tensors))


class Gathered:
    """What the segments held at one moment. `join` gives its tensors, with the centre on site `centre`."""

    def __init__(self, join: Callable[[], list[Tensor]], centre: int, bond_dims: list[int]) -> None:
        self._join, self.centre, self.bond_dims = join, centre, bond_dims

    @functools.cached_property
    def tensors(self) -> list[Tensor]:
        tensors = self._join()
        del self._join  # it holds the parts
        return tensors


class Deferred(Sequence[Tensor]):
    """The tensors of a gathered state. A complex `phase` makes them complex."""

    def __init__(self, source: Gathered, phase: complex = 1.0) -> None:
        self.source, self.phase = source, phase

    @functools.cached_property
    def _tensors(self) -> list[Tensor]:
        tensors, centre = list(self.source.tensors), self.source.centre
        if isinstance(self.phase, complex):
            tensors = [tensor.as_complex() for tensor in tensors]
            tensors[centre] = tensors[centre].scaled(self.phase)
        return tensors

    def __len__(self) -> int:
        return len(self.source.bond_dims) + 1

    def __getitem__(self, index: Any) -> Any:
        return self._tensors[index]

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._tensors)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self._tensors,)


class SharedFrame(Frame):
    """A frame of rank 0. What the control of a run asks of it at every step leaves the state `deferred`."""

    deferred: Deferred | None = None  # the state, until a tensor is replaced
    _is_read = True  # the list of tensors, which the environments share, is up to date

    @property
    def tensors(self) -> list[Tensor]:  # type: ignore[override]
        tensors: list[Tensor] = vars(self)["tensors"]
        if not self._is_read:
            assert self.deferred is not None
            tensors[:], self._is_read = self.deferred, True
        return tensors

    def defer(self, deferred: Deferred) -> None:
        """This drops the frame's own tensors and environments."""
        self.deferred, self.centre, self._is_read = deferred, deferred.source.centre, False
        vars(self)["tensors"][:] = [None] * self.n
        for environments in self._followers:
            environments.forget(0)
            environments.forget(self.n - 1)

    def take_over(self) -> None:
        """From here on the tensors are the frame's own."""
        self.put(self.centre, self.tensors[self.centre])

    def put(self, site: int, tensor: Tensor) -> None:
        super().put(site, tensor)
        self.deferred = None

    def state(self) -> MPS:
        if self._is_read or self.deferred is None:
            return super().state()
        return deferred_state(self.sites, self.deferred, self.centre, self.log_norm)

    def restore(self, state: MPS) -> None:
        tensors = tensors_of(state)
        if not isinstance(tensors, Deferred):
            self._is_read = True  # all are about to be replaced
            return super().restore(state)
        self.defer(tensors)
        self.log_norm = state.log_norm

    def make_complex(self) -> None:
        if self.deferred is None:
            super().make_complex()
        elif not isinstance(self.deferred.phase, complex):
            self.defer(Deferred(self.deferred.source, 1 + 0j))

    def multiply_by_exp(self, exponent: complex) -> None:
        if self.deferred is not None and exponent.imag:
            self.defer(Deferred(self.deferred.source, self.deferred.phase * cmath.exp(1j * exponent.imag)))
            exponent = exponent.real
        super().multiply_by_exp(exponent)

    def bond_dims(self) -> list[int]:
        return super().bond_dims() if self.deferred is None else list(self.deferred.source.bond_dims)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Each segment enters its own, and so does a sweep in series."""
        with super().scope() if self.deferred is None else self.engine.scope(max(self.bond_dims())), collector_paused():
            yield
