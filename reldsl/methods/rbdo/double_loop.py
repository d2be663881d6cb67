"""The double loops (Tu, Choi and Park 1999): a search in standard normal space at every design that is tried."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Bools, Floats
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.form.search import mode_points
from reldsl.methods.options import Options
from reldsl.methods.rbdo.approximation import PerformanceMeasure, plane_indices
from reldsl.methods.rbdo.cycles import solve_in_cycles
from reldsl.methods.rbdo.problem import DesignProblem, Optimum

_MOST_POINTS = 4
_FAR = 12.0


def pma(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The least margin on the sphere of the required index must not be negative."""
    return solve_in_cycles("pma", problem, options, lambda: LeastMargins(problem, rng))


def ria(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The distance to each design point must reach the required index."""
    return solve_in_cycles("ria", problem, options, lambda: DesignPoints(problem, rng))


class LeastMargins(PerformanceMeasure):
    def reported(self, design: Floats) -> Floats:
        return self.first_order_indices(design)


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
            ended = descend(limits, u[rows], self.modes[rows], 12 if limits.expensive else 40)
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
        indices[reached] = plane_indices(u, values, self.gradients)[reached]
        scaled[reached] = slopes[reached] / row_norms(self.gradients[reached])[:, None]
        return indices, scaled
