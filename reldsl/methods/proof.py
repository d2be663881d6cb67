"""Answers that need no method: nothing is random, or the margin's range settles the matter."""

from __future__ import annotations

import math

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.event import CERTAIN, IMPOSSIBLE
from reldsl.methods.limit_state import LimitState
from reldsl.methods.structure import whole_range


def settled(problem: LimitState, method: str) -> Estimate | None:
    """A pf of 0 or 1, reported under `method`, where that can be proved; otherwise None."""
    if not problem.dimension:
        margin = float(problem.margin(np.zeros((1, 0)))[0])
        if math.isnan(margin):
            return Estimate.failure(method, f"{problem.variables.explain_undefined(np.zeros(0))} is undefined")
        return _sure(method, margin <= 0, "no random variable reaches this target")
    low, high = whole_range(problem)
    fails = high <= 0 or (problem.event == CERTAIN and not math.isnan(high))
    is_safe = (
        low > 0
        or (problem.event == IMPOSSIBLE and not math.isnan(low))
        or (low == 0 and problem.ranges.is_almost_never_zero())
    )
    if not (fails or is_safe) or problem.ranges.may_be_indeterminate():
        return None
    if fails:
        return _sure(method, True, "failure is certain: the margin is never above zero")
    return _sure(method, False, "failure is impossible: the margin never falls below zero")


def _sure(method: str, fails: bool, reason: str) -> Estimate:
    pf = float(fails)
    return Estimate(method, pf, pf, pf, route=("proof by interval arithmetic",), basis="proved").noting(reason)
