"""Sequential optimisation and reliability assessment, SORA (Du and Chen 2004).

Each cycle finds the inverse design points u_j at the present design, and then solves min f(d) with g_j(u_j, d) >= 0.
"""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cycles import solve_in_cycles
from reldsl.methods.rbdo.double_loop import LeastMargins
from reldsl.methods.rbdo.problem import DesignProblem, Optimum


def sora(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The first-order optimum, by cycles of inverse FORM and a deterministic optimisation."""
    return solve_in_cycles("sora", problem, options, lambda: ShiftedLimits(problem, rng))


class ShiftedLimits(LeastMargins):
    """Within a cycle each limit is read at a fixed u. The shift thus keeps up with a scatter that the design sets."""

    decoupled = True

    def _points(self, design: Floats) -> Floats:
        return self.u
