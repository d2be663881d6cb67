"""Many modes that share a few variables: given those, the modes are independent, and combine by formula.

The shared variables are cut into boxes. In each, interval arithmetic proves at which values of its own a mode
is safe or failed, so one point tests every mode where it is in doubt, and every score lies between proved bounds.
With s the shared variables, p_i(s) the probability of mode i given s, and S the system's formula for independent
modes (in series, 1 - prod_i (1 - p_i)), this is conditional Monte Carlo on

    pf = E[S(p_1(s), ..., p_m(s))].
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.auto.layout import ModeLayout
from reldsl.methods.auto.stratified import USUAL_CUTS, cut, likeliest
from reldsl.methods.event import Event, chance_of
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.boxes import NormalBoxes
from reldsl.methods.sampling.tally import Tally, block_size
from reldsl.methods.simulation.engine import Sampler
from reldsl.probability.normal import LARGEST_BETA, Z95

_CELL_EDGES = ((), (-1, 0, 0.6, 1.2, 1.8, 2.4, 3, 3.6, 4.3, 5.2, 6.5, 9), (0, 1, 1.8, 2.6, 3.5, 4.8, 7))
"""Where a mode's lesser own variables are cut, by how many it has: finely on the adverse side, where failures lie."""
_MOST_CELLS, _MOST_LIMITS = 4000, 8_000_000
"""Boxes times cells, and that times the modes. They bound the time and the memory of the proofs."""
_HALVINGS = 5
"""Bisections of a lead's limits at each cut. A part starts from its box's limits, so the gains add up."""
_PILOT, _FEWEST_HITS = 1000, 30
"""A pilot's points, and the effective hits that it needs for its variance to be believed."""
_HIDDEN_HITS = 3
"""A run is so long that a part of pf as large as rtol is met this often, and so is missed about once in 20 runs."""
_SLACK, _STALLED = 0.6, 0.85
"""Cutting ends once the gap is this share of the proved pf, or a pass leaves this share of it: sampling is cheaper."""
_PROBE = 3.0
"""In standard deviations either way, where an own variable's effect is tried: in the tail, as failures are."""


@dataclass(frozen=True)
class Strata:
    """Own variables are signed by `sides` (n + 1, 1), so that a rise is adverse. A mode's first one is its *lead*;
    the others lie in one of the `cells`.

    Throughout box b and cell c, mode i is safe up to a lead of `safe[i, b, c]`, and fails from `failed[i, b, c]`.
    """

    event: Event
    layout: ModeLayout
    sides: Floats
    cells: NormalBoxes
    boxes: NormalBoxes
    safe: Floats
    failed: Floats

    def __getitem__(self, chosen: Ints) -> Strata:
        return replace(self, boxes=self.boxes[chosen], safe=self.safe[:, chosen], failed=self.failed[:, chosen])

    def __add__(self, other: Strata) -> Strata:
        safe, failed = np.hstack([self.safe, other.safe]), np.hstack([self.failed, other.failed])
        return replace(self, boxes=self.boxes + other.boxes, safe=safe, failed=failed)

    # Bounds

    def cut(self, problem: LimitState, times: int) -> Strata:
        """A part's limits lie between those of the box that it was cut from, and are sought there by bisection."""
        boxes = cut(self.boxes, times)
        safe, failed = (
            np.tile(limits, (1, 2**times, 1)).reshape(len(limits), -1) for limits in (self.safe, self.failed)
        )
        pairs = np.arange(safe.shape[1])
        for part in np.array_split(pairs, 1 + 2 * len(pairs) // block_size(problem)):
            box, cell = np.divmod(part, len(self.cells.mass))
            low, high, corners = safe[:, part], failed[:, part], self._corners(boxes[box], self.cells[cell])
            step = high - low
            for _ in range(_HALVINGS):
                step /= 2
                is_safe, fails = self._proved(problem, corners, low + step, high - step)
                low, high = low + step * is_safe, high - step * fails
            safe[:, part], failed[:, part] = low, high
        shape = len(safe), len(boxes.mass), -1
        return replace(self, boxes=boxes, safe=safe.reshape(shape), failed=failed.reshape(shape))

    def _corners(self, boxes: NormalBoxes, cells: NormalBoxes) -> Floats:
        """(2, n + 1, 2 N) signed lower and upper corners, each pair twice, with the leads unbounded."""
        corners = np.empty((2, len(self.sides), len(boxes.mass)))
        corners[0], corners[1] = -LARGEST_BETA, LARGEST_BETA
        corners[:, self.layout.shared] = boxes.lower.T, boxes.upper.T
        corners[:, self.layout.own[:, 1:]] = np.array([cells.lower.T, cells.upper.T])[:, None]
        return np.tile(corners, 2)

    def _proved(self, problem: LimitState, corners: Floats, up_to: Floats, from_: Floats) -> tuple[Bools, Bools]:
        (start, end), leads, count = corners, self.layout.own[:, 0], up_to.shape[1]
        end[leads, :count], start[leads, count:] = up_to, from_
        lower, upper = np.where(self.sides > 0, start, -end), np.where(self.sides > 0, end, -start)
        if (ranges := problem.ranges.of_modes(lower[:-1].T, upper[:-1].T)) is None:
            return np.zeros(up_to.shape, dtype=bool), np.zeros(up_to.shape, dtype=bool)
        return (ranges[0][:count] > 0).T, (ranges[1][count:] <= 0).T

    @cached_property
    def _tails(self) -> Floats:
        """(2, m, B, C) the chances that a lead is proved to fail, and that it is not proved safe."""
        return np.asarray(special.ndtr(-np.array([self.failed, self.safe])))

    @cached_property
    def _of_modes(self) -> Floats:
        """(2, m, B) bounds of each mode's probability."""
        return np.asarray(np.minimum(self._tails @ self.cells.mass, 1))

    @cached_property
    def _of_event(self) -> Floats:
        """(2, B) the least probability of the event, and by how much it may be more."""
        least, most = (chance_of(self.event, bound.__getitem__) for bound in self._of_modes)
        return np.array([least, np.maximum(most - least, 0)])

    @property
    def parts(self) -> Floats:
        """(2, B) each box's proved part of pf, and its gap: what it may add to that."""
        return np.asarray(self._of_event * self.boxes.mass)

    # Sampling

    def score(self, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        """A block for the sampling engine: the share of its box's gap that each point finds failed.

        The event's probability is linear in each mode's, so independent and unbiased guesses at those keep it unbiased.
        """
        gaps = self.parts[1]
        box = np.repeat(np.arange(len(gaps)), rng.multinomial(count, gaps / gaps.sum()))
        u = self._undecided_points(rng, box)[:-1]
        margins, (least, gap), (floor, most) = problem.modes(u.T).T, self._of_event[:, box], self._of_modes.take(box, 2)

        def shares(fails: Bools) -> Floats:
            guesses = np.where(fails, most, floor)
            return np.asarray(np.clip((chance_of(self.event, guesses.__getitem__) - least) / gap, 0, 1))

        scores = shares(~(margins > 0))
        if not np.isnan(margins).any():
            return Tally.of(scores)
        undefined = scores - shares(margins <= 0)
        return Tally.of(scores, undefined, u[:, undefined.argmax()] if undefined.any() else None)

    def _undecided_points(self, rng: np.random.Generator, box: Ints) -> Floats:
        """(n + 1, N) points in these boxes, given that no mode is proved safe or failed there."""
        u, own, cells = np.zeros((len(self.sides), len(box))), self.layout.own, len(self.cells.mass)
        place = np.arange(len(own))[:, None] * len(self.boxes.mass) + box
        if cells > 1:
            place = np.searchsorted(self._cell_ends, place + rng.random(place.shape)).clip(
                place * cells, place * cells + cells - 1
            )
            u[own[:, 1:].T] = self.cells.draw_in(rng, place % cells)
        start, end = self._tails.reshape(2, -1).take(place, 1)
        u[own[:, 0]] = -special.ndtri(np.clip(end - (end - start) * rng.random(place.shape), 5e-324, 1 - 1e-16))
        u[self.layout.shared] = self.boxes.draw_in(rng, box)
        return np.asarray(u * self.sides)

    @cached_property
    def _cell_ends(self) -> Floats:
        """The cells' cumulative shares of the doubt, raised by 1 for each mode and box: one search serves all."""
        doubt = (self._tails[1] - self._tails[0]).clip(0) * self.cells.mass
        ends = doubt.reshape(-1, len(self.cells.mass)).cumsum(axis=1)
        return np.asarray(ends / np.maximum(ends[:, -1:], 5e-324) + np.arange(len(ends))[:, None]).ravel()


def conditional_sampler(
    problem: LimitState, layout: ModeLayout, rtol: float, most_variance: float, rng: np.random.Generator
) -> Sampler | None:
    """A sampler of pf for the engine, which scores only what the proofs leave open.

    None where a pilot run shows that it needs more samples than a relative variance of `most_variance` would.
    """
    if problem.ranges.may_be_indeterminate():
        return None
    strata = _stratified(problem, layout)
    least, gap = map(float, strata.parts.sum(axis=1))
    if not gap > 0:
        return None
    pilot = strata.score(problem, rng, min(block_size(problem), _PILOT))
    if pilot.effective_hits < _FEWEST_HITS:
        return None
    spread = gap / (least + gap * pilot.mean)
    # That part may hide where the scores are highest.
    fewest = _HIDDEN_HITS * spread / rtol
    needed = pilot.count * (Z95 * spread * pilot.mean * pilot.relative_error / rtol) ** 2
    if max(fewest, needed) > most_variance * (Z95 / rtol) ** 2:
        return None
    return Sampler("conditional", strata.score, fewest=int(max(fewest, _PILOT)), offset=least, scale=gap)


def _stratified(problem: LimitState, layout: ModeLayout) -> Strata:
    """Cuts the boxes with the widest gaps, until those are small, stop shrinking, or the work is spent."""
    strata, shared = _uncut(problem, layout), len(layout.shared)
    if not shared:
        return strata.cut(problem, 0).cut(problem, 0)
    times = min(max(shared, 2), USUAL_CUTS)
    room = min(_MOST_CELLS, _MOST_LIMITS // problem.mode_count) // len(strata.cells.mass)
    strata = fresh = strata.cut(problem, shared + 2)
    parts, gaps = fresh.parts, [np.inf] * 2
    while (room := room - len(fresh.boxes.mass)) >= 2**times:
        least, gap = parts.sum(axis=1)
        if gap <= _SLACK * least or gap > _STALLED**2 * gaps[-2]:
            break
        gaps.append(gap)
        chosen, kept = likeliest(parts[1], 1, room >> times)
        fresh = strata[chosen].cut(problem, times)
        strata, parts = strata[kept] + fresh, np.hstack([parts[:, kept], fresh.parts])
    return strata


def _uncut(problem: LimitState, layout: ModeLayout) -> Strata:
    """The lead is the own variable that moves a mode most. A wrong guess at that, or at a side, only loosens bounds."""
    (modes, each), sides = layout.own.shape, np.ones((problem.dimension + 1, 1))
    u = np.zeros((each, 2, len(sides)))
    for place, columns in enumerate(layout.own.T):
        u[place][:, columns] = [[-_PROBE], [_PROBE]]
    margins = np.nan_to_num(problem.modes(u.reshape(2 * each, -1)[:, :-1]), nan=-1e300).clip(-1e300, 1e300)
    falls = (margins[::2] - margins[1::2]).T
    sides[layout.own, 0] = np.where(falls < 0, -1.0, 1.0)
    ordered = replace(layout, own=np.take_along_axis(layout.own, np.argsort(-np.abs(falls), kind="stable"), axis=1))

    edges = [-LARGEST_BETA, *_CELL_EDGES[each - 1], LARGEST_BETA]
    spans = list(itertools.product(itertools.pairwise(edges), repeat=each - 1))
    cells = NormalBoxes(*np.reshape(spans, (len(spans), each - 1, 2)).transpose(2, 0, 1))
    edge, far = np.full((1, len(layout.shared)), LARGEST_BETA), np.full((modes, 1, len(spans)), LARGEST_BETA)
    return Strata(problem.event, ordered, sides, cells, NormalBoxes(-edge, edge), -far, far)
