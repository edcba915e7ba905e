"""What one rank holds, and the tasks that rank 0 can give it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..chain.operators.mpo import MPO, form_of
from ..chain.states import canonical
from ..tensor.tensor import Tensor
from .balance import site_costs
from .gathered import Part
from .messages import Post
from .segment import Segment, shared_segment


class Returned(NamedTuple):
    """A segment after a sweep."""

    part: Any  # a `Part`; from other ranks than 0 as bytes, which may never need unpacking
    bond_dims: list[int]  # left of each site
    costs: np.ndarray
    log_norm: float  # gained


class Member:
    """A task is a function of a module, which takes this first."""

    segment: Segment

    def __init__(self, post: Post, operators: Sequence[MPO]) -> None:
        self.post, self.operators = post, operators
        self.stored: dict[int, Any] = {}  # environments of rank 0's sweeps in series, as bytes
        self.local: Any = None  # the caller's own, such as functions, which cannot be sent

    def serve(self) -> None:
        for operator in self.operators:  # while rank 0 sets the run up, and not later, when it would have to wait
            _ = form_of(operator).is_hermitian
        while order := self.post.receive(0):
            task, arguments, dropped, answered = order
            for key in dropped:
                del self.stored[key]
            answer = task(self, *arguments)
            if answered:
                self.post.send(0, answer)
            del order, arguments, answer

    def store(self, key: int) -> None:
        self.stored[key] = self.post.receive_bytes(0)

    def fetch(self, key: int) -> None:
        self.post.send_bytes(0, self.stored[key])

    def release(self) -> None:
        vars(self).pop("segment", None)

    def take_segment(self, first: int, tensors: list[Tensor], ends: dict[int, list[Tensor]]) -> None:
        self.release()
        with canonical.scope_for(tensors):
            self.segment = shared_segment(self.post, self.operators, first, tensors, ends)

    def work(self, coefficients: list[complex], is_complex: bool, task: Callable[..., Any], *arguments: Any) -> Any:
        """This `task` takes the segment first."""
        frame = self.segment.frame
        frame.coefficients, frame.log_norm = coefficients, 0.0
        if is_complex:
            frame.make_complex()
        with frame.scope():
            return task(self.segment, *arguments)

    def sweep(self, *work: Any) -> tuple[Any, Returned]:
        """Work that changes the state."""
        found, frame = self.work(*work), self.segment.frame
        part = Part(list(frame.tensors), frame.centre, dict(self.segment.halves))
        return found, Returned(
            bytes(self.post.packed(part)) if self.post.rank else part,
            [tensor.shape[0] for tensor in frame.tensors],
            site_costs(self.operators, frame.tensors, frame.first),
            frame.log_norm,
        )
