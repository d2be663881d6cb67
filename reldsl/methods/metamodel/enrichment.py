"""Where to call a solver next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.solver_model import FittedSolver

Calls: TypeAlias = dict[int, Floats]
"""The points (N, k) at which to call each solver."""
_SLIGHT = 0.01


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


def select_enrichment_points(
    fitted: Sequence[FittedSolver],
    inputs: Sequence[Floats],
    blame: dict[tuple[int, int], Floats],
    weights: Floats,
    count: int,
) -> list[tuple[int, int]]:
    """The (solver, point) calls, among M doubtful points, that most shrink the error at all of them together.

    `inputs` holds each solver's inputs (M, k) there, and `blame` each (solver, output)'s share (M,) of the variance.
    The misjudged probability near a point is in proportion to the margin's standard deviation. What a call does to
    that does not depend on its result, so each point of a batch allows for those before it.
    """
    covariances = {
        (solver, output): fitted[solver].fits[output].correlation(inputs[solver]) for solver, output in blame
    }
    left, chosen = np.ones(len(weights)), []
    for _ in range(count if blame else 0):
        removed = {solver: np.zeros((len(weights), len(weights))) for solver, _ in blame}
        for (solver, output), covariance in covariances.items():
            removed[solver] += blame[solver, output] * covariance**2 / np.maximum(covariance.diagonal(), 1e-6)[:, None]
        errors = {solver: np.sqrt(np.maximum(left - part, 0)) @ weights for solver, part in removed.items()}
        solver = min(errors, key=lambda index: errors[index].min())
        point = int(errors[solver].argmin())
        if (solver, point) in chosen:
            break
        chosen.append((solver, point))
        left = left - removed[solver][point]
        for (owner, _), covariance in covariances.items():
            if owner == solver:
                covariance -= np.outer(covariance[point], covariance[point]) / max(covariance[point, point], 1e-6)
    return chosen
