"""Finds, on many lines at once, every stretch over which a margin fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from reldsl.arrays import Bools, Floats, Ints

Along: TypeAlias = Callable[[Ints, Floats], Floats]
"""The margin on line `rows[i]` at position `t[i]`; never NaN."""
_MOST_ROOT_STEPS = 60
"""More than bisection needs to use up the digits of a float."""
_DIP_RATIO = 1.5
"""A convex margin on even nodes needs a neighbour twice as large to cross zero; less is asked, for sharper dips."""


@dataclass(frozen=True)
class Stretches:
    """Line `rows[i]` fails from `starts[i]` to `ends[i]`."""

    rows: Ints
    starts: Floats
    ends: Floats


def failed_stretches(margin: Along, nodes: Floats, tolerance: float) -> Stretches:
    """`nodes` (N, K) are rising positions on each line. Past the outer ones the margin is taken to keep its sign.

    Crossings are found to `tolerance`: those between nodes of unlike sign, and pairs where the margin dips.
    """
    lines = np.arange(len(nodes))
    values = np.column_stack([margin(lines, column) for column in nodes.T])
    failed = values <= 0
    rows, left = np.nonzero(failed[:, 1:] != failed[:, :-1])
    pairs = (rows[:, None], left[:, None] + np.arange(2))
    brackets = [(rows, nodes[pairs], values[pairs]), *_dips(margin, nodes, values, tolerance)]
    rows, t, g = (np.concatenate(part) for part in zip(*brackets, strict=True))
    roots, entering = _roots(margin, rows, t, g, tolerance), g[:, 1] <= 0
    start_rows, starts = _in_order(rows[entering], roots[entering], lines[failed[:, 0]], -np.inf)
    return Stretches(start_rows, starts, _in_order(rows[~entering], roots[~entering], lines[failed[:, -1]], np.inf)[1])


def _in_order(rows: Ints, positions: Floats, open_rows: Ints, infinity: float) -> tuple[Ints, Floats]:
    rows, positions = np.concatenate([rows, open_rows]), np.concatenate([positions, np.full(len(open_rows), infinity)])
    order = np.lexsort((positions, rows))
    return rows[order], positions[order]


def _may_cross(before: Floats, middle: Floats, after: Floats) -> Bools:
    """Whether the middle of three margins of one sign is the least in size, and small against the others."""
    alike = ((before <= 0) == (middle <= 0)) & ((after <= 0) == (middle <= 0))
    before, middle, after = np.abs(before), np.abs(middle), np.abs(after)
    return np.asarray(alike & (middle < before) & (middle <= after) & (_DIP_RATIO * middle < np.maximum(before, after)))


def _dips(margin: Along, nodes: Floats, values: Floats, tolerance: float) -> list[tuple[Ints, Floats, Floats]]:
    """Brackets of the crossings that no node shows, found by closing in on each dip towards zero."""
    rows, left = np.nonzero(_may_cross(values[:, :-2], values[:, 1:-1], values[:, 2:]))
    triples = (rows[:, None], left[:, None] + np.arange(3))
    t, g, brackets = nodes[triples], values[triples], []
    while rows.size:
        halves = (t[:, 1:] + t[:, :-1]) / 2
        t = np.insert(t, [1, 2], halves, axis=1)
        g = np.insert(g, [1, 2], margin(np.repeat(rows, 2), halves.ravel()).reshape(-1, 2), axis=1)
        changes = (g[:, 1:] <= 0) != (g[:, :-1] <= 0)
        dip, left = np.nonzero(changes)
        pairs = (dip[:, None], left[:, None] + np.arange(2))
        brackets.append((rows[dip], t[pairs], g[pairs]))
        triples = (np.arange(len(rows))[:, None], np.abs(g[:, 1:4]).argmin(axis=1)[:, None] + np.arange(3))
        t, g = t[triples], g[triples]
        going = ~changes.any(axis=1) & _may_cross(*g.T) & (t[:, 2] - t[:, 0] > 4 * tolerance)
        rows, t, g = rows[going], t[going], g[going]
    return brackets


def _roots(margin: Along, rows: Ints, t: Floats, g: Floats, tolerance: float) -> Floats:
    """Chandrupatla's iteration in brackets (B, 2): inverse quadratic steps where they are safe, else bisection.

    It starts from the known end values with a secant step, so a straight margin costs two calls.
    """
    (a, b), (ga, gb) = t.T, g.T
    roots, live = np.empty(len(rows)), np.arange(len(rows))
    with np.errstate(all="ignore"):
        share = _secant(ga, gb)
        for _ in range(_MOST_ROOT_STEPS):
            roots[live] = a + _secant(ga, gb) * (b - a)
            going = np.abs(b - a) > tolerance
            live, a, b, ga, gb, share = (part[going] for part in (live, a, b, ga, gb, share))
            if not live.size:
                break
            least = tolerance / 2 / np.abs(b - a)
            new = a + np.clip(share, least, 1 - least) * (b - a)
            value = margin(rows[live], new)
            same = (value <= 0) == (ga <= 0)
            c, gc = np.where(same, a, b), np.where(same, ga, gb)
            a, ga, b, gb = new, value, np.where(same, b, a), np.where(same, gb, ga)
            place, rise = (a - b) / (c - b), (ga - gb) / (gc - gb)
            fitted = ga / (gb - ga) * gc / (gb - gc) + (c - a) / (b - a) * ga / (gc - ga) * gb / (gc - gb)
            share = np.where((rise**2 < place) & ((1 - rise) ** 2 < 1 - place) & np.isfinite(fitted), fitted, 0.5)
    return roots


def _secant(here: Floats, there: Floats) -> Floats:
    return np.where(np.isfinite(here - there), here / (here - there), 0.5)
