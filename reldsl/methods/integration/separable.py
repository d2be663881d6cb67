"""The failure probability of a separable mode, by convolution.

    g = c + y_1(u_1) + ... + y_n(u_n),    pf = (F_1 * ... * F_n)(-c)

F_i is the distribution of y_i, and * is convolution. Sakamoto, Mori and Sekioka 1997; Penmetsa and Grandhi 2003.
The tilting, grids and error estimate, in `reldsl.probability.convolution`, are this project's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.simulation.engine import noting_undefined
from reldsl.methods.structure import Separable
from reldsl.probability.convolution import SumProbability, TermSum

TIE_MARGIN = 1e-290
"""A margin smaller than this is a zero that has been marked as safe, and no value of the formula."""


def convolve_separable(problem: LimitState, mode: int, rtol: float) -> Estimate | None:
    """P(mode <= 0), or None where the mode is not known to be separable."""
    estimates = convolve_thresholds(problem, mode, [0.0], rtol)
    return estimates[0] if estimates else None


def convolve_member(problem: LimitState, mode: int, rtol: float) -> Estimate | None:
    """As `convolve_separable` for a system's member, of which only pf counts; None also where that misses `rtol`."""
    found = convolve_separable(problem, mode, rtol)
    return found if found and found.high - found.low <= 2 * rtol * found.pf else None


def convolve_thresholds(
    problem: LimitState, mode: int, thresholds: Sequence[float] | Floats, rtol: float
) -> list[Estimate] | None:
    """P(mode <= t) for each t, from as few convolutions as their spread allows."""
    separable = problem.structure.separable(mode)
    if separable is None or not problem.dimension or not math.isfinite(separable.constant):
        return None
    incidence = problem.structure.incidence()
    read = np.arange(problem.dimension)
    if incidence is not None and 0 < incidence[mode].sum() < problem.dimension:
        read = np.flatnonzero(incidence[mode])
        separable = _restricted(separable, read)
    total = TermSum(separable.terms, len(read), separable.enclosure)
    clearance = _tie_clearance(problem, mode) if total.has_atoms and separable.ties_are_safe else 0.0
    found = total.probabilities(np.asarray(thresholds, dtype=float) - separable.constant - clearance, rtol)
    problem.budget.spent += int(max(min(total.evaluated, problem.budget.remaining), 0))
    return [_judge(problem, mode, read, float(t), result, rtol) for t, result in zip(thresholds, found, strict=True)]


def _restricted(whole: Separable, read: Ints) -> Separable:
    """The terms in the variables `read`. The others do not vary, and join the constant."""

    def enclosure(left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
        low, high, turn = whole.enclosure(left, right)
        return low[read], high[read], turn[read]

    constant = whole.constant + float(np.delete(whole.terms(np.zeros(1)), read, axis=0).sum())
    return Separable(constant, lambda t: whole.terms(t)[read], enclosure, whole.ties_are_safe)


def _tie_clearance(problem: LimitState, mode: int) -> float:
    """How far to lower a threshold so that ties are safe: a small part of the least other value that is seen."""
    rng, count = np.random.default_rng(0), min(4096, max(64, 1_000_000 // problem.dimension))
    u = rng.standard_normal((count, problem.dimension)) * np.geomspace(1, 6, count)[:, None]
    u[::2] += rng.uniform(-4, 4, (len(u[::2]), 1))
    values = problem.with_budget(Budget()).mode_values(u, np.full(count, mode))
    return 1e-4 * float(np.abs(values).min(where=np.abs(values) >= TIE_MARGIN, initial=1.0))


def _judge(
    problem: LimitState, mode: int, read: Ints, threshold: float, found: SumProbability, rtol: float
) -> Estimate:
    pf = min(found.below + found.undefined, 1.0)
    estimate = Estimate("fft", pf, max(found.below - found.error, 0.0), min(pf + found.error, 1.0), basis="proved")
    if 0 < found.above < 0.5:
        estimate = replace(estimate, index=float(special.ndtri(found.above)))
    if not (pf and (found.above or found.undefined)):
        return _one_sided(problem, mode, threshold, estimate, found.error)
    if found.error > rtol * min(pf, found.above + found.undefined):
        estimate = estimate.doubting(
            f"the convolution did not converge: its error is about {found.error:.2g}, where {rtol:.2g} of "
            f"{'1 - pf' if pf > 0.5 else 'pf'} was asked; a term changes too fast for the grid, the terms' tails are "
            "too heavy, or their scales too far apart; use method importance or subset"
        )
    if found.undefined_point is None:
        return estimate
    point = np.zeros(problem.dimension)
    point[read] = found.undefined_point
    what = f"{problem.variables.explain_undefined(point)} is undefined with probability {found.undefined:.2g}"
    return noting_undefined(estimate, what, found.undefined)


def _one_sided(problem: LimitState, mode: int, threshold: float, estimate: Estimate, error: float) -> Estimate:
    """Where the whole grid is safe, or the whole grid fails."""
    everywhere = np.full((1, problem.dimension), np.inf)
    ranges = problem.ranges.of_modes(-everywhere, everywhere)
    if ranges is not None and ranges[0][0, mode] > threshold:
        return Estimate("fft", 0.0, 0.0, 0.0, basis="proved").noting(
            "failure is impossible: the margin's range excludes it"
        )
    if ranges is not None and ranges[1][0, mode] <= threshold:
        return Estimate("fft", 1.0, 1.0, 1.0, basis="proved").noting(
            "failure is certain: the margin's range excludes survival"
        )
    event, probability = ("survival", "1 - pf") if estimate.pf else ("failure", "pf")
    return estimate.doubting(
        f"no {event} on the convolution's grid, which puts {probability} below {error:.2g}, "
        "but none is proved impossible; check the limit's sign and units"
    )
