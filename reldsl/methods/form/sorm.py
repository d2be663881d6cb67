"""The second-order reliability method.

    pf = P(beta - y_n + sum(k_i y_i^2) / 2 <= 0), with the principal curvatures k at the nearest design point

`paraboloid` has the formulas and their sources. `mansour_olsson` takes the margin's full second-order expansion
instead (Mansour and Olsson 2014).
"""

from __future__ import annotations

import math
from functools import partial
from typing import Literal

import numpy as np
from scipy import special

from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.form.curvature import SurfaceShape
from reldsl.methods.form.paraboloid import OutOfRange, exact_index, index_of, paraboloid_index
from reldsl.methods.form.search import design_points
from reldsl.methods.form.system import system_estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.probability.multinormal import union_probability
from reldsl.probability.quadratic_closed_form import TRUSTED_CORRECTION, mansour_olsson
from reldsl.probability.quadratic_form import diagonalise, quadratic_index

Formula = Literal[
    "exact",
    "breitung",
    "hohenbichler",
    "tvedt",
    "koyluoglu_nielsen",
    "cai_elishakoff",
    "zhao_ono",
    "mansour_olsson",
    "cornell_moments",
]

_SHARPEST = 100.0
"""A greater curvature is a radius under 0.01 in u, which is more likely a kink than the shape that decides pf."""
_TOLERATED_FACTOR = 1.25
"""A known error in pf above this factor gives a warning. At beta 3 it is about 0.07 in beta."""
_USE_EXACT = 'use formula="exact"'


def sorm(problem: LimitState, options: Options, rng: np.random.Generator, *, formula: Formula = "exact") -> Estimate:
    """The second-order estimate by `formula`; for a system, its planes are moved to their second-order indices."""
    # The full quadratic holds all of a mode's design points at once.
    of_system = partial(
        system_estimate,
        "sorm",
        problem,
        rng,
        refine=partial(second_order, problem, formula=formula),
        nearest_only=formula == "mansour_olsson",
    )
    if problem.is_system and not isinstance(problem.event, int):
        return of_system()
    try:
        points = design_points(problem, rng)
    except CallsExhausted:
        return Estimate.failure("sorm", "max_calls ended the search before it reached a design point; raise it")
    if not points:
        return Estimate.failure(
            "sorm", "no design point was found: the margin may be flat, or never reach zero; use method auto"
        )
    if len(points[0].modes) > 1:
        return of_system().doubting(
            "the design point is a corner, where the limit surface has no curvature, "
            "so its sides were taken as a system; use method auto"
        )
    estimate = second_order(problem, points[0], formula)
    if not points[0].converged:
        estimate = estimate.doubting("max_calls ended the search before the design point had settled; raise it")
    elif (factor := _first_order_gain(points, rng)) > _TOLERATED_FACTOR:
        estimate = estimate.doubting(
            f"SORM expands about one of {len(points)} design points, which together have {factor:.2g} times "
            "its first-order probability; use method auto"
        )
    return estimate


def _first_order_gain(points: list[DesignPoint], rng: np.random.Generator) -> float:
    """The probability beyond the planes at all smooth design points, over that beyond the nearest."""
    smooth = [point for point in points if len(point.modes) == 1]
    nearest = float(special.ndtr(-abs(points[0].beta)))
    if len(smooth) < 2 or not nearest:
        return 1.0
    outward = np.array([point.alpha * math.copysign(1, point.beta) for point in smooth])
    return union_probability(outward, np.abs([point.beta for point in smooth]), rng)[0] / nearest


def second_order(problem: LimitState, point: DesignPoint, formula: str = "exact") -> Estimate:
    """The probability that belongs to one design point."""
    try:
        shape = SurfaceShape.at(problem, point)
    except CallsExhausted:
        reason = "max_calls left no room for the curvatures, so this is a first-order result; raise it"
        return Estimate.from_beta("sorm", point.beta, point).doubting(reason)
    k = shape.curvatures()
    if not np.isfinite(k).all():
        return Estimate.failure("sorm", "the margin has no second derivatives at the design point; use method auto")
    try:
        if formula == "mansour_olsson":
            index, exact, doubt = _full_quadratic(shape)
        else:
            index, exact, doubt = paraboloid_index(formula, point.beta, k), exact_index(point.beta, k), ""
    except OutOfRange as reason:
        return Estimate.failure("sorm", f"formula {formula} does not apply here: {reason}; {_USE_EXACT}")

    if formula == "cai_elishakoff" and (reach := abs(point.beta) * np.abs(k).sum()) > 1:
        doubt = f"it needs beta times the sum of the curvatures' sizes to be below 1, and that is {reach:.3g}"
    side = math.copysign(1, exact)
    if abs(special.log_ndtr(-side * index) - special.log_ndtr(-side * exact)) > math.log(_TOLERATED_FACTOR):
        doubt = doubt or f"the surface that it approximates has beta {exact:.4g}, not {index:.4g}"
    estimate = Estimate.from_beta("sorm", index, point)
    if doubt:
        estimate = estimate.doubting(f"formula {formula} is outside its range: {doubt}; {_USE_EXACT}")
    if (sharpest := np.abs(k).max(initial=0.0)) > _SHARPEST:
        estimate = estimate.doubting(
            f"the limit surface has a kink or a sharp bend at the design point (curvature {sharpest:.3g}); "
            "use method auto"
        )
    return estimate


def _full_quadratic(shape: SurfaceShape) -> tuple[float, float, str]:
    """The closed form's index, the same quadratic's exact index, and any reason to doubt the first."""
    form = shape.expansion()
    linear, eigenvalues = diagonalise(form.linear, form.matrix)
    exact = quadratic_index(form.constant, linear, eigenvalues)
    side = math.copysign(1, exact)
    closed = mansour_olsson(side * form.constant, side * linear, side * eigenvalues)
    doubt = f"its correction term is {closed.correction:.3g}, above {TRUSTED_CORRECTION}"
    return side * index_of(closed.pf), exact, "" if closed.trusted else doubt
