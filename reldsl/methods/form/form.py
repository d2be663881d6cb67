"""The first-order reliability method (Hasofer and Lind 1974; Rackwitz and Fiessler 1978).

beta = min |u| subject to g(u) = 0, negative where the origin fails;    pf = Phi(-beta)
"""

from __future__ import annotations

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import design_points
from reldsl.methods.form.system import system_form
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options


def form(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """For a limit, the index of its nearest design point; for a system, the integral over its modes' planes."""
    if problem.is_system and not isinstance(problem.event, int):
        return system_form(problem, options, rng)
    if not (points := design_points(problem, rng)):
        reason = "FORM found no design point: the margin may be flat, undefined, or never zero; use method auto"
        return Estimate.failure("form", reason)
    estimate = Estimate.from_beta("form", points[0].beta, points[0])
    if not points[0].converged:
        return estimate.doubting("max_calls ended the search before the design point had settled; raise it")
    if len(points[0].modes) > 1:
        return estimate.doubting(
            "the design point is a corner of the limit surface, which no plane fits; use method auto"
        )
    return estimate
