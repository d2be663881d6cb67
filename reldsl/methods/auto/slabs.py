"""Searches for failure where a non-linear operation could hide it: at its poles, jumps, kinks and peaks.

Each of those is a condition c(u) = 0 on an intermediate value. Near its likeliest point, with unit normal a, the
surface c = 0 is u = w + s(w) a, where w is the part of u across a. A *slab* draws w from a density, and puts the
point at s(w) + d, with d spread over the decades on both sides. So it follows a curved surface, and reaches a
failure region beside it however thin that is. Its density is exact whatever the error of s, a fixed function of w.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.form.search import distinct_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.mixture import Ellipsoid, Mixture, defensive, widening
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.methods.structure import BreakConditions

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
_STARTS, _SEARCH_STEPS, _LINE_POINTS = 12, 15, 241
"""Of the search for a condition's likeliest points: its starts and iterations, and the points along each line."""
_MOST_SURFACES, _SAME_LINE, _SAME_POINT = 12, 0.95, 0.3
"""A condition's branches and crossings, as of a product or a wave; and the cosine and distance at which two are one."""
_CHAIN_POINTS = 300
"""A level of the subset run that seeks a condition which is far from a plane."""
_MOST_SHAPED, _ROOM = 300, 1.3
"""Up to so many variables, w is fitted to that run, with this factor on its variance: chains repeat their points."""
_WIDER = 2.5
"""Besides its plain scatter, w gets one that reaches so much further."""
_BESIDE, _AWAY = 1e-4, 0.3
"""The margin dips at a surface if it is lower this near to it than so far away on both sides."""


@dataclass(frozen=True)
class ConditionSurface:
    """Where a one-mode `condition` is zero, near `offset * normal`. `shape` is a density of w fitted to it."""

    condition: LimitState
    normal: Floats
    offset: float
    shape: Ellipsoid | None = None

    def shaped(self, z: Floats) -> Floats:
        """Standard normal points (N, n) as draws of `shape`."""
        return z if self.shape is None else np.asarray((z @ self.shape.axes.T * self.shape.spreads) @ self.shape.axes)

    def across(self, u: Floats) -> Floats:
        """(N, n) the part w of each point."""
        return np.asarray(u - np.outer(u @ self.normal, self.normal))

    @np.errstate(all="ignore")
    def height(self, w: Floats) -> Floats:
        """(N,) s(w): where the condition is zero, or else nearest to it."""
        s, h, live = np.full(len(w), self.offset), _ROOT_SPACING, np.arange(len(w))
        for _ in range(_ROOT_STEPS):
            u = w[live] + np.outer(s[live], self.normal)
            before, at, after = (self.condition.margin(u + shift * self.normal) for shift in (-h, 0, h))
            slope, bend = (after - before) / (2 * h), (after - 2 * at + before) / h**2
            room = slope**2 - 2 * at * bend
            step = np.where(room > 0, -2 * at / (slope + np.copysign(np.sqrt(room), slope)), -slope / bend)
            s[live] += np.clip(np.nan_to_num(step), -_LONGEST_ROOT_STEP, _LONGEST_ROOT_STEP)
            if not (live := live[np.abs(step) > _DECADES[0] * 1e-3]).size:
                break
        return s


@dataclass(frozen=True)
class Slab:
    """The densities beside a surface, one for each bin of d.

    A point z of the `base` density gives w, and its part along the normal gives the place of d within the bin.
    """

    surface: ConditionSurface
    base: Mixture

    @classmethod
    def about(cls, surface: ConditionSurface) -> Slab:
        """With w as it is on the surface, whether or not it fails."""
        parts = defensive(len(surface.normal), (0, _WIDER)) + ([(surface.shape, 2.0)] if surface.shape else [])
        return cls(surface, Mixture.of(parts))

    def __len__(self) -> int:
        return len(_EDGES) - 1

    def move(self, u: Floats, counts: Ints, rng: np.random.Generator) -> None:
        z, bins = rng.permutation(self.base.draw(rng, *u.shape).T), np.repeat(np.arange(len(self)), counts)
        normal, w = self.surface.normal, self.surface.across(z)
        d = _EDGES[bins] + np.diff(_EDGES)[bins] * special.ndtr(z @ normal)
        u[:] = (w + np.outer(self.surface.height(w) + d, normal)).T

    def in_base(self, u: Floats) -> tuple[Ints, Ints, Floats]:
        """Of N points, the K that lie in the slab: their numbers, their bins, and their z (K, n)."""
        normal, w = self.surface.normal, self.surface.across(u)
        d = u @ normal - self.surface.height(w)
        rows = np.flatnonzero((d > _EDGES[0]) & (d < _EDGES[-1]))
        bins = np.searchsorted(_EDGES, d[rows]) - 1
        place = np.clip((d[rows] - _EDGES[bins]) / np.diff(_EDGES)[bins], 1e-15, 1 - 1e-15)
        return rows, bins, w[rows] + np.outer(special.ndtri(place), normal)

    def ratios(self, u: Floats) -> Floats:
        (rows, bins, z), ratios = self.in_base(u.T), np.zeros((len(self), u.shape[1]))
        along = math.sqrt(2 * math.pi) * np.exp((self.surface.normal @ u[:, rows]) ** 2 / 2)
        ratios[bins, rows] = along / np.diff(_EDGES)[bins] / self.base.importance(z.T)
        return ratios


def worth_searching(conditions: BreakConditions, rng: np.random.Generator) -> tuple[list[int], int]:
    """The numbers of the conditions to search, poles and near ones first; and how many rare ones are left out."""
    values = conditions.together.modes(rng.standard_normal((_LOOK, conditions.together.dimension)))
    with np.errstate(all="ignore"):
        low, middle, high = np.quantile(np.nan_to_num(values), [0.1, 0.5, 0.9], axis=0)
        order = np.lexsort((np.abs(middle) / (high - low), ~conditions.is_pole))
    is_common = ~conditions.is_pole & (np.minimum((values > 0).mean(axis=0), (values < 0).mean(axis=0)) >= _COMMON)
    rare, common = order[~is_common[order]], order[is_common[order]]
    return [*rare[:_MOST_RARE].tolist(), *common[:_MOST_COMMON].tolist()], max(len(rare) - _MOST_RARE, 0)


def surfaces_of(condition: LimitState, reach: float, rng: np.random.Generator) -> list[ConditionSurface]:
    """One at each likeliest point within `reach` where the condition is zero, or comes locally nearest to it."""
    n = condition.dimension
    starts = rng.standard_normal((_STARTS, n)) * np.linspace(0.05, widening(n, reach), _STARTS)[:, None]
    ended = descend(condition, starts, np.zeros(_STARTS, dtype=int), _SEARCH_STEPS)
    slopes = ended.gradients[ended.converged][np.argsort(row_norms(ended.u[ended.converged]))]
    if not len(slopes):
        slopes = condition.mode_gradients(starts[:1], np.zeros(1, dtype=int))[1]
    lengths = row_norms(slopes)
    is_usable = np.isfinite(lengths) & (lengths > 0)
    normals = slopes[is_usable] / lengths[is_usable, None]
    t, points = np.linspace(-reach, reach, _LINE_POINTS), []
    for normal in normals[~np.tril(np.abs(normals @ normals.T) > _SAME_LINE, -1).any(axis=1)]:
        sizes = np.abs(values := condition.margin(np.outer(t, normal)))
        is_least = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])
        crosses = np.sign(values[1:-1]) * np.sign(values[2:]) < 0
        points += [DesignPoint(s * normal, s, normal) for s in t[1:-1][is_least | crosses].tolist()]
    nearest = distinct_points(points, _SAME_POINT)[:_MOST_SURFACES]
    found = [ConditionSurface(condition, point.alpha, point.beta) for point in nearest]
    return found if found and _is_met_often(found[0], rng) else _by_chains(condition, reach, rng) + found


def _is_met_often(surface: ConditionSurface, rng: np.random.Generator) -> bool:
    """Whether lines along the normal mostly meet the surface, and about as far out as its likeliest point."""
    w = surface.across(rng.standard_normal((_LOOK, len(surface.normal))))
    s, condition = surface.height(w), surface.condition
    before, after = (condition.margin(w + np.outer(s + side * _ROOT_SPACING, surface.normal)) for side in (-1, 1))
    return bool(np.mean((before * after <= 0) & (np.abs(s - surface.offset) < 1)) > 0.5)


def _by_chains(condition: LimitState, reach: float, rng: np.random.Generator) -> list[ConditionSurface]:
    """For a corner, a small ball or a crest: the surface about the least values that a subset run meets."""
    n, seen = condition.dimension, list[tuple[Floats, Floats]]()
    sign = np.sign(np.median(condition.margin(rng.standard_normal((_LOOK, n)))))

    def margin(u: Floats) -> Floats:
        seen.append((u.copy(), values := sign * condition.margin(u)))
        return np.array(values)

    run_levels(margin, n, rng, _CHAIN_POINTS, smallest=float(special.ndtr(-reach)), patience=1)
    u, values = (np.concatenate(part) for part in zip(*seen, strict=True))
    least = u[np.argsort(np.abs(values), kind="stable")[: _CHAIN_POINTS // 3]]
    # In variables that the condition does not read, the chains only drift.
    reads = condition.structure.incidence()
    is_read = True if reads is None else reads[0]
    mean, scatter = least.mean(axis=0) * is_read, np.where(is_read, _ROOM * least.var(axis=0) + 1e-6, 1.0)
    offset = float(np.linalg.norm(mean))
    normal = mean / offset
    if n > _MOST_SHAPED:
        return [ConditionSurface(condition, normal, offset)]
    # Each variable's scatter across the normal, and a standard one along it.
    across = np.eye(n) - np.outer(normal, normal)
    variances, axes = np.linalg.eigh(across * scatter @ across + np.outer(normal, normal))
    return [ConditionSurface(condition, normal, offset, Ellipsoid(np.zeros(n), axes.T, np.sqrt(variances)))]


def failures_on_a_crest(
    problem: LimitState, surface: ConditionSurface, least: float, rng: np.random.Generator
) -> Floats:
    """(K, n) base points of failures on the surface itself, by a subset run that ends at the probability `least`.

    There are none unless the margin dips at the surface, and failure there needs rare values of other variables too.
    """
    n, normal = problem.dimension, surface.normal

    def margin(z: Floats, distances: tuple[float, ...] = (_BESIDE,)) -> Floats:
        w = surface.across(surface.shaped(z))
        s = surface.height(w)
        sides = [[problem.margin(w + np.outer(s + side * d, normal)) for side in (-1, 1)] for d in distances]
        return np.asarray(np.min(sides, axis=1))

    near, away = margin(rng.standard_normal((_LOOK, n)), (_BESIDE, _AWAY))
    if np.mean(near < away) < 0.5 or np.mean(near <= 0) > _COMMON:
        return np.zeros((0, n))
    run = run_levels(lambda z: margin(z)[0], n, rng, _CHAIN_POINTS, smallest=least, patience=1)
    return surface.shaped(run.failures)
