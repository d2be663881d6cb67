"""Looks for every part of the failure region in several independent ways, and learns a density that covers them."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.auto import fitting
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.event import combine
from reldsl.methods.form.hlrf import descend, row_dots, row_norms
from reldsl.methods.form.search import distinct_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.failure_sample import FailureSample, reference_pf
from reldsl.methods.sampling.mixture import Mixture, defensive
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.methods.simulation.survey import DesignPointSurvey
from reldsl.probability.normal import LARGEST_BETA, Z95

_CHAIN_POINTS = 1000
_MOST_ROUNDS = 10
_MOST_AUDITS = 4
_MANY_REGIONS = 5
_MOST_AXES = 1000
_OUTWEIGHED = 24.0
"""A design point adds nothing once its squared distance exceeds that of the true index by this much."""


class Exploration:
    """`variance` is that of one sample from `mixture`, over pf squared; infinite where no failure was seen."""

    def __init__(
        self, problem: LimitState, survey: DesignPointSurvey, samples: list[FailureSample], rng: np.random.Generator
    ) -> None:
        self.problem, self.survey, self.samples, self.rng = problem, survey, samples, rng
        self.anchors = [point for point in survey.points if point.converged and point.beta > 0]
        self.mixture: Mixture | None = None
        self.variance = math.inf

    @property
    def pf(self) -> float:
        return reference_pf(self.samples)

    @property
    def _beta(self) -> float:
        seen = -float(special.ndtri(self.pf)) if self.pf else self.anchors[0].beta if self.anchors else 5.0
        return min(max(seen, 1.0), LARGEST_BETA)

    def samples_needed(self, rtol: float) -> float:
        return self.variance * (Z95 / rtol) ** 2

    def explore(self, rtol: float) -> None:
        """Subset simulation and starts along the axes each find regions that the design-point search misses."""
        self._run_chains(_CHAIN_POINTS)
        self._anchor(_axis_failures(self.problem, self._beta), keep_all=True)
        if not (self.anchors or self.pf):
            self._look_far()
        self.learn(rtol)
        # Among many regions a few more are easily overlooked, so look again until a fresh run finds nothing new.
        for _ in range(_MOST_AUDITS):
            if self.mixture is None or self._regions() < _MANY_REGIONS:
                return
            self._run_chains(min(6 * _CHAIN_POINTS, max(2_000_000 // self.problem.dimension, _CHAIN_POINTS)))
            if fitting.relative_variance(self.mixture, self.samples) < 2 * self.variance + 2:
                return
            self.learn(rtol, self._refitted(self.mixture))

    def _regions(self) -> float:
        """How many equally likely design points would share the first-order probability as these do."""
        shares = special.softmax(
            special.log_ndtr(-np.array([point.beta for point in self._anchors_that_count()] or [0]))
        )
        return float(1 / (shares @ shares))

    def _run_chains(self, count: int) -> None:
        nearest = self.anchors[0].beta if self.anchors else 13.0
        smallest = max(1e-4 * float(special.ndtr(-nearest)), 1e-290)
        guide = partial(self.survey.guide.margin, self.problem)
        run = run_levels(guide, self.problem.dimension, self.rng, count, smallest=smallest, patience=4)
        self.samples.append(FailureSample.of_subset_run(run))

    def _look_far(self) -> None:
        n = self.problem.dimension
        far = Mixture.of(defensive(n, (0, 2, 3, 4.5, 6, 8, 11, 15)))
        self.samples.append(FailureSample.drawn(self.problem, far, self.rng, max(min(400_000, 20_000_000 // n), 1000)))

    def learn(self, rtol: float, mixture: Mixture | None = None) -> None:
        """Refits the mixture to all the samples while that saves more samples than it costs."""
        n = self.problem.dimension
        count = min(max(3000, 30 * n), max(8_000_000 // n, 1000))
        mixture, setbacks = mixture or fitting.first_guess(self._anchors_that_count(), n, self._beta), 0
        with suppress(CallsExhausted):
            for done in range(_MOST_ROUNDS):
                self.samples.append(pilot := FailureSample.drawn(self.problem, mixture, self.rng, count))
                if not self.pf:
                    return
                if pilot.effective_size >= 5:
                    mixture = fitting.reweighted(mixture, pilot)
                before = math.inf if self.mixture is None else fitting.relative_variance(self.mixture, self.samples)
                variance = fitting.relative_variance(mixture, self.samples)
                # Until a pilot holds enough failures, the samples says little about either density.
                is_sound = pilot.effective_size >= 30
                if variance < before or not (is_sound or self.variance < count / 30):
                    self.mixture, self.variance = mixture, variance if is_sound else max(variance, count / 30)
                else:
                    self.variance = before
                setbacks += is_sound and variance > 0.8 * before
                # In very many variables, fitted densities cost several times as much a sample.
                is_cheap = self.variance < (3 if n < 300 else 6) or (
                    self.variance < 30 and self.samples_needed(rtol) < 8 * count
                )
                if is_cheap or setbacks > (self.variance > 8) or (done and self.variance < 5):
                    return
                mixture = self._refitted(mixture)
                count = min(2 * count, max(4_000_000 // n, count), 32_000) if done else count

    def look_again(self, count: int, rtol: float) -> None:
        """After a run went badly: a pilot long enough to meet what that run met."""
        assert self.mixture is not None
        self.samples.append(
            FailureSample.drawn(self.problem, self.mixture, self.rng, min(count, 20_000_000 // self.problem.dimension))
        )
        self.learn(rtol, self._refitted(self.mixture))

    def _refitted(self, mixture: Mixture) -> Mixture:
        strays = fitting.neglected(mixture, self.samples, 60)
        if self._anchors_explain_pf():
            self._anchor(strays.T, keep_all=False)
        anchors = self._anchors_that_count()
        return fitting.refit(self.samples, anchors, strays, self._beta, self.rng)

    def _anchors_explain_pf(self) -> bool:
        """False where failure comes from breadth, as on a sphere, and more design points would add nothing."""
        return not self.anchors or bool(special.ndtr([-point.beta for point in self.anchors]).sum() > 1e-3 * self.pf)

    def _anchors_that_count(self) -> list[DesignPoint]:
        if not self.anchors:
            return []
        reach = max(self.anchors[0].beta, self._beta) ** 2 + _OUTWEIGHED
        return [point for point in self.anchors if point.beta**2 < reach][: None if self._anchors_explain_pf() else 4]

    def _anchor(self, failed: Floats, keep_all: bool) -> None:
        """Adds the design points that failed points (K, n) lead to.

        With `keep_all`, one that leads nowhere, as on a jump, is kept where its ray from the origin first fails.
        """
        problem = self.problem
        if self.anchors and len(failed):
            # A start that already points at a known design point would only find it again.
            alphas = np.array([point.alpha for point in self.anchors])
            failed = failed[(failed @ alphas.T).max(axis=1) < 0.9 * np.linalg.norm(failed, axis=1)]
        if not len(failed):
            return
        starts, guide = _onto_surface(problem, failed), self.survey.guide
        distances = problem.modes(starts) if guide.scales is None else guide.distances(problem.modes(starts))
        deciding = (distances == combine(problem.event, distances)[:, None]).argmax(axis=1)
        ended = descend(problem, starts, deciding, 30)
        found = (
            ended.converged & (row_dots(ended.u, ended.gradients) < 0) & (row_norms(ended.u) < row_norms(starts) + 0.01)
        )
        found[found] = ~(problem.margin(ended.u[found] * (1 + 1e-5)) > 0) if found.any() else False
        rows = zip(np.where(found[:, None], ended.u, starts), deciding, found | keep_all, strict=True)
        new = [DesignPoint.at(u, False, (int(mode),)) for u, mode, kept in rows if kept and u @ u > 0.01]
        self.anchors = distinct_points([*self.anchors, *new], apart=0.3)


def _onto_surface(problem: LimitState, failed: Floats) -> Floats:
    """By bisection towards the origin: far inside the failure region a margin may have no useful slope."""
    outer = np.ones(len(failed))
    for halving in range(1, 13):
        trial = outer - 0.5**halving
        outer = np.where(problem.margin(failed * trial[:, None]) > 0, outer, trial)
    return np.asarray(failed * np.where(outer > 0.01, outer, 1.0)[:, None])


def _axis_failures(problem: LimitState, beta: float) -> Floats:
    """(K, n) the first failed point along each axis: heavy tails fail by one variable at a time."""
    n, radii = problem.dimension, np.linspace(0.6 * beta, beta + 3.5, 6)
    if n > _MOST_AXES:
        return np.zeros((0, n))
    axes = np.vstack([np.eye(n), -np.eye(n)])
    fails = np.array([problem.margin(radius * axes) <= 0 for radius in radii])
    return np.asarray((axes * radii[fails.argmax(axis=0)][:, None])[fails.any(axis=0)])
