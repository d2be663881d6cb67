"""Cuts a space of few dimensions into boxes that interval arithmetic proves safe or failed, and samples the rest.

No failure region can hide from this, however small or far: a box is dropped only when it is proved safe.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.tally import Tally
from reldsl.probability.transforms import normal_mass

MOST_DIMENSIONS = 6
EDGE = 38.4
"""No probability beyond this fits a float."""
_WIDEST_CUT = 3.0
_MOST_LEVELS = 150


@dataclass(frozen=True)
class Boxes:
    """Rows of `lower` and `upper` are corners, and `mass` is each box's probability."""

    lower: Floats
    upper: Floats
    mass: Floats

    @classmethod
    def between(cls, lower: Floats, upper: Floats) -> Boxes:
        return cls(lower, upper, normal_mass(lower, upper).prod(axis=1))

    def __getitem__(self, chosen: Ints | Bools) -> Boxes:
        return Boxes(self.lower[chosen], self.upper[chosen], self.mass[chosen])

    def __add__(self, other: Boxes) -> Boxes:
        return Boxes(
            np.vstack([self.lower, other.lower]), np.vstack([self.upper, other.upper]), np.append(self.mass, other.mass)
        )

    @cached_property
    def total(self) -> float:
        return float(self.mass.sum())

    def cut(self, times: int) -> Boxes:
        """Each box halved along its widest side, so many times over. A long side is cut near its likely end."""
        lower, upper = self.lower, self.upper
        for _ in range(times):
            rows, side = np.arange(len(lower)), np.minimum(upper - lower, 2 * _WIDEST_CUT).argmax(axis=1)
            low, high = lower[rows, side], upper[rows, side]
            middle = np.clip((low + high) / 2, np.minimum(high, 0) - _WIDEST_CUT, np.maximum(low, 0) + _WIDEST_CUT)
            lower, upper = np.vstack([lower, lower]), np.vstack([upper, upper])
            upper[rows, side] = lower[len(rows) + rows, side] = middle
        return Boxes.between(lower, upper)

    @cached_property
    def _tails(self) -> tuple[Floats, Floats, Floats]:
        """Mirrored into the lower tail, where probabilities keep their digits: (n, B) signs, starts and widths."""
        sign = np.where(self.lower + self.upper > 0, -1.0, 1.0)
        start, end = np.sort([special.ndtr(sign * self.lower), special.ndtr(sign * self.upper)], axis=0)
        return sign.T.copy(), start.T.copy(), (end - start).T.copy()

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """(n, count) standard normal points, given that they lie in these boxes."""
        return self.draw_in(rng, np.repeat(np.arange(len(self.mass)), rng.multinomial(count, self.mass / self.total)))

    def draw_in(self, rng: np.random.Generator, boxes: Ints) -> Floats:
        """As `draw`, one point in each of the numbered boxes."""
        sign, start, width = (part.take(boxes, axis=1) for part in self._tails)
        return np.asarray(sign * special.ndtri(np.maximum(start + width * rng.random(sign.shape), 5e-324)))

    def score(self, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        """A block for the sampling engine."""
        u = self.draw(rng, count).T
        margins = problem.margin(u)
        undefined = np.isnan(margins)
        return Tally.of_margins(margins, u[undefined.argmax()] if undefined.any() else None)


@dataclass(frozen=True)
class Partition:
    """pf lies between `failed.total` and that plus `undecided.total`."""

    failed: Boxes
    undecided: Boxes


def partition(problem: LimitState, most_boxes: int, slack: float) -> Partition | None:
    """Cuts the likeliest undecided boxes until they hold `slack` times the failed probability, or the work is spent."""
    if problem.ranges.may_be_indeterminate():
        return None
    n = problem.dimension
    times, edge = (3, 4, 3)[n - 1] if n <= 3 else 3, np.full((1, n), EDGE)
    fresh = Boxes.between(-edge, edge).cut(max(2 * n, 6) if n <= 4 else n + 2)
    failed = undecided = fresh[np.zeros(0, dtype=int)]
    for _ in range(_MOST_LEVELS):
        if (ranges := problem.ranges.of_margin(fresh.lower, fresh.upper)) is None:
            return None
        fails, is_safe = ranges[1] <= 0, (ranges[0] > 0) | (fresh.mass == 0)
        failed, undecided = failed + fresh[fails & ~is_safe], undecided + fresh[~(fails | is_safe)]
        most_boxes -= len(fresh.mass)
        if undecided.total <= slack * failed.total or most_boxes < 2**times:
            break
        chosen, kept = likeliest(undecided.mass, 8, most_boxes >> times)
        fresh, undecided = undecided[chosen].cut(times), undecided[kept]
    return Partition(failed, undecided)


def likeliest(weights: Floats, extra: int, most: int) -> tuple[Ints, Ints]:
    """The places that hold nine tenths of the weight and a few more, and the rest."""
    order = np.argsort(-weights, kind="stable")
    count = min(int(np.searchsorted(weights[order].cumsum(), 0.9 * weights.sum())) + extra, most)
    return order[:count], order[count:]
