"""The environments of a sweep in series, which rank 0 takes alone while all ranks lend it their memory."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import Any

from ..chain.scratch import SMALLEST
from ..tensor.tensor import Tensor
from .member import Member
from .messages import Post

AT_HAND = 2  # environments on either side of the one in use


class Depot:
    """What rank 0 has stored on the others. `order` has one of them do a task, and expects no answer."""

    def __init__(self, post: Post, order: Callable[[int, Callable[..., Any], list[Any]], None]) -> None:
        self._post, self._order, self._keys = post, order, itertools.count()
        self._dropped: list[list[int]] = [[] for _ in range(post.size)]

    def holder(self, index: int) -> int:
        """Rank 0 takes two for every three of another, since it also has the sweep's own arrays."""
        return (index % (3 * self._post.size - 1) + 1) % self._post.size

    def store(self, index: int, tensor: Tensor | None) -> int:
        self._order(self.holder(index), Member.store, [key := next(self._keys)])
        self._post.send(self.holder(index), tensor)
        return key

    def fetch(self, index: int, key: int) -> Tensor:
        self._order(self.holder(index), Member.fetch, [key])
        tensor: Tensor = self._post.receive(self.holder(index))
        return tensor

    def drop(self, keys: dict[int, int], start: int) -> None:
        """The `keys` from index `start` on. Their holders hear of it with their next order."""
        for index in [index for index in keys if index >= start]:
            self._dropped[self.holder(index)].append(keys.pop(index))

    def take_dropped(self, rank: int) -> list[int]:
        dropped, self._dropped[rank] = self._dropped[rank], []
        return dropped


class SharedStack:
    """Rank 0 keeps the environments near the one in use, and its share of the rest."""

    def __init__(self, depot: Depot, first: Tensor) -> None:
        self._depot, self._tensors = depot, list[Tensor | None]([first])
        self._keys: dict[int, int] = {}  # of those that another rank has
        self._at_hand: set[int] = set()  # and that belong on another
        weakref.finalize(self, depot.drop, self._keys, 0)

    def __len__(self) -> int:
        return len(self._tensors)

    def append(self, tensor: Tensor) -> None:
        if self._depot.holder(len(self)) and tensor.layout.size * tensor.engine.host_real.itemsize >= SMALLEST:
            self._at_hand.add(len(self))
        self._tensors.append(tensor)

    def __delitem__(self, tail: slice) -> None:
        del self._tensors[tail]
        self._at_hand = {k for k in self._at_hand if k < len(self)}
        self._depot.drop(self._keys, len(self))

    def __getitem__(self, index: int) -> Tensor:
        index = range(len(self))[index]
        for k in [k for k in self._at_hand if abs(k - index) >= AT_HAND]:
            if k not in self._keys:
                self._keys[k] = self._depot.store(k, self._tensors[k])
            self._tensors[k] = None
            self._at_hand.remove(k)
        if (tensor := self._tensors[index]) is None:
            tensor = self._tensors[index] = self._depot.fetch(index, self._keys[index])
            self._at_hand.add(index)
        return tensor
