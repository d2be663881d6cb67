"""The design-point iteration, run from many starts at once.

It is HL-RF with two changes: the step along the surface is scaled by a secant estimate of the curvature,
and every step must lower the merit |u|^2 / 2 + c |g|.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.problem import Problem

FARTHEST = 38.0
"""No probability beyond this index fits a float."""
_LONGEST_STEP = 6.0
_STEP_LENGTHS = (1, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6)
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


def row_norms(rows: Floats) -> Floats:
    """Safe for margins of any scale, whose squares may overflow or vanish."""
    with np.errstate(over="ignore"):
        squares = row_dots(rows, rows)
    if len(squares) and squares.min() > 1e-200 and squares.max() < 1e200:
        return np.asarray(np.sqrt(squares))
    largest = np.abs(rows).max(axis=1, initial=1e-300)
    scaled = rows / largest[:, None]
    return np.asarray(largest * np.sqrt(row_dots(scaled, scaled)))


def descend(problem: Problem, starts: Floats, which: Ints, iterations: int = 80) -> Descent:
    """From `starts[i]`, seeks the nearest point of the surface of mode `which[i]`."""
    with np.errstate(all="ignore"):
        return _descend(problem, np.array(starts, dtype=float), which, iterations)


def of_rows(problem: Problem, rows: Ints) -> Problem:
    """The problem for some of its points, where each point has parameters of its own."""
    return problem.with_parameters(problem.parameters[rows]) if problem.parameters.ndim == 2 else problem


def _descend(problem: Problem, u: Floats, which: Ints, iterations: int) -> Descent:
    on_surface, on_axis = (1e-4, 5e-3) if problem.expensive else (1e-8, 1e-6)
    values, gradients = (np.array(part) for part in problem.mode_gradients(u, which))
    converged = np.zeros(len(u), dtype=bool)
    live = np.arange(len(u))
    last_u, last_tangent, pace = u.copy(), np.zeros_like(u), np.ones(len(u))
    least, creeps = np.full(len(u), np.inf), np.zeros(len(u), dtype=int)
    for _ in range(iterations):
        here, slope = u[live], row_norms(gradients[live])
        normal, distance = gradients[live] / slope[:, None], values[live] / slope
        along = row_dots(here, normal)
        tangent = here - along[:, None] * normal
        off_axis, radius = np.sqrt(row_dots(tangent, tangent)), np.sqrt(row_dots(here, here))
        usable = np.isfinite(distance) & np.isfinite(slope) & (slope > 0) & (radius < 1.5 * FARTHEST)
        done = usable & (np.abs(distance) <= on_surface) & (off_axis <= on_axis * np.maximum(radius, 1))
        converged[live[done]] = True

        moved = here - last_u[live]
        moved -= row_dots(moved, normal)[:, None] * normal
        secant = row_dots(moved, moved) / row_dots(moved, tangent - last_tangent[live])
        near = np.abs(distance) < 0.3
        pace[live] = np.where(
            near & (secant > 0), np.minimum(np.maximum(secant, 1e-3), 10), np.where(near, 1.0, pace[live])
        )
        last_u[live], last_tangent[live] = here, tangent

        step = -distance[:, None] * normal - pace[live, None] * tangent
        step *= np.minimum(1, _LONGEST_STEP / np.sqrt(row_dots(step, step)))[:, None]
        # A start that only creeps is stuck where the margin has a minimum above zero.
        creeps[live] = np.where(near | (np.abs(values[live]) < 0.999 * least[live]), 0, creeps[live] + 1)
        least[live] = np.minimum(least[live], np.abs(values[live]))
        going = usable & ~done & (creeps[live] < _PATIENCE)
        if len(u) <= _MOST_COMPARED and problem.parameters.ndim == 1 and (ends := converged.nonzero()[0]).size:
            # A start that has come this close to a finished one would only find it again.
            gaps = (((here + step)[:, None] - u[ends]) ** 2).sum(axis=2)
            same = (gaps < _MERGED**2) & (which[live, None] == which[ends]) & going[:, None]
            merged = same.any(axis=1)
            for state in (u, values, gradients, converged):
                state[live[merged]] = state[ends[same[merged].argmax(axis=1)]]
            going &= ~merged
        live = live[going]
        if not live.size:
            break
        try:
            live = _advance(problem, which, live, step[going], slope[going], (u, values, gradients))
        except CallsExhausted:
            return Descent(u, values, gradients, converged, exhausted=True)
        if not live.size:
            break
    # A start that stalled within rounding of the answer has found it.
    slope = row_norms(gradients)
    tangent = u - (row_dots(u, gradients) / slope)[:, None] * (gradients / slope[:, None])
    settled = (np.abs(values) <= 30 * on_surface * slope) & (row_norms(tangent) <= max(1e-3, 10 * on_axis))
    return Descent(u, values, gradients, converged | settled)


def _advance(
    problem: Problem, which: Ints, live: Ints, step: Floats, slope: Floats, state: tuple[Floats, Floats, Floats]
) -> Ints:
    """Takes each step, shortened until it lowers the merit and the margin is defined. Returns the rows that moved."""
    u, values, gradients = state
    here, gap = u[live], np.abs(values[live]) / slope
    ahead = here + step
    weight = 2 * np.sqrt(np.maximum(row_dots(here, here), row_dots(ahead, ahead))) + 1e-3
    merit = row_dots(here, here) / 2 + weight * gap
    normal = gradients[live] / slope[:, None]
    pending, moved = np.arange(len(live)), np.zeros(len(live), dtype=bool)
    for length in _STEP_LENGTHS[: 5 if problem.expensive else None]:
        rows = live[pending]
        part = of_rows(problem, rows)
        trial = here[pending] + step[pending] * length
        # A solver's gradient costs calls, so it waits until the step is accepted.
        if problem.expensive:
            trial_values, trial_gradients = part.mode_values(trial, which[rows]), gradients[rows]
        else:
            trial_values, trial_gradients = part.mode_gradients(trial, which[rows])
        # Near the surface a good step leaves it by the curvature alone; judge it as if pulled back.
        miss = trial_values / slope[pending]
        close = (gap[pending] < 0.05) & (np.abs(miss) < 0.05)
        pulled = trial - np.where(close, miss, 0)[:, None] * normal[pending]
        trial_merit = row_dots(pulled, pulled) / 2 + weight[pending] * np.where(close, miss**2, np.abs(miss))
        good = (trial_merit <= merit[pending] * (1 + 1e-14)) & np.isfinite(trial_gradients).all(axis=1)
        good &= trial_gradients.any(axis=1)
        taken = rows[good]
        if problem.expensive and taken.size:
            trial_gradients[good] = of_rows(problem, taken).mode_gradients(trial[good], which[taken])[1]
        u[taken], values[taken], gradients[taken] = trial[good], trial_values[good], trial_gradients[good]
        moved[pending[good]] = True
        pending = pending[~good]
        if not pending.size:
            break
    return np.asarray(live[moved])
