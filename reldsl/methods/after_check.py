"""The after-check: a small independent run beside an answer that has no error estimate, or could miss a region.

`checked` holds an answer without an interval against sampling, whose own interval must lie in [pf / 2, 2 pf].
`audited` holds one with an interval against a short run of `auto`. With h1 and h2 their 95 % half-widths, it warns if

    |pf1 - pf2| > 1.9 sqrt(h1^2 + h2^2).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.findings import Code
from reldsl.methods.form.search import design_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.mixture import Mixture, around_design_points, defensive
from reldsl.methods.sampling.tally import Tally, block_size
from reldsl.methods.survival import Survival, in_terms_of_failure
from reldsl.probability.normal import LARGEST_BETA

FACTOR = 2.0
"""By which pf may be off without a warning, as the manual promises."""
_STANDARD_ERRORS, _FEWEST_HITS = 3.0, 5
"""The width of the check's interval, so that luck seldom confirms a wrong answer. Fewer hits give no interval."""
_ROUNDS, _SOLVER_ROUNDS = (600, 6000), (150, 450)
"""Samples at first, and then if those do not confirm the answer. A solver gets few, as each is a call."""
_ENOUGH_HITS, _SHARP = 200, 1.05
"""With so many effective hits, or an upper bound within this factor of pf, more samples would say the same."""
_MOVED = 0.2
"""In standard deviations. A shared sample serves design points this far off; farther, its weights grow uneven."""
_EXPLORING_CALLS, _EXPLORING_VALUES = 20_000, 2e7
"""The fewest calls with which `auto` can explore, and the coordinates that a check may cost beyond those."""
_MOST_EXPLORED = 200
"""Variables. In more, exploring is too slow to run beside every answer."""
_COARSE, _FINE, _FINEST = 0.15, 0.04, 0.02
"""An exploring run's rtol: to judge a factor 2, to quote in a warning, and the least that an audit pays for."""
_APART = 1.9
"""Half-widths of their joint 95 % interval by which two honest estimates differ about once in 5,000 runs."""
_EXACT = 1e-6
"""A relative half-width below this marks an integral, which has no samples that could miss a region."""
_DEFENSIVE_SHARE, _MIDDLE_BETA = 0.1, 0.6
"""The plain normal's weight beside design points, which bounds the weights by 10. Without design points, normals
reach 0, this share of beta, and beta, since failure may be nearer than the answer says."""
_DEFINED_SHARE, _RIVAL_SHARE = 0.7, 0.1
"""A warning blames undefined margins if the rest gives under this share of pf, and another design point if it adds
over this share. They choose only its words."""
_SPELT = {"form": "FORM", "sorm": "SORM", "mvfosm": "MVFOSM", "inverse_form": "inverse FORM", "tana": "FORM on TANA"}


def checked(
    problem: LimitState, estimate: Estimate, rng: np.random.Generator, shared: SharedSample | None = None
) -> Estimate:
    """The estimate, with a warning unless sampling shows it to be within a factor 2.

    With `shared`, sampling around the design points is enough if it agrees; otherwise the whole space is explored.
    Above one half, it is 1 - pf that must be within that factor.
    """
    if estimate.pf > 0.5:
        return _of_survival(estimate, lambda turned: checked(Survival(problem), turned, rng, shared))
    name = _SPELT.get(estimate.method, estimate.method)
    mode = problem.event
    if isinstance(mode, int) and problem.structure.is_plane(mode) and (plane := problem.structure.quadratic(mode)):
        exact = float(special.ndtr(-plane.constant / (np.linalg.norm(plane.linear) or 1e-300)))
        if _SampledPf(exact, exact, exact).agrees(estimate):
            return estimate
        return estimate.doubting(f"{name} is off: the margin is a plane, whose pf is {exact:.2g}; use method auto")
    if shared and (seen := shared.sampled_pf(problem, estimate, rng)) and seen.agrees(estimate):
        return replace(estimate, extras={**estimate.extras, "check_pf": seen.pf})
    points = [estimate.design_point] if estimate.design_point else []
    may_explore = not problem.expensive and problem.budget.remaining > _EXPLORING_CALLS
    try:
        explores_first = may_explore and not shared and problem.dimension <= _MOST_EXPLORED
        check = _explored(problem, _COARSE, rng) if explores_first else None
        if not (problem.expensive and points) and not (check and check.agrees(estimate)):
            points = design_points(problem, rng) or points
        check = check or _sampled_nearby(problem, estimate, points, rng)
        # A warning should quote a good number, and a right answer should not be doubted for want of samples.
        if may_explore and not check.agrees(estimate) and check.high > _SHARP * check.pf:
            check = _better(check, _explored(problem, _FINE, rng))
    except CallsExhausted:
        return estimate.doubting("max_calls left no room for the sampling check; raise it, or pass check=False")
    estimate = replace(estimate, extras={**estimate.extras, "check_pf": check.pf})
    if check.undefined:
        estimate = estimate.noting(f"in the sampling check, {check.undefined}", Code.UNDEFINED_MARGIN)
    if check.agrees(estimate):
        return estimate
    return estimate.doubting(f"{_diagnosis(name, problem, estimate, points, check)}; use method auto")


def _of_survival(estimate: Estimate, check: Callable[[Estimate], Estimate]) -> Estimate:
    """The estimate with the outcome of a check on its 1 - pf."""
    turned = estimate.turned()
    found = check(replace(turned, pf=min(turned.pf, 0.5), findings=(), extras={}))
    extras = {"check_pf": 1 - found.extras["check_pf"]} if found.extras else {}
    findings = (finding.about("in a check of 1 - pf, ") for finding in in_terms_of_failure(found).findings)
    return replace(estimate, extras={**estimate.extras, **extras}).with_findings(findings)


@dataclass(frozen=True)
class _SampledPf:
    """`low` reads undefined margins as safe and `high` as failed; `undefined` says where there are any."""

    pf: float
    low: float
    high: float
    undefined: str = ""

    @classmethod
    def of(cls, tally: Tally) -> _SampledPf:
        factor = math.exp(_STANDARD_ERRORS * tally.relative_error) if tally.effective_hits >= _FEWEST_HITS else math.inf
        defined = (tally.total - tally.undefined_total) / tally.count
        return cls(tally.mean, defined / factor, tally.mean * factor if tally.mean else 1.0)

    def agrees(self, estimate: Estimate) -> bool:
        """For a pf up to one half. Near that, survival is the first to be off by the factor."""
        most = min(estimate.pf * FACTOR, 1 - (1 - estimate.pf) / FACTOR)
        return estimate.pf / FACTOR <= self.low and self.high <= most


class SharedSample:
    """A sample around one swept point's design points, which serves the next points until theirs have moved away.

    Its weights belong to the sample and not to the margin, so the estimate is unbiased at every point.
    """

    def __init__(self) -> None:
        self._centres = self._u = self._weights = np.zeros((0, 0))

    def sampled_pf(self, problem: LimitState, estimate: Estimate, rng: np.random.Generator) -> _SampledPf | None:
        """pf at this point of the sweep. None where there is no design point, or a margin is undefined."""
        if estimate.design_point is None or problem.searched is None:
            return None
        centres = np.array(
            [estimate.design_point.u, *(p.u for points in problem.searched.modes.values() for p in points)]
        )
        if centres.shape != self._centres.shape or np.square(centres - self._centres).sum(axis=1).max() > _MOVED**2:
            mixture = _mixture(problem, estimate, design_points(problem, rng) or [estimate.design_point])
            u = mixture.draw(rng, problem.dimension, _ROUNDS[0])
            self._centres, self._u, self._weights = centres, u.T, mixture.importance(u)
        margins = problem.margin(self._u)
        return None if np.isnan(margins).any() else _SampledPf.of(Tally.of(self._weights * (margins <= 0)))


def _better(first: _SampledPf, second: _SampledPf | None) -> _SampledPf:
    """The second, unless it is vaguer and has found nothing more."""
    if second is None:
        return first
    is_vaguer = second.high / second.pf > first.high / max(first.pf, 1e-300)
    return first if is_vaguer and second.low <= first.high else second


def _sampled_nearby(
    problem: LimitState, estimate: Estimate, points: list[DesignPoint], rng: np.random.Generator
) -> _SampledPf:
    mixture, size, tally = _mixture(problem, estimate, points), block_size(problem), Tally()
    for count in _SOLVER_ROUNDS if problem.expensive else _ROUNDS:
        if tally.count and count > problem.budget.remaining:
            break
        count = max(int(min(count, problem.budget.remaining)), 1)
        for done in range(0, count, size):
            tally += mixture.score(problem, rng, min(size, count - done))
        check = _SampledPf.of(tally)
        if check.agrees(estimate) or tally.effective_hits > _ENOUGH_HITS:
            break
    if tally.undefined_point is None:
        return check
    where, share = problem.variables.explain_undefined(tally.undefined_point), tally.undefined_total / tally.count
    remark = f"{where} is undefined at {tally.undefined_count:,} points (probability about {share:.2g})"
    return replace(check, undefined=remark)


def _explored(problem: LimitState, rtol: float, rng: np.random.Generator) -> _SampledPf | None:
    """By `auto`, with few calls. None where it saw no failure, or had no calls to spend."""
    from reldsl.methods.auto.auto import auto

    own = Budget(int(min(problem.budget.remaining, max(_EXPLORING_VALUES / problem.dimension, _EXPLORING_CALLS))))
    if own.remaining < _EXPLORING_CALLS:
        return None
    try:
        found = auto(problem.with_budget(own), Options(rtol, wants_design_point=False), rng)
    finally:
        problem.budget.spent += own.spent
    undefined = next((each.text.partition(";")[0] for each in found.found(Code.UNDEFINED_MARGIN)), "")
    return _SampledPf(found.pf, found.low, found.high, undefined) if found.pf > 0 else None


def audited(problem: LimitState, estimate: Estimate, rng: np.random.Generator) -> Estimate:
    """The estimate, with a warning if an exploring run contradicts it: an interval covers only the regions sampled."""
    if estimate.status != "ok":
        return estimate
    if estimate.pf > 0.5:
        return _of_survival(estimate, lambda turned: audited(Survival(problem), turned, rng))
    half = (estimate.high - estimate.low) / 2
    if problem.expensive or problem.dimension > _MOST_EXPLORED or half <= _EXACT * estimate.pf:
        return estimate
    check = _explored(problem, min(max(half / estimate.pf / 2, _FINEST), _COARSE), rng)
    if check is None:
        return estimate
    gap = max(check.pf - estimate.high, estimate.low - check.pf) + half
    if gap <= _APART * math.hypot(half, (check.high - check.low) / 2):
        return estimate
    return estimate.doubting(
        f"an independent exploring run gives about {_figure(check.pf)}, so {estimate.method} may have missed "
        "a part of the failure region; use method auto"
    )


def _figure(pf: float) -> str:
    return f"{pf:.2g}" if pf >= 0.1 else f"{pf:.1e}".replace("e-0", "e-")


def _mixture(problem: LimitState, estimate: Estimate, points: list[DesignPoint]) -> Mixture:
    """The design points, and for what they miss, normals from the plain one to one as wide as the index."""
    n, beta = problem.dimension, min(max(estimate.beta, 0.0), LARGEST_BETA)
    ahead = [point for point in points if point.beta > 0]
    if not ahead:
        return Mixture.of(defensive(n, [0.0, _MIDDLE_BETA * beta, beta]))
    # The density around the design points has a wide part of its own.
    return Mixture.of(
        [*around_design_points(ahead).parts(1 - _DEFENSIVE_SHARE), *defensive(n, [0.0], _DEFENSIVE_SHARE)]
    )


def _diagnosis(name: str, problem: LimitState, estimate: Estimate, points: list[DesignPoint], check: _SampledPf) -> str:
    if not check.pf:
        return f"{name} could not be confirmed: the sampling check saw no failure"
    sampled = f"sampling gives {'about' if check.high < FACTOR * check.pf else 'very roughly'} {_figure(check.pf)}"
    if check.undefined and check.low < _DEFINED_SHARE * check.pf:
        return f"{name} ignores the undefined margins; with them as failures, {sampled}"
    rivals = [p for p in points[1:] if p.beta > 0 and special.ndtr(-p.beta) > _RIVAL_SHARE * estimate.pf]
    if estimate.design_point and rivals and check.pf > estimate.pf and not problem.is_system:
        return f"{name} misses {'a second design point' if len(rivals) == 1 else 'other design points'}; {sampled}"
    is_sure = check.low > FACTOR * estimate.pf or check.high < estimate.pf / FACTOR
    return f"{name} {'is off by more than' if is_sure else 'may be off by'} a factor 2 here; {sampled}"
