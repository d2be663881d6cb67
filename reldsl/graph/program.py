"""A graph laid out as a flat list of NumPy calls, each on a whole block of samples."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph.kernels import Kernel, kernel_of
from reldsl.graph.node import Node
from reldsl.graph.rewrite import ordered
from reldsl.probability.tabulated import tabulated

Inputs = Mapping[Hashable, Any]
_Step = tuple[Kernel, int, int, int, int, tuple[int, ...]]
_NONE, _MANY = -1, -2
_WORTH_REUSING = 1024


def _is_computed(node: Node) -> bool:
    """False for a view of an input or a constant."""
    while node.op == "take":
        node = node.args[0]
    return bool(node.args) and node.op != "spread"


class Program:
    """Inputs and outputs have a row an element and a column a sample; one column stands for all samples.

    `width` is the most rows that are alive at once, by which callers size their blocks.
    """

    def __init__(self, outputs: Sequence[Node], expendable: Collection[Node] = ()) -> None:
        """`expendable` are parts of an input, read by no other node, that the program may write over."""
        order = ordered(outputs)
        last_use = {arg: node for node in order for arg in node.args}
        kept = set(outputs)
        viewed = {node.args[0] for node in order if node.op in ("take", "spread")}
        own: set[Node] = set()
        self._start: list[Any] = []
        self._inputs: list[tuple[Hashable, int]] = []
        self._steps: list[_Step] = []
        self._chains: list[int] = []
        slot: dict[Node, int] = {}
        vacant: list[int] = []
        alive = self.width = 0
        for node in order:
            # Writing over a slot that is no longer read frees its block.
            for arg in set(node.args):
                if last_use[arg] is node and arg not in kept and arg.args:
                    vacant.append(slot[arg])
                    alive -= arg.rows
            if vacant and node.args:
                slot[node] = vacant.pop()
            else:
                slot[node] = len(self._start)
                self._start.append(node.data if node.is_constant else None)
            if node.op == "input":
                self._inputs.append((node.data, slot[node]))
            elif node.args:
                # A block that this program made, and that nothing will read again, can take the result.
                spare = (a for a in node.args if a in own and last_use[a] is node and a.random and a.rows == node.rows)
                is_own = self._add_step(node, slot, next(spare, None)) or node in expendable
                if is_own and node not in kept and node not in viewed:
                    own.add(node)
            alive += 0 if node.is_constant else node.rows
            self.width = max(self.width, alive)
        self._outputs = [slot[node] for node in outputs]
        self.computes_all = all(map(_is_computed, outputs))

    def reads(self, key: Hashable) -> bool:
        return any(key == own for own, _ in self._inputs)

    def _add_step(self, node: Node, slot: dict[Node, int], spare: Node | None) -> bool:
        """Whether the step gives a block of its own."""
        if node.op == "chain":
            self._chains.append(len(self._steps))
        kernel = np.multiply if node.op == "chain" else kernel_of(node.op, node.data, node.rows)
        if node.op == "transform" and node.data.is_costly and all(a.is_constant and a.rows == 1 for a in node.args[1:]):
            kernel = partial(tabulated, node.data)
        is_plain = isinstance(kernel, np.ufunc)
        may_be_bare = is_plain and not all(arg.is_constant for arg in node.args)
        args = tuple(self._bare(a) if may_be_bare and a.is_constant and a.rows == 1 else slot[a] for a in node.args)
        second = _NONE if len(args) == 1 else args[1] if len(args) == 2 else _MANY
        self._steps.append((kernel, slot[node], args[0], second, slot[spare] if spare and is_plain else _NONE, args))
        return is_plain or node.op == "ipow"

    def _bare(self, number: Node) -> int:
        """A slot for a constant without dimensions: broadcasting them would double the cost of a short step."""
        self._start.append(number.data.reshape(()))
        return len(self._start) - 1

    @np.errstate(all="ignore")
    def run(self, inputs: Inputs) -> list[Floats]:
        outputs = self._run(self._steps, inputs)
        # Derivatives first try plain products, which differ only where something is undefined.
        if self._chains and any(np.count_nonzero(np.isnan(output)) for output in outputs):
            careful = list(self._steps)
            for step in self._chains:
                careful[step] = (kernel_of("chain", None, 1), *careful[step][1:4], _NONE, careful[step][5])
            outputs = self._run(careful, inputs)
        return outputs

    def _run(self, steps: list[_Step], inputs: Inputs) -> list[Floats]:
        values = self._start.copy()
        for key, slot in self._inputs:
            values[slot] = inputs[key]
        for kernel, slot, first, second, spare, args in steps:
            if spare >= 0 and (out := values[spare]).shape[1] >= _WORTH_REUSING:
                values[slot] = kernel(*[values[arg] for arg in args], out=out)
            elif second >= 0:
                values[slot] = kernel(values[first], values[second])
            elif second == _NONE:
                values[slot] = kernel(values[first])
            else:
                values[slot] = kernel(*[values[arg] for arg in args])
        return [values[slot] for slot in self._outputs]


def all_values(outputs: Sequence[Node], inputs: Inputs) -> dict[Node, Floats]:
    """The value of every node, arguments first."""
    order = ordered(outputs)
    return dict(zip(order, Program(order).run(inputs), strict=True))


def first_undefined(output: Node, inputs: Inputs) -> Node | None:
    """The operation that makes `output` NaN at one point, though its own arguments are defined."""
    values = all_values([output], inputs)

    def undefined(node: Node) -> bool:
        return isinstance(values[node], np.ndarray) and bool(np.isnan(values[node]).any())

    node, located = output, None
    while undefined(node):
        located = node if node.span is not None else located
        args = node.args
        if node.op == "where" and node.size is None and not undefined(args[0]):
            args = (args[1] if values[args[0]][0, 0] else args[2],)
        if (cause := next(filter(undefined, args), None)) is None:
            break
        node = cause
    return located
