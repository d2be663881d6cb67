"""The routes that integrate rather than sample."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import special

from reldsl.methods.estimate import Estimate
from reldsl.methods.event import cut_sets, modes_of
from reldsl.methods.findings import Code
from reldsl.methods.integration.independent import Interval, has_independent_members, independent_probability
from reldsl.methods.integration.quadratic import exact_quadratic, quadratic
from reldsl.methods.integration.separable import convolve_member, convolve_separable
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.survival import Survival

ExactRoute = Literal["quadratic", "fft", "planes"]
EXACT_ROUTES = {
    "quadratic": "quadratic: linear or quadratic in independent parts, so the probability is computed exactly",
    "fft": "fft: a sum of one-variable terms in each independent part, so the terms are convolved",
    "planes": "form: every mode is a plane, so the multinormal integral is exact",
}
_MOST_CONVOLVED_MODES, _MOST_CUT_SETS = 24, 24
"""Each takes a convolution or a multinormal integral of its own, so with many more, sampling is the quicker."""
_MEMBER_TOLERANCE = 0.25
"""The share of rtol for one member, since the members' errors add up in a parallel system."""
_ERROR_ROOM = 1.5
"""The multinormal integral's error comes from a few replicates, and so may be too low."""
ROUNDING = 1e-12
"""The relative half-width given to a pf whose only error is rounding."""


def exact_route(problem: LimitState) -> ExactRoute | None:
    """The key in `EXACT_ROUTES` of the route that the limit state's structure allows, or None."""
    modes = modes_of(problem.event)
    if not modes:
        return None
    if has_independent_members(problem):
        higher = [mode for mode in modes if problem.structure.degree(mode) is None]
        if not higher and (len(modes) > 1 or problem.structure.quadratic(modes[0])):
            return "quadratic"
        if len(higher) <= _MOST_CONVOLVED_MODES and all(problem.structure.separable(mode) for mode in higher or modes):
            return "fft"
    is_series = not isinstance(problem.event, int) and problem.event.is_series and not problem.event.gates
    if all(map(problem.structure.is_plane, modes)) and (is_series or cut_sets(problem.event, _MOST_CUT_SETS)):
        return "planes"
    return None


def integrate(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate | None:
    """pf by the exact route. None where no route applies, or where it could not meet the tolerance."""
    if (route := exact_route(problem)) is None:
        return None
    if route == "planes":
        return _planes(problem, options.rtol, rng)
    if not isinstance(problem.event, int):
        estimate = _of_members(problem, route, options.rtol)
        if estimate and estimate.pf > 0.5:
            estimate = (safe := _of_members(Survival(problem), route, options.rtol)) and safe.turned()
        return estimate if estimate and estimate.meets(options.rtol) else None
    if route == "quadratic":
        estimate = quadratic(problem, options, rng)
    else:
        estimate = convolve_separable(problem, problem.event, options.rtol)
    # Sampling would meet the same undefined margins.
    return estimate if estimate and estimate.doubts <= {Code.UNDEFINED_MARGIN} else None


def _of_members(problem: LimitState, route: ExactRoute, rtol: float) -> Estimate | None:
    def of_mode(mode: int) -> Interval | None:
        if (form := problem.structure.quadratic(mode)) is not None:
            return exact_quadratic(problem, mode, form)
        found = convolve_member(problem, mode, _MEMBER_TOLERANCE * rtol)
        return (found.pf, found.low, found.high) if found and not found.found(Code.UNDEFINED_MARGIN) else None

    found = independent_probability(problem, of_mode)
    return Estimate(route, *found, basis="proved") if found else None


def _planes(problem: LimitState, rtol: float, rng: np.random.Generator) -> Estimate | None:
    from reldsl.methods.form.hlrf import row_norms
    from reldsl.methods.form.planes import event_probability

    count = problem.mode_count
    values, slopes = problem.mode_gradients(np.zeros((count, problem.dimension)), np.arange(count))
    lengths = row_norms(slopes)
    if not (np.isfinite(values).all() and np.isfinite(lengths).all() and lengths.all()):
        return None
    found = event_probability(problem.event, -slopes / lengths[:, None], values / lengths, rng)
    error, rarer = _ERROR_ROOM * found.error + ROUNDING, float(special.ndtr(-abs(found.index)))
    if not (rarer and error <= rtol):
        return None
    estimate = Estimate("form", rarer, rarer * (1 - error), rarer * (1 + error), index=abs(found.index), basis="proved")
    return estimate.turned() if found.index < 0 else estimate
