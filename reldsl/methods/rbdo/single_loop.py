"""The single loops, which never search for a design point: each margin is read where one slope points.

    g_j(-required * a_j, d) >= 0,   a_j = (dg_j/du) / |dg_j/du|

SLA (Liang and Mourelatos 2004) takes the slope at the previous point. The reliable design space (Shan and Wang 2008;
recalled, not checked against its paper) takes it at u = 0 for the present design, and is biased where the slope turns.
"""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.options import Options
from reldsl.methods.rbdo.approximation import PerformanceMeasure, downhill
from reldsl.methods.rbdo.cycles import solve_in_cycles
from reldsl.methods.rbdo.nlp import design_scales
from reldsl.methods.rbdo.problem import DesignProblem, Optimum

_MOST_REFRESHES = 30
"""Updates of the points at one design. Damped ones converge slowly, and the next cycle goes on with them."""


def sla(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The single-loop approach of Liang and Mourelatos (2004)."""
    return solve_in_cycles("sla", problem, options, lambda: LaggingPoints(problem, rng))


def rds(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The reliable design space of Shan and Wang (2008)."""
    return solve_in_cycles("rds", problem, options, lambda: SlopesAtTheOrigin(problem, rng))


class LaggingPoints(PerformanceMeasure):
    """Each evaluation reads the margin where the slope of the one before points."""

    _turn: Floats
    _share: Floats

    def _points(self, design: Floats) -> Floats:
        turn = self.radii[:, None] * self.alphas - self.u
        # On a strongly curved margin the full step swings for ever.
        swings = np.vecdot(turn, self._turn) < -0.5 * np.vecdot(self._turn, self._turn)
        self._share, self._turn = np.where(swings, self._share / 2, np.minimum(1.1 * self._share, 1)), turn
        self.u = np.abs(self.radii)[:, None] * downhill(-(self.u + self._share[:, None] * turn))
        return self.u

    def move(self, design: Floats) -> None:
        self._turn, self._share = np.zeros_like(self.u), np.ones(len(self.u))
        for _ in range(_MOST_REFRESHES):
            self._rescale(design)
            before = self.u
            if row_norms(self._points(design) - before).max(initial=0.0) < self.problem.tolerances.lag:
                break


class SlopesAtTheOrigin(PerformanceMeasure):
    """The margin is read where its slope at u = 0 points, which makes it a plain function of the design."""

    def _points(self, design: Floats) -> Floats:
        slopes = self.problem.limits.with_parameters(design).mode_gradients(np.zeros_like(self.u), self.modes)[1]
        return self.radii[:, None] * downhill(slopes)

    def move(self, design: Floats) -> None:
        self.u = self._points(design)
        self._rescale(design)

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        u = self._points(design)
        values, slopes = self._margins(design, u)
        steps = self.problem.tolerances.step * design_scales(self.problem, design)
        # The point turns with the design, and is not where the margin is least, so that adds to the slope.
        turns = [np.vecdot(self.gradients, self._points(design + shift) - u) for shift in np.diag(steps)]
        return self._as_indices(values, slopes + np.column_stack(turns) / steps)
