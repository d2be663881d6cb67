"""Interval arithmetic: the pieces from which the operations' range rules are made.

A range is a pair (low, high) of blocks. Both are NaN where the value may be undefined or nothing is known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from reldsl.arrays import Floats

Range = tuple[Floats, Floats]
Rule = Callable[..., Range]
_Function = Callable[..., Any]


def between(rows: int, low: float, high: float, *args: Range) -> Range:
    """The same range whatever the arguments."""
    return np.full((rows, 1), low), np.full((rows, 1), high)


def both_or_neither(low: Floats, high: Floats) -> Range:
    undefined = np.isnan(low) | np.isnan(high)
    return (np.where(undefined, np.nan, low), np.where(undefined, np.nan, high)) if undefined.any() else (low, high)


def rising(function: _Function, *args: Range) -> Range:
    """For a function that is defined everywhere and never falls with any argument."""
    return function(*(arg[0] for arg in args)), function(*(arg[1] for arg in args))


def monotone(trends: Sequence[int], function: _Function, *args: Range) -> Range:
    """For a function that rises (1), falls (-1) or may do either (0) with each argument, and is NaN off its domain."""
    low, high = rising(function, *(arg if trend >= 0 else arg[::-1] for arg, trend in zip(args, trends, strict=True)))
    for (arg_low, arg_high), trend in zip(args, trends, strict=True):
        if not trend and arg_low is not arg_high:
            low = np.where(arg_low == arg_high, low, np.nan)
    return both_or_neither(low, high)


def at_corners(function: _Function, a: Range, b: Range) -> Range:
    """For a function that is monotone along each argument. Zero times infinity is left to the other corners."""
    values = [function(x, y) for x in (a[:1] if a[0] is a[1] else a) for y in (b[:1] if b[0] is b[1] else b)]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def absolute(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def even(trend: int, function: _Function, *args: Range) -> Range:
    """For a function that rises (1) or falls (-1) with the absolute value of each argument."""
    return monotone([trend] * len(args), function, *map(absolute, args))


def reaches(a: Range, phase: float, period: float) -> Any:
    """Whether the range holds `phase` plus a whole number of periods."""
    return np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)


def wave(crest: float, function: _Function, a: Range) -> Range:
    """For a sine wave that is 1 at `crest`."""
    first, last = function(a[0]), function(a[1])
    low = np.where(reaches(a, crest + math.pi, math.tau), -1.0, np.minimum(first, last))
    return low, np.where(reaches(a, crest, math.tau), 1.0, np.maximum(first, last))
