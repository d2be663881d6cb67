"""A small graph laid out as steps on plain floats. At one point, a NumPy call costs ten times its arithmetic."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from reldsl.graph.node import Node
from reldsl.graph.rewrite import ordered
from reldsl.probability.transforms import Transform

_Function = Callable[..., float]
_FUNCTIONS: dict[str, _Function] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    # It differs from a plain product only where that is NaN.
    "chain": operator.mul,
    "pow": math.pow,
    "ipow": math.pow,
    "atan2": math.atan2,
    "hypot": math.hypot,
    "erf": math.erf,
    **{name: getattr(math, name) for name in ("sqrt", "exp", "expm1", "log", "log1p")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")},
}
_MOST_NODES = 2000
_MOST_ROWS, _MOST_LAW_ROWS = 24, 4
_QUICK_LAWS = ("exponential", "gumbel", "uniform", "triangular", "largest")
_NONE = -1


class _Unsuited(Exception):
    """The graph has an operation that only NumPy does, or arrays on which NumPy is quicker."""


def _is_plain_law(node: Node) -> bool:
    """A map from a normal that is quick on one number, with fixed parameters."""
    is_quick = node.data.name.removeprefix("d0 ") in _QUICK_LAWS and node.rows <= _MOST_LAW_ROWS
    return is_quick and all(arg.is_constant for arg in node.args[1:])


@np.errstate(all="ignore")
def _of_law(law: Transform, parameters: list[float], z: float) -> float:
    return float(law.function(np.float64(z), *parameters))


class FloatProgram:
    """Every element of every node has a slot of its own, so steps that only move elements cost nothing."""

    def __init__(self, order: Sequence[Node], outputs: Sequence[Node], inputs: Mapping[str, int]) -> None:
        self._start: list[float] = []
        self._steps: list[tuple[_Function, int, int, int]] = []
        given = {key: self._slots([0.0] * rows) for key, rows in inputs.items()}
        input_count = len(self._start)
        slots: dict[Node, list[int]] = {}
        for node in order:
            if node.rows > _MOST_ROWS * (_MOST_ROWS if node.is_constant else 1):
                raise _Unsuited
            if node.op == "input" and node.data in given:
                slots[node] = given[node.data]
            else:
                slots[node] = self._elements(node, [slots[arg] for arg in node.args])
        self._outputs = [slot for node in outputs for slot in slots[node]]
        self._rest = self._start[input_count:]

    @classmethod
    def of(cls, outputs: Sequence[Node], inputs: Mapping[str, int]) -> FloatProgram | None:
        """`inputs` gives each key its number of elements. None where the graph does not suit."""
        order = ordered(outputs)
        try:
            return cls(order, outputs, inputs) if len(order) <= _MOST_NODES else None
        except _Unsuited:
            return None

    def run(self, inputs: list[float]) -> list[float] | None:
        """Elements come and go in one list each. None where an infinite or undefined value needs NumPy's rules."""
        values = inputs + self._rest
        try:
            for function, slot, first, second in self._steps:
                values[slot] = function(values[first]) if second < 0 else function(values[first], values[second])
        except (ArithmeticError, ValueError):
            return None
        return [values[slot] for slot in self._outputs] if math.isfinite(sum(values)) else None

    def _slots(self, values: list[float]) -> list[int]:
        self._start += values
        return list(range(len(self._start) - len(values), len(self._start)))

    def _step(self, function: _Function, first: int, second: int = _NONE) -> int:
        (slot,) = self._slots([0.0])
        self._steps.append((function, slot, first, second))
        return slot

    def _total(self, terms: list[int]) -> int:
        return reduce(partial(self._step, operator.add), terms) if terms else self._slots([0.0])[0]

    def _elements(self, node: Node, args: list[list[int]]) -> list[int]:
        op, rows = node.op, range(node.rows)
        if op == "constant":
            return self._slots(node.value.tolist())
        if op in _FUNCTIONS:
            args += [self._slots([float(node.data)])] if op == "ipow" else []
            return [self._step(_FUNCTIONS[op], *(arg[row % len(arg)] for arg in args)) for row in rows]
        if op == "transform" and _is_plain_law(node):
            laws = (partial(_of_law, node.data, [arg.value[row % arg.rows] for arg in node.args[1:]]) for row in rows)
            return [self._step(law, args[0][row % len(args[0])]) for row, law in enumerate(laws)]
        if op == "take":
            return [args[0][row] for row in node.data]
        if op == "spread":
            return args[0] * node.rows
        if op == "concat":
            return [slot for arg in args for slot in arg]
        if op == "sum":
            return [self._total(args[0])]
        if op == "scatter":
            return [self._total([s for s, to in zip(args[0], node.data, strict=True) if to == row]) for row in rows]
        if op == "matmul":
            (matrix, vector), times = args, partial(self._step, operator.mul)
            return [self._total(list(map(times, matrix[row * node.rows :], vector))) for row in rows]
        raise _Unsuited
