"""The HL-RF iteration for a design point (Hasofer and Lind 1974; Rackwitz and Fiessler 1978), from many starts at once.

With the unit normal n = grad g / |grad g|, a step is

    -(g / |grad g|) n - pace (u - (u . n) n)

HL-RF has pace 1. Here the pace is a secant estimate of the curvature's effect, and the step is shortened until it
lowers the merit |u|^2 / 2 + c |g|.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.limit_state import LimitState
from reldsl.probability.normal import LARGEST_BETA

LONGEST_STEP = 6.0
"""In u. Where the slope is small, a full step would overshoot into a region that says nothing about the surface."""
ESCAPED = 1.5 * LARGEST_BETA
"""An iterate this far out is given up. The factor leaves room to overshoot a design point and return."""
_NEAR_SURFACE, _ON_CURVE = 0.3, 0.05
"""Distances from the surface. Beyond the first, a secant does not measure its curvature; within the second, a step's
miss is put down to that curvature.
"""
_PATIENCE, _PROGRESS = 8, 0.999
"""A start is stuck at a minimum above zero after so many steps that leave |g| above this share of its least."""


class SearchSettings(NamedTuple):
    """When a search has converged, and how long it tries to shorten a step. Distances are in u."""

    on_surface: float
    on_axis: float
    """The distance from the surface's normal through the origin, over beta."""
    stalled_on_axis: float
    """The distance from it that is accepted where no step helps any more."""
    corner_step: float
    step_lengths: tuple[float, ...]
    halvings: int
    """Of a step on the sphere."""


_FORMULA = SearchSettings(1e-8, 1e-6, 1e-3, 1e-6, (1, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6), 20)
_SOLVER = SearchSettings(1e-4, 5e-3, 5e-2, 2e-3, _FORMULA.step_lengths[:5], 5)
"""A solver's gradients are forward differences, which cannot meet a formula's tolerances, and each trial is a call."""


def search_settings(problem: LimitState) -> SearchSettings:
    """Those of a solver where points are expensive, and otherwise those of a formula."""
    return _SOLVER if problem.expensive else _FORMULA


@dataclass(frozen=True)
class Descent:
    """Where each start ended. `exhausted` says that `max_calls` cut the search short."""

    u: Floats
    values: Floats
    gradients: Floats
    converged: Bools
    exhausted: bool = False


@np.errstate(over="ignore")
def row_norms(rows: Floats) -> Floats:
    """(N,) the lengths of rows (N, n). Safe for margins of any scale, whose squares may overflow or vanish."""
    norms: Floats = np.sqrt(np.vecdot(rows, rows))
    if (extreme := ~((norms > 1e-100) & (norms < 1e100))).any():
        norms[extreme] = np.hypot.reduce(rows[extreme], axis=1, initial=0.0)
    return norms


def secant_pace(moved: Floats, change: Floats) -> Floats:
    """(N,) the multiple of a residual that cancels it, if `moved` changed it by `change` (Barzilai and Borwein).

    It is 1 where that is not positive, and is bounded so that one poor secant neither stalls nor derails a search.
    """
    secant = np.vecdot(moved, moved) / np.vecdot(moved, change)
    return np.where(secant > 0, np.minimum(np.maximum(secant, 1e-3), 10), 1.0)


def of_rows(problem: LimitState, rows: Ints) -> LimitState:
    """The problem for some of its points, where each point has parameters of its own."""
    return problem.with_parameters(problem.parameters[rows]) if problem.parameters.ndim == 2 else problem


@np.errstate(all="ignore")
def descend(problem: LimitState, starts: Floats, which: Ints, iterations: int = 80) -> Descent:
    """From `starts[i]`, seeks the nearest point of the surface of mode `which[i]`."""
    settings, u = search_settings(problem), np.array(starts, dtype=float)
    values, gradients = (np.array(part) for part in problem.mode_gradients(u, which))
    converged, live = np.zeros(len(u), dtype=bool), np.arange(len(u))
    # One row for each live start.
    last_u, last_tangent, pace = u.copy(), np.zeros(u.shape), np.ones(len(u))
    least, creeps = np.full(len(u), np.inf), np.zeros(len(u), dtype=int)
    for _ in range(iterations):
        here, value, gradient = u.take(live, 0), values[live], gradients.take(live, 0)
        slope, size = row_norms(gradient), np.abs(value)
        normal, distance, gap = gradient / slope[:, None], value / slope, size / slope
        tangent = here - np.vecdot(here, normal)[:, None] * normal
        squared_radius = np.vecdot(here, here)
        usable = (gap < np.inf) & (slope < np.inf) & (squared_radius < ESCAPED**2)
        is_on_axis = np.vecdot(tangent, tangent) <= settings.on_axis**2 * np.maximum(squared_radius, 1)
        converged[live] = done = usable & (gap <= settings.on_surface) & is_on_axis

        moved, near = here - last_u, gap < _NEAR_SURFACE
        moved -= np.vecdot(moved, normal)[:, None] * normal
        pace = np.where(near, secant_pace(moved, tangent - last_tangent), pace)
        step = -distance[:, None] * normal - pace[:, None] * tangent
        step *= np.minimum(1, LONGEST_STEP / np.sqrt(np.vecdot(step, step)))[:, None]
        creeps, least = np.where(near | (size < _PROGRESS * least), 0, creeps + 1), np.minimum(least, size)
        if not (kept := np.flatnonzero(usable & ~done & (creeps < _PATIENCE))).size:
            break
        try:
            moves = _Moves(live, here, step, normal, slope, gap).rows(kept)
            kept = kept[_advance(problem, which, moves, (u, values, gradients))]
        except CallsExhausted:
            return Descent(u, values, gradients, converged, exhausted=True)
        if not kept.size:
            break
        last_u, last_tangent, pace = here.take(kept, 0), tangent.take(kept, 0), pace[kept]
        live, least, creeps = live[kept], least[kept], creeps[kept]
    # A start that stalled within rounding of the answer has found it.
    slope = row_norms(gradients)
    tangent = u - (np.vecdot(u, gradients) / slope)[:, None] * (gradients / slope[:, None])
    settled = (np.abs(values) <= 30 * settings.on_surface * slope) & (row_norms(tangent) <= settings.stalled_on_axis)
    return Descent(u, values, gradients, converged | settled)


class _Moves(NamedTuple):
    """Steps from `here`, for the starts numbered `start`. `gap` is the distance to the linearised surface."""

    start: Ints
    here: Floats
    step: Floats
    normal: Floats
    slope: Floats
    gap: Floats

    def rows(self, rows: Ints) -> _Moves:
        return _Moves._make(part.take(rows, 0) for part in self)


def _advance(problem: LimitState, which: Ints, moves: _Moves, state: tuple[Floats, Floats, Floats]) -> Bools:
    """Takes each step, shortened until it lowers the merit and the margin is defined. Says which were taken."""
    u, values, gradients = state
    pending, moved = np.arange(len(moves.start)), np.zeros(len(moves.start), dtype=bool)
    for length in search_settings(problem).step_lengths:
        rows, trial = moves.start, moves.here + length * moves.step
        if problem.expensive:
            # A solver's gradient costs calls, so it waits until the step is accepted.
            trial_values, trial_gradients = of_rows(problem, rows).mode_values(trial, which[rows]), gradients[rows]
            if (good := _lowers_merit(moves, trial, trial_values)).any():
                trial_gradients[good] = of_rows(problem, rows[good]).mode_gradients(trial[good], which[rows[good]])[1]
        else:
            trial_values, trial_gradients = of_rows(problem, rows).mode_gradients(trial, which[rows])
            steepest = np.abs(trial_gradients).max(axis=1)
            good = _lowers_merit(moves, trial, trial_values) & (steepest > 0) & (steepest < np.inf)
        taken = rows[good]
        u[taken], values[taken], gradients[taken] = trial[good], trial_values[good], trial_gradients[good]
        moved[pending] = good
        if good.all():
            break
        pending, moves = pending[~good], moves.rows(np.flatnonzero(~good))
    return moved


def _lowers_merit(moves: _Moves, trial: Floats, values: Floats) -> Bools:
    ahead, squared_radius = moves.here + moves.step, np.vecdot(moves.here, moves.here)
    weight = 2 * np.sqrt(np.maximum(squared_radius, np.vecdot(ahead, ahead))) + 1e-3
    # Near the surface a good step leaves it by the curvature alone; judge it as if pulled back.
    miss = values / moves.slope
    off = np.abs(miss)
    close = np.maximum(moves.gap, off) < _ON_CURVE
    pulled = trial - np.where(close, miss, 0.0)[:, None] * moves.normal
    merit = np.vecdot(pulled, pulled) / 2 + weight * np.where(close, miss * miss, off)
    return np.asarray(merit <= (squared_radius / 2 + weight * moves.gap) * (1 + 1e-14))
