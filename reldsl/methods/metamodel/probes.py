"""A few new calls that test a fitted model where it matters: among the likely failures, and away from them.

The tests are a construction of this project.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.findings import Finding
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.limit_state import LimitState

_MOST_POINTS, _PAIRS = 4, 2
"""The design points tested, and the pairs of calls beside each. More would rival the calls of the fit."""
_BEYOND = 0.5
"""How much further out than the design point other regions are sought. Those beyond add little to pf."""
_ASTRIDE = 0.2
"""The step either side of the surface for its slope. A shorter one drowns in a solver's rounding."""
_WRONG_SLOPE = 1.5
"""The factor between true and fitted slope that is taken for a kink or noise, and not for curvature."""
_ANGLES = np.radians([60, 90, 120])
"""From the design point's direction. Nearer rays meet the region that is already known."""
_WEIGHTY = 6.0
"""A design point whose squared index is this much above the least has about a twentieth of its probability."""


def better_method(problem: LimitState) -> str:
    """The advice that ends a fitted surface's warning or refusal."""
    return "use method kriging" if problem.expensive else "use method auto"


def probed(
    estimate: Estimate,
    problem: LimitState,
    model: LimitState,
    points: Sequence[DesignPoint],
    rng: np.random.Generator,
    factor: float,
) -> Estimate:
    """Doubts `estimate`, the probability of `model`, where new calls put it off by `factor` or find other failures."""
    weighty = [point for point in points if point.beta**2 <= points[0].beta ** 2 + _WEIGHTY][:_MOST_POINTS]
    try:
        ratios = [_ratio(problem, model, point, rng) for point in weighty]
        elsewhere = _differs_elsewhere(problem, model, points[0], rng)
    except CallsExhausted:
        return estimate.doubting("max_calls left no room to test the fit; raise it")
    ratio = special.softmax([special.log_ndtr(-abs(point.beta)) for point in weighty]) @ ratios
    reasons = []
    if math.isnan(ratio):
        reasons.append("new calls beside a design point show a kink, noise or an undefined margin")
    elif not 1 / factor <= ratio <= factor:
        found = f"over {factor:g}" if ratio > factor else f"under {1 / factor:.2g}"
        reasons.append(f"new calls among the likely failures suggest {found} times this pf")
    if elsewhere:
        reasons.append("a new call away from the design point found a region that the fit lacks")
    return estimate.with_findings(Finding(f"{reason}; {better_method(problem)}", "warning") for reason in reasons)


def _across(point: DesignPoint, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` opposite pairs of unit vectors, at right angles to `alpha` and to each other."""
    size = len(point.u)
    basis = np.linalg.qr(np.column_stack([point.alpha, rng.standard_normal((size, min(count, size - 1)))]))[0]
    return np.vstack([basis.T[1:], -basis.T[1:]])


def _ratio(problem: LimitState, model: LimitState, point: DesignPoint, rng: np.random.Generator) -> float:
    """The true probability beyond the surface over the model's, on a few lines through typical failures."""
    size, modes = len(point.u), np.array(point.modes)
    beside = np.sqrt(size - 1) * _across(point, _PAIRS, rng) if size > 1 else np.zeros((1, 1))
    u = point.u + np.vstack([-_ASTRIDE * point.alpha, _ASTRIDE * point.alpha, beside])
    slopes = row_norms(model.mode_gradients(np.tile(point.u, (len(modes), 1)), modes)[1])
    true, modelled = (_side(point) * each.modes(u)[:, modes] / slopes for each in (problem, model))
    with np.errstate(all="ignore"):
        # A fit across a kink has the wrong slope, by which any miss could look small.
        steeper = (true[0] - true[1]) / (modelled[0] - modelled[1])
        if not ((steeper > 1 / _WRONG_SLOPE) & (steeper < _WRONG_SLOPE)).all():
            return math.nan
        beyond = [special.ndtr(-abs(point.beta) - gaps[2:].max(axis=1)).mean() for gaps in (true / steeper, modelled)]
        return float(beyond[0] / beyond[1])


def _differs_elsewhere(problem: LimitState, model: LimitState, point: DesignPoint, rng: np.random.Generator) -> bool:
    side = _side(point)
    rays = [-side * point.alpha]
    for across in _across(point, 1, rng):
        rays += [np.cos(angle) * side * point.alpha + np.sin(angle) * across for angle in _ANGLES]
    u = (abs(point.beta) + _BEYOND) * np.array(rays)
    # The model may put the same surface a little further out.
    unseen = (side * model.margin(u) > 0) & (side * model.margin(1.1 * u + 0.05 * side * point.alpha) > 0)
    return bool(unseen.any() and not (side * problem.margin(u[unseen]) >= 0).all())


def _side(point: DesignPoint) -> int:
    return -1 if point.beta < 0 else 1
