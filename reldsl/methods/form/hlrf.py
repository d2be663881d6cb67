"""The design-point iteration, run from many starts at once.

It is HL-RF with two changes: the step along the surface is scaled by a secant estimate of the curvature,
and every step must lower the merit |u|^2 / 2 + c |g|.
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
ON_SURFACE, ON_AXIS = 1e-8, 1e-6
"""How near a formula's design point must lie to the surface, and to its normal through the origin."""
_STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6])
_IN_TURN, _IN_GROUPS = np.split(_STEP_LENGTHS, len(_STEP_LENGTHS)), np.split(_STEP_LENGTHS, [1, 5])
_FEW_VALUES = 400
_PATIENCE = 8
_MOST_COMPARED, _MERGED = 40, 0.02


@dataclass(frozen=True)
class Descent:
    """Where each start ended. `exhausted` says that `max_calls` cut the search short."""

    u: Floats
    values: Floats
    gradients: Floats
    converged: Bools
    exhausted: bool = False


def row_dots(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.vecdot(a, b)) if a.shape[1] > 8 or len(a) < 100 else np.einsum("ij,ij->i", a, b)


@np.errstate(over="ignore")
def row_norms(rows: Floats) -> Floats:
    """Safe for margins of any scale, whose squares may overflow or vanish."""
    if 0 < rows.size <= 100:
        return np.asarray(np.hypot.reduce(rows, axis=1, initial=0.0))
    squares = row_dots(rows, rows)
    if len(squares) and squares.min() > 1e-200 and squares.max() < 1e200:
        return np.asarray(np.sqrt(squares))
    largest = np.abs(rows).max(axis=1, initial=1e-300)
    scaled = rows / largest[:, None]
    return np.asarray(largest * np.sqrt(row_dots(scaled, scaled)))


def descend(problem: LimitState, starts: Floats, which: Ints, iterations: int = 80) -> Descent:
    """From `starts[i]`, seeks the nearest point of the surface of mode `which[i]`."""
    with np.errstate(all="ignore"):
        return _descend(problem, np.array(starts, dtype=float), which, iterations)


def of_rows(problem: LimitState, rows: Ints) -> LimitState:
    """The problem for some of its points, where each point has parameters of its own."""
    return problem.with_parameters(problem.parameters[rows]) if problem.parameters.ndim == 2 else problem


def _descend(problem: LimitState, u: Floats, which: Ints, iterations: int) -> Descent:
    on_surface, on_axis = (1e-4, 5e-3) if problem.expensive else (ON_SURFACE, ON_AXIS)
    values, gradients = (np.array(part) for part in problem.mode_gradients(u, which))
    converged = np.zeros(len(u), dtype=bool)
    live, compares = np.arange(len(u)), len(u) <= _MOST_COMPARED and problem.parameters.ndim == 1
    # One row for each live start.
    last_u, last_tangent, pace = u.copy(), np.zeros(u.shape), np.ones(len(u))
    least, creeps = np.full(len(u), np.inf), np.zeros(len(u), dtype=int)
    for _ in range(iterations):
        here, value, gradient = u.take(live, 0), values[live], gradients.take(live, 0)
        slope, size = row_norms(gradient), np.abs(value)
        normal, distance, gap = gradient / slope[:, None], value / slope, size / slope
        tangent = here - row_dots(here, normal)[:, None] * normal
        squared_radius = row_dots(here, here)
        usable = (gap < np.inf) & (slope < np.inf) & (squared_radius < (1.5 * LARGEST_BETA) ** 2)
        is_on_axis = row_dots(tangent, tangent) <= on_axis**2 * np.maximum(squared_radius, 1)
        done = usable & (gap <= on_surface) & is_on_axis
        converged[live] = done

        moved = here - last_u
        moved -= row_dots(moved, normal)[:, None] * normal
        secant = row_dots(moved, moved) / row_dots(moved, tangent - last_tangent)
        near = gap < 0.3
        pace = np.where(near, np.where(secant > 0, np.minimum(np.maximum(secant, 1e-3), 10), 1.0), pace)
        step = -distance[:, None] * normal - pace[:, None] * tangent
        step *= np.minimum(1, LONGEST_STEP / np.sqrt(row_dots(step, step)))[:, None]
        # A start that only creeps is stuck where the margin has a minimum above zero.
        creeps, least = (creeps + 1) * ~(near | (size < 0.999 * least)), np.minimum(least, size)
        going = usable & ~done & (creeps < _PATIENCE)
        if compares and (ends := converged.nonzero()[0]).size:
            # A start that has come this close to a finished one would only find it again.
            apart = (here + step)[:, None] - u.take(ends, 0)
            same = (np.vecdot(apart, apart) < _MERGED**2) & (which[live][:, None] == which[ends]) & going[:, None]
            if np.count_nonzero(same):
                merged = same.any(axis=1)
                followers, leaders = live[merged], ends[same[merged].argmax(axis=1)]
                for state in (u, values, gradients, converged):
                    state[followers] = state[leaders]
                going &= ~merged
        if not (kept := going.nonzero()[0]).size:
            break
        try:
            moves = _Moves(live, here, step, normal, slope, gap)
            kept = kept[
                _advance(problem, which, moves if len(kept) == len(live) else moves.rows(kept), (u, values, gradients))
            ]
        except CallsExhausted:
            return Descent(u, values, gradients, converged, exhausted=True)
        if not kept.size:
            break
        last_u, last_tangent = here, tangent
        if len(kept) < len(live):
            last_u, last_tangent, pace = here[kept], tangent[kept], pace[kept]
            live, least, creeps = live[kept], least[kept], creeps[kept]
    # A start that stalled within rounding of the answer has found it.
    slope = row_norms(gradients)
    tangent = u - (row_dots(u, gradients) / slope)[:, None] * (gradients / slope[:, None])
    settled = (np.abs(values) <= 30 * on_surface * slope) & (row_norms(tangent) <= max(1e-3, 10 * on_axis))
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
    # A few points of a formula cost no more than one, so its shorter steps are tried together.
    in_groups = moves.here.size <= _FEW_VALUES and problem.budget.cap is None
    for lengths in _IN_TURN[:5] if problem.expensive else _IN_GROUPS if in_groups else _IN_TURN:
        tried = moves if lengths[0] == 1 else moves.rows(pending.repeat(len(lengths)))
        trial = tried.here + (tried.step if lengths[0] == 1 else tried.step * np.tile(lengths, len(pending))[:, None])
        part = of_rows(problem, tried.start)
        # A solver's gradient costs calls, so it waits until the step is accepted.
        if problem.expensive:
            trial_values, trial_gradients = part.mode_values(trial, which[tried.start]), gradients[tried.start]
        else:
            trial_values, trial_gradients = part.mode_gradients(trial, which[tried.start])
        steepest = np.maximum.reduce(np.abs(trial_gradients), axis=1)
        good = _lowers_merit(tried, trial, trial_values) & (steepest > 0) & (steepest < np.inf)
        if len(lengths) > 1:
            good = good.reshape(len(pending), -1)
            longest, good = good.argmax(axis=1), good.any(axis=1)
            chosen = good.nonzero()[0] * len(lengths) + longest[good]
        else:
            chosen = good.nonzero()[0]
        taken, reached = tried.start[chosen], trial.take(chosen, 0)
        if problem.expensive and taken.size:
            trial_gradients[chosen] = of_rows(problem, taken).mode_gradients(reached, which[taken])[1]
        u[taken], values[taken], gradients[taken] = reached, trial_values[chosen], trial_gradients.take(chosen, 0)
        moved[pending] = good
        if len(taken) == len(pending):
            break
        pending = pending[~good]
    return moved


def _lowers_merit(moves: _Moves, trial: Floats, values: Floats) -> Bools:
    ahead, squared_radius = moves.here + moves.step, row_dots(moves.here, moves.here)
    weight = 2 * np.sqrt(np.maximum(squared_radius, row_dots(ahead, ahead))) + 1e-3
    # Near the surface a good step leaves it by the curvature alone; judge it as if pulled back.
    miss = values / moves.slope
    off = np.abs(miss)
    close = np.maximum(moves.gap, off) < 0.05
    pulled = trial - (miss * close)[:, None] * moves.normal
    merit = row_dots(pulled, pulled) / 2 + weight * np.where(close, miss * miss, off)
    return np.asarray(merit <= (squared_radius / 2 + weight * moves.gap) * (1 + 1e-14))
