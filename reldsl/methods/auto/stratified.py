"""Cuts a space of few dimensions into boxes that interval arithmetic proves safe or failed, and samples the rest.

No failure region can hide from this, however small or far: a box is dropped only when it is proved safe.
With F the boxes that are proved to fail and U the undecided ones, whose probabilities are known exactly,

    pf = P(F) + P(U) P(g <= 0 | U),    and only the last factor is sampled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.boxes import NormalBoxes
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.probability.normal import LARGEST_BETA

MOST_DIMENSIONS = 6
"""The boxes along a limit surface grow exponentially in number with the dimension; beyond this, few are decided."""
_WIDEST_CUT = 3.0
"""In standard deviations from a side's likely end. Halving a long side would leave all its probability in one part."""
_FIRST_CUTS, _LATER_CUTS = {1: 6, 2: 6, 3: 6, 4: 8}, {2: 4}
"""Halvings by dimension, of the whole space (otherwise n + 2) and of a chosen box (otherwise `USUAL_CUTS`)."""
USUAL_CUTS = 3
"""Fewer halvings at once mean more passes of interval arithmetic; more cut up parts that were already decidable."""
_MOST_LEVELS = 150
"""Passes. It ends the work where a few boxes stay undecided however small they get."""
_CUT_SHARE, _EXTRA_BOXES = 0.9, 8
"""A pass cuts the boxes that hold this share of the undecided probability, as the many others would gain little;
and a few more, so that one dominant box does not take a pass alone."""


def cut(boxes: NormalBoxes, times: int) -> NormalBoxes:
    """Each box halved along its widest side, so many times over. A long side is cut near its likely end."""
    for _ in range(times):
        rows, side = np.arange(len(boxes.lower)), np.minimum(boxes.upper - boxes.lower, 2 * _WIDEST_CUT).argmax(axis=1)
        low, high = boxes.lower[rows, side], boxes.upper[rows, side]
        middle = np.clip((low + high) / 2, np.minimum(high, 0) - _WIDEST_CUT, np.maximum(low, 0) + _WIDEST_CUT)
        boxes = NormalBoxes(*boxes.split(side, middle))
    return boxes


@dataclass(frozen=True)
class Partition:
    """pf lies between `failed.total` and that plus `undecided.total`."""

    failed: NormalBoxes
    undecided: NormalBoxes

    def failures(self, problem: LimitState, rng: np.random.Generator, count: int) -> FailureSample:
        """The failures among `count` points drawn where the boxes do not prove safety."""
        both = self.failed + self.undecided
        u = both.draw(rng, count).T
        hits = len(failed := u[~(problem.margin(u) > 0)])
        weights = np.full(hits, both.total / count)
        return FailureSample(failed, weights, max(hits, 1) ** -0.5, hits, "sampling the undecided boxes")


def partition(problem: LimitState, most_boxes: int, slack: float) -> Partition | None:
    """Cuts the likeliest undecided boxes until they hold `slack` times the failed probability, or the work is spent."""
    if problem.ranges.may_be_indeterminate():
        return None
    n = problem.dimension
    times, edge = _LATER_CUTS.get(n, USUAL_CUTS), np.full((1, n), LARGEST_BETA)
    fresh = cut(NormalBoxes(-edge, edge), _FIRST_CUTS.get(n, n + 2))
    failed = undecided = fresh[np.zeros(0, dtype=int)]
    for _ in range(_MOST_LEVELS):
        if (ranges := problem.ranges.of_margin(fresh.lower, fresh.upper)) is None:
            return None
        fails, is_safe = ranges[1] <= 0, (ranges[0] > 0) | (fresh.mass == 0)
        failed, undecided = failed + fresh[fails & ~is_safe], undecided + fresh[~(fails | is_safe)]
        most_boxes -= len(fresh.mass)
        if undecided.total <= slack * failed.total or most_boxes < 2**times:
            break
        chosen, kept = likeliest(undecided.mass, _EXTRA_BOXES, most_boxes >> times)
        fresh, undecided = cut(undecided[chosen], times), undecided[kept]
    return Partition(failed, undecided)


def likeliest(weights: Floats, extra: int, most: int) -> tuple[Ints, Ints]:
    """The indices that hold most of the weight and `extra` more, up to `most` in all; and the other indices."""
    order = np.argsort(-weights, kind="stable")
    count = min(int(np.searchsorted(weights[order].cumsum(), _CUT_SHARE * weights.sum())) + extra, most)
    return order[:count], order[count:]
