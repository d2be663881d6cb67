"""Method `fft`: one convolution where the margin is separable, and region by region where it is not.

`separable` and `regions` give the equations and sources of the two.
"""

from __future__ import annotations

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.event import Event, modes_of
from reldsl.methods.findings import Code
from reldsl.methods.integration.independent import Interval, independent_probability
from reldsl.methods.integration.regions import convolve_regions
from reldsl.methods.integration.separable import convolve_separable
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.proof import settled
from reldsl.methods.survival import Survival, in_terms_of_failure


def fft(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """Estimates pf by the first route that applies: a proof, a convolution for each mode, or regions."""
    if problem.expensive:
        raise NotApplicable("fft needs a formula, and this target calls a solver; use method mpa_fft or kriging")
    if (proved := settled(problem, "fft")) is not None:
        return proved
    if not modes_of(problem.event):
        raise NotApplicable("this margin has one sign wherever it is defined, but may be undefined; use method auto")
    if isinstance(problem.event, int):
        estimate = convolve_separable(problem, problem.event, options.rtol)
    else:
        estimate = _independent_members(problem, options.rtol)
        if estimate and estimate.pf > 0.5 and not estimate.found(Code.UNDEFINED_MARGIN):
            safe = _independent_members(Survival(problem), options.rtol)
            estimate = safe and in_terms_of_failure(safe.turned())
    return estimate or convolve_regions(problem, options, rng)


def _independent_members(problem: LimitState, rtol: float) -> Estimate | None:
    """A system whose modes are separable and share no variable; None for any other."""
    members: dict[int, Estimate] = {}
    # Relative errors add up over the members that must fail together.
    each_rtol = rtol / _most_together(problem.event)

    def of_mode(mode: int) -> Interval | None:
        if (member := convolve_separable(problem, mode, each_rtol)) is None:
            return None
        members[mode] = member
        return member.pf, member.low, member.high

    if (found := independent_probability(problem, of_mode)) is None:
        return None
    estimate = Estimate("fft", *found, basis="proved")
    if not estimate.high:
        return estimate.noting("failure is impossible: the members' ranges exclude it")
    is_tight = estimate.rarer > 0 and estimate.meets(1.05 * rtol)
    remarks = [
        finding.about(f"{problem.mode_names[mode]}: ")._replace(status="ok" if is_tight else "warning")
        for mode, member in members.items()
        for finding in (member.findings if member.high else ())
        if finding.code is Code.UNDEFINED_MARGIN or (not is_tight and (member.rarer or not estimate.rarer))
    ]
    if is_tight or remarks:
        return estimate.with_findings(remarks[:1])
    return estimate.doubting("the members' errors add up to more than rtol; use method auto")


def _most_together(event: Event) -> int:
    return 1 if isinstance(event, int) else sum(sorted(map(_most_together, event.members))[-event.k :])
