"""Evaluates a graph: a flat list of NumPy calls, each on a whole block of samples."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph import INPUT, Node
from reldsl.graph.operation import Kernel
from reldsl.graph.ops.branching import WHERE
from reldsl.graph.ops.rearranging import SPREAD, TAKE
from reldsl.graph.rewrite import ordered

Inputs = Mapping[Hashable, Any]
BLOCK_VALUES = 1 << 22
"""The values that one run may hold at once, 32 MB. Callers with more points divide them by a program's `width`."""
_WORTH_OVERWRITING = 1024
"""From this many samples on, writing a result over a spent block is quicker than taking fresh memory."""


class _KernelCall(NamedTuple):
    """Slots are places in the list of values. `spent` is that of a block which the result may overwrite."""

    kernel: Kernel
    slot: int
    args: tuple[int, ...]
    spent: int | None


def _is_view(node: Node) -> bool:
    return node.op is TAKE or node.op is SPREAD


class Program:
    """Inputs and outputs are blocks: a row an element and a column a sample, where one column stands for all.

    `width` is the most rows that are alive at once, by which callers size their blocks. `computes_all` says that
    no output is a view of an input or a constant, so a caller may write over them.
    """

    def __init__(self, outputs: Sequence[Node]) -> None:
        order = ordered(outputs)
        last_use = {arg: node for node in order for arg in node.args}
        kept = set(outputs)
        shared = kept | {node.args[0] for node in order if _is_view(node)}
        self._start: list[Any] = []
        self._inputs: list[tuple[Hashable, int]] = []
        self._steps: list[_KernelCall] = []
        self._exact_kernels: dict[int, Kernel] = {}
        slot: dict[Node, int] = {}
        vacant: list[int] = []
        own: set[Node] = set()
        alive = self.width = 0
        for node in order:
            # Reusing a slot that is no longer read frees its block.
            for arg in set(node.args):
                if last_use[arg] is node and arg not in kept and arg.args:
                    vacant.append(slot[arg])
                    alive -= arg.rows
            if vacant and node.args:
                slot[node] = vacant.pop()
            else:
                slot[node] = len(self._start)
                self._start.append(node.block)
            if node.op is INPUT:
                self._inputs.append((node.data, slot[node]))
            elif node.args:
                kernel, spent = node.op.kernel(node), None
                if node.op.shortcut:
                    self._exact_kernels[len(self._steps)], kernel = kernel, node.op.shortcut
                if isinstance(kernel, np.ufunc):
                    fitting = (arg for arg in node.args if arg in own and arg.random and arg.rows == node.rows)
                    spent = next((slot[arg] for arg in fitting if last_use[arg] is node), None)
                    own.update(() if node in shared else [node])
                self._steps.append(_KernelCall(kernel, slot[node], tuple([slot[arg] for arg in node.args]), spent))
            alive += 0 if node.is_constant else node.rows
            self.width = max(self.width, alive)
        self._outputs = [slot[node] for node in outputs]
        self.computes_all = all(node.args and not _is_view(node) for node in outputs)

    def reads(self, key: Hashable) -> bool:
        return any(key == own for own, _ in self._inputs)

    @np.errstate(all="ignore")
    def run(self, inputs: Inputs) -> list[Floats]:
        """Each output's block, from a block for each input's key."""
        outputs = self._run(self._steps, inputs)
        if self._exact_kernels and any(np.count_nonzero(np.isnan(output)) for output in outputs):
            exact = list(self._steps)
            for place, kernel in self._exact_kernels.items():
                exact[place] = exact[place]._replace(kernel=kernel, spent=None)
            outputs = self._run(exact, inputs)
        return outputs

    def _run(self, steps: list[_KernelCall], inputs: Inputs) -> list[Floats]:
        values = self._start.copy()
        for key, slot in self._inputs:
            values[slot] = inputs[key]
        value_of = values.__getitem__
        for kernel, slot, args, spent in steps:
            if spent is not None and values[spent].shape[1] >= _WORTH_OVERWRITING:
                values[slot] = kernel(*map(value_of, args), out=values[spent])
            else:
                values[slot] = kernel(*map(value_of, args))
        return [values[slot] for slot in self._outputs]


def evaluated(node: Node, inputs: Inputs) -> Floats:
    """A node's elements, in one dimension, at one value of its inputs."""
    return node.value if node.is_constant else Program([node]).run(inputs)[0][:, 0]


def all_values(outputs: Sequence[Node], inputs: Inputs) -> dict[Node, Floats]:
    """The block of every node, arguments first."""
    order = ordered(outputs)
    return dict(zip(order, Program(order).run(inputs), strict=True))


def first_undefined(output: Node, inputs: Inputs) -> Node | None:
    """The written operation that makes `output` NaN at one point, though its own arguments are defined."""
    values = all_values([output], inputs)

    def undefined(node: Node) -> bool:
        return isinstance(values[node], np.ndarray) and bool(np.isnan(values[node]).any())

    node, located = output, None
    while undefined(node):
        located = node if node.span is not None else located
        args = node.args
        if node.op is WHERE and node.size is None and not undefined(args[0]):
            args = (args[1] if values[args[0]][0, 0] else args[2],)
        if (cause := next(filter(undefined, args), None)) is None:
            break
        node = cause
    return located
