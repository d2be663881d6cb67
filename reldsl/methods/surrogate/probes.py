"""A few new calls that test a fitted model where it matters: among the likely failures, and away from them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.local.descent import row_norms
from reldsl.methods.problem import Problem

_MOST_POINTS = 4
_PAIRS = 2
_BEYOND = 0.5
_WEIGHTY = 6.0
"""A design point whose squared index is this much above the least has about a twentieth of its probability."""


def better_method(problem: Problem) -> str:
    return "use method kriging" if problem.expensive else "use method auto"


def probed(
    estimate: Estimate,
    problem: Problem,
    model: Problem,
    points: Sequence[DesignPoint],
    rng: np.random.Generator,
    factor: float,
) -> Estimate:
    """Doubts `estimate`, the probability of `model`, where new calls put it off by `factor` or find other failures."""
    weighty = [point for point in points if point.beta**2 <= points[0].beta ** 2 + _WEIGHTY][:_MOST_POINTS]
    try:
        ratio = max((_ratio(problem, model, point, rng) for point in weighty), key=lambda r: abs(np.log(r)))
        elsewhere = _differs_elsewhere(problem, model, points[0], rng)
    except CallsExhausted:
        return estimate.doubting("max_calls left no room to test the fit; raise it")
    if not 1 / factor <= ratio <= factor:
        estimate = estimate.doubting(
            f"new calls beside a design point suggest about {ratio:.2g} times its probability; {better_method(problem)}"
        )
    if elsewhere:
        estimate = estimate.doubting(
            f"a new call away from the design point found a region that the fit lacks; {better_method(problem)}"
        )
    return estimate


def _across(point: DesignPoint, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` opposite pairs of unit vectors, at right angles to `alpha` and to each other."""
    size = len(point.u)
    basis = np.linalg.qr(np.column_stack([point.alpha, rng.standard_normal((size, min(count, size - 1)))]))[0]
    return np.vstack([basis.T[1:], -basis.T[1:]])


def _ratio(problem: Problem, model: Problem, point: DesignPoint, rng: np.random.Generator) -> float:
    """The true probability beyond the surface over the model's, on a few lines through typical failures."""
    size, modes = len(point.u), np.array(point.modes)
    u = point.u + np.sqrt(size - 1) * _across(point, _PAIRS, rng) if size > 1 else point.u[None]
    slopes = row_norms(model.mode_gradients(np.tile(point.u, (len(modes), 1)), modes)[1])
    side, distance = (-1 if point.beta < 0 else 1), abs(point.beta)
    true, modelled = (side * each.modes(u)[:, modes] / slopes for each in (problem, model))
    beyond = [
        special.ndtr(-distance - np.nan_to_num(gaps, nan=-np.inf).max(axis=1)).mean() for gaps in (true, modelled)
    ]
    return float(max(beyond[0], 1e-300) / max(beyond[1], 1e-300))


def _differs_elsewhere(problem: Problem, model: Problem, point: DesignPoint, rng: np.random.Generator) -> bool:
    u = (abs(point.beta) + _BEYOND) * np.vstack([-point.alpha * (-1 if point.beta < 0 else 1), _across(point, 1, rng)])
    side = -1 if point.beta < 0 else 1
    # The model may put the same surface a little further out.
    unseen = (side * model.margin(u) > 0) & (side * model.margin(1.1 * u) > 0)
    return bool((~(side * problem.margin(u[unseen]) >= 0)).any()) if unseen.any() else False
