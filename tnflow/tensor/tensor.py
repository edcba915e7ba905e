"""A tensor: flat data on an engine, and the layout that gives it meaning."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..engine import Array, Engine
from .cells import has_cells, same_cells
from .legs import Charge, Layout, Leg
from .plans import Plan, plan_cache, shared_plans
from .reorder import Reorder

SHARED_UP_TO = 2048  # entries of a tensor whose transposition costs less than its planning
KEPT_COMPLEX_UP_TO = 512  # the small pieces of a real H are asked for as complex ones in every update
USE_SZ = "call to_sz() on the state, and on H, first"
# Amplitudes of paths have the shape of components, so whatever takes them for such is stopped here.
NO_COMPONENTS = f"this needs the components of spin, which conserve='S' does not keep; {USE_SZ}"


def upload(engine: Engine, array: np.ndarray) -> Array:
    """A copy of a host array on the engine, in the engine's precision."""
    dtype = engine.host_complex if np.iscomplexobj(array) else engine.host_real
    return engine.upload(np.array(array, dtype=dtype, order="C"))


def stored_part(array: np.ndarray, layout: Layout) -> np.ndarray:
    """The entries of a dense host array that a layout holds, in its order."""
    return array.reshape(-1)[layout.dense_positions()] if layout.moduli else array.reshape(-1)


class Tensor:
    """Never changed in place, so tensors and their data are shared freely."""

    __slots__ = ("__weakref__", "_as_complex", "data", "engine", "layout")

    def __init__(self, data: Array, layout: Layout, engine: Engine) -> None:
        self.data, self.layout, self.engine = data, layout, engine
        self._as_complex: Tensor | None = None

    @staticmethod
    def from_dense(array: np.ndarray, legs: Sequence[Leg], split: int, engine: Engine) -> Tensor:
        """The part of a host array that the charges of `legs` allow; the rest is dropped."""
        layout = Layout(tuple(legs), split, legs[0].sectors.moduli)
        if layout.has_spins:
            raise ValueError(NO_COMPONENTS)
        return Tensor(upload(engine, stored_part(array, layout)), layout, engine)

    @staticmethod
    def from_blocks(blocks: Mapping[Charge, Array], layout: Layout, engine: Engine) -> Tensor:
        """Blocks that are not given are zero."""
        xp, dtype = engine.xp, next(iter(blocks.values())).dtype
        parts = [
            blocks[q].reshape(-1) if q in blocks else xp.zeros((span.stop - span.start,), dtype=dtype)
            for q, (span, _) in layout.blocks.items()
        ]
        return Tensor(xp.concatenate(parts), layout, engine)

    def to_dense(self) -> np.ndarray:
        """A new host array."""
        if self.layout.has_spins:
            raise ValueError(NO_COMPONENTS)
        stored = self.engine.download(self.data)
        if not self.layout.moduli:
            return stored.reshape(self.shape).copy()
        flat = np.zeros(math.prod(self.shape), dtype=stored.dtype)
        flat[self.layout.dense_positions()] = stored
        return flat.reshape(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_host, (self.engine.download(self.data), self.layout, self.engine)

    def __repr__(self) -> str:
        return f"<tensor {self.shape} in {len(self.layout.blocks)} blocks on {self.engine}>"

    @property
    def legs(self) -> tuple[Leg, ...]:
        return self.layout.legs

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def dtype(self) -> Any:
        return self.data.dtype

    @property
    def is_complex(self) -> bool:
        return self.data.dtype == self.engine.complex

    def blocks(self) -> dict[Charge, Array]:
        return self.layout.views(self.data)

    def like(self, data: Array) -> Tensor:
        return Tensor(data, self.layout, self.engine)

    def to(self, engine: Engine) -> Tensor:
        if engine is self.engine:
            return self
        return _from_host(self.engine.download(self.data), self.layout, engine)

    def as_complex(self) -> Tensor:
        if self._as_complex is not None or self.data.dtype == self.engine.complex:
            return self._as_complex or self
        promoted = self.like(self.engine.xp.astype(self.data, self.engine.complex))
        if self.layout.size <= KEPT_COMPLEX_UP_TO:
            self._as_complex = promoted
        return promoted

    def conj(self) -> Tensor:
        return Tensor(self.data.conj(), self.layout.dual, self.engine)

    def scaled(self, factor: complex) -> Tensor:
        """`factor` must be a Python number: NumPy scalars change the dtype, or lose their imaginary part."""
        return self.like(self.data * factor)

    def with_legs(self, legs: Sequence[Leg], split: int | None = None) -> Tensor:
        """The same data under relabelled legs, which must give the same blocks."""
        old = self.layout
        return Tensor(self.data, Layout(tuple(legs), old.split if split is None else split, old.moduli), self.engine)

    def with_split(self, split: int) -> Tensor:
        """The same tensor, stored with its first `split` legs as rows."""
        if split == self.layout.split:
            return self
        if not self.layout.moduli:
            return self.with_legs(self.legs, split)
        layout = self.layout
        is_site = len(layout.legs) == 3 and {split, layout.split} == {1, 2}
        if is_site and self.engine.compiles(load=False) and has_cells(layout):  # this way is planned sooner
            plan, target = plan_cache.fetch((self.engine, layout, split), _other_split, self.engine, layout, split)
            return Tensor(plan.finish(self.data), target, self.engine)
        return self.transposed(tuple(range(len(self.legs))), split)

    def transposed(self, axes: tuple[int, ...], split: int) -> Tensor:
        if not self.layout.moduli:
            data = self.engine.xp.transpose(self.data.reshape(self.shape), axes).reshape(-1)
            return Tensor(data, self.layout.permuted(axes, split), self.engine)
        arguments = self.engine, self.layout, axes, split
        if self.layout.size > SHARED_UP_TO:
            move: Callable[[Array], Array] = Reorder.get(*arguments)
        else:
            key = self.engine, self.layout.pattern, axes, split
            move = shared_plans.fetch(key, _transposition, *arguments)[0].finish
        return Tensor(move(self.data), self.layout.permuted(axes, split), self.engine)

    def norm(self) -> float:
        return math.sqrt(self.engine.read(self.engine.xp.vdot(self.data, self.data))[0].real)


def _transposition(engine: Engine, layout: Layout, axes: tuple[int, ...], split: int) -> tuple[Plan, None]:
    reorder = Reorder.get(engine, layout, axes, split)
    return Plan([], reorder, 4000 + reorder.nbytes), None


def _other_split(engine: Engine, layout: Layout, split: int) -> tuple[Plan, Layout]:
    target = Layout(layout.legs, split, layout.moduli)
    boxes = same_cells(layout, target)
    return Plan([], engine.bind_copy(boxes, layout.size), 6000 + 20 * boxes.sizes.nbytes), target


def _from_host(data: np.ndarray, layout: Layout, engine: Engine) -> Tensor:
    return Tensor(upload(engine, data), layout, engine)


def promoted(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """All complex if one is: torch refuses to multiply real by complex."""
    dtype = tensors[0].data.dtype
    for tensor in tensors:
        if tensor.data.dtype != dtype:
            return [tensor.as_complex() for tensor in tensors]
    return tensors


def download_all(engine: Engine, arrays: Sequence[Array]) -> list[np.ndarray]:
    """Flat device arrays of one dtype on the host, in a single transfer."""
    joined = engine.download(arrays[0] if len(arrays) == 1 else engine.xp.concatenate(arrays))
    parts, start = [], 0
    for array in arrays:
        parts.append(joined[start : start + array.shape[0]])
        start += array.shape[0]
    return parts
