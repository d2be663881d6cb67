"""Numbers as text, with enough digits that none reads as another."""

from __future__ import annotations

import math
from collections.abc import Sequence

MOST_DIGITS = 17
"""These significant digits tell any two floats apart."""
_LEAST_IN_PERCENT = 0.001
"""Nearer to 0 or 1, a percentage is harder to read than the probability."""


def number(value: float, digits: int = 5) -> str:
    """With so many significant digits; `-` for NaN."""
    return "-" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def fixed(value: float, decimals: int = 3) -> str:
    """With so many decimals, and no negative zero; `-` for NaN."""
    return "-" if math.isnan(value) else f"{round(float(value), decimals) + 0.0:.{decimals}f}"


def probability(value: float, digits: int = 4) -> str:
    """Near 1 the digits are those of 1 - value, so that only 1 itself reads as 1."""
    if math.isnan(value) or value in (0, 1):
        return number(value)
    if value < 0.1:
        return f"{value:.{digits - 1}e}"
    if not 0.99 < value < 1:
        return f"{value:.{digits}f}"
    decimals = digits - 1 - math.floor(math.log10(1 - value))
    return (f"{value:.{decimals}f}" if decimals < MOST_DIGITS - 1 else repr(float(value))).rstrip("0")


def distinct(values: Sequence[float], digits: int = 6) -> list[str]:
    """Labels, with more than `digits` where two values would read alike, or one as 1."""
    different = {*map(float, values), 1.0}
    while digits < MOST_DIGITS and len({number(value, digits) for value in different}) < len(different):
        digits += 1
    return [min(number(value, digits), repr(float(value)), key=len) for value in values]


def probability_headings(levels: Sequence[float]) -> list[str]:
    """For quantiles: `5 %`, but `1e-06` and `0.9999999` far in a tail. No two levels get the same."""
    plain = distinct(levels)
    headings = [
        f"{level * 100:g} %" if _LEAST_IN_PERCENT <= level <= 1 - _LEAST_IN_PERCENT else text
        for level, text in zip(levels, plain, strict=True)
    ]
    return headings if len(set(headings)) == len(set(levels)) else plain
