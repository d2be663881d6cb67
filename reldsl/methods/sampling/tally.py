"""Running sums of a sampling estimate, and the interval that they support."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.limit_state import LimitState
from reldsl.probability.normal import Z95

MOST_IN_A_BLOCK, _BLOCK_VALUES = 16_384, 1 << 20
"""Samples and coordinates in a block: enough to hide Python's overhead, few enough to stay in the cache."""


def block_size(problem: LimitState, most: int = MOST_IN_A_BLOCK) -> int:
    """The samples to draw and evaluate at a time."""
    return max(16, min(most, _BLOCK_VALUES // max(problem.dimension, problem.mode_count, 1)))


@dataclass(frozen=True)
class Tally:
    """Sums over independent samples whose mean is pf.

    An undefined margin is scored as a failure and also summed apart, so that the interval can span both readings.
    `norm` is the root of the sum of squares, which does not underflow in the far tail.
    """

    count: int = 0
    total: float = 0.0
    norm: float = 0.0
    largest: float = 0.0
    hits: int = 0
    undefined_count: int = 0
    undefined_total: float = 0.0
    undefined_point: Floats | None = None
    others: tuple[Tally, ...] = ()
    """Further sums over the same samples, which are added up with these."""

    @classmethod
    def of(cls, scores: Floats, undefined: Floats | None = None, point: Floats | None = None) -> Tally:
        """`undefined` is the part of each score that comes from NaN margins, and `point` one place where."""
        largest = float(scores.max(initial=0.0))
        norm = largest * math.sqrt(float(np.square(scores / largest).sum())) if largest else 0.0
        doubtful = (0, 0.0) if undefined is None else (int(np.count_nonzero(undefined)), float(undefined.sum()))
        return cls(len(scores), float(scores.sum()), norm, largest, int(np.count_nonzero(scores)), *doubtful, point)

    @classmethod
    def at(cls, u: Floats, scores: Floats, undefined: Floats) -> Tally:
        """As `of`, for scores at the points `u` (N, n), among which it finds the undefined place itself."""
        return cls.of(scores, undefined, u[undefined.argmax()]) if undefined.any() else cls.of(scores)

    @classmethod
    def counted(cls, problem: LimitState, u: Floats) -> Tally:
        """Evaluates the margin at `u` (N, n), and counts the failures."""
        undefined = np.isnan(margins := problem.margin(u))
        return cls.of_margins(margins, u[undefined.argmax()] if undefined.any() else None)

    @classmethod
    def of_margins(cls, margins: Floats, point: Floats | None) -> Tally:
        """Plain counting. `point` is one place with a NaN margin, if there is any."""
        hits = len(margins) - int(np.count_nonzero(margins > 0))
        undefined = 0 if point is None else int(np.count_nonzero(np.isnan(margins)))
        return cls(len(margins), hits, math.sqrt(hits), float(hits > 0), hits, undefined, undefined, point)

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.count + other.count,
            self.total + other.total,
            math.hypot(self.norm, other.norm),
            max(self.largest, other.largest),
            self.hits + other.hits,
            self.undefined_count + other.undefined_count,
            self.undefined_total + other.undefined_total,
            other.undefined_point if self.undefined_point is None else self.undefined_point,
            tuple(a + b for a, b in zip_longest(self.others, other.others, fillvalue=Tally())),
        )

    @property
    def mean(self) -> float:
        """The mean score; NaN without samples."""
        return self.total / self.count if self.count else math.nan

    @property
    def undefined_mean(self) -> float:
        """The part of the mean that comes from NaN margins."""
        return self.undefined_total / self.count

    @property
    def effective_hits(self) -> float:
        """How many equal scores would carry as much information (Kish's effective sample size)."""
        return (self.total / self.norm) ** 2 if self.norm else 0.0

    @property
    def relative_error(self) -> float:
        """The standard error over the mean."""
        if not self.total or self.count < 2:
            return math.inf
        return math.sqrt(max(self.count / self.effective_hits - 1, 0.0) / (self.count - 1))

    def normal_interval(self) -> tuple[float, float]:
        """95 %, symmetric in the logarithm: a mean of skewed scores errs low more often than high."""
        if math.isinf(self.relative_error):
            return 0.0, 1.0
        factor = math.exp(min(Z95 * self.relative_error, 50))
        return self.mean / factor, self.mean * factor

    def binomial_interval(self) -> tuple[float, float]:
        """Clopper-Pearson, 95 %, for scores that are 0 or 1."""
        hits, misses = self.hits, self.count - self.hits
        low = float(special.betaincinv(hits, misses + 1, 0.025)) if hits else 0.0
        return low, float(special.betaincinv(hits + 1, misses, 0.975)) if misses else 1.0
