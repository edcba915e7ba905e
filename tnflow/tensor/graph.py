"""Contraction graphs: each is declared once and runs on any engine, with or without charges."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from ..engine import Array, Engine
from . import embedding
from .legs import Layout, Leg
from .lowering import Operand, Step, best_path, lower
from .plans import Bound, Plan, block_plan, dense_plan, plan_cache, shared_plans
from .tensor import Tensor

Shapes = tuple[tuple[int, ...], ...]


class Special:
    """An operand that is no plain tensor, and evaluates the graphs that it stands in."""

    def contract(self, graph: Graph, operands: Sequence[Any]) -> Any:
        raise NotImplementedError


class Graph:
    """An einsum equation over tensors, such as "AwB, BsC, wtsv, AtD* -> Dv|C".

    Capitals are bond legs and small letters are physical or MPO legs; this tells the lowering which
    copies are dear. A star conjugates an operand. The bar says where the result's rows end.
    """

    def __init__(self, equation: str) -> None:
        self.equation = equation
        inputs, output = equation.replace(" ", "").split("->")
        self.conjugated = [k for k, labels in enumerate(inputs.split(",")) if labels.endswith("*")]
        self.inputs = tuple(inputs.replace("*", "").split(","))
        self.output = Operand(output.replace("|", ""), output.index("|"), True)
        labels = sorted(set("".join(self.inputs)))
        self.typical_sizes = tuple((label, 64 if label.isupper() else 3) for label in labels)

    def __call__(self, *operands: Tensor) -> Tensor:
        for operand in operands:
            if type(operand) is not Tensor and isinstance(operand, Special):
                return operand.contract(self, operands)
        plan, layout, arrays = self._prepared(operands, False)
        for k in self.conjugated:
            arrays[k] = arrays[k].conj()
        return Tensor(plan.run(arrays), layout, operands[0].engine)

    def bind(self, *operands: Tensor) -> Bound:
        """The graph as a function of the last operand's flat data, which must be complex if any is. No star."""
        plan, _, arrays = self._prepared(operands, True)
        return plan.bind(arrays[:-1])

    def _prepared(self, tensors: Sequence[Tensor], bound: bool) -> tuple[Plan, Layout, list[Array]]:
        """The plan, the layout of the result, and the operands' data in one dtype."""
        engine, dtype, arrays, layouts = tensors[0].engine, tensors[0].data.dtype, [], []
        for tensor in tensors:
            if tensor.data.dtype != dtype:
                return self._prepared([tensor.as_complex() for tensor in tensors], bound)
            arrays.append(tensor.data)
            layouts.append(tensor.layout)
        key = self, engine, tuple(layouts), bound, dtype == engine.complex
        plan, layout = plan_cache.fetch(key, Graph._build, *key)
        return plan, layout, arrays

    def _build(self, engine: Engine, layouts: tuple[Layout, ...], bound: bool, is_complex: bool) -> tuple[Plan, Layout]:
        result = self._result(layouts)
        if not result.moduli:
            return _dense_plan(self, engine, tuple([layout.shape for layout in layouts]), bound), result
        key = self, engine, tuple([layout.pattern for layout in layouts]), bound, is_complex
        plan, _ = shared_plans.fetch(key, lambda: (self._charged(engine, layouts, result, bound, is_complex), None))
        return plan, result

    def _charged(
        self, engine: Engine, layouts: Sequence[Layout], result: Layout, bound: bool, is_complex: bool
    ) -> Plan:
        shapes = tuple([layout.shape for layout in layouts])
        if embedding.may_embed((*layouts, result)):
            dense = _dense_plan(self, engine, shapes, bound)
            if embedding.pays(dense, (*layouts, result), is_complex, bound):
                return embedding.embedded_plan(engine, dense, layouts, result)
        steps = self._steps(shapes, [layout.split for layout in layouts], bound)
        inputs = [layout.dual if k in self.conjugated else layout for k, layout in enumerate(layouts)]
        return block_plan(engine, steps, self.output, inputs, bound)

    def _result(self, layouts: Sequence[Layout]) -> Layout:
        legs: dict[str, Leg] = {}
        for k, (labels, layout) in enumerate(zip(self.inputs, layouts, strict=True)):
            own = [leg.dual for leg in layout.legs] if k in self.conjugated else layout.legs
            for label, leg in zip(labels, own, strict=True):
                if label in legs and legs[label] is not leg.dual:
                    raise ValueError(f"leg {label!r} of {self.equation!r} differs between its two tensors")
                legs[label] = leg
        return Layout(tuple([legs[label] for label in self.output.labels]), self.output.split, layouts[0].moduli)

    def _steps(self, shapes: Shapes, splits: Sequence[int] | None, bound: bool) -> tuple[Step, ...]:
        """`splits` are those of block-sparse operands."""
        last = len(shapes) - 1
        if last == 1:
            path: tuple[tuple[int, ...], ...] = ((0, 1),)
        else:
            # Sizes rounded to powers of two give as good an order, and far fewer searches.
            rounded = tuple([tuple([1 << (n - 1).bit_length() for n in shape]) for shape in shapes])
            path = best_path(self.inputs, self.output.labels, rounded)
        operands = tuple(
            [
                Operand(labels, splits[k] if splits else 0, not bound or k == last)
                for k, labels in enumerate(self.inputs)
            ]
        )
        return lower(operands, self.output, path, self.typical_sizes, bool(splits))


@lru_cache(maxsize=512)
def _dense_plan(graph: Graph, engine: Engine, shapes: Shapes, bound: bool) -> Plan:
    sizes = {label: size for labels, shape in zip(graph.inputs, shapes) for label, size in zip(labels, shape)}
    return dense_plan(engine.xp, graph._steps(shapes, None, bound), graph.output.labels, sizes)
