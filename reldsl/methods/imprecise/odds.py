"""Estimates of pf at many configurations, each only as sharp as its comparison with another needs.

They are held as log odds, log(pf / (1 - pf)), whose differences are relative to the rarer side as `rtol` is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.methods.auto.auto import auto
from reldsl.methods.estimate import Estimate
from reldsl.methods.imprecise.box import UPPER, Box
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.proof import settled

SURE = 700.0
"""The log odds of a pf of 1, and minus those of 0. It is about the most that a float can hold."""
_COARSE, _SHARPER = 0.2, 2.5
"""The first `rtol` of an estimate, and the factor from one to the next."""
_CLEAR, _HARMLESS = 1.5, 3.0
"""A lead is clear at so many times its 95 % error, and harmless if with that error it is under so many tolerances."""
_MOST_CALLS = 10_000_000
"""For one estimate. What it then lacks in precision goes into the search's error."""


class Odds(NamedTuple):
    """Log odds, and the half-width of their interval. Only asking for less than `rtol` could make them sharper."""

    value: float
    error: float
    rtol: float

    @classmethod
    def of(cls, estimate: Estimate, rtol: float) -> Odds:
        """From an estimate that was asked for to `rtol`."""
        value = np.clip(special.log_ndtr(-estimate.beta) - special.log_ndtr(estimate.beta), -SURE, SURE)
        ends = np.clip(estimate.survival or (estimate.low, estimate.high), 0, 1)
        low, high = np.clip(special.logit(ends), -SURE, SURE)
        error = float(np.nan_to_num((high - low) / 2, nan=SURE))
        # An estimate that missed its tolerance would miss a tighter one too.
        return cls(float(value), error, 0.0 if error > 2 * rtol else min(rtol, error))


class OddsTable:
    """`auto` at each configuration that is asked for, always from the same random numbers."""

    def __init__(self, problem: LimitState, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._known: dict[bytes, tuple[Odds, Estimate]] = {}

    def at(self, point: Floats, rtol: float = _COARSE) -> Odds:
        """To `rtol` or better, if that can be had. Raises CallsExhausted when the calls run out."""
        if (key := point.tobytes()) not in self._known or self._known[key][0].rtol > rtol:
            budget = self._problem.budget
            own = Budget(int(min(budget.remaining, _MOST_CALLS)))
            here, options = (
                self._problem.with_budget(own).with_parameters(point),
                Options(rtol, wants_design_point=False),
            )
            try:
                found = settled(here, "proof") or auto(here, options, np.random.default_rng(self._seed))
            finally:
                budget.spent += own.spent
            if found.status != "ok" and budget.remaining <= own.spent:
                raise CallsExhausted
            self._known[key] = Odds.of(found, rtol), found
        return self._known[key][0]

    def within(self, box: Box, side: int) -> tuple[Floats, Floats]:
        """The configurations (K, p) of the box that have an estimate, and `side` times their log odds."""
        points = np.frombuffer(b"".join(self._known)).reshape(-1, len(box.lower))
        inside = box.holds(points)
        return points[inside], side * np.array([odds.value for odds, _ in self._known.values()])[inside]

    def clear_best(self, box: Box, side: int, default: Floats) -> Floats:
        """The furthest configuration so far, if it lies clearly beyond the `default`. It costs no call."""
        points, values = self.within(box, side)
        if default.tobytes() not in self._known or np.isnan(values).all():
            return default
        best = points[np.nanargmax(values)]
        lead, error = self.lead(best, default, side, math.inf)
        return best if lead > error else default

    def lead(self, rival: Floats, point: Floats, side: int, tolerance: float) -> tuple[float, float]:
        """How far the rival lies beyond the point on that `side` of pf, and the error of that."""
        while not np.array_equal(rival, point):
            a, b = self.at(rival), self.at(point)
            lead, error, rtol = side * (a.value - b.value), math.hypot(a.error, b.error), max(a.rtol, b.rtol)
            if math.isnan(lead):
                return (-SURE if math.isnan(a.value) else SURE), 0.0
            if max(a.error, b.error) > 1:
                # So wide an interval is far from even about its estimate, and only its near end matters.
                error = max(self._end(rival, side) + self._end(point, -side) - lead, 0.0)
            is_harmless = lead < tolerance and lead + error < _HARMLESS * tolerance
            if abs(lead) > _CLEAR * error or is_harmless or rtol <= tolerance:
                return lead, error
            self.at(rival if a.rtol == rtol else point, max(rtol / _SHARPER, tolerance))
        return 0.0, 0.0

    def _end(self, point: Floats, side: int) -> float:
        """`side` times the log odds at that end of the interval."""
        estimate = self._known[point.tobytes()][1]
        end = special.logit(np.clip(estimate.high if side == UPPER else estimate.low, 0, 1))
        return float(np.clip(np.nan_to_num(side * end, nan=SURE), -SURE, SURE))


def index_of(odds: float) -> float:
    """The reliability index at these log odds."""
    return math.copysign(float(special.ndtri(special.expit(-abs(odds)))), -odds)


def widened(estimate: Estimate, side: int, gain: float) -> Estimate:
    """With that `side` of its interval moved out by `gain` in log odds."""
    if not gain:
        return estimate

    def moved(ends: tuple[float, float], way: int) -> tuple[float, float]:
        low, high = special.expit(special.logit(np.clip(ends, 0, 1)) + way * gain).tolist()
        return (ends[0], high) if way == UPPER else (low, ends[1])

    low, high = moved((estimate.low, estimate.high), side)
    return replace(estimate, low=low, high=high, survival=estimate.survival and moved(estimate.survival, -side))
