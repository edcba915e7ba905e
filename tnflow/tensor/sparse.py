"""A tensor held by its non-zero entries, which can stand for the W of a wide MPO in any graph that is not bound.

The operands before it are contracted first, and their product is multiplied by its blocks as sparse matrices.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine import Engine
from .graph import Graph, Special
from .legs import Charge, Layout, Leg
from .stacks import matrix_of, on_engine
from .tensor import Tensor, upload

_graph = functools.cache(Graph)


class SparseTensor(Special):
    """`indices` has an array for each leg. The entries must be distinct, and allowed by the charges."""

    def __init__(self, legs: Sequence[Leg], indices: Sequence[np.ndarray], values: np.ndarray, engine: Engine) -> None:
        self.legs, self.indices, self.values, self.engine = tuple(legs), indices, values, engine
        self._known: dict[Any, dict[Charge, Any]] = {}

    @staticmethod
    def of_matrix(matrix: Any, legs: Sequence[Leg], engine: Engine) -> SparseTensor:
        """From a SciPy matrix with two legs in its rows and two in its columns. Its zeros are dropped."""
        matrix.eliminate_zeros()
        rows, columns = (numbers.astype(np.int64) for numbers in matrix.tocoo().coords)
        return SparseTensor(
            legs, [*np.divmod(rows, legs[1].dim), *np.divmod(columns, legs[3].dim)], matrix.data, engine
        )

    def conj(self) -> SparseTensor:
        return SparseTensor([leg.dual for leg in self.legs], self.indices, self.values.conj(), self.engine)

    def filled(self, split: int) -> Tensor:
        """With all the blocks that charge allows, and no dense array in between."""
        layout = Layout(self.legs, split, self.legs[0].sectors.moduli)
        data = np.zeros(layout.size, self.values.dtype)
        data[self._places(layout, tuple(range(len(self.legs))))] = self.values
        return Tensor(upload(self.engine, data), layout, self.engine)

    def contract(self, graph: Graph, operands: Sequence[Any]) -> Tensor:
        items = [(graph.inputs[k], x.conj() if k in graph.conjugated else x) for k, x in enumerate(operands)]
        output, split, _ = graph.output
        while waiting := [k for k, (_, x) in enumerate(items) if isinstance(x, SparseTensor)]:
            (own, sparse), count = items.pop(waiting[0]), max(1, waiting[0])
            joined = "".join([labels for labels, _ in items[:count]])
            summed = "".join([label for label in own if label in joined])
            free = "".join([label for label in joined if label not in own and joined.count(label) == 1])
            kept = "".join([label for label in own if label not in summed])
            product = sparse.times(_contracted(items[:count], summed, free), tuple(map(own.index, kept + summed)))
            items[:count] = [(kept + free, product)]
        return _contracted(items, output[:split], output[split:])

    def times(self, x: Tensor, axes: tuple[int, ...]) -> Tensor:
        """With its legs in the order `axes`, of which the last meet the rows of `x`."""
        engine, split = self.engine, len(axes) - x.layout.split
        own = Layout(tuple([self.legs[k] for k in axes]), split, x.layout.moduli)
        if own.legs[split:] != tuple([leg.dual for leg in x.legs[: x.layout.split]]):
            raise ValueError("a leg differs between a sparse tensor and the one that it multiplies")
        if (axes, split) not in self._known:
            self._known[axes, split] = self._blocks(own, axes)
        x = x.as_complex() if self.values.dtype.kind == "c" else x
        layout = Layout(own.legs[:split] + x.legs[x.layout.split :], split, own.moduli)
        result = Tensor(engine.xp.zeros((layout.size,), dtype=x.dtype), layout, engine)
        rows, outs = x.blocks(), result.blocks()
        engine.combine_rows([(m, rows[q], outs[q]) for q, m in self._known[axes, split].items() if q in rows])
        return result

    def _places(self, layout: Layout, axes: tuple[int, ...]) -> np.ndarray:
        rows, columns = (
            np.ravel_multi_index([self.indices[k] for k in axes[part]], layout.shape[part])
            for part in (slice(layout.split), slice(layout.split, None))
        )
        return layout.positions(rows, columns)

    def _blocks(self, layout: Layout, axes: tuple[int, ...]) -> dict[Charge, Any]:
        places, blocks = self._places(layout, axes), {}
        order = places.argsort()
        places, values = places[order], self.values[order]
        for q, (span, shape) in layout.blocks.items():
            start, stop = places.searchsorted([span.start, span.stop])
            if stop > start:
                where = np.divmod(places[start:stop] - span.start, shape[1])
                blocks[q] = on_engine(self.engine, matrix_of(values[start:stop], where, shape))
        return blocks


def _contracted(items: Sequence[tuple[str, Tensor]], rows: str, columns: str) -> Tensor:
    inputs, tensors = zip(*items)
    if len(items) == 1:
        return tensors[0].transposed(tuple(map(inputs[0].index, rows + columns)), len(rows))
    return _graph(f"{','.join(inputs)}->{rows}|{columns}")(*tensors)
