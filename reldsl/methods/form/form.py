"""The first-order reliability method."""

from __future__ import annotations

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import nearest_point
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options


def form(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """For a limit, the index of its nearest design point; for a system, the integral over its modes' planes."""
    if problem.is_system and not isinstance(problem.event, int):
        from reldsl.methods.form.system import system_form

        return system_form(problem, options, rng)
    if (point := nearest_point(problem, rng)) is None:
        reason = "FORM found no design point: the margin may be flat, undefined, or never zero; use method auto"
        return Estimate.failure("form", reason)
    estimate = Estimate.from_beta("form", point.beta, point)
    if not point.converged:
        return estimate.doubting("max_calls ended the search before the design point had settled; raise it")
    if len(point.modes) > 1:
        return estimate.doubting(
            "the design point is a corner of the limit surface, which no plane fits; use method auto"
        )
    return estimate
