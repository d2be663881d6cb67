"""Sequential linear steps on second-order indices (Mansour 2016; the sensitivity is our derivation).

Each cycle computes the paraboloid's index B_j at the design d_k, and optimises within move limits under

    B_j + (dB_j/dbeta_j) (dbeta_j/dd) . (d - d_k) >= required
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import UsageError
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.findings import Finding
from reldsl.methods.form.curvature import curvatures
from reldsl.methods.form.paraboloid import OutOfRange, paraboloid_index
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cycles import solve_in_cycles
from reldsl.methods.rbdo.double_loop import DesignPoints
from reldsl.methods.rbdo.problem import DesignProblem, Optimum

Formula = Literal["exact", "cornell_moments", "form"]
_NEAR = 3.0
"""Rows farther than this from their required index cannot bind within a step, and are spared the curvatures."""
_STEP = 1e-3
"""In beta, for dB/dbeta. Well above the error of the paraboloid's integral."""


def slp(
    problem: DesignProblem, options: Options, rng: np.random.Generator, *, formula: Formula = "exact", move: float = 0.1
) -> Optimum:
    """The second-order optimum by `formula`. `move` is the first move limit, as a share of each variable's scale."""
    if not 0 < move <= 1:
        raise UsageError(f"move must be above 0 and at most 1, a share of each design's range, but is {move:g}")
    return solve_in_cycles("slp", problem, options, lambda: LinearIndices(problem, rng, formula), move)


class LinearIndices(DesignPoints):
    """Each index as a plane in the design. Its slope takes the curvatures as fixed."""

    decoupled, follows_radii = True, False

    def __init__(self, problem: DesignProblem, rng: np.random.Generator, formula: Formula) -> None:
        super().__init__(problem, rng)
        self._formula, self.adds_probabilities = formula, formula != "form"

    def move(self, design: Floats) -> None:
        super().move(design)
        self._centre, (self._indices, self._slopes), self.findings = design, super().at(design), ()
        read = np.isin(self.owners, self.problem.objective.reads)
        near = self._has_point & (read | (np.abs(self._indices - self.radii) < _NEAR))
        limits, alphas = self.problem.limits.with_parameters(design), self.alphas
        for row in np.flatnonzero(near) if self._formula != "form" else ():
            beta = float(self._indices[row])
            k = curvatures(limits, DesignPoint(self.u[row], beta, alphas[row], (int(self.modes[row]),)))
            if (found := self._second_order(beta, k)) is not None:
                self._indices[row], self._slopes[row] = found[0], found[1] * self._slopes[row]
            elif read[row] or beta < self.radii[row] + 1:
                reason = f"formula {self._formula} gives no index at a design point, so a first-order one stands in"
                self.findings = (Finding(f"{reason}; use method auto", "warning"),)

    def _second_order(self, beta: float, k: Floats) -> tuple[float, float] | None:
        """The index, and its derivative by the first-order one."""
        if not np.isfinite(k).all():
            return None
        try:
            index, beyond = (paraboloid_index(self._formula, at, k) for at in (beta, beta + _STEP))
        except OutOfRange:
            return None
        return (index, (beyond - index) / _STEP) if beyond > index else None

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        return self._indices + self._slopes @ (design - self._centre), self._slopes

    def reported(self, design: Floats) -> Floats:
        return self.at(design)[0]
