"""Contraction graphs: each is declared once and runs on any engine, with or without charges."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..engine import Array, Engine
from .legs import Layout, Leg
from .lowering import Operand, best_path, lower
from .plans import Plan, block_plan, dense_plan, plan_cache
from .tensor import Tensor, promoted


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
        tensors = list(promoted(operands))
        for k in self.conjugated:
            tensors[k] = tensors[k].conj()
        plan, layout = self._plan(tensors, bound=False)
        return Tensor(plan.run([tensor.data for tensor in tensors]), layout, tensors[0].engine)

    def bind(self, *operands: Tensor) -> tuple[Callable[[Array], Array], int]:
        """The graph as a function of the last operand's flat data, and the multiply-adds of one call.

        The operands must share one dtype and carry no star.
        """
        plan, _ = self._plan(operands, bound=True)
        return plan.bind([tensor.data for tensor in operands[:-1]])

    def _plan(self, tensors: Sequence[Tensor], bound: bool) -> tuple[Plan, Layout]:
        arguments = tensors[0].engine, tuple([tensor.layout for tensor in tensors]), bound
        return plan_cache.fetch((self, arguments), self._build, *arguments)

    def _build(self, engine: Engine, layouts: tuple[Layout, ...], bound: bool) -> tuple[Plan, Layout]:
        legs: dict[str, Leg] = {}
        for labels, layout in zip(self.inputs, layouts, strict=True):
            for label, leg in zip(labels, layout.legs, strict=True):
                if label in legs and legs[label] is not leg.dual:
                    raise ValueError(f"leg {label!r} of {self.equation!r} differs between its two tensors")
                legs[label] = leg
        moduli, last = layouts[0].moduli, len(layouts) - 1
        if last == 1:
            path: tuple[tuple[int, ...], ...] = ((0, 1),)
        else:
            # Sizes rounded to powers of two give as good an order, and far fewer searches.
            shapes = tuple([tuple([1 << (n - 1).bit_length() for n in layout.shape]) for layout in layouts])
            path = best_path(self.inputs, self.output.labels, shapes)
        operands = tuple(
            [
                Operand(labels, layout.split if moduli else 0, not bound or k == last)
                for k, (labels, layout) in enumerate(zip(self.inputs, layouts))
            ]
        )
        steps = lower(operands, self.output, path, self.typical_sizes, bool(moduli))
        result = Layout(tuple([legs[label] for label in self.output.labels]), self.output.split, moduli)
        if moduli:
            return block_plan(engine, steps, self.output, layouts, bound), result
        sizes = {label: leg.dim for label, leg in legs.items()}
        return dense_plan(engine.xp, steps, self.output.labels, sizes), result
