"""Operations that only move elements: indexing, reshaping, joining and repeating."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.graph import intervals
from reldsl.graph.node import Node, Shape, build
from reldsl.graph.operation import OPERATIONS, SMOOTH, Breaks, Kernel, Operation


class Rearrangement(Operation):
    """Each element of the value is one element of an argument, so most rules follow from the kernel."""

    def sources(self, node: Node, rows: Ints) -> tuple[Ints, Ints]:
        """For each of these rows of the node, the place of the argument that it comes from, and its row there."""
        raise NotImplementedError

    def moved(self, node: Node, tables: Sequence[Ints]) -> Ints:
        """The entry of each element's source, from a table for each argument."""
        return np.asarray(self.kernel(node)(*(table[:, None] for table in tables))[:, 0])

    def range_rule(self, node: Node) -> intervals.Rule:
        return partial(intervals.rising, self.kernel(node))

    def degree(self, node: Node, degrees: Sequence[Ints]) -> Ints:
        return self.moved(node, degrees)

    def joined(self, node: Node, tables: Sequence[Ints], join: np.ufunc) -> Ints:
        return self.moved(node, tables)

    def breaks(self, node: Node) -> Breaks:
        return SMOOTH

    def zeros(self, node: Node) -> Sequence[Node]:
        return node.args


class _Take(Rearrangement):
    """`data` holds the row of the argument for each element."""

    def kernel(self, node: Node) -> Kernel:
        rows = node.data
        is_run = len(rows) == 1 or (np.diff(rows) == 1).all()
        return itemgetter(slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows)

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return take(a, np.array([[3, 0], [0, 1]]))

    def sources(self, node: Node, rows: Ints) -> tuple[Ints, Ints]:
        return np.zeros_like(rows), node.data[rows]

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return build(OPERATIONS["scatter"], (spread(adjoint, node.size),), node.args[0].shape, node.data)

    def reads(self, node: Node, wanted: Bools) -> list[Bools]:
        read = np.zeros(node.args[0].rows, dtype=bool)
        read[node.data[wanted]] = True
        return [read]

    def simplified(self, node: Node) -> Node | None:
        """Goes back to where the elements come from, as long as that is one node."""
        array, rows = node.args[0], node.data
        while not (array.shape == node.shape and (rows == np.arange(array.rows)).all()):
            if not array.shape:
                return build(SPREAD, (array,), node.shape)
            places, inner = array.op.sources(array, rows) if isinstance(array.op, Rearrangement) else (None, rows)
            if places is None or (places != places[0]).any():
                return None if array is node.args[0] else build(self, (array,), node.shape, rows)
            array, rows = array.args[places[0]], inner
        return array


def _joined_blocks(*parts: Floats) -> Floats:
    columns = max(part.shape[1] for part in parts)
    return np.concatenate([part if part.shape[1] == columns else np.repeat(part, columns, axis=1) for part in parts])


class _Concatenation(Rearrangement):
    """`data` holds each argument's first row."""

    def kernel(self, node: Node) -> Kernel:
        return _joined_blocks

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return concat([a, element(b, 2), c * c])

    def sources(self, node: Node, rows: Ints) -> tuple[Ints, Ints]:
        places = np.searchsorted(node.data, rows, "right") - 1
        return places, rows - node.data[places]

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return take(adjoint, node.data[place] + np.arange(node.args[place].rows)) if adjoint.shape else adjoint

    def reads(self, node: Node, wanted: Bools) -> list[Bools]:
        return np.split(wanted, node.data[1:])

    def simplified(self, node: Node) -> Node | None:
        first = node.args[0]
        if len(node.args) == 1:
            return reshape(first, node.shape)
        if all(part.op is TAKE and part.args[0] is first.args[0] for part in node.args):
            return build(TAKE, first.args, node.shape, np.concatenate([part.data for part in node.args]))
        return None


def _repeated(rows: int, x: Floats) -> Floats:
    return x if rows == 1 else np.broadcast_to(x, (rows, x.shape[1]))


class _Spread(Rearrangement):
    """One element, repeated."""

    def kernel(self, node: Node) -> Kernel:
        return partial(_repeated, node.rows)

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return spread(element(a, 1), 3)

    def sources(self, node: Node, rows: Ints) -> tuple[Ints, Ints]:
        return np.zeros_like(rows), np.zeros_like(rows)

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return adjoint * node.rows if adjoint.rows == 1 else build(OPERATIONS["sum"], (adjoint,), ())

    def simplified(self, node: Node) -> Node | None:
        return node.args[0] if node.args[0].shape == node.shape else None


TAKE, CONCAT, SPREAD = _Take("take"), _Concatenation("concat"), _Spread("spread")


def take(node: Node, rows: Ints) -> Node:
    """The elements at these rows, in the shape of `rows`. A matrix's rows are counted through it, row by row."""
    return build(TAKE, (node,), rows.shape, rows.ravel())


def element(node: Node, row: int) -> Node:
    """One element, as a scalar."""
    return take(node, np.array(row)) if node.shape else node


def reshape(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else take(node, np.arange(node.rows).reshape(shape))


def spread(node: Node, size: int | None) -> Node:
    """A scalar as a vector of `size` equal elements. A node that has that size already is returned as it is."""
    return node if size is None or node.size == size else build(SPREAD, (node,), (int(size),))


def concat(parts: Sequence[Node]) -> Node:
    """The elements of all parts, as one vector."""
    sizes = [part.rows for part in parts]
    return build(CONCAT, tuple(parts), (sum(sizes),), np.cumsum([0, *sizes[:-1]]))
