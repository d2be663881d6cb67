"""Inverse FORM (Wu, Millwater and Cruse 1990; Tu, Choi and Park 1999).

    margin = min g(u) subject to |u| = beta

The search is steepest descent along the sphere. The full step is the advanced mean value (AMV) one; a secant estimate
shortens it, and it is halved until the margin falls, so it cannot oscillate.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import modes_of
from reldsl.methods.form.hlrf import Descent, of_rows, row_norms, search_settings, secant_pace
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.options import Options

_SCOUTS = 200
"""Random points of the sphere, of which the lowest become starts. Fewer miss more of its local minima."""


def inverse_form(
    problem: LimitState, options: Options, rng: np.random.Generator, *, beta: float | None = None
) -> Estimate:
    """`margin` is the level that the margin falls below with probability Phi(-beta)."""
    if beta is None:
        raise NotApplicable("inverse_form needs the index to search at: give beta=3, or a 'require' on this target")
    event = problem.event
    if not isinstance(event, int) and (event.gates or not event.is_series or beta < 0):
        raise NotApplicable("inverse_form takes a limit or a series of limits; use method form for this system")
    modes = np.array(modes_of(event))
    ended = least_on_sphere(problem, modes, np.full(len(modes), beta), rng)
    if np.isnan(ended.values).any():
        return Estimate.failure("inverse_form", f"the margin is undefined at distance {beta:g}; use method auto")
    best = int(ended.values.argmin())
    alpha = ended.u[best] / beta if beta else -ended.gradients[best] / (row_norms(ended.gradients)[best] or 1.0)
    point = DesignPoint(ended.u[best], beta, alpha, (int(modes[best]),), bool(ended.converged[best]))
    estimate = replace(Estimate.from_beta("inverse_form", beta, point), extras={"margin": float(ended.values[best])})
    if not point.converged:
        cause = "max_calls ended the search" if ended.exhausted else "the search stalled, perhaps at a kink,"
        return estimate.doubting(f"{cause} before the least margin had settled")
    return estimate


def least_on_sphere(problem: LimitState, modes: Ints, betas: Floats, rng: np.random.Generator) -> Descent:
    """For each mode, its least value at distance `betas[i]` (its greatest, for a negative one), from several starts."""
    n, count = problem.dimension, len(modes)
    _, slopes = problem.mode_gradients(np.zeros((count, n)), modes)
    with np.errstate(all="ignore"):
        steepest = -slopes / row_norms(slopes)[:, None]
    starts = [np.where(np.isfinite(steepest).all(axis=1, keepdims=True), steepest, rng.standard_normal((count, n)))]
    can_scout = not problem.expensive and problem.budget.remaining > 10 * _SCOUTS
    if can_scout and not all(map(problem.structure.is_plane, modes)):
        starts.append(starts[0] + 0.2 * rng.standard_normal((count, n)) / math.sqrt(n))
        rays = rng.standard_normal((_SCOUTS // 2, n))
        rays = np.vstack([rays, -rays]) / np.tile(row_norms(rays), 2)[:, None]
        scores = np.empty((_SCOUTS, count))
        for beta in np.unique(betas):
            scores[:, betas == beta] = np.sign(beta) * problem.modes(beta * rays)[:, modes[betas == beta]]
        for _ in range(4 if count <= 100 else 1):
            starts.append(rays[np.nan_to_num(scores, nan=np.inf).argmin(axis=0)])
            scores = np.where(rays @ starts[-1].T > 0.8, np.inf, scores)
    each, radii = len(starts), np.tile(betas, len(starts))
    ended = descend_on_sphere(problem, np.vstack(starts) * radii[:, None], np.tile(modes, each), radii)
    signed = np.nan_to_num(ended.values.reshape(each, count) * np.where(betas < 0, -1, 1), nan=np.inf)
    # Among starts that end at the same value, one that converged is preferred.
    rounding = 1e-9 * row_norms(np.nan_to_num(ended.gradients)).reshape(each, count)
    rows = (signed - rounding * ended.converged.reshape(each, count)).argmin(axis=0) * count + np.arange(count)
    return Descent(ended.u[rows], ended.values[rows], ended.gradients[rows], ended.converged[rows], ended.exhausted)


@np.errstate(all="ignore")
def descend_on_sphere(
    problem: LimitState, starts: Floats, which: Ints, betas: Floats, iterations: int = 100
) -> Descent:
    """From `starts[i]`, seeks the least margin of mode `which[i]` at distance `betas[i]` (its greatest, if < 0)."""
    settings, radii, side = search_settings(problem), np.abs(betas), np.where(betas < 0, -1.0, 1.0)
    rays = np.nan_to_num(starts / row_norms(starts)[:, None])
    values, gradients = (np.array(part) for part in problem.mode_gradients(rays * radii[:, None], which))
    last_rays, last_pull = rays.copy(), np.zeros_like(rays)
    moved, exhausted = radii > 0, False
    try:
        for _ in range(iterations):
            if not (live := np.flatnonzero(moved)).size:
                break
            pull = _pull(rays[live], side[live, None] * gradients[live])
            step = secant_pace(rays[live] - last_rays[live], last_pull[live] - pull)[:, None] * pull
            last_rays[live], last_pull[live], moved[live] = rays[live], pull, False
            going = row_norms(pull) > settings.on_axis
            pending, step = live[going], (step / np.maximum(row_norms(step), 1)[:, None])[going]
            for _ in range(settings.halvings):
                if not pending.size:
                    break
                trial = (rays[pending] + step) / row_norms(rays[pending] + step)[:, None]
                points = trial * radii[pending, None]
                change = of_rows(problem, pending).mode_values(points, which[pending]) - values[pending]
                good = side[pending] * change < 0
                if (rows := pending[good]).size:
                    values[rows], gradients[rows] = of_rows(problem, rows).mode_gradients(points[good], which[rows])
                    rays[rows], moved[rows] = trial[good], True
                pending, step = pending[~good], step[~good] / 2
    except CallsExhausted:
        exhausted = True
    flat = ~gradients.any(axis=1) | (radii == 0)
    converged = flat | (row_norms(_pull(rays, gradients)) <= settings.stalled_on_axis)
    return Descent(rays * radii[:, None], values, gradients, converged & np.isfinite(values), exhausted)


def _pull(rays: Floats, gradients: Floats) -> Floats:
    """The part along the sphere of the unit direction of descent."""
    downhill = -gradients / row_norms(gradients)[:, None]
    return np.asarray(downhill - np.vecdot(downhill, rays)[:, None] * rays)
