"""The short form of a record, for an operation that acts element by element."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from functools import reduce as fold

import numpy as np

from reldsl.arrays import Bools, Ints
from reldsl.graph import intervals
from reldsl.graph.node import Node, Operand, apply, as_node
from reldsl.graph.operation import Breaks, Cases, Extreme, Kernel, Operation
from reldsl.graph.ops.rearranging import reshape, spread
from reldsl.graph.ops.reductions import reduce


def first(a: Node, *others: Node) -> list[Node]:
    """For `zero_with`: the operation is zero only where its first argument is."""
    return [a]


def any_argument(*args: Node) -> Sequence[Node]:
    """For `zero_with`: the operation is zero only where one of its arguments is."""
    return args


class ElementwiseOperation(Operation):
    """What all element-wise operations share. A subclass gives `kernel`, and `slope` in place of `pullback`."""

    is_elementwise = True

    def slope(self, node: Node, place: int) -> Operand | None:
        """The derivative of each element by the argument at `place`, or None if it is unknown."""
        return None

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node | None:
        if (given := self.slope(node, place)) is None:
            return None
        slope = as_node(given)
        scaled = -adjoint if slope.equals(-1) else apply("chain", adjoint, slope)
        if node.args[place].rows == node.rows or scaled.equals(0):
            return scaled
        return scaled * node.rows if scaled.rows == 1 else reduce("sum", scaled)

    def reads(self, node: Node, wanted: Bools) -> list[Bools]:
        return [wanted if arg.rows == node.rows else np.array([wanted.any()]) for arg in node.args]

    def joined(self, node: Node, tables: Sequence[Ints], join: np.ufunc) -> Ints:
        return np.broadcast_to(fold(join, tables), node.rows)


@dataclass(eq=False, repr=False)
class Elementwise(ElementwiseOperation):
    """A record made of plain functions. In the rules, `y` is the node and `a`, `b`, `c` are its arguments."""

    name: str
    value: Kernel
    """On blocks."""
    _: KW_ONLY
    slopes: Sequence[Callable[..., Operand]] = ()
    """`(y, a, ...)` to the derivative, one rule for each argument."""
    enclosure: intervals.Rule | None = None
    """`(value, range of a, ...)` to the range."""
    polynomial: Callable[..., Ints] | None = None
    """`(degree of a, ...)` to the degree."""
    smoothness: Breaks | Callable[..., Breaks] | None = None
    """`SMOOTH`, or `(a, ...)` to the kinks, jumps and poles."""
    choice: Callable[..., Extreme | Cases | Node] | None = None
    """`(a, ...)` to the branches, if a limit state should be split into failure modes here."""
    zero_with: Callable[..., Sequence[Node]] | None = None
    """`(a, ...)` to the values of which one must be zero for the operation to be zero."""
    simpler: Callable[..., Node | None] | None = None
    """`(a, ...)` to the same value in a better form, or None."""
    sample: Callable[[Node, Node, Node], Node] | None = None
    """The `example`, if plain numbers will not do as arguments."""
    shortcut: Kernel | None = None

    def __post_init__(self) -> None:
        super().__init__(self.name)
        self.has_branches = self.choice is not None

    def kernel(self, node: Node) -> Kernel:
        return self.value

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return self.sample(a, b, c) if self.sample else apply(self.name, *(a, b, c)[: len(self.slopes) or 1])

    def slope(self, node: Node, place: int) -> Operand | None:
        return self.slopes[place](node, *node.args) if self.slopes else None

    def range_rule(self, node: Node) -> intervals.Rule:
        return partial(self.enclosure, self.value) if self.enclosure else super().range_rule(node)

    def degree(self, node: Node, degrees: Sequence[Ints]) -> Ints:
        return self.polynomial(*degrees) if self.polynomial else super().degree(node, degrees)

    def breaks(self, node: Node) -> Breaks | None:
        return self.smoothness(*node.args) if callable(self.smoothness) else self.smoothness

    def branches(self, node: Node) -> Extreme | Cases | Node:
        assert self.choice is not None
        return self.choice(*node.args)

    def zeros(self, node: Node) -> Sequence[Node] | None:
        return self.zero_with(*node.args) if self.zero_with else None

    def simplified(self, node: Node) -> Node | None:
        found = self.simpler and self.simpler(*node.args)
        return found if found is None or found.shape == node.shape else reshape(spread(found, node.size), node.shape)
