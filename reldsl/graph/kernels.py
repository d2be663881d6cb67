"""The closed table of what each operation computes.

Every value is two-dimensional: a row for each array element and a column for each sample, where a single
row or column broadcasts. A condition is 1, 0, or NaN where it is undefined.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, cast

import numpy as np
import scipy

from reldsl.arrays import Floats, Ints

Kernel = Callable[..., Any]


def _integer_power(exponent: int, x: Floats) -> Floats:
    if exponent > 16:
        return np.asarray(x**exponent)
    half = x if exponent < 4 else _integer_power(exponent // 2, x)
    result: Floats = half * half
    if exponent % 2:
        result *= x
    return result


def _where(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    chosen = np.where(condition > 0, then, otherwise)
    undefined = np.isnan(condition)
    return np.where(undefined, np.nan, chosen) if undefined.any() else chosen


def product_where_zero_wins(a: Floats, b: Floats) -> Floats:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _step(compare: Kernel, x: Floats) -> Floats:
    undefined = np.isnan(x)
    return np.where(undefined, np.nan, compare(x, 0)) if undefined.any() else compare(x, 0).astype(float)


def _guard(x: Floats, must_be_positive: Floats) -> Floats:
    return np.where(must_be_positive >= 0, x, np.nan)


def _clip(x: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.asarray(np.minimum(np.maximum(x, lower), upper))


def _normal_density(x: Floats) -> Floats:
    return np.asarray(np.exp(-x * x / 2) / np.sqrt(2 * np.pi))


ELEMENTWISE: dict[str, Kernel] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "abs": np.abs,
    # An absolute value that is not expected to reach its kink, and so marks no failure mode.
    "magnitude": np.abs,
    "sign": np.sign,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "hypot": np.hypot,
    "phi": _normal_density,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "where": _where,
    "above_zero": partial(_step, np.greater),
    "from_zero": partial(_step, np.greater_equal),
    "and": product_where_zero_wins,
    # A product in a derivative: a branch that was not taken adds nothing, even where it is undefined.
    "chain": product_where_zero_wins,
    # Holds a value within bounds that only rounding can pass, so it is no kink and has slope 1.
    "clip": _clip,
    "guard": _guard,
}
# Looked up when first used: importing scipy.special takes a fifth of the time of checking a model.
_SPECIAL = {"erf": "erf", "gamma": "gamma", "log_gamma": "gammaln", "Phi": "ndtr", "Phi_inv": "ndtri"}
ELEMENTWISE_OPS = frozenset([*ELEMENTWISE, *_SPECIAL, "ipow", "polygamma", "transform"])


def _concat(*parts: Floats) -> Floats:
    columns = max(part.shape[1] for part in parts)
    return np.concatenate([p if p.shape[1] == columns else np.repeat(p, columns, axis=1) for p in parts])


def _spread(size: int, x: Floats) -> Floats:
    return x if size == 1 else np.broadcast_to(x, (size, x.shape[1]))


def _place(rows: Ints, size: int, x: Floats) -> Floats:
    placed = np.zeros((size, x.shape[1]))
    placed[rows] = x
    return placed


def _sum_runs(order: Ints, starts: Ints, rows: Ints, size: int, x: Floats) -> Floats:
    return _place(rows, size, np.add.reduceat(x[order], starts, axis=0))


def _scatter(rows: Ints, size: int) -> Kernel:
    order = np.argsort(rows, kind="stable")
    distinct, starts = np.unique(rows[order], return_index=True)
    return (
        partial(_place, rows, size) if len(distinct) == len(rows) else partial(_sum_runs, order, starts, distinct, size)
    )


def _first_equal(x: Floats, extreme: Floats) -> Floats:
    return np.asarray(np.arange(len(x))[:, None] == (x == extreme).argmax(axis=0), dtype=float)


def _matmul(matrix: Floats, x: Floats) -> Floats:
    n = len(x)
    if matrix.shape[1] == 1:
        return np.asarray(matrix.reshape(n, n) @ x)
    return np.asarray((matrix.reshape(n, n, -1) * x).sum(axis=1))


def _call(response: Any, x: Floats) -> Floats:
    return np.asarray(response.values(x.T).T)


def _call_slopes(response: Any, x: Floats, adjoint: Floats) -> Floats:
    return np.asarray((response.jacobians(x.T).transpose(1, 2, 0) * adjoint[:, None, :]).sum(axis=0))


_STRUCTURAL: dict[str, Kernel] = {
    "sum": partial(np.add.reduce, axis=0, keepdims=True),
    "min": partial(np.minimum.reduce, axis=0, keepdims=True),
    "max": partial(np.maximum.reduce, axis=0, keepdims=True),
    "concat": _concat,
    "first_equal": _first_equal,
    "matmul": _matmul,
    "call": _call,
    "call_slopes": _call_slopes,
}


def kernel_of(op: str, data: Any, rows: int) -> Kernel:
    if plain := ELEMENTWISE.get(op) or _STRUCTURAL.get(op):
        return plain
    if op in _SPECIAL:
        return cast(Kernel, getattr(scipy.special, _SPECIAL[op]))
    if op == "take":
        run = len(data) == 1 or (np.diff(data) == 1).all()
        return itemgetter(slice(int(data[0]), int(data[-1]) + 1) if run else data)
    if op == "ipow":
        return np.square if data == 2 else partial(_integer_power, data)
    if op == "scatter":
        return _scatter(data, rows)
    if op == "spread":
        return partial(_spread, rows)
    if op == "polygamma":
        return partial(scipy.special.polygamma, data)
    function: Kernel = data.function
    return function
