"""Adduri's (2006) chain: design points, a Latin hypercube about each, blended TANA2 fits, and FFT on the blend.

    g(x) = sum(w_j(x) g_j(x)) / sum(w_j(x)),    w_j = 1 / |x - x_j|^8

where g_j is the local model at experiment x_j. The blend is from Xu and Grandhi (1999). How its local models are
fitted, and the regions of the FFT, are reconstructions.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.form.search import design_points
from reldsl.methods.integration.fft import fft
from reldsl.methods.integration.regions import MOST_MODES, MOST_VARIABLES
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.metamodel.probes import better_method, probed
from reldsl.methods.metamodel.subjects import FitBreakdown, FittedQuantity, fitted_problem, subjects_of
from reldsl.methods.options import Options
from reldsl.surrogates.designs import latin_hypercube
from reldsl.surrogates.multipoint import MultiPoint, fit_multipoint
from reldsl.surrogates.tana import Observation

_METHOD = "mpa_fft"
_REACH = 2.0
"""Of a hypercube, in standard deviations: it spans the likely failures about a design point."""
_MOST_CENTRES = 8
"""Each costs a hypercube of values and gradients."""
_NEGLIGIBLE = 14.0
"""A design point whose squared index is this much above the least has under a thousandth of its probability."""
_TOLERATED_FACTOR = 1.2
"""By which test calls may put pf off. It is less than FORM's, since this method claims to follow curvature."""
_FINEST_RTOL = 0.02
"""The blend is no better than this, so a finer integral would only cost time."""


def mpa_fft(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """pf of the blend, without an interval, and the true design point."""
    subjects = subjects_of(problem, _METHOD)
    if problem.dimension > MOST_VARIABLES or problem.mode_count > MOST_MODES:
        raise NotApplicable(
            f"mpa_fft takes at most {MOST_VARIABLES} variables and {MOST_MODES} modes, and this target has "
            f"{problem.dimension:,} and {problem.mode_count:,}; {better_method(problem)}"
        )
    rows: list[list[Observation]] = []
    doubts = []
    try:
        if not (points := design_points(problem, rng)):
            return Estimate.failure(_METHOD, f"no design point was found to fit about; {better_method(problem)}")
        centres = [point for point in points if point.beta**2 <= points[0].beta ** 2 + _NEGLIGIBLE]
        for u in _experiments(problem, subjects, centres[:_MOST_CENTRES], rng):
            try:
                rows.append([subject.observe(u) for subject in subjects])
            except FitBreakdown as cause:
                doubts.append(f"{cause}, which the fit leaves out; truncate the variable or guard the expression")
    except CallsExhausted:
        doubts.append("stopped by max_calls before the experiments were complete; raise it")
    if len(rows) < 2:
        return Estimate.failure(_METHOD, doubts[-1])

    blend = fitted_problem(subjects, [_blend(*pair) for pair in zip(subjects, zip(*rows, strict=True), strict=True)])
    of_blend = fft(blend, Options(max(options.rtol, _FINEST_RTOL)), rng)
    estimate = Estimate(_METHOD, of_blend.pf, findings=of_blend.findings, design_point=points[0], index=of_blend.index)
    for doubt in dict.fromkeys(doubts):
        estimate = estimate.doubting(doubt)
    if estimate.status != "ok":
        return estimate
    # The blend's own design points include those of any failure region that it has made up.
    return probed(estimate, problem, blend, design_points(blend, rng) or points, rng, _TOLERATED_FACTOR)


def _experiments(
    problem: LimitState, subjects: Sequence[FittedQuantity], centres: Sequence[DesignPoint], rng: np.random.Generator
) -> Iterator[Floats]:
    """The most informative first, in case `max_calls` ends the run."""
    yield np.zeros(problem.dimension)
    yield from (centre.u for centre in centres)
    count = max(10, 2 * min(problem.dimension, max(len(subject.centre) for subject in subjects)))
    for centre in centres:
        yield from centre.u + _REACH * latin_hypercube(problem.dimension, count, rng)


def _blend(subject: FittedQuantity, observations: Sequence[Observation]) -> MultiPoint:
    frame = subject.frame(np.array([observation.point for observation in observations]))
    return fit_multipoint(observations, frame, subject.scale)
