"""A quantile beyond the sample: the level that the response reaches with a given small probability.

    find y with P(response >= y) = tail,  as the root of  beta(y) + Phi^-1(tail)

`auto` gives the probability of each trial level. Secant steps on the reliability index choose the next, inside a
bracket, so that steps and plateaus of the distribution are found by bisection.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import Estimate
from reldsl.methods.findings import Code
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.proof import settled
from reldsl.methods.structure import whole_range

VALUE_TOLERANCE = 1e-3
"""Of the value, and of its distance from the median."""
_BRACKET = VALUE_TOLERANCE / 10
"""The same for a bracket that ends the search. Where the tail falls steeply, a wider one would misstate it."""
_ROUNDING = 1e-9
"""Levels nearer than this, relatively, differ by little more than the rounding of the formula."""
_TINY, _HUGE = 1e-200, 1e200
"""A level below the first counts as zero, and the search gives up beyond the second."""
_ROUGH_RTOL = 0.1
"""Enough to tell on which side of the quantile a distant level lies."""
_SAMPLES_TO_START = 30
"""The search starts from the sample's quantile with this many values beyond it."""
_LEAST_RISE = 0.05
"""In index. A slope between levels nearer than this would be mostly sampling noise."""
_LONGEST_STRIDE = 2.5
"""In index. A longer step could pass the end of the support, where finding no failure takes long."""
_MOST_LEVELS = 80
"""Enough for bisection to close a bracket of any size; it ends a search that does not settle."""
_MOST_DOUBTED_LEVELS = 5
"""Each level that `auto` cannot settle costs its whole allowance, so the search gives up after so many."""
_CALLS_A_LEVEL, _FEW_VARIABLES = 4e6, 20
"""The allowance in few variables, at an `rtol` of 1 %. In many, `auto` stops as soon by itself."""


@dataclass(frozen=True)
class ResponseTails:
    """`response` has the response as its one mode. `limit(side, level)` fails where the response is at or above
    the level (side 1), or at or below it (side -1).
    """

    response: LimitState
    limit: Callable[[int, float], LimitState]

    def reaching(self, side: int, level: float) -> LimitState:
        """That limit with the response's parameters and budget."""
        return self.limit(side, level).with_parameters(self.response.parameters).with_budget(self.response.budget)

    def with_parameters(self, values: Floats) -> ResponseTails:
        """The same tails at other parameter values (p,)."""
        return replace(self, response=self.response.with_parameters(values))


def side_and_tail(probability: float) -> tuple[int, float]:
    """1 for the upper tail or -1 for the lower, and the probability beyond the quantile."""
    return (1, 1 - probability) if probability > 0.5 else (-1, probability)


@np.errstate(all="ignore")
def far_quantile(
    tails: ResponseTails, probability: float, sample: Floats, options: Options, seed: int
) -> tuple[float, str]:
    """The quantile or NaN, and any reason to doubt it. `sample` holds finite values of the response."""
    side, tail = side_and_tail(probability)
    options = replace(options, samples=None, wants_design_point=False)

    def estimate(level: float, rtol: float) -> Estimate:
        from reldsl.methods.auto.auto import auto

        problem = tails.reaching(side, side * level)
        budget = problem.budget
        if budget.cap is None and problem.dimension <= _FEW_VARIABLES:
            problem = problem.with_budget(Budget(int(_CALLS_A_LEVEL * max(0.01 / rtol, 0.5) ** 2)))
        found = settled(problem, "proof") or auto(problem, replace(options, rtol=rtol), np.random.default_rng(seed))
        if problem.budget is not budget:
            budget.spent += problem.budget.spent
        return found

    end = side * whole_range(tails.response)[side > 0]
    search = _QuantileSearch(estimate, tail, side * sample, math.inf if math.isnan(end) else end, options.rtol)
    level, doubt = search.run()
    return side * level + 0.0, doubt


@dataclass(frozen=True)
class _LevelTrial:
    level: float
    index: float
    doubt: str = ""


class _QuantileSearch:
    """For an upper tail; a lower one is mirrored. The quantile lies from `inner` to `outer`, and not above `end`."""

    def __init__(
        self, estimate: Callable[[float, float], Estimate], tail: float, sample: Floats, end: float, rtol: float
    ) -> None:
        self._estimate, self._tail, self._end, self._rtol = estimate, tail, end, rtol
        self._target = -float(special.ndtri(tail))
        first = min(max(tail, _SAMPLES_TO_START / len(sample)), 0.25)
        shares = np.array([first, min(10 * first, 0.5)])
        *levels, self._median, quartile = np.quantile(sample, [*(1 - shares), 0.5, 0.75]).tolist()
        self._spread = (quartile - self._median) or float(np.ptp(sample)) or abs(self._median) or 1.0
        self._from_sample = [_LevelTrial(*pair) for pair in zip(levels, (-special.ndtri(shares)).tolist(), strict=True)]
        self._trials: list[_LevelTrial] = []
        self._inner, self._outer = _LevelTrial(-math.inf, -math.inf), _LevelTrial(end, math.inf)
        self._is_near = False

    def run(self) -> tuple[float, str]:
        """The quantile or NaN, and any reason to doubt it."""
        level, misses = self._from_sample[0].level, [math.inf] * 2
        if level >= self._end:
            # Where the sample puts far more than the tail at the end itself, that is the quantile.
            if self._from_sample[0].index < self._target - 1:
                return self._end, ""
            level = self._end - self._spread * VALUE_TOLERANCE
        for _ in range(_MOST_LEVELS):
            found = self._measured(level)
            doubt = "" if found.status == "ok" or found.pf == 0 <= found.high < self._tail else found.message
            if math.isnan(found.pf) or (Code.UNDEFINED_MARGIN in found.doubts and found.low < self._tail < found.pf):
                return math.nan, doubt
            self._trials.append(trial := _LevelTrial(level, found.beta, doubt))
            if self._agrees(found, 1.0):
                return self._corrected(trial), doubt
            if found.pf > self._tail:
                self._inner = trial
            else:
                self._outer = trial
            inner, outer = self._inner, self._outer
            if self._is_closed():
                return _roundest(inner.level, self._last_possible()), inner.doubt or outer.doubt
            # As in Brent's method, a secant that has not halved its miss in two steps gives way to bisection.
            misses.append(min(abs(trial.index - self._target), misses[-1]))
            level = self._secant() if misses[-1] < misses[-3] / 2 or self._is_climbing() else math.nan
            level = level if inner.level < level < outer.level else self._halved()
            if abs(level) > _HUGE or sum(bool(each.doubt) for each in self._trials) >= _MOST_DOUBTED_LEVELS:
                break
        doubts = [each.doubt for each in self._trials if each.doubt]
        return math.nan, doubts[-1] if doubts else "no level was found that has this probability"

    def _measured(self, level: float) -> Estimate:
        """Roughly, until a level comes too near the quantile for that."""
        if not self._is_near and self._rtol < _ROUGH_RTOL:
            rough = self._estimate(level, _ROUGH_RTOL)
            if not self._agrees(rough, 2.0):
                return rough
            self._is_near = True
        return self._estimate(level, self._rtol)

    def _agrees(self, found: Estimate, widths: float) -> bool:
        """Whether the tail is within so many half-widths of pf. An exact route is held to a tenth of `rtol`."""
        error = min(max((found.high - found.low) / 2, self._rtol / 10 * found.pf), found.pf / 4)
        return abs(found.pf - self._tail) <= widths * error

    def _corrected(self, trial: _LevelTrial) -> float:
        """A last secant step takes out the small miss that is left."""
        level = self._secant()
        is_small = abs(level - trial.level) <= self._rtol * abs(trial.level - self._median)
        return level if is_small and self._inner.level < level < self._outer.level else trial.level

    def _is_closed(self) -> bool:
        low, high = self._inner.level, self._outer.level
        size = min(abs(low), abs(high))
        scale = min(size, abs(low - self._median), self._end - low)
        return math.isfinite(high - low) and high - low <= max(_BRACKET * scale, _ROUNDING * size, _TINY)

    def _last_possible(self) -> float:
        """The end may be the quantile; a level that was reached too rarely is not."""
        high = self._outer.level
        return high if high == self._end else math.nextafter(high, -math.inf)

    def _is_climbing(self) -> bool:
        """Whether all levels so far fall short, and the last step gained ground."""
        last = self._trials[-2:]
        return self._outer.level == self._end and last[-1].index > last[0].index + _LEAST_RISE

    def _stretched(self, level: float) -> float:
        """The scale on which the index is nearly straight: logarithmic towards a finite end, and in a long tail."""
        if math.isfinite(self._end):
            return -math.log(max(self._end - level, _ROUNDING * abs(self._end) / 2, _TINY / 2))
        return math.asinh((level - self._median) / self._spread)

    def _level(self, stretched: float) -> float:
        stretched = min(max(stretched, -700.0), 700.0)
        if math.isfinite(self._end):
            return self._end - max(math.exp(-stretched), _ROUNDING * abs(self._end) / 2, _TINY / 2)
        return float(self._median + self._spread * math.sinh(stretched))

    def _secant(self) -> float:
        """From the trial nearest the target, with the slope to its neighbour. NaN where there is no slope."""

        def miss(trial: _LevelTrial) -> float:
            return abs(trial.index - self._target)

        best = min(reversed(self._trials), key=miss)
        known = [*self._trials, *self._from_sample]
        others = [other for other in known if _LEAST_RISE < abs(other.index - best.index) < math.inf]
        if not others:
            return math.nan
        other, start = min(others, key=miss), self._stretched(best.level)
        slope = (self._stretched(other.level) - start) / (other.index - best.index)
        rise = min(self._target - best.index, _LONGEST_STRIDE)
        return self._level(start + slope * rise) if slope > 0 else math.nan

    def _halved(self) -> float:
        """A level inside the bracket, or a growing step where one side is still open."""
        low, high = self._inner.level, self._outer.level
        stride = math.ldexp(1.0, len(self._trials) - 3)
        if low == -math.inf:
            return high - self._spread * stride
        if high == self._end:
            return self._level(self._stretched(low) + stride)
        if low < 0 < high:
            return 0.0
        small, large = sorted([max(abs(low), _TINY / 2), max(abs(high), _TINY / 2)])
        if large > 10 * small:
            return math.copysign(math.sqrt(small) * math.sqrt(large), low + high)
        # A step of the distribution tends to lie at a round number, which is then met exactly.
        return _roundest(low + (high - low) / 3, high - (high - low) / 3)


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` to `high`."""
    if low <= 0 <= high:
        return 0.0
    rounded = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(17))
    return next((number for number in rounded if low <= number <= high), low)
