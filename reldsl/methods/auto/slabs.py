"""Searches for failure where a non-linear operation could hide it: at its poles, jumps, kinks and peaks.

Each of those is a condition c(u) = 0 on an intermediate value. Near its likeliest point, with unit normal a, the
surface c = 0 is u = w + s(w) a, where w is the part of u across a. A *slab* draws w as a normal variable, and puts the
point at s(w) + d, with d spread over the decades on both sides. So it follows a curved surface, and reaches a
failure region beside it however thin that is. Its density is exact whatever the error of s, a fixed function of w.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.form.search import distinct_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.simulation.survey import Guide
from reldsl.methods.structure import Conditions

_DECADES = np.array([1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 2.5])
_EDGES = np.concatenate([-_DECADES[::-1], [0], _DECADES])
"""Of the bins of d, in standard deviations. A thinner region holds under a millionth of the surface's probability."""
_ROOT_STEPS, _ROOT_SPACING, _LONGEST_ROOT_STEP = 4, 0.005, 1.5
"""s(w) takes so many steps, each to the root of a parabola through points this far apart, and no longer than this."""
_LOOK = 200
"""Random points from which the conditions are ranked by their distance."""
_COMMON = 0.02
"""A condition with this share of those points on either side is crossed by every search."""
_MOST_RARE, _MOST_COMMON = 40, 6
"""Conditions that are searched, at some milliseconds each. A common one hides failure only as a narrow peak."""
_STARTS, _SEARCH_STEPS, _LINE_POINTS = 4, 15, 241
"""Of the search for a condition's likeliest points: its starts and iterations, and the points along each line."""
_MOST_LINES, _MOST_SLABS, _SAME_POINT = 3, 8, 0.3
"""A condition's branches, as of a product, and its crossings in all, as of a wave; and how near two are the same."""
_SIDEWAYS_STEPS, _BESIDE = 6, 1e-4
"""HL-RF steps along the surface towards failure, taken this far to either side of it."""
_GLANCING = 0.1
"""The cosine between a and the condition's slope below which the surface is a crest of c, not a root."""


@dataclass(frozen=True)
class Slab:
    """The densities beside the surface of a one-mode `condition` near `offset * normal`, one for each bin of d.

    `centre` (n,) is the mean of w.
    """

    condition: LimitState
    normal: Floats
    offset: float
    centre: Floats

    def __len__(self) -> int:
        return len(_EDGES) - 1

    @property
    def point(self) -> Floats:
        return self.centre + self.offset * self.normal

    def across(self, u: Floats) -> Floats:
        """(N, n) the part w of each point."""
        return u - np.outer(u @ self.normal, self.normal)

    @np.errstate(all="ignore")
    def surface(self, w: Floats) -> Floats:
        """(N,) s(w): where the condition is zero, or else nearest to it."""
        s, h = np.full(len(w), self.offset), _ROOT_SPACING
        for _ in range(_ROOT_STEPS):
            before, at, after = (self.condition.margin(w + np.outer(s + shift, self.normal)) for shift in (-h, 0, h))
            slope, bend = (after - before) / (2 * h), (after - 2 * at + before) / h**2
            room = slope**2 - 2 * at * bend
            step = np.where(room > 0, -2 * at / (slope + np.copysign(np.sqrt(room), slope)), -slope / bend)
            s = s + np.clip(np.nan_to_num(step), -_LONGEST_ROOT_STEP, _LONGEST_ROOT_STEP)
        return s

    def move(self, u: Floats, counts: Ints, rng: np.random.Generator) -> None:
        bins, w = np.repeat(np.arange(len(self)), counts), self.across(u.T) + self.centre
        u[:] = (w + np.outer(self.surface(w) + rng.uniform(_EDGES[bins], _EDGES[bins + 1]), self.normal)).T

    def ratios(self, u: Floats) -> Floats:
        along = self.normal @ u
        bins = np.searchsorted(_EDGES, along - self.surface(self.across(u.T))) - 1
        exponent = along**2 / 2 + self.centre @ u - self.centre @ self.centre / 2
        ratios = math.sqrt(2 * math.pi) * np.exp(exponent) / np.diff(_EDGES)[:, None]
        return np.where(np.arange(len(self))[:, None] == bins, ratios, 0.0)


def worth_searching(conditions: Conditions, rng: np.random.Generator) -> tuple[list[int], int]:
    """The numbers of the conditions to search, poles and near ones first; and how many rare ones are left out."""
    values = conditions.together.modes(rng.standard_normal((_LOOK, conditions.together.dimension)))
    with np.errstate(all="ignore"):
        low, middle, high = np.quantile(np.nan_to_num(values), [0.1, 0.5, 0.9], axis=0)
        order = np.lexsort((np.abs(middle) / (high - low), ~conditions.is_pole))
    is_common = ~conditions.is_pole & (np.minimum((values > 0).mean(axis=0), (values < 0).mean(axis=0)) >= _COMMON)
    rare, common = order[~is_common[order]], order[is_common[order]]
    return [*rare[:_MOST_RARE].tolist(), *common[:_MOST_COMMON].tolist()], max(len(rare) - _MOST_RARE, 0)


def slabs_of(condition: LimitState, reach: float, rng: np.random.Generator) -> list[Slab]:
    """A slab at each likeliest point within `reach` where the condition is zero, or comes locally nearest to it."""
    n = condition.dimension
    starts = rng.standard_normal((_STARTS, n)) * np.geomspace(0.1 / math.sqrt(n), 1, _STARTS)[:, None]
    ended = descend(condition, starts, np.zeros(_STARTS, dtype=int), _SEARCH_STEPS)
    slopes = ended.gradients[ended.converged][np.argsort(row_norms(ended.u[ended.converged]))]
    if not len(slopes):
        slopes = np.vstack([condition.mode_gradients(starts[:1], np.zeros(1, dtype=int))[1], ended.u[:1]])
    lengths = row_norms(slopes)
    is_usable = np.isfinite(lengths) & (lengths > 0)
    t, points = np.linspace(-reach, reach, _LINE_POINTS), []
    for normal in (slopes[is_usable] / lengths[is_usable, None])[:_MOST_LINES]:
        sizes = np.abs(values := condition.margin(np.outer(t, normal)))
        is_least = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])
        crosses = np.sign(values[1:-1]) * np.sign(values[2:]) < 0
        points += [DesignPoint(s * normal, s, normal) for s in t[1:-1][is_least | crosses].tolist()]
    nearest = distinct_points(points, _SAME_POINT)[:_MOST_SLABS]
    return [Slab(condition, point.alpha, point.beta, np.zeros(n)) for point in nearest]


@np.errstate(all="ignore")
def towards_failure(problem: LimitState, guide: Guide, slab: Slab, reach: float) -> Slab:
    """The slab with its centre moved along the surface to the likeliest failure beside it, if one is within reach."""
    sides, w = np.array([-_BESIDE, _BESIDE]), np.zeros((2, problem.dimension))
    for done in range(_SIDEWAYS_STEPS + 1):
        s = slab.surface(w)
        u = w + np.outer(s + sides, slab.normal)
        values, slopes = problem.mode_gradients(u, guide.deciding(problem, u))
        if not done and not (values > 0).all():
            return slab
        # A move across the normal must be made up along it, to stay on the surface.
        tilts = slab.condition.mode_gradients(u, np.zeros(2, dtype=int))[1]
        is_root = np.abs(tilts @ slab.normal) > _GLANCING * row_norms(tilts)
        slopes = slab.across(
            slopes - np.where(is_root, slopes @ slab.normal / (tilts @ slab.normal), 0)[:, None] * tilts
        )
        target = np.nan_to_num(slopes * ((np.vecdot(slopes, w) - values) / np.vecdot(slopes, slopes))[:, None])
        moved, w = row_norms(target - w), target * np.fmin(reach / row_norms(target), 1)[:, None]
        if (moved < _SAME_POINT).all():
            break
    distances = np.where((moved < 1) & w.any(axis=1), np.hypot(row_norms(w), s), np.inf)
    side = int(distances.argmin())
    return replace(slab, centre=w[side], offset=float(s[side])) if distances[side] < reach else slab
