"""Convolution region by region, for systems and for margins that are not separable.

    pf = sum_b P(box b) P(stand-in of b fails | box b) + E[ 1(margin fails) - 1(stand-in fails) ]

The idea is Adduri's (2006): cut the space into boxes, give each one separable function, convolve the truncated
masses and add the results. The choice of boxes and the sampled correction that gives the error are a reconstruction.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.integration.region_boxes import RegionBoxes
from reldsl.methods.integration.region_fit import BoxFitter, calls_per_box
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.sampling.boxes import NormalBoxes
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.engine import with_undefined
from reldsl.methods.survival import on_the_rarer_side
from reldsl.probability.normal import Z95

MOST_VARIABLES, MOST_MODES = 12, 100
"""With more, the boxes that can be afforded are too few to halve each side, or to hold a stand-in for each mode."""
_REACHES = (6.0, 9.0, 14.0, 22.0, 36.0)
"""Half-widths of the cube that is cut up. It widens only while the probability outside it could matter."""
_MOST_BOXES, _MOST_TERMS = 2000, 60_000
"""Limits of the boxes fitted, and of their tabulated terms, which set the time and memory of the fit."""
_BLOCK = 8192
"""Samples between two looks at the error."""
_FEWEST_SAMPLES, _MOST_SAMPLES = 32_768, 2_000_000
"""Of the correction. With fewer, a rare disagreement goes unseen; the upper limit holds without `max_calls`."""
_EASY_SAMPLES, _EASY_RTOL = 65_536, 0.004
"""Up to so many samples cost little, and are spent to reach this error even where `rtol` is looser."""
_BY_MASS = 0.25
"""The share of samples that go to boxes by their mass, however sure their stand-ins look."""
_UNSEEN_HITS = 3.0
"""The expected count of something that is missed once in 20 runs."""
_HALVED_SHARE, _MOST_HALVED = 0.7, 128
"""A round halves the boxes that hold this share of the priority, up to so many. More would spend the room on boxes
that matter little; fewer would take more rounds.
"""
_MOST_UNPROVED = 30
"""Times the sure part of pf. While the open boxes hold more, a small region could hide in them from the samples."""


@on_the_rarer_side
def convolve_regions(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """Estimates pf of any event in few variables; `samples` fixes the size of the correction."""
    if problem.dimension > MOST_VARIABLES or problem.mode_count > MOST_MODES:
        raise NotApplicable(
            f"fft needs a separable margin, or else at most {MOST_VARIABLES} variables and {MOST_MODES} modes to cut "
            f"into regions; this target has {problem.dimension:,} and {problem.mode_count:,}; use method auto or subset"
        )
    if problem.budget.remaining < 4 * calls_per_box(problem):
        return Estimate.failure("fft", "max_calls left no room to fit a region; raise it")
    partition = _RegionPartition(problem, rng)
    partition.refine(options.rtol)
    if partition.boxes is not None:
        estimate, count = _corrected(problem, partition.boxes, partition.certain, partition.beyond, options, rng)
        # The stand-ins prove nothing, so only the plain draws limit the size of a region that they do not show.
        unseen = _UNSEEN_HITS * partition.boxes.total / (_BY_MASS * count)
        if partition.has_ranges and estimate.rarer and unseen > options.rtol * estimate.rarer:
            estimate = replace(estimate, needs_audit=True)
    else:
        estimate = Estimate("fft", partition.certain, partition.certain, min(partition.certain + partition.beyond, 1))
    if estimate.pf:
        return estimate
    unbounded = estimate if partition.boxes is None else replace(estimate, low=math.nan, high=math.nan)
    return unbounded.doubting("no region shows a failure, but failure is not proved impossible; use method auto")


class _RegionPartition:
    """The boxes whose outcome is open, and the `certain` mass of those in which failure is proved."""

    def __init__(self, problem: LimitState, rng: np.random.Generator) -> None:
        self._problem, self._fitter = problem, BoxFitter(problem, rng)
        terms = problem.dimension * self._fitter.stand_ins
        self._room = int(min(_MOST_BOXES, _MOST_TERMS // terms, problem.budget.remaining / 2 / calls_per_box(problem)))
        self._reach, self.has_ranges = _REACHES[0], False
        self._trusts_ranges = not problem.ranges.may_be_indeterminate()
        self.boxes: RegionBoxes | None = None
        self.certain = 0.0
        corner = np.full((1, problem.dimension), self._reach)
        self._add(-corner, corner)

    @property
    def beyond(self) -> float:
        """The probability outside all boxes."""
        return 2 * self._problem.dimension * float(special.ndtr(-self._reach))

    def refine(self, rtol: float) -> None:
        """Widens the cube and halves boxes until the gaps are below the sure part of pf, or the room is spent."""
        for _ in range(200):
            boxes = self.boxes
            found = self.certain + (0.0 if boxes is None else float(boxes.mass @ boxes.failing))
            may_widen = self._reach < _REACHES[-1] and self._room >= 2 * self._problem.dimension
            if may_widen and self.beyond > 0.01 * rtol * found:
                self._widen()
                continue
            if boxes is None or self._room < 2:
                return
            sure, gap = self.certain + boxes.mass @ boxes.least, boxes.gap.sum()
            # Where ranges can prove boxes safe, go on until little is left in which a small region could hide.
            unproved = self.has_ranges and boxes.total > _MOST_UNPROVED * sure
            if gap <= sure and not unproved:
                return
            priority = boxes.gap / max(gap, sure, 1e-300) + (0.3 * boxes.mass / boxes.total if unproved else 0.0)
            order = np.argsort(-priority, kind="stable")
            count = 1 + int(np.searchsorted(priority[order].cumsum(), _HALVED_SHARE * priority.sum()))
            count = min(count, self._room // 2, _MOST_HALVED)
            self.boxes = boxes[order[count:]] if count < len(order) else None
            self._add(*boxes[order[:count]].split(boxes.axis[order[:count]]))

    def _widen(self) -> None:
        """Wraps the cube in two slabs a variable."""
        n, inner = self._problem.dimension, self._reach
        self._reach = _REACHES[_REACHES.index(inner) + 1]
        upper = np.where(np.tri(n, k=-1, dtype=bool), inner, self._reach)
        lower = np.where(np.eye(n, dtype=bool), inner, -upper)
        self._add(np.vstack([lower, -upper]), np.vstack([upper, -lower]))

    def _add(self, lower: Floats, upper: Floats) -> None:
        mass = NormalBoxes(lower, upper).mass
        is_open = mass > 0
        if self._trusts_ranges and (ranges := self._problem.ranges.of_margin(lower, upper)) is not None:
            self.has_ranges = True
            self.certain += float(mass[ranges[1] <= 0].sum())
            is_open &= ~((ranges[0] > 0) | (ranges[1] <= 0))
        if is_open.any():
            self._room -= int(is_open.sum())
            fitted = self._fitter.fit(lower[is_open], upper[is_open])
            self.boxes = fitted if self.boxes is None else self.boxes + fitted


def _corrected(
    problem: LimitState, boxes: RegionBoxes, certain: float, beyond: float, options: Options, rng: np.random.Generator
) -> tuple[Estimate, int]:
    """The stand-ins' probability, plus a sampled mean of where they and the margin disagree; and the samples drawn."""
    convolved, gap = certain + float(boxes.mass @ boxes.failing), float(boxes.gap.sum())
    boxes, chances = _with_plain_draws(boxes)
    allowed = options.samples or (_MOST_SAMPLES if problem.budget.cap is None else math.inf)
    # The samples at which the margin fails and the stand-in does not, and the reverse.
    missed, spurious, pf, rarer, error = Tally(), Tally(), convolved, 0.0, math.inf
    while (size := int(min(_BLOCK, allowed - missed.count, problem.budget.remaining))) > 0:
        box = np.repeat(np.arange(len(chances)), rng.multinomial(size, chances))
        u, cells = boxes.draw_tilted(rng, box)
        margins = problem.margin(u)
        expected, ratios = boxes.predict(box, cells)
        weights, fails = ratios * boxes.mass[box] / chances[box], ~(margins > 0)
        missed += Tally.at(u, weights * (fails & ~expected), weights * np.isnan(margins))
        spurious += Tally.of(weights * (expected & ~fails))
        count, pf = missed.count, min(max(convolved + (missed.mean - spurious.mean), 0.0), 1.0)
        # The gap stands for disagreement too rare to have been sampled yet.
        error = math.hypot(Z95 * missed.norm, Z95 * spurious.norm, 10 * gap) / count + beyond + 1e-9 * pf
        rarer = min(pf, 1 - pf + missed.undefined_mean)
        goal = options.rtol if count >= _EASY_SAMPLES else min(options.rtol, _EASY_RTOL)
        enough = count >= _FEWEST_SAMPLES and error <= goal * rarer if rarer else count >= _MOST_SAMPLES // 10
        if enough and options.samples is None:
            break
        options.runner.report(f"fft: pf {pf:.3g}", min(goal * rarer / error, 1.0) ** 2)
    estimate = Estimate("fft", pf, max(pf - error, 0.0), min(pf + error, 1.0))
    if pf:
        estimate = _judged(estimate, missed, error, max(rarer, 1e-300), options)
    estimate = with_undefined(estimate, problem, missed.undefined_count, missed.undefined_mean, missed.undefined_point)
    return estimate, missed.count


def _judged(estimate: Estimate, missed: Tally, error: float, rarer: float, options: Options) -> Estimate:
    """Warns where the error is too large for `rarer`, the smaller of pf and 1 - pf, or rests on one sample."""
    if error > (options.rtol if options.samples is None else 0.5) * rarer:
        return estimate.doubting(
            f"after {missed.count:,} samples the regions leave an error of ±{error / rarer:.1%}, "
            f"where {options.rtol:.1%} was asked; raise max_calls or rtol, or use method auto"
        )
    if missed.largest > max(0.05 * rarer, 0.3 * error) * missed.count:
        return replace(estimate, low=math.nan, high=math.nan).doubting(
            "a sample failed where the regions expected none, so the error is not known; use method auto"
        )
    return estimate


def _with_plain_draws(boxes: RegionBoxes) -> tuple[RegionBoxes, Floats]:
    """Each box's chance of a draw: mostly by its gap, and the rest by its mass, with no tilt."""
    laws = (1 - _BY_MASS) * boxes.gap[:, None] / (boxes.gap.sum() or 1.0) * boxes.mixture
    laws[:, -1] += _BY_MASS * boxes.mass / boxes.total + 1e-100
    chances = laws.sum(axis=1)
    return replace(boxes, mixture=laws / chances[:, None]), chances / chances.sum()
