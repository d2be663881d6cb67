"""Looks for every part of the failure region in several independent ways, and learns a density that covers them."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.automatic import fitting
from reldsl.methods.automatic.evidence import Evidence, from_mixture, from_subset, reference_pf, relative_variance
from reldsl.methods.estimate import Z95, DesignPoint
from reldsl.methods.event import combine
from reldsl.methods.local.descent import descend
from reldsl.methods.local.search import distinct_points, mode_scales
from reldsl.methods.problem import Problem
from reldsl.methods.sampling.mixture import Mixture, Spheres, widening
from reldsl.methods.sampling.subset_run import run_levels

_CHAIN_POINTS = 1000
_MOST_ROUNDS = 10
_MOST_ANCHORS = 2000
_MOST_AXES = 400
_OUTWEIGHED = 24.0
"""A design point adds nothing once its squared distance exceeds that of the true index by this much."""


@dataclass
class Exploration:
    """`variance` is that of one sample from `mixture`, over pf squared; infinite where no failure was seen."""

    problem: Problem
    rng: np.random.Generator
    anchors: list[DesignPoint]
    evidence: list[Evidence] = field(default_factory=list)
    mixture: Mixture | None = None
    variance: float = math.inf

    def __post_init__(self) -> None:
        self._scales = mode_scales(self.problem, self.anchors, self.rng)
        self.anchors = [point for point in self.anchors if point.beta > 0]

    @property
    def pf(self) -> float:
        return reference_pf(self.evidence)

    @property
    def _beta(self) -> float:
        seen = -float(special.ndtri(self.pf)) if self.pf else self.anchors[0].beta if self.anchors else 5.0
        return min(max(seen, 1.0), 38.0)

    def samples_needed(self, rtol: float) -> float:
        return self.variance * (Z95 / rtol) ** 2

    def survey(self) -> None:
        """Subset simulation, and starts along the axes. Each finds regions that the design-point search misses."""
        problem = self.problem
        guide = (
            problem.margin
            if isinstance(problem.event, int) and problem.is_smooth
            else partial(_distance, problem, self._scales)
        )
        nearest = self.anchors[0].beta if self.anchors else 13.0
        smallest = max(1e-4 * float(special.ndtr(-nearest)), 1e-290)
        run = run_levels(guide, problem.dimension, self.rng, _CHAIN_POINTS, smallest=smallest, patience=4)
        self.evidence.append(from_subset(run))
        with suppress(CallsExhausted):
            self._descend_from(_axis_crossings(problem, self._beta), 0.02)
            if not (self.anchors or self.pf):
                self._look_far()

    def _look_far(self) -> None:
        n = self.problem.dimension
        far = Mixture.of([(Spheres(np.zeros((1, n)), widening(n, beta)), 1.0) for beta in (0, 2, 3, 4.5, 6, 8, 11, 15)])
        self.evidence.append(from_mixture(self.problem, far, self.rng, max(min(400_000, 20_000_000 // n), 1000)))

    def learn(self, rtol: float, mixture: Mixture | None = None) -> None:
        """Refits the mixture to all the evidence while that saves more samples than it costs."""
        n = self.problem.dimension
        count = min(max(3000, 30 * n), max(30_000_000 // n, 1000))
        mixture, setbacks = mixture or fitting.first_guess(self._anchors_that_count(), n, self._beta), 0
        with suppress(CallsExhausted):
            for done in range(_MOST_ROUNDS):
                self.evidence.append(pilot := from_mixture(self.problem, mixture, self.rng, count))
                if not self.pf:
                    return
                before = math.inf if self.mixture is None else relative_variance(self.mixture, self.evidence)
                variance = relative_variance(mixture, self.evidence)
                # Until a pilot holds enough failures, the evidence says little about either density.
                is_sound = pilot.worth >= 30
                if variance < before or not (is_sound or self.variance < count / 30):
                    self.mixture, self.variance = mixture, variance if is_sound else max(variance, count / 30)
                else:
                    self.variance = before
                setbacks += is_sound and variance > 0.8 * before
                is_cheap = self.variance < 3 or (self.variance < 30 and self.samples_needed(rtol) < 8 * count)
                if is_cheap or setbacks > (self.variance > 8) or (done and self.variance < 5):
                    return
                mixture = self._refitted(mixture)
                count = min(2 * count, max(4_000_000 // n, count), 32_000) if done else count

    def look_again(self, count: int, rtol: float) -> None:
        """After a run went badly: a pilot long enough to meet what that run met."""
        assert self.mixture is not None
        self.evidence.append(
            from_mixture(self.problem, self.mixture, self.rng, min(count, 20_000_000 // self.problem.dimension))
        )
        self.learn(rtol, self._refitted(self.mixture))

    def _refitted(self, mixture: Mixture) -> Mixture:
        strays = fitting.neglected(mixture, self.evidence, 60)
        self._descend_from(strays.T, 0.0)
        anchors = self._anchors_that_count()
        return fitting.refit(self.evidence, anchors, strays, self._beta, self.rng)

    def _anchors_that_count(self) -> list[DesignPoint]:
        if not self.anchors:
            return []
        reach = max(self.anchors[0].beta, self._beta) ** 2 + _OUTWEIGHED
        return [point for point in self.anchors if point.beta**2 < reach][:_MOST_ANCHORS]

    def _descend_from(self, starts: Floats, nudge: float) -> None:
        """Adds the design points that these failed points lead to."""
        problem, n = self.problem, self.problem.dimension
        if self.anchors and len(starts):
            # A start that already points at a known design point would only find it again.
            alphas = np.array([point.alpha for point in self.anchors])
            starts = starts[(starts @ alphas.T).max(axis=1) < 0.9 * np.linalg.norm(starts, axis=1)]
        if not len(starts):
            return
        distances = problem.modes(starts) / self._scales
        deciding = (distances == combine(problem.event, distances)[:, None]).argmax(axis=1)
        ended = descend(problem, starts + nudge * self.rng.standard_normal(starts.shape) / math.sqrt(n), deciding, 30)
        outward = ended.converged & (np.einsum("ij,ij->i", ended.u, ended.gradients) < 0)
        u, modes = ended.u[outward], deciding[outward]
        if len(u):
            fails = ~(problem.margin(u * (1 + 1e-5)) > 0)
            found = [
                DesignPoint.at(point, False, (int(mode),)) for point, mode in zip(u[fails], modes[fails], strict=True)
            ]
            self.anchors = distinct_points([*self.anchors, *found], apart=0.3)


def _distance(problem: Problem, scales: Floats, u: Floats) -> Floats:
    """The event's margin with every mode as a distance, so that a shallow mode cannot hide a steep one."""
    return combine(problem.event, problem.modes(u) / scales)


def _axis_crossings(problem: Problem, beta: float) -> Floats:
    """(K, n) the first failed point along each axis: heavy tails fail by one variable at a time."""
    n, radii = problem.dimension, np.linspace(0.6 * beta, beta + 3.5, 6)
    if n > _MOST_AXES or not isinstance(problem.event, int):
        return np.zeros((0, n))
    axes = np.vstack([np.eye(n), -np.eye(n)])
    fails = np.array([problem.margin(radius * axes) <= 0 for radius in radii])
    return np.asarray((axes * radii[fails.argmax(axis=0)][:, None])[fails.any(axis=0)])
