"""Derivatives of an index by a problem's parameters, whose errors are not estimated.

Those of the true index that a result reports come from `chords.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.event import combine, deciding_modes
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.form.search import design_points, mode_scales
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.mixture import Mixture, around_design_points, defensive
from reldsl.methods.sampling.tally import block_size


def at_design_point(problem: LimitState, point: DesignPoint) -> Floats:
    """(p,) the first-order derivatives. At a corner, each mode counts by its share of the direction."""
    modes = np.array(point.modes)
    _, slopes, by_parameters = problem.parameter_gradients(np.tile(point.u, (len(modes), 1)), modes)
    lengths = row_norms(slopes)[:, None]
    shares = np.linalg.lstsq((-slopes / lengths).T, point.alpha)[0]
    return np.asarray(shares @ (by_parameters / lengths))


def by_differences(problem: LimitState, beta_of: Callable[[LimitState], float]) -> Floats:
    """(p,) central differences of a method with no noise. Each step moves the margin by a small part of its spread."""
    count = problem.mode_count
    u = np.full((count, problem.dimension), 1 / math.sqrt(problem.dimension))
    _, slopes, by_parameters = problem.parameter_gradients(u, np.arange(count))
    with np.errstate(all="ignore"):
        effects = np.nan_to_num(np.abs(by_parameters) / row_norms(slopes)[:, None], posinf=0.0).max(axis=0)
    derivatives = np.zeros(len(effects))
    for place in np.flatnonzero(effects):
        step = np.eye(1, len(effects), int(place))[0] * (1e-2 if problem.expensive else 1e-5) / effects[place]
        above, below = (beta_of(problem.with_parameters(problem.parameters + side * step)) for side in (1, -1))
        derivatives[place] = (above - below) / (2 * step[place])
    return derivatives


def over_the_surface(problem: LimitState, beta: float, rng: np.random.Generator, samples: int) -> Floats:
    """(p,) the derivatives of the true index, `beta`, by sampling: quick and rough, to steer an optimisation.

    dpf is minus the mean of delta(g) dg. The delta is a fourth-order kernel over a slab about the limit surface.
    """
    points = design_points(problem, rng)
    parts = defensive(problem.dimension, [0.0], 0.2)
    if points:
        betas = np.array([point.beta for point in points])
        # The surface is wanted, not the side beyond it, so the points' signs do not matter.
        ahead = [
            DesignPoint(p.u, abs(p.beta), p.alpha * math.copysign(1, p.beta))
            for p in points
            if abs(p.beta) < abs(betas[0]) + 3
        ]
        parts = [*parts, *around_design_points(ahead).parts()]
    mixture, scales = Mixture.of(parts), mode_scales(problem, points, rng)
    width, size = min(0.3, 0.8 / max(abs(beta), 1e-9)), block_size(problem)
    total = np.zeros(problem.parameters.shape[-1])
    for done in range(0, samples, size):
        u = mixture.draw(rng, problem.dimension, min(size, samples - done))
        distances = problem.modes(u.T) / scales
        margins = combine(problem.event, distances)
        near = np.flatnonzero(np.abs(margins) < width)
        deciding, t = deciding_modes(problem.event, distances[near]), margins[near] / width
        kernel = 15 / 32 * (3 - 10 * t**2 + 7 * t**4) / width
        slopes = problem.parameter_gradients(u.T[near], deciding)[2]
        total += (kernel * mixture.importance(u[:, near]) / scales[deciding]) @ slopes
    return np.asarray(total / samples * math.sqrt(2 * math.pi) * math.exp(beta**2 / 2))
