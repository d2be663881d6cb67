"""Experiments on demand, after Dersjö and Olsson. A reconstruction from their outline.

Each limit has a plane, fitted to all experiments with the weights w = (1 + r^2)^-3, where r is the distance from its
inverse design point in units of 0.3 standard deviations. An experiment is run where an active point has none within r =
1, or at the axial neighbour with the regressors f whose D-optimal gain is the largest, if that is large enough:

    gain = w f' (sum w_i f_i f_i')^-1 f
"""

from __future__ import annotations

import math

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cap_outer import NEAR, Fit, OuterLoop
from reldsl.methods.rbdo.nlp import Solution
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.solver_subject import ExpansionPoint
from reldsl.methods.solvers import Response
from reldsl.surrogates.directional_power import Plane

_LEAST_GAIN = 3.0
"""A lower value buys better slopes with more calls; a higher one lets the design rest on poor planes."""
_MOST_FITS = 20
"""Fits for limits that do not lead. They cost no calls, but each one slows the inner loop."""
_SAME_OBJECTIVE = 1e-3
"""The relative difference within which a second stop repeats the first."""


def eod(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The first-order optimum, from planes that reuse every experiment."""
    return _EodLoop(problem, options).run()


def weighted_basis(expansion: ExpansionPoint, points: Floats) -> tuple[Floats, Floats]:
    """The regressors (N, k + 1) about an expansion point times the roots (N, 1) of their weights, and those roots."""
    offsets = (points - expansion.centre) / (NEAR * expansion.unit)
    squares = np.square(offsets).sum(axis=1, keepdims=True)
    # Once the nearest experiments are twice what a plane needs, far ones fade: their outputs may be huge.
    enough = np.sort(squares, axis=0)[min(2 * (len(expansion.unit) + 1), len(points)) - 1, 0]
    roots = (1 + squares) ** -1.5 * np.exp(-np.clip(squares / (2 * max(enough, 1)) - 1, 0, 25))
    return roots * np.column_stack([np.ones(len(points)), offsets]), roots


def most_informative(expansion: ExpansionPoint, points: Floats) -> tuple[float, Floats]:
    """The largest D-optimal gain among the axial neighbours, given experiments at `points`, and that neighbour."""
    steps = np.diag(NEAR * expansion.unit)
    candidates = expansion.centre + np.vstack([steps, -steps])
    candidates = candidates[expansion.bounds.holds(candidates)]
    if not len(candidates):
        return 0.0, expansion.centre
    _, sizes, axes = np.linalg.svd(weighted_basis(expansion, points)[0], full_matrices=False)
    gains = np.square(weighted_basis(expansion, candidates)[0] @ axes.T / np.maximum(sizes, 1e-100)).sum(axis=1)
    return float(gains.max()), candidates[gains.argmax()]


class _EodLoop(OuterLoop):
    name = "eod"

    def __init__(self, problem: DesignProblem, options: Options) -> None:
        # Most steps bring one experiment, which is no reason to trust the fits over less ground.
        super().__init__(problem, options, at_rest=1.0)
        self._inputs = sum(len(port.centre) for port in self.subject.ports)
        self.most_steps = 200 + 20 * self._inputs
        self._started: set[int] = set()
        self._last_stop = Solution(problem.start, np.nan, ())

    def surrogate(self, index: int, expansion: ExpansionPoint) -> Response:
        if index not in self._started:
            self._started.add(index)
            self.subject.run(index, np.vstack([expansion.centre, expansion.centre + np.diag(expansion.steps(NEAR))]))
        points, outputs = self.subject.ports[index].known()
        basis, roots = weighted_basis(expansion, points)
        # Measured from the nearest experiment, the outputs keep the digits that the far ones' small weights need.
        level = outputs[roots.argmax()]
        terms = np.linalg.pinv(basis, rcond=1e-14) @ (roots * (outputs - level))
        return Plane(expansion.centre, level + terms[0], terms[1:].T / (NEAR * expansion.unit))

    def refit(self) -> None:
        if not self.fits:
            self.fits = [self.fit(np.zeros(self.problem.limits.dimension))]
        else:
            wanted = self._active_fits()
            # With many inputs one experiment changes little, so a step brings several.
            for _ in range(math.ceil(self._inputs / 2)):
                if (demand := self._demand(wanted)) is not None:
                    self.subject.run(demand[0], demand[1][None])
            rows = np.union1d(self.leading(), self.distinct(self.ranked(), self.inner.aims, _MOST_FITS))
            self.fits = [self.fit(u) for u in self.inner.aims[rows]] or self.fits

    def is_satisfied(self, solution: Solution) -> bool:
        rows = self.leading()
        lag = np.linalg.norm(self.positions(self.inner.points[rows]) - self.positions(self.inner.aims[rows]), axis=1)
        return bool((lag < NEAR).all()) and self._demand(self._active_fits()) is None and self._is_final(solution)

    def _is_final(self, solution: Solution) -> bool:
        """Poor planes can shrink the region about any design. A stop at its edge counts once a wider one repeats it."""
        last, self._last_stop = self._last_stop, solution
        is_level = math.isclose(last.objective, solution.objective, rel_tol=_SAME_OBJECTIVE)
        is_repeated = is_level and last.unmet == solution.unmet
        if is_repeated or not self.region.at_edge.any():
            return True
        self.region.reopen()
        return False

    def _active_fits(self) -> list[Fit]:
        return [self.fit(u) for u in (*self.inner.aims[self.leading()], None)]

    def _demand(self, fits: list[Fit]) -> tuple[int, Floats] | None:
        """The solver and the point of the next experiment, if one is needed."""
        known = [port.known()[0] for port in self.subject.ports]
        expansions = [pair for fit in fits for pair in fit.expansions.items()]
        gaps = [float(expansion.distances(known[index]).min()) for index, expansion in expansions]
        if max(gaps, default=0.0) > NEAR:
            index, expansion = expansions[int(np.argmax(gaps))]
            return index, expansion.centre
        offers = [(*most_informative(expansion, known[index]), index) for index, expansion in expansions]
        gain, point, index = max(offers, key=lambda offer: offer[0], default=(0.0, np.zeros(0), 0))
        return (index, point) if gain > _LEAST_GAIN else None
