"""Lowered graphs made concrete for given shapes or layouts: lists of reshapes and matmuls, cached."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from operator import methodcaller
from typing import Any, NamedTuple, TypeVar

from ..engine import Array, Engine
from .legs import Block, Layout, negate
from .lowering import Operand, Reading, Step
from .reorder import Reorder

T = TypeVar("T")

CACHE_BYTES = 40 * 2**20  # plans share indices and count them each, so the true size is at most about 32 MiB

# A reader, a product, and its fixed left and right operands, one of which is None.
Link = tuple[Callable[[Array], Any], Callable[[Any, Any], Array], Any, Any]


class Stage(NamedTuple):
    """One pairwise contraction: `multiply(read_left(operands[left]), read_right(operands[right]))`."""

    left: int
    right: int
    read_left: Callable[[Array], Any]
    read_right: Callable[[Array], Any]
    multiply: Callable[[Any, Any], Array]
    multiply_adds: int


class Plan(NamedTuple):
    stages: list[Stage]
    finish: Callable[[Array], Array]  # from the last product to the flat result
    nbytes: int

    def run(self, operands: list[Array]) -> Array:
        """Consumes the list, so that each intermediate is freed as soon as it is used."""
        for left, right, read_left, read_right, multiply, _ in self.stages:
            a, b = read_left(operands[left]), read_right(operands[right])
            operands[left] = operands[right] = None
            operands.append(multiply(a, b))
            del a, b
        return self.finish(operands[-1])

    def bind(self, constants: list[Array]) -> Bound:
        """Do all the work that does not involve the last operand."""
        operands = [*constants, None]
        chain: list[Link] = []
        work = 0
        for left, right, read_left, read_right, multiply, multiply_adds in self.stages:
            a, b = operands[left], operands[right]
            if a is not None and b is not None:
                operands.append(multiply(read_left(a), read_right(b)))
                continue
            if a is None:
                chain.append((read_left, multiply, None, read_right(b)))
            else:
                chain.append((read_right, multiply, read_left(a), None))
            operands.append(None)
            work += multiply_adds
        return Bound(chain, self.finish, work)


class Bound:
    """What is left of a plan once all its operands but the last are fixed."""

    __slots__ = ("chain", "finish", "multiply_adds")

    def __init__(self, chain: list[Link], finish: Callable[[Array], Array], multiply_adds: int) -> None:
        self.chain, self.finish, self.multiply_adds = chain, finish, multiply_adds

    def __call__(self, x: Array) -> Array:
        for read, multiply, a, b in self.chain:
            x = read(x)
            x = multiply(x, b) if a is None else multiply(a, x)
        return self.finish(x)

    def astype(self, xp: Any, dtype: Any) -> Bound:
        """The same function for arguments of another dtype."""

        def cast(constant: Any) -> Any:
            if isinstance(constant, tuple):
                return dtype, [xp.astype(block, dtype) for block in constant[1]]
            return None if constant is None else xp.astype(constant, dtype)

        chain = [(read, multiply, cast(a), cast(b)) for read, multiply, a, b in self.chain]
        return Bound(chain, self.finish, self.multiply_adds)


def _dense_reader(xp: Any, reading: Reading, sizes: dict[str, int]) -> Callable[[Array], Array]:
    shape = tuple([math.prod([sizes[label] for label in group]) for group in reading.groups])
    if reading.how == "view":
        return methodcaller("reshape", shape)
    if reading.how == "transposed":
        stored = shape[::-1]
        return lambda x: x.reshape(stored).T
    full = tuple([sizes[label] for label in reading.labels])
    axes, transpose = tuple(map(reading.labels.index, "".join(reading.groups))), xp.transpose
    return lambda x: transpose(x.reshape(full), axes).reshape(shape)


def dense_plan(xp: Any, steps: Sequence[Step], output: str, sizes: dict[str, int]) -> Plan:
    stages = []
    for left, right, _ in steps:
        work = math.prod([sizes[label] for label in set(left.labels + right.labels)])
        readers = _dense_reader(xp, left, sizes), _dense_reader(xp, right, sizes)
        stages.append(Stage(left.operand, right.operand, *readers, xp.matmul, work))
    labels = steps[-1].result.labels
    finish = _dense_reader(xp, Reading(0, labels, (output,), "view" if labels == output else "copy"), sizes)
    return Plan(stages, finish, 4000 * len(stages))


class _BlockSide:
    """One operand of a block-sparse product, as a block-diagonal matrix."""

    def __init__(self, engine: Engine, reading: Reading, layout: Layout, in_loop: bool) -> None:
        axes, rows = tuple(map(reading.labels.index, "".join(reading.groups))), len(reading.groups[0])
        legs = [layout.legs[axis] for axis in axes]
        self.row_legs, self.column_legs = tuple(legs[:rows]), tuple(legs[rows:])
        self.transposed = reading.how == "transposed"
        self.reorder = Reorder.get(engine, layout, axes, rows, in_loop) if reading.how == "copy" else None
        self.blocks = (self.reorder.target if self.reorder else layout).blocks
        if self.transposed:
            self.blocks = {negate(q, layout.moduli): block for q, block in self.blocks.items()}

    def reader(self, used: list[Block]) -> Callable[[Array], tuple[Any, list[Array]]]:
        reorder, transposed = self.reorder, self.transposed

        def read(data: Array) -> tuple[Any, list[Array]]:
            if reorder is not None:
                data = reorder(data)
            if transposed:
                return data.dtype, [data[span].reshape(shape).T for span, shape in used]
            return data.dtype, [data[span].reshape(shape) for span, shape in used]

        return read


def _block_multiplier(engine: Engine, layout: Layout, filled: list[Block]) -> Callable[[Any, Any], Array]:
    allocate, size = engine.xp.empty if len(filled) == len(layout.blocks) else engine.xp.zeros, (layout.size,)

    def multiply(left: tuple[Any, list[Array]], right: tuple[Any, list[Array]]) -> Array:
        result = allocate(size, dtype=left[0])
        engine.matmul_blocks(left[1], right[1], [result[span].reshape(shape) for span, shape in filled])
        return result

    return multiply


def block_plan(engine: Engine, steps: Sequence[Step], output: Operand, inputs: Sequence[Layout], bound: bool) -> Plan:
    """Each pairwise contraction is one matmul for each charge that passes through the summed legs."""
    layouts, stages, nbytes = list(inputs), [], 0
    in_loop = {len(inputs) - 1} if bound else set()
    for left, right, _ in steps:
        a, b = (_BlockSide(engine, side, layouts[side.operand], side.operand in in_loop) for side in (left, right))
        if left.operand in in_loop or right.operand in in_loop:
            in_loop.add(len(layouts))
        result = Layout(a.row_legs + b.column_legs, len(a.row_legs), inputs[0].moduli)
        charges = [q for q in result.blocks if q in a.blocks and q in b.blocks]
        from_a, from_b = [a.blocks[q] for q in charges], [b.blocks[q] for q in charges]
        filled = [result.blocks[q] for q in charges]
        work = sum([m * k * n for (_, (m, k)), (_, (_, n)) in zip(from_a, filled)])
        multiply = _block_multiplier(engine, result, filled)
        stages.append(Stage(left.operand, right.operand, a.reader(from_a), b.reader(from_b), multiply, work))
        layouts.append(result)
        nbytes += 4000 + 900 * len(charges) + sum([side.reorder.nbytes for side in (a, b) if side.reorder])
    last = steps[-1].result
    if (last.labels, last.split) == (output.labels, output.split):
        return Plan(stages, lambda x: x, nbytes)
    finish = Reorder.get(engine, layouts[-1], tuple(map(last.labels.index, output.labels)), output.split, bound)
    return Plan(stages, finish, nbytes + finish.nbytes)


def _alone(build: Callable[..., Any], arguments: tuple[Hashable, ...]) -> tuple[Any, None]:
    return build(*arguments), None


class PlanCache:
    """Least recently used out first, and bounded in bytes: with charges, layouts never stop changing."""

    def __init__(self, budget: int) -> None:
        self.budget, self.nbytes = budget, 0
        self._entries: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()
        self._lock = threading.RLock()

    def fetch(self, key: Hashable, build: Callable[..., tuple[Any, Any]], *arguments: Any) -> tuple[Any, Any]:
        entry = self._entries.get(key)
        if entry is not None:
            try:  # noqa: SIM105  # a lock, or `suppress`, would cost as much as all the rest
                self._entries.move_to_end(key)
            except KeyError:  # another thread has just dropped it
                pass
            return entry
        with self._lock:
            if key in self._entries:
                return self._entries[key]
            entry = self._entries[key] = build(*arguments)
            self.nbytes += entry[0].nbytes
            while self.nbytes > self.budget:
                self.nbytes -= self._entries.popitem(last=False)[1][0].nbytes
            return entry

    def get(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """build(*arguments), which must have `nbytes`."""
        return self.fetch((build, arguments), _alone, build, arguments)[0]

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.nbytes = 0


plan_cache = PlanCache(CACHE_BYTES)
# The latest plans again, by `Layout.pattern`. A particle number differs on every bond, and its sites still share them.
shared_plans = PlanCache(CACHE_BYTES // 16)
