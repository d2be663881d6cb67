"""Importance sampling from a mixture q over all design points.

    pf = E_q[ 1(g(u) <= 0) phi(u) / q(u) ]

`around_design_points` gives q.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import design_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.mixture import around_design_points
from reldsl.methods.simulation.engine import Sampler, sample
from reldsl.methods.simulation.monte_carlo import count_failures
from reldsl.methods.survival import on_the_rarer_side


@on_the_rarer_side
def importance(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """Estimates pf. Where the origin fails or there is no design point, it samples the variables as they are."""
    points = design_points(problem, rng)
    if points and points[0].beta > 0:
        sampler = Sampler("importance", around_design_points(points).score, fewest=4000)
    else:
        sampler = Sampler("importance", count_failures, binomial=True)
    estimate = sample(problem, sampler, options, rng)
    if not points:
        return estimate.noting("no design point was found, so the variables were sampled as they are")
    return replace(estimate, design_point=points[0] if points[0].converged else None)
