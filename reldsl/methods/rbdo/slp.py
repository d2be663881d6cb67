"""Sequential linear steps on second-order indices (Mansour 2016)."""

from __future__ import annotations

from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import UsageError
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.form.curvature import curvatures
from reldsl.methods.form.paraboloid import OutOfRange, paraboloid_index
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cycles import solve_in_cycles
from reldsl.methods.rbdo.double_loop import DesignPoints
from reldsl.methods.rbdo.problem import DesignProblem, Optimum

Formula = Literal["exact", "cornell_moments", "form"]
_NEAR = 3.0
_STEP = 1e-3


def slp(
    problem: DesignProblem, options: Options, rng: np.random.Generator, *, formula: Formula = "exact", move: float = 0.1
) -> Optimum:
    """`move` is the first move limit, as a share of each variable's range."""
    if not 0 < move <= 1:
        raise UsageError(f"move must be above 0 and at most 1, a share of each design's range, but is {move:g}")
    approximations: list[LinearIndices] = []

    def new_approximation() -> LinearIndices:
        approximations.append(LinearIndices(problem, rng, formula))
        return approximations[-1]

    optimum = solve_in_cycles("slp", problem, options, new_approximation, move)
    if approximations and approximations[-1].fell_back and optimum.status == "ok":
        reason = f"formula {formula} gives no index at a design point, so a first-order one stands in; use method auto"
        return optimum.doubting(reason)
    return optimum


class LinearIndices(DesignPoints):
    """Each index as a plane in the design. Its slope takes the curvatures as fixed."""

    decoupled, follows_radii = True, False

    def __init__(self, problem: DesignProblem, rng: np.random.Generator, formula: Formula) -> None:
        super().__init__(problem, rng)
        self._formula, self.adds_probabilities, self.fell_back = formula, formula != "form", False

    def move(self, design: Floats) -> None:
        super().move(design)
        self._centre, (self._indices, self._slopes), self.fell_back = design, super().at(design), False
        read = np.isin(self.owners, self.problem.objective.reads)
        near = self._has_point & (read | (np.abs(self._indices - self.radii) < _NEAR))
        limits, alphas = self.problem.limits.with_parameters(design), self.alphas
        for row in np.flatnonzero(near) if self._formula != "form" else ():
            beta = float(self._indices[row])
            k = curvatures(limits, DesignPoint(self.u[row], beta, alphas[row], (int(self.modes[row]),)))
            if (found := self._second_order(beta, k)) is None:
                self.fell_back |= bool(read[row] or beta < self.radii[row] + 1)
            else:
                self._indices[row], self._slopes[row] = found[0], found[1] * self._slopes[row]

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
