"""The simple and the Ditlevsen bounds of a system, from the true probabilities of its members and their pairs.

    series:    max p_i <= pf <= sum p_i
    parallel:  1 - sum (1 - p_i) <= pf <= min p_i
    Ditlevsen, for a series with p descending:
        p_1 + sum_(i>1) max(0, p_i - sum_(j<i) p_ij) <= pf <= sum p_i - sum_(i>1) max_(j<i) p_ij

Cornell 1967; Bennett and Ang 1983; Ditlevsen 1979. `inequalities` has these and their like for k of m.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.event import Gate, modes_of
from reldsl.methods.form.system import unsettled_modes
from reldsl.methods.integration.inequalities import LinearBound, pairwise_bounds, simple_bounds
from reldsl.methods.integration.members import MemberSampler, exact_joint
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.methods.simulation.survey import rationed

_CHECK_POINTS = 2000
"""In each level of the subset run that checks the upper bound. With fewer, only a gross miss would show."""


def bounds(
    problem: LimitState,
    options: Options,
    rng: np.random.Generator,
    *,
    kind: Literal["ditlevsen", "simple"] = "ditlevsen",
) -> Estimate:
    """Bounds pf by the pair `kind`, and gives both pairs as extras. The estimate's `pf` is the upper bound.

    A member that is itself a system counts as one, with its whole probability.
    """
    gate = Gate(1, (problem.event,)) if isinstance(problem.event, int) else problem.event
    if not (gate.members and problem.dimension):
        margin = problem.margin(np.zeros((1, problem.dimension)))[0]
        if np.isnan(margin):
            return Estimate.failure("bounds", "the margin is undefined")
        return _estimate([float(margin <= 0)] * 4, kind)
    low, high = exact_joint(problem, gate, options.rtol)
    unknown = np.isnan(low + high)
    low, high = np.where(unknown, 0.0, low), np.where(unknown, 0.0, high)
    if not unknown.any():
        return _estimate(_values(_chosen(gate.k, high), low, high, [(0.0, 0.0)] * 4), kind)

    sampler = MemberSampler.of(problem, gate, rng)
    chosen = _chosen(gate.k, np.where(unknown, sampler.rough_joint(problem, rng), high))
    least = _least_probability(problem, rng)
    sampled, limits = sampler.sums(problem, [bound.weights * unknown for bound in chosen], options, rng)
    estimate = _estimate(_values(chosen, low, high, limits), kind)
    if "undefined" in sampled.extras:
        estimate = replace(estimate, low=min(estimate.low, sampled.low), extras={**estimate.extras, **sampled.extras})
    if sampled.status != "ok":
        return estimate.doubting(f"the bounds rest on sampled probabilities: {sampled.message}")
    if least > estimate.high:
        return estimate.doubting(
            f"the upper bound is too low: a subset run shows that pf is at least {least:.3g}; use method auto"
        )
    sampled_alone = [member for member, unsure in zip(gate.members, np.diag(unknown), strict=True) if unsure]
    lost = [mode for member in sampled_alone if member in sampler.unlocated for mode in modes_of(member)]
    if lost := unsettled_modes(problem, lost, estimate.beta):
        return estimate.doubting(
            f"no design point was found for {problem.mode_names[lost[0]]}, so the bounds may miss its failures; "
            "use method auto"
        )
    return estimate.with_findings(sampled.findings)


def _chosen(k: int, joint: Floats) -> list[LinearBound]:
    return [*simple_bounds(k, joint), *pairwise_bounds(k, joint)]


def _values(
    chosen: Sequence[LinearBound], low: Floats, high: Floats, sampled: Sequence[tuple[float, float]]
) -> list[float]:
    """Each bound with every term at the end of its interval that widens it. Lower and upper bounds alternate."""
    values = []
    for rank, (bound, limits) in enumerate(zip(chosen, sampled, strict=True)):
        is_upper = rank % 2
        value = bound.at(np.where((bound.weights > 0) == is_upper, high, low)) + limits[is_upper]
        values.append(min(max(float(value), 0.0), 1.0))
    return values


def _estimate(values: Sequence[float], kind: str) -> Estimate:
    simple_low, simple_high, pair_low, pair_high = values
    pair_high = min(pair_high, simple_high)
    simple_low = min(simple_low, pair_high)
    pair_low = min(max(pair_low, simple_low), pair_high)
    low, high = (simple_low, simple_high) if kind == "simple" else (pair_low, pair_high)
    simple = {"simple_low": simple_low, "simple_high": simple_high}
    return Estimate("bounds", high, low, high, extras=simple | {"ditlevsen_low": pair_low, "ditlevsen_high": pair_high})


def _least_probability(problem: LimitState, rng: np.random.Generator) -> float:
    """A value that pf almost surely exceeds, from a search that owes nothing to design points."""
    with rationed(problem.budget, 0.2):
        if not problem.expensive and problem.budget.remaining > _CHECK_POINTS:
            run = run_levels(problem.margin, problem.dimension, rng, _CHECK_POINTS, patience=2)
            return run.pf * math.exp(-4 * run.relative_error) if run.reached else 0.0
    return 0.0
