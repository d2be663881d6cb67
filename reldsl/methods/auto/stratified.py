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
from reldsl.probability.normal import LARGEST_BETA

MOST_DIMENSIONS = 6
"""The boxes along a limit surface grow exponentially in number with the dimension; beyond this, few are decided."""
_WIDEST_CUT = 3.0
"""In standard deviations from a side's likely end. Halving a long side would leave all its probability in one part."""
_FIRST_CUTS, _LATER_CUTS = {1: 6, 2: 6, 3: 6, 4: 8}, {2: 4}
"""Halvings by dimension, of the whole space (otherwise n + 2) and of a chosen box (otherwise `USUAL_CUTS`)."""
USUAL_CUTS = 3
"""Fewer halvings at once mean more passes of interval arithmetic; more cut up parts that were already decidable."""
_WIDTH_WEIGHT = 0.1
"""Beside its influence, a side's length counts so much. It decides where no single variable narrows the range."""
_MOST_LEVELS = 150
"""Passes. It ends the work where a few boxes stay undecided however small they get."""
_CUT_SHARE, _EXTRA_BOXES = 0.9, 8
"""A pass cuts the boxes that hold this share of the undecided probability, as the many others would gain little;
and a few more, so that one dominant box does not take a pass alone."""


def cut(boxes: NormalBoxes, times: int, influences: Floats | None = None) -> NormalBoxes:
    """Each box halved so many times over: along its widest side, or that with the most of its `influences` (B, n).

    A long side is cut near its likely end.
    """
    for _ in range(times):
        rows, widths = np.arange(len(boxes.lower)), np.minimum(boxes.upper - boxes.lower, 2 * _WIDEST_CUT)
        if influences is None:
            side = widths.argmax(axis=1)
        else:
            side = (influences + _WIDTH_WEIGHT * widths / widths.max(axis=1, keepdims=True, initial=1e-300)).argmax(
                axis=1
            )
            influences = np.tile(np.where(np.arange(widths.shape[1]) == side[:, None], 0.5, 1) * influences, (2, 1))
        low, high = boxes.lower[rows, side], boxes.upper[rows, side]
        middle = np.clip((low + high) / 2, np.minimum(high, 0) - _WIDEST_CUT, np.maximum(low, 0) + _WIDEST_CUT)
        boxes = NormalBoxes(*boxes.split(side, middle))
    return boxes


@np.errstate(all="ignore")
def _influences(problem: LimitState, boxes: NormalBoxes) -> Floats:
    """(B, n) the share of the margin's range that goes when one variable is held at its likeliest value."""
    n, likeliest = problem.dimension, np.clip(0, boxes.lower, boxes.upper)
    held = np.eye(n + 1, n, dtype=bool)[:, None]
    ranges = problem.ranges.of_margin(
        *(np.where(held, likeliest, end).reshape(-1, n) for end in (boxes.lower, boxes.upper))
    )
    assert ranges is not None
    widths = np.nan_to_num(ranges[1] - ranges[0], nan=np.inf, posinf=np.inf).reshape(n + 1, -1)
    return np.asarray(np.nan_to_num(1 - widths[:n] / widths[n]).T)


@dataclass(frozen=True)
class Partition:
    """pf lies between `failed.total` and that plus `undecided.total`."""

    failed: NormalBoxes
    undecided: NormalBoxes

    @classmethod
    def whole(cls, problem: LimitState) -> Partition | None:
        """A first, coarse one. None where ranges are unknown, or prove nothing."""
        n = problem.dimension
        edge = np.full((1, n), LARGEST_BETA)
        if problem.ranges.may_be_indeterminate() or problem.ranges.of_margin(-edge, edge) is None:
            return None
        boxes = cut(NormalBoxes(-edge, edge), _FIRST_CUTS.get(n, n + 2))
        return cls(none := boxes[np.zeros(0, dtype=int)], none)._with(problem, boxes)

    def _with(self, problem: LimitState, boxes: NormalBoxes) -> Partition:
        ranges = problem.ranges.of_margin(boxes.lower, boxes.upper)
        assert ranges is not None
        fails, is_safe = ranges[1] <= 0, (ranges[0] > 0) | (boxes.mass == 0)
        return Partition(self.failed + boxes[fails & ~is_safe], self.undecided + boxes[~(fails | is_safe)])

    def refined(self, problem: LimitState, most_boxes: int, by_influence: bool = False) -> Partition:
        """With the likeliest undecided boxes cut until they hold no more than the failed ones, or the work is spent.

        Cutting `by_influence` costs more a box, and follows a thin region with long boxes.
        """
        partition, times = self, _LATER_CUTS.get(problem.dimension, USUAL_CUTS)
        for _ in range(_MOST_LEVELS):
            failed, undecided = partition.failed, partition.undecided
            if undecided.total <= failed.total or most_boxes < 2**times:
                break
            chosen, kept = (undecided[rows] for rows in likeliest(undecided.mass, _EXTRA_BOXES, most_boxes >> times))
            fresh = cut(chosen, times, _influences(problem, chosen) if by_influence else None)
            partition, most_boxes = Partition(failed, kept)._with(problem, fresh), most_boxes - len(fresh.lower)
        return partition


def likeliest(weights: Floats, extra: int, most: int) -> tuple[Ints, Ints]:
    """The indices that hold most of the weight and `extra` more, up to `most` in all; and the other indices."""
    order = np.argsort(-weights, kind="stable")
    count = min(int(np.searchsorted(weights[order].cumsum(), _CUT_SHARE * weights.sum())) + extra, most)
    return order[:count], order[count:]
