"""The double loops (Tu, Choi and Park 1999): a search in standard normal space at every design that is tried.

RIA, the reliability index approach:     beta_j(d) >= required,  dbeta/dd = (dg/dd) / |dg/du| at the design point
PMA, the performance measure approach:   min of g_j(u, d) over |u| = required, >= 0
"""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Bools, Floats
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.form.inverse import least_on_sphere
from reldsl.methods.form.search import mode_points
from reldsl.methods.options import Options
from reldsl.methods.rbdo.approximation import CLEARANCE, PerformanceMeasure, downhill
from reldsl.methods.rbdo.cycles import solve_in_cycles
from reldsl.methods.rbdo.problem import DesignProblem, Optimum

_MOST_POINTS = 4
"""Design points followed for one mode. Each is a row at every step, and the farther ones add little."""
_FAR = 12.0
"""A design point beyond this index cannot bind, and the search for it is unreliable."""
_SAME_POINT = 0.05
"""In u. Two rows of a mode this near have found the same minimum, which must not count twice."""
_ITERATIONS, _SOLVER_ITERATIONS = 40, 12
"""Of HL-RF from the last point. One that needs more is taken to have no design point near."""


def pma(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The least margin on the sphere of the required index must not be negative."""
    return solve_in_cycles("pma", problem, options, lambda: LeastMargins(problem, rng))


def ria(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The distance to each design point must reach the required index."""
    return solve_in_cycles("ria", problem, options, lambda: DesignPoints(problem, rng))


class LeastMargins(PerformanceMeasure):
    """Rows at the local minima of each mode on its sphere."""

    def search(self, design: Floats) -> None:
        limits = self.problem.limits.with_parameters(design)
        self.u = self._least(design)
        values = self._rescale(design)
        if limits.expensive or not limits.dimension:
            return
        first, place = self.pairs()
        best = least_on_sphere(limits, self.modes[first], self.radii[first], self.rng)
        seen = np.full(len(first), np.inf)
        np.fmin.at(seen, place, values)
        is_new = (best.values < seen - 1e-5 * self._lengths[first]) & (self.radii[first] > 0)
        new = first[is_new]
        self.add(self.owners[new], self.modes[new], self.radii[new], best.u[is_new])
        self._drop_repeats()
        self._rescale(design)

    def _drop_repeats(self) -> None:
        place, kept = self.pairs()[1], np.ones(len(self.modes), dtype=bool)
        for row in np.flatnonzero(np.bincount(place)[place] > 1):
            later = self.u[row + 1 :][place[row + 1 :] == place[row]]
            kept[row] = not (np.linalg.norm(later - self.u[row], axis=1) < _SAME_POINT).any()
        self.keep(kept)

    def reported(self, design: Floats) -> Floats:
        """Far from its radius, a row's index is only a guess; a formula can afford its design point."""
        indices, limits = self.at(design)[0], self.problem.limits.with_parameters(design)
        # What no random variable moves either fails or does not.
        indices = np.where(self._clearances > 0, np.copysign(np.inf, indices - self.radii + CLEARANCE), indices)
        if limits.expensive or not limits.dimension:
            return indices
        ended = descend(limits, self.u, self.modes, _ITERATIONS)
        return np.where(ended.converged, _plane_indices(ended.u, ended.values, ended.gradients), indices)


class DesignPoints(LeastMargins):
    """Rows at design points. Where a mode has none within reach, its least margin on the sphere stands in."""

    _has_point: Bools

    def search(self, design: Floats) -> None:
        limits = self.problem.limits.with_parameters(design)
        if not limits.expensive:
            self.keep(self.pairs()[0])
            found = mode_points(limits, self.rng, np.unique(self.modes).tolist())
            near = [[point for point in found[mode] if abs(point.beta) < _FAR] for mode in self.modes.tolist()]
            near = [points[: _MOST_POINTS if points and points[0].beta > 0 else 1] for points in near]
            starts = [[point.u for point in points] or [0 * u] for points, u in zip(near, self.u, strict=True)]
            self.keep(np.repeat(np.arange(len(starts)), [len(own) for own in starts]))
            self.u = np.array([u for own in starts for u in own]).reshape(self.u.shape)
        self._has_point = np.full(len(self.modes), limits.dimension > 0)
        self.move(design)

    def move(self, design: Floats) -> None:
        self.u, self._has_point = self._located(design)
        self._rescale(design)

    def _located(self, design: Floats) -> tuple[Floats, Bools]:
        limits, u, reached = self.problem.limits.with_parameters(design), self.u.copy(), self._has_point.copy()
        if (rows := np.flatnonzero(reached)).size:
            ended = descend(limits, u[rows], self.modes[rows], _SOLVER_ITERATIONS if limits.expensive else _ITERATIONS)
            reached[rows] = ended.converged & (row_norms(ended.u) < _FAR)
            u[reached] = ended.u[reached[rows]]
        if (rows := np.flatnonzero(~reached)).size:
            u[rows] = self._least(design, rows)
        return u, reached

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        u, reached = self._located(design)
        if self.problem.expensive:
            self.u = u
        values, slopes = self._margins(design, u)
        indices, scaled = self._as_indices(values, slopes)
        indices[reached] = _plane_indices(u, values, self.gradients)[reached]
        scaled[reached] = slopes[reached] / row_norms(self.gradients[reached])[:, None]
        return indices, scaled


def _plane_indices(u: Floats, values: Floats, gradients: Floats) -> Floats:
    """The signed distances from the origin to the modes' tangent planes."""
    with np.errstate(all="ignore"):
        return np.asarray(np.vecdot(downhill(gradients), u) + values / row_norms(gradients))
