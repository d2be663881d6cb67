"""How well kriging surrogates know one failure probability, and which calls would sharpen it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.enrichment import FIRST_RADIUS, Calls, input_directions, select_enrichment_points
from reldsl.methods.metamodel.solver_model import FittedSolver, SolverModel
from reldsl.methods.metamodel.surrogate_sample import SurrogateSample, searched_proposal, wide_proposal
from reldsl.methods.metamodel.u_function import UFunction

FEWEST_EFFECTIVE = 40
"""Effective points in the failure region that give pf to about 15 %. With fewer, the sample is drawn again."""
_DRAWS = 4
"""Of one assessment at most, each from a density fitted to the one before."""
_SAMPLE_SIZES = (2000, 40_000)
"""A smaller sample loses failure regions, and a larger one takes longer than the fit."""
_CANDIDATES = 200
"""Points in the band of doubt among which calls are chosen. The time of the choice grows with their square."""
_FIRST_BETA = 4.0
"""The first density reaches this far and somewhat further; later ones follow the failures."""
_LONGEST_STRIDE = 2.0
"""In standard deviations beyond all earlier calls. A young fit may ask for points at which the solver breaks."""


class ProbabilityMonitor:
    """Follows one pf, which need not be known where it is below `floor`. `watch` comes first, then `assess`.

    `error_ratio` is the half-width of the kriging interval over the one that is asked for. `proposal` suits
    importance sampling on the surrogates. `test_gaps` is what `FailureRegionTests` keeps from one run to the next.
    """

    name = "the estimate"
    farthest = math.inf
    """The distance from the origin beyond which no call is placed."""
    searches_when_thin = True
    """Whether a sample with few failures starts a search for them."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self._rng, self._reach = rng, FIRST_RADIUS
        self.proposal = wide_proposal(max(dimension, 1), _FIRST_BETA)
        self.uncertain_outputs: list[tuple[int, int]] = []
        self.test_gaps: dict[int, float] = {}

    def watch(self, problem: LimitState, floor: float) -> None:
        """Turns to a limit state, or to other parameter values of it. Its solvers are replaced, never called."""
        self.problem, self.floor, self.error_ratio = problem, floor, math.inf

    def on(self, fitted: Sequence[FittedSolver]) -> LimitState:
        """The limit state on these surrogates."""
        return self.problem.solvers.replaced_by(self.read(fitted))

    def read(self, fitted: Sequence[FittedSolver]) -> Sequence[FittedSolver]:
        """The fits that this limit state reads."""
        return fitted

    def assess(self, fitted: Sequence[FittedSolver], rtol: float, search: bool = False) -> None:
        """Sets `cheap`, `sample` and `error_ratio`. With `search`, it first looks for regions not met so far."""
        self._fitted, self.cheap = self.read(fitted), self.on(fitted)
        self._u_function = UFunction(self.problem, self._fitted)
        # The band of doubt holds about this share of pf, and must hold enough points to choose calls from.
        band = rtol if search else rtol * max(self.error_ratio, 1.0)
        count = int(np.clip(_CANDIDATES / band, *_SAMPLE_SIZES))
        for draw in range(_DRAWS):
            if (draw == 0) if search else (draw == _DRAWS // 2 and self.searches_when_thin):
                self.proposal = searched_proposal(self.cheap, self.proposal, self._rng)
            self.sample = SurrogateSample.drawn(self._u_function, self.proposal, self.cheap.dimension, count, self._rng)
            self.proposal = self.sample.next_proposal(self._rng)
            if self.sample.effective_points >= FEWEST_EFFECTIVE:
                break
        self.error_ratio = self._error_ratio(rtol)

    def _error_ratio(self, rtol: float) -> float:
        return 0.0 if self.sample.interval[1] < self.floor else self.sample.error / rtol

    @property
    def is_known(self) -> bool:
        """Whether the last assessment met its tolerance."""
        return self.error_ratio <= 1

    @property
    def matters(self) -> bool:
        """Whether pf is large enough for its failure region to be tested."""
        return self.sample.interval[1] >= self.floor

    def overlooked(self, rtol: float) -> float:
        """The probability of a failure mode that may be missed."""
        return max(rtol * self.sample.pf, self.floor)

    def agrees_with(self, fitted: Sequence[FittedSolver], rtol: float) -> bool:
        """Whether other surrogates than those last assessed give the same pf."""
        return self.sample.change(self.on(fitted)) <= self.overlooked(rtol)

    def enrichment_calls(self, models: Sequence[SolverModel], count: int) -> Calls:
        """Up to `count` calls that most narrow the interval. Sets `uncertain_outputs` to those that widen it."""
        u, repeats = self.sample.doubtful_points(_CANDIDATES, self._rng)
        if not len(u):
            return {}
        u = _drawn_in(u, np.linalg.norm(u, axis=1), self.farthest)
        inputs = {index: self.cheap.solvers.inputs(u, index) for index, own in enumerate(self._fitted) if own.fits}
        usable = np.isfinite(np.hstack([u, *inputs.values()])).all(axis=1)
        if not usable.any():
            return {}
        u, repeats, inputs = u[usable], repeats[usable], {index: points[usable] for index, points in inputs.items()}
        every_share = zip(self._u_function.outputs, self._u_function.variance_shares(u), strict=True)
        # An output that accounts for under half a point is not worth its covariance matrix.
        shares = {output: share for output, share in every_share if share @ repeats > 0.5}
        self.uncertain_outputs = list(shares)
        chosen = select_enrichment_points(self._fitted, inputs, shares, repeats, count)
        return {index: self._within_reach(u[rows], index, models[index].scale) for index, rows in chosen.items()}

    def _within_reach(self, u: Floats, solver: int, scale: Floats) -> Floats:
        """The solver's inputs at u, drawn in where they lie far beyond all its calls."""
        directions = input_directions(self.cheap, solver, scale, self._rng)
        radii = np.linalg.norm(u @ directions.T, axis=1)
        allowed = max(self._reach, math.sqrt(len(directions))) + _LONGEST_STRIDE
        self._reach = max(self._reach, min(float(radii.max()), allowed))
        return self.cheap.solvers.inputs(_drawn_in(u, radii, allowed), solver)


def _drawn_in(u: Floats, radii: Floats, most: float) -> Floats:
    return np.asarray(u / np.maximum(radii / most, 1.0)[:, None])
