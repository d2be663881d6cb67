"""The nearest point at which several modes fail together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.local.descent import FARTHEST, row_norms
from reldsl.methods.problem import Problem

_ITERATIONS = 30


def nearest_in_polyhedron(normals: Floats, offsets: Floats) -> tuple[Floats, Floats] | None:
    """The point nearest the origin with `normals @ u >= offsets`, and its multipliers; None if there is none.

    Least-distance programming through non-negative least squares (Lawson and Hanson).
    """
    from scipy.optimize import nnls

    matrix = np.vstack([normals.T, offsets])
    wanted = np.zeros(len(matrix))
    wanted[-1] = 1
    try:
        weights, _ = nnls(matrix, wanted, maxiter=50 * len(offsets) + 100)
    except RuntimeError:
        return None
    slack = 1 - offsets @ weights
    return (normals.T @ weights / slack, weights / slack) if slack > 1e-9 else None


def find_corner(
    problem: Problem, modes: Sequence[int], start: Floats, sign: float = 1.0
) -> tuple[Floats, tuple[int, ...]] | None:
    """The locally nearest point where `sign * g <= 0` for every mode given, and the modes that vanish there."""
    which, u = np.asarray(modes), np.array(start, dtype=float)
    tolerance = 2e-3 if problem.expensive else 1e-6
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            values, gradients = problem.mode_gradients(np.tile(u, (len(which), 1)), which)
            slopes = row_norms(gradients)
            # A flat mode that already fails constrains nothing.
            slopes = np.where((slopes == 0) & (sign * values <= 0), 1.0, slopes)
            normals, gaps = -sign * gradients / slopes[:, None], sign * values / slopes
            if not (np.isfinite(normals).all() and np.isfinite(gaps).all()):
                return None
            solved = nearest_in_polyhedron(normals, np.maximum(normals @ u + gaps, -10 * FARTHEST))
            if solved is None:
                return None
            step, multipliers = solved[0] - u, solved[1]
            length = float(np.linalg.norm(step))
            if length <= tolerance:
                return solved[0], tuple(int(mode) for mode in which[multipliers > 0]) or (int(which[gaps.argmax()]),)
            weight = 2 * multipliers.max() + 1e-3
            merit = u @ u / 2 + weight * np.maximum(gaps, 0).sum()
            moved = _line_search(problem, which, u, step * min(1, 6 / length), sign / slopes, weight, merit)
            if moved is None:
                settled = length < 1e-2 and gaps.max() < 100 * tolerance
                return (u, tuple(int(mode) for mode in which[multipliers > 0])) if settled else None
            u = moved
            if np.linalg.norm(u) > 1.5 * FARTHEST:
                return None
    return (u, tuple(int(mode) for mode in which[multipliers > 0])) if gaps.max() < 1e-3 and length < 0.05 else None


def _line_search(
    problem: Problem, which: Floats, u: Floats, step: Floats, scales: Floats, weight: float, merit: float
) -> Floats | None:
    # A formula tries every length in one block; a solver tries them in turn.
    lengths = 0.5 ** np.arange(6 if problem.expensive else 16)
    for block in lengths[:, None] if problem.expensive else [lengths]:
        trials = u + block[:, None] * step
        excess = np.maximum(problem.modes(trials)[:, which] * scales, 0).sum(axis=1)
        merits = np.nan_to_num((trials**2).sum(axis=1) / 2 + weight * excess, nan=np.inf)
        if merits.min() < merit:
            return np.asarray(trials[merits.argmin()])
    return None
