"""The record of one operation: its value, derivative, range, degree, kinks and poles.

Only the value is required. Every other rule answers "unknown" unless the record says otherwise, so a rule that is
left out can cost speed or a proof, but cannot prove something false.

A value is a *block*: a row for each element of the node, matrices row by row, and a column for each sample. A single
row or column broadcasts. A condition is 1, 0, or NaN where it is undefined.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from reldsl.arrays import Bools, Ints
from reldsl.graph import intervals

if TYPE_CHECKING:
    from reldsl.graph.node import Node

Kernel = Callable[..., Any]
"""Takes the arguments' blocks and gives the node's."""
NOT_POLYNOMIAL = 3
"""The degree of whatever is not proved constant (0), linear (1) or quadratic (2)."""
OPERATIONS: dict[str, Operation] = {}
"""Every record, by name. Making a record enters it."""


class Breaks(NamedTuple):
    """Where an operation is not smooth, as intermediate values that are zero there.

    A pole has values on both sides. Beyond an `end` of the domain, as of `log` at zero, the value is undefined.
    """

    kinks: Sequence[Node] = ()
    jumps: Sequence[Node] = ()
    poles: Sequence[Node] = ()
    ends: Sequence[Node] = ()


SMOOTH = Breaks()


class Extreme(NamedTuple):
    """A value that is the least or greatest of two candidates, or of the elements of one."""

    is_least: bool
    candidates: Sequence[Node]


class Cases(NamedTuple):
    """A value that is chosen by the sign of `test`."""

    test: Node
    if_positive: Node
    otherwise: Node
    zero_is_positive: bool = False


class Operation:
    """One row of the table. Element-wise operations use the shorter form in `ops/elementwise.py`."""

    is_elementwise = False
    """Element i of the value reads element i of each argument, and no other."""
    is_external = False
    """The value comes from outside the graph. It may be costly, and no failure mode is sought behind it."""
    has_branches = False
    shortcut: Kernel | None = None
    """A quicker kernel that gives the same value, or else NaN."""

    def __init__(self, name: str) -> None:
        assert name not in OPERATIONS, name
        self.name, OPERATIONS[name] = name, self

    def __repr__(self) -> str:
        return f"<operation {self.name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)

    def kernel(self, node: Node) -> Kernel:
        """The function that computes this node from its arguments."""
        raise NotImplementedError

    def example(self, a: Node, b: Node, c: Node) -> Node:
        """A use of the operation on up to three vectors of four elements. The tests hold every rule against it."""
        raise NotImplementedError

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node | None:
        """The derivative of `sum(adjoint * node)` by the argument at `place`, or None if it is unknown.

        A scalar, given or returned, stands for that value in every element.
        """
        return None

    def range_rule(self, node: Node) -> intervals.Rule:
        """The function that encloses this node, given an enclosure of each argument."""
        return partial(intervals.between, node.rows, np.nan, np.nan)

    def degree(self, node: Node, degrees: Sequence[Ints]) -> Ints:
        """Each element's polynomial degree, from those of the arguments' elements."""
        return np.where(self.joined(node, degrees, np.maximum) == 0, 0, NOT_POLYNOMIAL)

    def breaks(self, node: Node) -> Breaks | None:
        """The node's kinks, jumps and poles, or None if it could have one anywhere."""
        return None

    def peaks(self, node: Node) -> Sequence[Node]:
        """Values that are zero where the node turns smoothly. They guide a search and prove nothing."""
        return ()

    def branches(self, node: Node) -> Extreme | Cases | Node:
        """With `has_branches`: how the node chooses between smooth pieces, or the same value in simpler terms."""
        raise NotImplementedError

    def zeros(self, node: Node) -> Sequence[Node] | None:
        """Nodes of which one has a zero element wherever this one has, or None if that is unknown."""
        return None

    def is_analytic(self, node: Node, breaks: Breaks | None, is_never_zero: Callable[[Node], bool]) -> bool:
        """Whether the node is an analytic function of its arguments, given its breaks and a test of them."""
        return breaks is not None and all(is_never_zero(at) for kind in breaks for at in kind)

    def reads(self, node: Node, wanted: Bools) -> list[Bools]:
        """For each argument, the elements on which the `wanted` elements of the node may depend."""
        return [np.full(arg.rows, wanted.any()) for arg in node.args]

    def joined(self, node: Node, tables: Sequence[Ints], join: np.ufunc) -> Ints:
        """For each element, the `join` of the entries of all elements that it may read; a table for each argument."""
        return np.broadcast_to(join.reduce(np.concatenate(tables), keepdims=True), node.rows)

    def simplified(self, node: Node) -> Node | None:
        """The same value in fewer or more accurate steps, where the arguments allow it."""
        return None


def _named(name: str) -> Operation:
    return OPERATIONS[name]
