"""The probability of a margin that is quadratic in standard normal space, with no design point.

    g = c + sum_j (b_j z_j + l_j z_j^2)  along the principal axes
    ln E[exp(t g)] = c t + sum_j [ b_j^2 t^2 / (2 D_j) - ln(D_j) / 2 ],    D_j = 1 - 2 l_j t

The exact formula inverts this along a path through the saddle point (Imhof 1961; Rice 1980; the path is this
project's). The closed form is that of Mansour and Olsson 2014, after Konishi, Niki and Gupta 1988.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from reldsl.execution.budget import Budget
from reldsl.methods.estimate import Estimate
from reldsl.methods.event import modes_of
from reldsl.methods.integration.independent import Interval, has_independent_members, independent_probability
from reldsl.methods.integration.separable import TIE_MARGIN
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.structure import Quadratic
from reldsl.methods.survival import Survival
from reldsl.probability.normal import LARGEST_BETA
from reldsl.probability.quadratic_closed_form import TRUSTED_CORRECTION, mansour_olsson
from reldsl.probability.quadratic_form import diagonalise, quadratic_index, quadratic_probability

_USE_EXACT = 'use formula="exact"'


def exact_quadratic(problem: LimitState, mode: int, form: Quadratic) -> Interval:
    """The pf of a mode that has this `form`, and the limits of its numerical error."""
    pf, error = quadratic_probability(form.constant, *diagonalise(form.linear, form.matrix))
    if not error < 1 or (pf in (0, 1) and _is_contradicted(problem, mode, form, fails=bool(pf))):
        return pf, 0.0, 1.0
    return pf, pf * (1 - error), min(pf * (1 + error), 1.0)


def _is_contradicted(problem: LimitState, mode: int, form: Quadratic, fails: bool) -> bool:
    """Multiplying out `(x - 3)^2 - 1e-16` rounds its failure region away. The formula still shows it, at the vertex."""
    linear, squares, axes = form.principal
    if problem.expensive or not squares.any():
        return False
    is_near = np.abs(linear) < 2 * LARGEST_BETA * np.abs(squares)
    vertex = np.divide(-linear, 2 * squares, out=np.zeros(len(linear)), where=is_near)
    u = vertex if axes is None else axes @ vertex
    margin = problem.with_budget(Budget()).mode_values(u[None], np.array([mode]))[0]
    return bool(abs(margin) > TIE_MARGIN and (margin > 0) == fails and u @ u < LARGEST_BETA**2)


def quadratic(
    problem: LimitState,
    options: Options,
    rng: np.random.Generator,
    *,
    formula: Literal["exact", "mansour_olsson"] = "exact",
) -> Estimate:
    """pf of a quadratic margin, or of a system of independent ones, by `formula`. It refuses any other."""
    forms = {mode: _form_of(problem, mode) for mode in modes_of(problem.event)}
    if not has_independent_members(problem):
        raise NotApplicable(
            "the failure modes share variables, and method quadratic combines only independent ones; use method auto"
        )
    if not all(np.isfinite(part).all() for form in forms.values() for part in (form.constant, form.linear)):
        return Estimate.failure(
            "quadratic", "a coefficient of the margin is undefined or infinite; check its constants"
        )
    if formula != "exact":
        return _closed(problem, forms)
    estimate = _exact(problem, forms, options.rtol)
    if estimate.pf > 0.5 and not isinstance(problem.event, int):
        survival = Survival(problem)
        return _exact(survival, {mode: _form_of(survival, mode) for mode in forms}, options.rtol).turned()
    return estimate


def _form_of(problem: LimitState, mode: int) -> Quadratic:
    form = problem.structure.quadratic(mode)
    if form is None:
        what = problem.mode_names[mode] if problem.is_system else "the margin"
        raise NotApplicable(
            f"{what} is not a polynomial of degree two in normal variables, as method quadratic needs; "
            "use method sorm or auto"
        )
    return form


def _combined(problem: LimitState, of_modes: dict[int, Interval]) -> Interval:
    return independent_probability(problem, of_modes.get) or (math.nan, math.nan, math.nan)


def _exact(problem: LimitState, forms: dict[int, Quadratic], rtol: float) -> Estimate:
    pf, low, high = _combined(problem, {mode: exact_quadratic(problem, mode, form) for mode, form in forms.items()})
    if math.isnan(pf):
        return Estimate.failure("quadratic", "the integral could not be evaluated; use method auto")
    estimate = Estimate("quadratic", pf, low, high, basis="proved")
    if isinstance(problem.event, int) and not 1e-300 < pf < 1 - 1e-6:
        form = forms[problem.event]
        estimate = replace(estimate, index=quadratic_index(form.constant, *diagonalise(form.linear, form.matrix)))
    if not estimate.meets(rtol):
        return estimate.doubting("rounding in the margin's coefficients leaves pf less accurate than rtol asks")
    return estimate


def _closed(problem: LimitState, forms: dict[int, Quadratic]) -> Estimate:
    closed = {
        mode: mansour_olsson(form.constant, *diagonalise(form.linear, form.matrix)) for mode, form in forms.items()
    }
    if not all(0 <= result.pf <= 1 for result in closed.values()):
        reason = f"formula mansour_olsson does not apply here: its result does not lie between 0 and 1; {_USE_EXACT}"
        return Estimate.failure("quadratic", reason)
    pf = _combined(problem, {mode: (result.pf, result.pf, result.pf) for mode, result in closed.items()})[0]
    estimate = Estimate("quadratic", pf)
    if (correction := max((result.correction for result in closed.values()), default=0.0)) > TRUSTED_CORRECTION:
        return estimate.doubting(
            f"formula mansour_olsson is outside its range: its correction term is {correction:.3g}, "
            f"above {TRUSTED_CORRECTION}; {_USE_EXACT}"
        )
    return estimate
