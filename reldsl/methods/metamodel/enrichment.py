"""Where to call a solver: candidates for the first design, and the choice of enrichment points.

A call at x removes the share rho(x, y)^2 of a fit's variance at y, where rho is the correlation of its errors. The
calls chosen are those that leave the least sum of standard deviations over the doubtful points, after Bect,
Ginsbourger, Li, Picheny and Vazquez (2012; recalled, and not checked against the paper).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.solver_model import FittedSolver

Calls: TypeAlias = dict[int, Floats]
"""The points (N, k) at which to call each solver."""
FIRST_RADIUS = 3.0
"""Of the first design, in standard deviations. A smaller one sees no curvature; a larger may break the solver."""
FIRST_CANDIDATES = 1000
"""Points from which the first design is picked. They cost no call, and fewer leave it less even."""
_INNER_CANDIDATES = 10
"""Further ones at half the radius, since a line has only two outermost points."""
_SLIGHT = 0.01
"""A direction that moves the inputs by less than this share of the most is not worth a call."""
_LEAST_VARIANCE = 1e-6
"""Keeps a point that an earlier call of the batch has explained from dividing by zero."""


def input_directions(cheap: LimitState, solver: int, scale: Floats, rng: np.random.Generator) -> Floats:
    """(r, n) orthonormal rows that span the directions of u along which a solver's inputs change."""
    n = cheap.dimension
    bases = np.vstack([np.zeros(n), rng.standard_normal((2, n))])
    points = bases[:, None] + np.vstack([np.zeros(n), 0.5 * np.eye(n)])
    inputs = cheap.solvers.inputs(points.reshape(3 * (n + 1), n), solver).reshape(3, n + 1, len(scale)) / scale
    secants = np.nan_to_num(inputs[:, 1:] - inputs[:, :1], posinf=0, neginf=0)
    _, sizes, rows = np.linalg.svd(np.vstack([*secants.transpose(0, 2, 1), np.zeros(n)]), full_matrices=False)
    return np.asarray(rows[sizes > _SLIGHT * sizes[0]])


def on_sphere(directions: Floats, radius: float, count: int, rng: np.random.Generator) -> Floats:
    """(count, n) random points at a distance `radius` from the origin, within the span of `directions`."""
    points = rng.standard_normal((count, len(directions))) @ directions
    return np.asarray(radius * points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300))


def first_candidates(cheap: LimitState, solver: int, scale: Floats, rng: np.random.Generator, sets: int = 1) -> Floats:
    """(N, n) the origin, then points about it to pick a solver's first design from, as one of `sets` such sets."""
    count = FIRST_CANDIDATES // sets + _INNER_CANDIDATES
    shell = on_sphere(input_directions(cheap, solver, scale, rng), FIRST_RADIUS, count, rng)
    return np.vstack([np.zeros(cheap.dimension), shell, shell[:_INNER_CANDIDATES] / 2])


def select_enrichment_points(
    fitted: Sequence[FittedSolver],
    inputs: Mapping[int, Floats],
    shares: Mapping[tuple[int, int], Floats],
    weights: Floats,
    count: int,
) -> dict[int, list[int]]:
    """For each solver, the rows among M doubtful points whose calls most shrink the error at all of them together.

    `inputs` holds each solver's inputs (M, k) there, and `shares` each (solver, output)'s share (M,) of the variance.
    The misjudged probability near a point is in proportion to the margin's standard deviation. What a call does to
    that does not depend on its result, so each point of a batch allows for those before it.
    """
    covariances = {(solver, out): fitted[solver].fits[out].correlation(inputs[solver]) for solver, out in shares}
    left, chosen = np.ones(len(weights)), dict[int, list[int]]()
    for _ in range(count if shares else 0):
        removed = {solver: np.zeros((len(weights), len(weights))) for solver, _ in shares}
        for (solver, output), covariance in covariances.items():
            variances = np.maximum(covariance.diagonal(), _LEAST_VARIANCE)
            removed[solver] += shares[solver, output] * covariance**2 / variances[:, None]
        errors = {solver: np.sqrt(np.maximum(left - part, 0)) @ weights for solver, part in removed.items()}
        solver = min(errors, key=lambda index: errors[index].min())
        row = int(errors[solver].argmin())
        if row in chosen.setdefault(solver, []):
            break
        chosen[solver].append(row)
        left = left - removed[solver][row]
        for (owner, _), covariance in covariances.items():
            if owner == solver:
                covariance -= np.outer(covariance[row], covariance[row]) / max(covariance[row, row], _LEAST_VARIANCE)
    return chosen
