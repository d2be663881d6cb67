"""Interval arithmetic: an enclosure of every node over boxes of its inputs.

A range is a pair (low, high) of blocks. Both are NaN where the value may be undefined or nothing is known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph.kernels import Kernel, kernel_of
from reldsl.graph.node import Node
from reldsl.graph.rewrite import ordered

Range = tuple[Floats, Floats]
_GAMMA_LOWEST_AT = 1.4616321449683623

# Rising in every argument and defined everywhere.
_RISING = frozenset(
    [
        "add",
        "exp",
        "expm1",
        "sign",
        "atan",
        "sinh",
        "tanh",
        "erf",
        "Phi",
        "minimum",
        "maximum",
        "clip",
        "above_zero",
        "from_zero",
        "sum",
        "min",
        "max",
        "take",
        "concat",
        "spread",
        "scatter",
    ]
)
_RISING_ON_A_DOMAIN = frozenset(["sqrt", "log", "log1p", "asin", "Phi_inv", "and"])


def _both_or_neither(low: Floats, high: Floats) -> Range:
    undefined = np.isnan(low) | np.isnan(high)
    return (np.where(undefined, np.nan, low), np.where(undefined, np.nan, high)) if undefined.any() else (low, high)


def _rising(kernel: Kernel, *args: Range) -> Range:
    return kernel(*(arg[0] for arg in args)), kernel(*(arg[1] for arg in args))


def _with_trends(kernel: Kernel, trends: Sequence[int], *args: Range) -> Range:
    ends = [arg if trend >= 0 else arg[::-1] for arg, trend in zip(args, trends, strict=True)]
    low, high = _rising(kernel, *ends)
    for (arg_low, arg_high), trend in zip(args, trends, strict=True):
        if not trend and arg_low is not arg_high:
            low = np.where(arg_low == arg_high, low, np.nan)
    return _both_or_neither(low, high)


def _corners(kernel: Kernel, a: Range, b: Range) -> Range:
    """Zero times infinity is skipped: the other corners then hold the limit."""
    values = [kernel(x, y) for x in (a[:1] if a[0] is a[1] else a) for y in (b[:1] if b[0] is b[1] else b)]
    low = high = values[0]
    for value in values[1:]:
        low, high = np.fmin(low, value), np.fmax(high, value)
    return low, high


def _chain(a: Range, b: Range) -> Range:
    zero = ((a[0] == 0) & (a[1] == 0)) | ((b[0] == 0) & (b[1] == 0))
    low, high = _corners(np.multiply, a, b)
    return np.where(zero, 0.0, low), np.where(zero, 0.0, high)


def _divide(a: Range, b: Range) -> Range:
    if b[0] is b[1]:
        return _corners(np.divide, a, b)
    through_zero = (b[0] < 0) & (b[1] > 0)
    low = np.where(through_zero | (b[1] == 0), -np.inf, 1 / b[1])
    return _corners(np.multiply, a, (low, np.where(through_zero | (b[0] == 0), np.inf, 1 / b[0])))


def _absolute(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(a: Range, b: Range) -> Range:
    low, high = _corners(np.power, a, b)
    return _both_or_neither(np.where((a[0] >= 0) & ~np.isnan(b[0]), low, np.nan), high)


def _reaches(a: Range, phase: float, period: float) -> Any:
    return np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)


def _wave(kernel: Kernel, crest: float, a: Range) -> Range:
    first, last = kernel(a[0]), kernel(a[1])
    low = np.where(_reaches(a, crest + math.pi, math.tau), -1.0, np.minimum(first, last))
    return low, np.where(_reaches(a, crest, math.tau), 1.0, np.maximum(first, last))


def _tangent(a: Range) -> Range:
    pole = _reaches(a, math.pi / 2, math.pi)
    return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))


def _angle(y: Range, x: Range) -> Range:
    cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    low, high = _corners(np.arctan2, y, x)
    return np.where(cut, -math.pi, low), np.where(cut, math.pi, high)


def _gamma(kernel: Kernel, a: Range) -> Range:
    low = np.where(a[0] >= 0, kernel(np.clip(_GAMMA_LOWEST_AT, *a)), np.nan)
    return _both_or_neither(low, np.maximum(kernel(a[0]), kernel(a[1])))


def _where(condition: Range, a: Range, b: Range) -> Range:
    def end(side: int, either: Kernel) -> Floats:
        open_ = np.where(np.isnan(condition[0]), np.nan, either(a[side], b[side]))
        return np.where(condition[0] == 1, a[side], np.where(condition[1] == 0, b[side], open_))

    return end(0, np.minimum), end(1, np.maximum)


def _guard(a: Range, must_be_positive: Range) -> Range:
    return _both_or_neither(np.where(must_be_positive[0] >= 0, a[0], np.nan), a[1])


def _matmul(matrix: Range, x: Range) -> Range:
    n = len(x[0])
    if matrix[0].shape[1] > 1 or (matrix[0] != matrix[1]).any():
        return _unknown(n)
    rising, falling = (np.maximum(sign * matrix[0].reshape(n, n), 0) for sign in (1, -1))
    # A stand-in for infinity keeps zero entries from turning it into NaN.
    low, high = (np.clip(end, -1e290, 1e290) for end in x)
    low, high = rising @ low - falling @ high, rising @ high - falling @ low
    return np.where(low < -1e200, -np.inf, low), np.where(high > 1e200, np.inf, high)


def _unknown(rows: int, *args: Range) -> Range:
    return np.full((rows, 1), np.nan), np.full((rows, 1), np.nan)


def _whole(rows: int, low: float, high: float, *args: Range) -> Range:
    return np.full((rows, 1), low), np.full((rows, 1), high)


def _of_one_sign(sign: int, *args: Range) -> Range:
    """The derivative of a monotone transform, of which only the sign is known."""
    unknown = np.where(np.isnan(np.broadcast_arrays(*(low for low, _ in args))).any(axis=0), np.nan, 0.0)
    return (unknown, unknown + np.inf) if sign > 0 else (unknown - np.inf, unknown)


def _subtract(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def _even(kernel: Kernel, trend: int, *args: Range) -> Range:
    return _with_trends(kernel, [trend] * len(args), *map(_absolute, args))


_FIXED_RULES: dict[str, Callable[..., Range]] = {
    "sub": _subtract,
    "mul": partial(_corners, np.multiply),
    "chain": _chain,
    "div": _divide,
    "abs": _absolute,
    "magnitude": _absolute,
    "pow": _power,
    "sin": partial(_wave, np.sin, math.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": _tangent,
    "atan2": _angle,
    "where": _where,
    "guard": _guard,
    "matmul": _matmul,
}


def _rule_of(node: Node) -> Callable[..., Range]:
    op = node.op
    if op in _FIXED_RULES:
        return _FIXED_RULES[op]
    if op in ("call", "call_slopes", "first_equal"):
        return partial(_whole, node.rows, *((0.0, 1.0) if op == "first_equal" else (-math.inf, math.inf)))
    kernel = kernel_of(op, node.data, node.rows)
    if op in _RISING or (op == "ipow" and node.data % 2):
        return partial(_rising, kernel)
    if op in ("ipow", "cosh", "hypot", "phi"):
        return partial(_even, kernel, -1 if op == "phi" else 1)
    if op in ("gamma", "log_gamma"):
        return partial(_gamma, kernel)
    if op == "transform" and node.data.sign:
        return partial(_of_one_sign, node.data.sign)
    trend = 1 if op in _RISING_ON_A_DOMAIN else -1 if op in ("neg", "acos") else 0
    return partial(_with_trends, kernel, node.data.trends if op == "transform" else [trend] * len(node.args))


class RangeProgram:
    """Inputs are ranges, or plain blocks where they are known exactly."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        order = ordered(outputs)
        number = {node: index for index, node in enumerate(order)}
        last_use = {arg: node for node in order for arg in node.args}
        kept = set(outputs)
        self._start: list[Any] = [(node.data, node.data) if node.is_constant else None for node in order]
        self._inputs = [(node.data, number[node]) for node in order if node.op == "input"]
        self._steps = [
            (
                _rule_of(node),
                kernel_of(node.op, node.data, node.rows),
                number[node],
                [number[arg] for arg in node.args],
                [number[arg] for arg in node.args if last_use[arg] is node and arg not in kept],
            )
            for node in order
            if node.args
        ]
        self._calls = {number[node] for node in order if node.op in ("call", "call_slopes") and node.random}
        self._outputs = [number[node] for node in outputs]

    def run(self, inputs: Mapping[Hashable, Any]) -> list[Range]:
        ranges = self._start.copy()
        for key, slot in self._inputs:
            given = inputs.get(key)
            ranges[slot] = given if isinstance(given, tuple) else (given, given)
        with np.errstate(all="ignore"):
            for rule, kernel, slot, args, finished in self._steps:
                given = [ranges[arg] for arg in args]
                if slot not in self._calls and all(low is high is not None for low, high in given):
                    exact = kernel(*(low for low, _ in given))
                    ranges[slot] = (exact, exact)
                else:
                    ranges[slot] = rule(*given)
                for arg in finished:
                    ranges[arg] = None
        return [ranges[slot] for slot in self._outputs]
