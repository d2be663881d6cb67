"""Weighted points over the region that the surrogates fail or doubt: a rough pf, and the surrogates' error in it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.form.search import design_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.u_function import UFunction
from reldsl.methods.sampling.failure_sample import FailureSample, resampled
from reldsl.methods.sampling.mixture import Mixture, Spheres, around_design_points, defensive, widening
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.probability.normal import Z95
from reldsl.surrogates.kriging_process import squared_distances

_BAND = Z95 * math.sqrt(2 * math.pi)
"""Where the whole surface is off by one normal error, its 95 % band holds this many times the misjudged probability."""
_MOST_CLUSTERS, _CLUSTERED_POINTS = 16, 600
"""Of the next density, and the points that place them. More follow a region closer, and slow every weight."""
_BLIND_BETA = 6.0
"""How far the next density reaches where no point fails or is in doubt."""
_SUBSET_POINTS = 500
"""A level of the search, which only has to find the regions."""
_FOUND_SHARE = 0.3
"""The weight of what each search finds, beside 1 for the earlier density, which is the better fitted."""
_SMALLEST = 1e-30
"""A probability taken for none. It is well below any pf that is learned."""


@dataclass(frozen=True)
class SurrogateSample:
    """`weights` sum to the probability of any set of the points `u`; `scores` are those of `UFunction`."""

    u: Floats
    weights: Floats
    scores: Floats

    @classmethod
    def drawn(
        cls, u_function: UFunction, proposal: Mixture, dimension: int, count: int, rng: np.random.Generator
    ) -> SurrogateSample:
        """`count` points of importance sampling from `proposal`."""
        u = proposal.draw(rng, dimension, count)
        return cls(u.T, proposal.importance(u) / count, u_function.scores(u.T))

    @property
    def pf(self) -> float:
        """On the surrogates as they are."""
        return min(float(self.weights[self.scores <= 0].sum()), 1.0)

    @property
    def misjudged(self) -> Floats:
        """(N,) each point's weight times the chance that the surrogates put it on the wrong side."""
        return np.asarray(self.weights * special.ndtr(-np.abs(self.scores)))

    @property
    def interval(self) -> tuple[float, float]:
        """Errors at different places are taken to add up, never to cancel."""
        band, pf = _BAND * self.misjudged, self.pf
        below, above = float(band[self.scores <= 0].sum()), float(band[self.scores > 0].sum())
        return pf * math.exp(-below / pf) if pf else 0.0, pf + above

    @property
    def error(self) -> float:
        """The interval's half-width over pf."""
        low, high = self.interval
        return (high - low) / (2 * self.pf) if self.pf else math.inf

    @property
    def effective_points(self) -> float:
        """The number of independent points that those which may fail match."""
        shares = _shares(self._failing)
        return 1 / float(shares @ shares) if shares.any() else 0.0

    def doubtful_points(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Distinct points drawn in proportion to `misjudged`, and how often each was drawn."""
        if not (shares := _shares(self.misjudged)).any():
            return self.u[:0], shares[:0]
        rows, repeats = np.unique(resampled(shares, count, rng), return_counts=True)
        return self.u[rows], repeats

    def failing_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Points that follow the distribution of u given failure, or given survival where that is the rarer."""
        shares = _shares(self.weights * (self.scores <= 0 if self.pf < 0.5 else self.scores > 0))
        return self.u[resampled(shares, count, rng)] if shares.any() else self.u[:0]

    def failures_of(self, cheap: LimitState) -> FailureSample:
        """The points that fail on other surrogates."""
        fails = ~(cheap.margin(self.u) > 0)
        return FailureSample(self.u[fails], self.weights[fails])

    def change(self, cheap: LimitState) -> float:
        """The probability that other surrogates judge differently."""
        return float(self.weights[(cheap.margin(self.u) > 0) != (self.scores > 0)].sum())

    def next_proposal(self, rng: np.random.Generator) -> Mixture:
        """A density for the next sample, half of it aimed at the doubt."""
        aim = _shares(_shares(self._failing) + _shares(self.misjudged))
        if not aim.any():
            return wide_proposal(self.u.shape[1], _BLIND_BETA)
        return _around(self.u[resampled(aim, _CLUSTERED_POINTS, rng)], rng)

    @property
    def _failing(self) -> Floats:
        return np.asarray(self.weights * special.ndtr(-self.scores))


def wide_proposal(dimension: int, beta: float) -> Mixture:
    """A density about the origin that reaches failures nearer and further than `beta`, in any direction."""
    return Mixture.of(defensive(dimension, (0.0, 0.7 * beta, 1.4 * beta)))


def searched_proposal(cheap: LimitState, earlier: Mixture, rng: np.random.Generator) -> Mixture:
    """`earlier`, joined by what a subset run and a design-point search find on the surrogates."""
    parts = earlier.parts()
    run = run_levels(cheap.margin, cheap.dimension, rng, _SUBSET_POINTS, smallest=_SMALLEST, patience=2)
    if run.reached:
        parts += _around(run.failures, rng).parts(_FOUND_SHARE)
    points = [point for point in design_points(cheap, rng) if 0 < point.beta < -special.ndtri(_SMALLEST)]
    if points:
        parts += around_design_points(points).parts(_FOUND_SHARE)
    return Mixture.of(parts)


def _shares(weights: Floats) -> Floats:
    return np.asarray(weights / total if (total := weights.sum()) > _SMALLEST else np.zeros_like(weights))


def _around(points: Floats, rng: np.random.Generator) -> Mixture:
    """Normal densities about clusters of the points, and a wide defensive part."""
    dimension, distinct = points.shape[1], points[np.unique(points[:, 0], return_index=True)[1]]
    # A centre is the mean of many points, or its noise would spoil the weights in many dimensions.
    count = min(max(len(distinct) // (2 * dimension), 1), _MOST_CLUSTERS)
    centres = distinct[rng.choice(len(distinct), count, replace=False)]
    for _ in range(4):
        members = np.eye(len(centres))[squared_distances(points, centres).argmin(axis=1)]
        members = members[:, members.any(axis=0)]
        centres = members.T @ points / members.sum(axis=0)[:, None]
    shares, beta = members.mean(axis=0), float(np.linalg.norm(centres, axis=1).min())
    near = [(Spheres(centres), 0.55 * shares), (Spheres(centres, widening(dimension, 1.5)), 0.15 * shares)]
    return Mixture.of(near + wide_proposal(dimension, max(beta, 2.0)).parts(0.3))
