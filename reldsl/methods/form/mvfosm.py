"""The mean-value first-order second-moment method (Cornell 1969).

beta = g(mean) / sqrt(grad g' C grad g), with the variables' covariance C;    pf = Phi(-beta)
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.event import modes_of
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.form.system import system_form
from reldsl.methods.functions import LinearLimitState
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options


def mvfosm(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """The problem's variables must have only their means and covariances, so that u = 0 is the mean."""
    count = problem.mode_count
    values, slopes = problem.mode_gradients(np.zeros((count, problem.dimension)), np.arange(count))
    used = modes_of(problem.event)
    if not (np.isfinite(values[used]).all() and np.isfinite(slopes[used]).all()):
        reason = "the margin, its slope, or a variable's mean or variance is not finite at the mean; use method auto"
        return Estimate.failure("mvfosm", reason)
    spreads = row_norms(slopes)
    if not spreads[used].all():
        return Estimate.failure("mvfosm", "the margin has no slope at the mean; use method form or auto")
    if isinstance(problem.event, int):
        return Estimate.from_beta("mvfosm", float(values[problem.event] / spreads[problem.event]))
    linear = system_form(LinearLimitState(values, slopes, problem.event), options, rng)
    return replace(linear, method="mvfosm", design_point=None)
