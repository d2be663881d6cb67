"""The design point that `auto` reports: the nearest failure that is known, or none.

The ordinary search follows slopes, which a jump or a pole can lead astray. So it is run again from failures that
sampling found, with every jump held on the side where it stands: a constrained search, as for a parallel system.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import deciding_modes
from reldsl.methods.form.corner import find_corners
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.limit_state import LimitState
from reldsl.methods.structure import BreakConditions
from reldsl.probability.normal import LARGEST_BETA

MOST_STARTS = 8
"""Failures from which the search is repeated."""
_MOST_CELLS, _MOST_JUMPS = 24, 200
"""Choices of sides that are searched, at a few milliseconds each; and the jumps beyond which none is."""
_STEPS = 30
"""Of HL-RF from a failure, which is near its design point already."""
_CLEARANCE = 1e-7
"""How far, in the margin's or a condition's own scatter, a point is held on the failing side."""
_NEARER = 0.995
"""A failure at less than this share of a point's distance shows that it is not the nearest."""
_LARGEST_INDEX_GAP = 1.0
"""In index. Where a design point and pf differ in sign and by more than this, the point says nothing of pf."""


def nearest_point(
    problem: LimitState, estimate: Estimate, found: list[DesignPoint], failed: Floats
) -> DesignPoint | None:
    """`found` holds the ordinary search's points, nearest first, and `failed` (K, n) failures seen in other ways."""
    point = next((point for point in found if point.converged), None)
    if point is not None and point.beta <= 0:
        # In many dimensions the origin can fail though failure is rare.
        return point if estimate.beta < 0 or estimate.beta - point.beta < _LARGEST_INDEX_GAP else None
    if len(failed) and problem.margin(np.zeros((1, problem.dimension)))[0] > 0:
        failed = failed[~(problem.margin(failed) > 0)]
        failed = failed[np.argsort(row_norms(failed), kind="stable")]
        ends = _searched_from(problem, failed, point) if len(failed) else []
        best = min(ends, key=lambda end: end.beta, default=None)
        point = best if best and (point is None or best.beta < _NEARER * point.beta) else point
        if point and len(failed) and row_norms(failed[:1])[0] < _NEARER * point.beta:
            return None
    if point is None or (estimate.beta < 0 and point.beta - estimate.beta >= _LARGEST_INDEX_GAP):
        return None
    # All failure lies outside the ball through the nearest point.
    return point if not estimate.low > special.chdtrc(problem.dimension, (_NEARER * point.beta) ** 2) else None


def _searched_from(problem: LimitState, failed: Floats, known: DesignPoint | None) -> list[DesignPoint]:
    conditions = problem.structure.conditions(LARGEST_BETA)
    if conditions is not None and 0 < conditions.is_jump.sum() <= _MOST_JUMPS:
        return _between_jumps(problem, conditions, failed)
    starts = failed[:MOST_STARTS]
    if known is not None:
        # A failure beyond the known point's tangent plane would only lead back to it.
        starts = failed[failed @ known.alpha < _NEARER * known.beta][:MOST_STARTS]
    if not len(starts):
        return []
    modes = deciding_modes(problem.event, problem.modes(starts))
    ended = descend(problem, starts, modes, _STEPS)
    ends = [DesignPoint.at(u, False, (int(mode),)) for u, mode in zip(ended.u, modes, strict=True)]
    is_failure = ended.converged & ~(problem.margin(np.nan_to_num(ended.u) * (1 + 10 * _CLEARANCE)) > 0)
    return [end for end, kept in zip(ends, is_failure, strict=True) if kept]


def _between_jumps(problem: LimitState, conditions: BreakConditions, failed: Floats) -> list[DesignPoint]:
    """The nearest failure in the cells of the given points, and in the cells beyond the jumps that those ends touch."""
    jumps, together = np.flatnonzero(conditions.is_jump), conditions.together
    values = together.modes(failed)[:, jumps]
    scales = row_norms(together.mode_gradients(np.tile(failed[0], (len(jumps), 1)), jumps)[1])
    firsts = np.sort(np.unique(values > 0, axis=0, return_index=True)[1])[:MOST_STARTS]
    pending, seen, ends = list(failed[firsts]), set[bytes](), list[DesignPoint]()
    while pending and len(seen) < _MOST_CELLS:
        start = pending.pop(0)
        sides = np.where(together.modes(start[None])[0, jumps] > 0, -1.0, 1.0)
        if sides.tobytes() in seen:
            continue
        seen.add(sides.tobytes())
        mode = int(deciding_modes(problem.event, problem.modes(start[None]))[0])
        cell = _cell(problem, mode, together, jumps, sides / np.where(scales > 0, scales, 1.0))
        if (corner := find_corners(cell, range(cell.mode_count), start[None])[0]) is None:
            continue
        u, binding = corner
        if (problem.margin(np.outer([1, 1 + 10 * _CLEARANCE], u)) > 0).all() or not u.any():
            continue
        if all(np.linalg.norm(u) < _NEARER * end.beta for end in ends) and (touched := np.setdiff1d(binding, 0)).size:
            normals = cell.mode_gradients(np.tile(u, (len(touched), 1)), touched)[1]
            pending += list(u + 1e3 * _CLEARANCE * normals)
        ends.append(DesignPoint.at(u, False, (mode,)))
    return ends


def _cell(problem: LimitState, mode: int, together: LimitState, jumps: Ints, factors: Floats) -> LimitState:
    """Modes that all fail where `mode` does and each jump's condition times its factor is below zero."""

    def margins(u: Floats) -> Floats:
        own = problem.mode_values(u, np.full(len(u), mode))
        return np.column_stack([own, together.modes(u)[:, jumps] * factors + 100 * _CLEARANCE])

    def gradients(u: Floats, which: Ints) -> Floats:
        own = problem.mode_gradients(u, np.full(len(u), mode))[1]
        others = together.mode_gradients(u, jumps[which - 1])[1] * factors[which - 1, None]
        return np.where((which == 0)[:, None], own, others)

    count = len(jumps) + 1
    return FunctionLimitState(margins, problem.dimension, mode_count=count, gradient=gradients, budget=Budget())
