"""The response-surface single loop (Mansour and Olsson 2016; the experiment design is ours), with no design point.

From the deterministic optimum on, each cycle fits every mode by a quadratic in u and the design, and optimises under

    -Phi^-1(P(c(d) + b(d) . u + u . A u <= 0)) >= required
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.limit_state import NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.rbdo.approximation import ConstraintApproximation
from reldsl.methods.rbdo.cycles import solve_in_cycles
from reldsl.methods.rbdo.deterministic import safe_at_origin
from reldsl.methods.rbdo.nlp import design_scales, minimise
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.probability.normal import LARGEST_BETA
from reldsl.probability.quadratic_closed_form import mansour_olsson
from reldsl.probability.quadratic_form import quadratic_index
from reldsl.surrogates.designs import axial, axial_with_pairs
from reldsl.surrogates.polynomial import fit_polynomial

Formula = Literal["exact", "mansour_olsson"]
_MOST_VARIABLES = 50
"""The points of a fit grow with the square of this number, and its time with the sixth power."""
_DESIGN_STEP = 0.03
"""Of a design's scale, between the points of a fit. Longer steps bias the slopes; shorter ones amplify noise."""
_REACH = 0.15
"""The first move limit: five such steps, beyond which the quadratic is a poor guide."""
_FAR = 6.0
"""Where mean over deviation is this far from the required index, that ratio stands in for the index."""


def rssl(problem: DesignProblem, options: Options, rng: np.random.Generator, *, formula: Formula = "exact") -> Optimum:
    """The optimum on quadratic surfaces. `formula` gives their probability."""
    if (count := problem.limits.dimension + len(problem.start)) > _MOST_VARIABLES and problem.targets:
        raise NotApplicable(
            f"rssl fits full quadratics, which takes too many points for {count:,} random and design variables "
            f"(the limit is {_MOST_VARIABLES}); use method auto or sora"
        )
    if problem.targets and not problem.limits.dimension:
        raise NotApplicable("rssl needs a random variable in the limits; use method auto or deterministic")
    if not problem.objective.reads.size:
        first = minimise(problem, safe_at_origin(problem))
        if first.exhausted:
            return first.as_optimum("rssl", problem.unknown_betas)
        problem = replace(problem, start=first.design) if np.isfinite(first.objective) else problem
    return solve_in_cycles("rssl", problem, options, lambda: QuadraticSurfaces(problem, rng, formula), _REACH)


def _three_levels(size: int) -> Floats:
    """The centre, a step each way along each axis, and the four corners of each pair of axes."""
    first, second = (np.eye(size)[axes] for axes in np.triu_indices(size, 1))
    return np.vstack([axial(size), first + second, first - second, second - first, -first - second])


class QuadraticSurfaces(ConstraintApproximation):
    """Each mode as a full quadratic in u and the design. At any design it is one in u, whose probability is known."""

    decoupled, adds_probabilities, follows_radii = True, True, False

    def __init__(self, problem: DesignProblem, rng: np.random.Generator, formula: Formula) -> None:
        super().__init__(problem, rng)
        self._formula = formula

    def move(self, design: Floats) -> None:
        limits, n, size = self.problem.limits, self.u.shape[1], self.u.shape[1] + len(design)
        reach = float(np.clip(np.median(self.radii), 1, 6)) if len(self.radii) else 1.0
        self._centre, self._steps = design, _DESIGN_STEP * design_scales(self.problem, design)

        def margins(offsets: Floats) -> Floats:
            at = limits.with_parameters(design + offsets[:, n:] * self._steps)
            return at.modes(reach * offsets[:, :n])[:, self.modes]

        # Least squares on three levels gives the surface at this design; a smaller set, how it moves with the design.
        wide, joint = np.pad(_three_levels(n), ((0, 0), (0, len(design)))), axial_with_pairs(size)
        seen = margins(np.vstack([wide, joint]))
        self._defined, seen = np.isfinite(seen).all(axis=0), np.nan_to_num(seen, posinf=0.0, neginf=0.0)
        here = fit_polynomial(wide[:, :n], seen[: len(wide)], np.zeros(n), np.ones(n), "cross")
        moving = fit_polynomial(joint, seen[len(wide) :], np.zeros(size), np.ones(size), "cross")
        self._eigenvalues, axes = np.linalg.eigh(here.matrix / reach**2)
        self.gradients, self._constant = here.linear / reach, here.constant
        self._linear = np.einsum("kn,knj->kj", self.gradients, axes)
        self._mixed = np.einsum("knp,knj->kjp", 2 * moving.matrix[:, :n, n:] / reach, axes)
        self._by_design, self._design_matrix = moving.linear[:, n:], moving.matrix[:, n:, n:]

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        z = (design - self._centre) / self._steps
        pull = self._design_matrix @ z
        constants, rises = self._constant + (self._by_design + pull) @ z, self._by_design + 2 * pull
        linears = self._linear + self._mixed @ z
        indices, slopes = np.full(len(self.modes), np.nan), np.zeros((len(self.modes), len(design)))
        for row in np.flatnonzero(self._defined):
            constant, linear, eigenvalues = constants[row], linears[row], self._eigenvalues[row]
            spread = max(math.sqrt(linear @ linear + 2 * eigenvalues @ eigenvalues), 1e-7 * np.abs(rises[row]).max())
            if not spread:
                indices[row] = LARGEST_BETA if constant > 0 else -LARGEST_BETA
                continue
            ratio = (constant + eigenvalues.sum()) / spread
            indices[row], slopes[row] = ratio, (rises[row] - ratio * linear @ self._mixed[row] / spread) / spread
            if abs(ratio - self.radii[row]) > _FAR:
                continue
            if abs(index := self._index(constant, linear, eigenvalues)) >= LARGEST_BETA:
                indices[row] += math.copysign(LARGEST_BETA, index)
                continue
            indices[row], slopes[row] = index, 0.0
            sizes = np.abs(rises[row]) + np.abs(self._mixed[row]).sum(axis=0)
            for column in np.flatnonzero(sizes > 1e-10 * spread):
                step = 1e-6 * spread / sizes[column]
                moved = constant + step * rises[row, column], linear + step * self._mixed[row, :, column]
                slopes[row, column] = (self._index(*moved, eigenvalues) - index) / step
        return indices, slopes / self._steps

    def _index(self, constant: float, linear: Floats, eigenvalues: Floats) -> float:
        """The closed form has no value where it leaves [0, 1]; the exact index stands in there."""
        if self._formula == "mansour_olsson" and 0 < (pf := mansour_olsson(constant, linear, eigenvalues).pf) < 1:
            return -float(special.ndtri(pf))
        return quadratic_index(constant, linear, eigenvalues)
