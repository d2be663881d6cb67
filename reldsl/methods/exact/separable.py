"""The failure probability of a separable mode, by convolution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import Estimate
from reldsl.methods.problem import Problem, Separable
from reldsl.probability.convolution import SumProbability, TermSum

_NEGLIGIBLE_UNDEFINED = 1e-4
_SEARCH_WORK = 576  # terms searched times variables
_MOST_SEARCH_VARIABLES = 1000
_HAIR = 1e-290
_MOST_BOXES = 4096


def convolve_separable(problem: Problem, mode: int, rtol: float) -> Estimate | None:
    """P(mode <= 0), or None where the mode is not known to be separable."""
    estimates = convolve_thresholds(problem, mode, [0.0], rtol)
    return estimates[0] if estimates else None


def convolve_thresholds(
    problem: Problem, mode: int, thresholds: Sequence[float] | Floats, rtol: float
) -> list[Estimate] | None:
    """P(mode <= t) for each t, from as few convolutions as their spread allows."""
    separable = problem.separable(mode)
    if separable is None or not problem.dimension or not math.isfinite(separable.constant):
        return None
    incidence = problem.incidence()
    read = np.arange(problem.dimension)
    if incidence is not None and 0 < incidence[mode].sum() < problem.dimension:
        read, whole = np.flatnonzero(incidence[mode]), separable
        unread = whole.terms(np.zeros(1))[~incidence[mode]].sum()
        separable = Separable(whole.constant + float(unread), lambda t: whole.terms(t)[read], whole.ties_are_safe)
    total = TermSum(separable.terms, len(read), _hidden_features(problem, mode, separable, read))
    clearance = _tie_clearance(problem, mode) if total.has_atoms and separable.ties_are_safe else 0.0
    found = total.probabilities(np.asarray(thresholds, dtype=float) - separable.constant - clearance, rtol)
    problem.budget.spent += int(max(min(total.evaluated, problem.budget.remaining), 0))
    return [_judge(problem, mode, read, float(t), result, rtol) for t, result in zip(thresholds, found, strict=True)]


def _tie_clearance(problem: Problem, mode: int) -> float:
    """How far to lower a threshold so that ties are safe: a small part of the least other value that is seen."""
    rng, count = np.random.default_rng(0), min(4096, max(64, 1_000_000 // problem.dimension))
    u = rng.standard_normal((count, problem.dimension)) * np.geomspace(1, 6, count)[:, None]
    u[::2] += rng.uniform(-4, 4, (len(u[::2]), 1))
    values = problem.with_budget(Budget()).mode_values(u, np.full(count, mode))
    return 1e-4 * float(np.abs(values).min(where=np.abs(values) >= _HAIR, initial=1.0))


def _judge(problem: Problem, mode: int, read: Ints, threshold: float, found: SumProbability, rtol: float) -> Estimate:
    pf = min(found.below + found.undefined, 1.0)
    estimate = Estimate("fft", pf, max(found.below - found.error, 0.0), min(pf + found.error, 1.0))
    if found.above < 0.5 and found.error < found.above:
        estimate = replace(estimate, index=float(special.ndtri(found.above)))
    if not pf:
        everywhere = np.full((1, problem.dimension), np.inf)
        ranges = problem.mode_ranges(-everywhere, everywhere)
        if ranges is not None and ranges[0][0, mode] > threshold:
            return Estimate("fft", 0.0, 0.0, 0.0, message="failure is impossible: the margin's range excludes it")
        return estimate.doubting(
            f"no failure on the convolution's grid, which puts pf below {estimate.high:.2g}, "
            "but none is proved impossible; check the limit's sign and units"
        )
    if found.error > rtol * pf:
        estimate = estimate.doubting(
            f"the convolution did not converge: its error is about {found.error:.2g}, where {rtol:.2g} of pf was "
            "asked; the terms' tails are too heavy, or their scales too far apart; use method importance or subset"
        )
    if found.undefined_point is None:
        return estimate
    point = np.zeros(problem.dimension)
    point[read] = found.undefined_point
    remark = (
        f"{problem.explain_undefined(point)} is undefined with probability {found.undefined:.2g}; "
        "pf counts that as failed and pf_low as safe; truncate the variable or guard the expression"
    )
    return estimate.noting(remark) if found.undefined < _NEGLIGIBLE_UNDEFINED * pf else estimate.doubting(remark)


def _hidden_features(problem: Problem, mode: int, separable: Separable, read: Ints) -> Floats:
    """Values of u that close in on spikes and thin windows, which sampling a term can step over.

    The enclosure of a term over a cell overshoots the values at its ends. A mere overestimate shrinks with the
    cell; a hidden feature does not, and its cell is cut again.
    """
    searched, found = _terms_to_search(separable, len(read), problem.dimension), [np.zeros(0)]
    if not searched.size:
        return found[0]
    n = len(searched)
    fractions = np.linspace(0, 1, 9)
    edges = np.linspace(-9.0, 9.1, 49)
    variable, left, right = np.repeat(searched, 48), np.tile(edges[:-1], n), np.tile(edges[1:], n)
    with np.errstate(all="ignore"):
        centre = separable.terms(np.zeros(1))[:, 0]
        others = separable.constant + centre.sum() - centre
        earlier = np.zeros(len(left))
        for depth in range(12):
            boxes = np.arange(len(left))
            lower, upper = np.zeros((2, len(left), problem.dimension))
            lower[boxes, read[variable]], upper[boxes, read[variable]] = left, right
            if (ranges := problem.mode_ranges(lower, upper)) is None:
                break
            ends = np.array([separable.terms(end)[variable, boxes] for end in (left, right)]) + others[variable]
            overshoot = np.maximum(ends.min(axis=0) - ranges[0][:, mode], ranges[1][:, mode] - ends.max(axis=0))
            overshoot[np.isnan(overshoot) & ~np.isnan(ends).any(axis=0)] = np.inf
            kept = (overshoot >= earlier / 2) & (overshoot > 1e-9 * np.abs(ends).max(axis=0))
            cuts = left[kept, None] + (right - left)[kept, None] * fractions
            if depth:
                found.append(cuts.ravel())
            if not 0 < 8 * kept.sum() <= _MOST_BOXES * (1 if depth else 4):
                break
            left, right = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
            variable, earlier = np.repeat(variable[kept], 8), np.repeat(overshoot[kept], 8)
    return np.unique(np.concatenate(found))


def _terms_to_search(separable: Separable, count: int, dimension: int) -> Ints:
    """All of a few terms. Of many, a few that look different: what is found in one refines the grid of all."""
    if count * dimension <= _SEARCH_WORK:
        return np.arange(count)
    if dimension > _MOST_SEARCH_VARIABLES:
        return np.arange(0)
    with np.errstate(all="ignore"):
        looks = np.nan_to_num(separable.terms(np.linspace(-3, 3, 5)))
    return np.unique(looks, axis=0, return_index=True)[1][: max(2, _SEARCH_WORK // dimension)]
