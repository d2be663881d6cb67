"""Line sampling: random lines parallel to the design points' directions alpha, each integrated exactly.

    pf = E_v[ sum over the failed stretches (t1, t2) of the line v + t alpha of Phi(t2) - Phi(t1) ]

v is standard normal across alpha. Hohenbichler and Rackwitz 1988; Koutsourelakis, Pradlwarter and Schuëller 2004
(recalled). The division between several directions is a construction of this project.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.simulation.along_lines import SampledLines, sample_lines
from reldsl.methods.simulation.survey import DesignPointSurvey

_SAME_DIRECTION = 0.995
"""A cosine, about 6 degrees. Nearer directions serve each other's failures, and would only divide the lines."""
_NEGLIGIBLE = 1e-6
"""Of the first design point's probability. A rarer one gets no lines of its own, which would be wasted."""


def line(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """Estimates pf from random parallel lines; `samples` is their number."""
    return sample_lines(problem, options, rng, _parallel_lines)


@dataclass(frozen=True)
class _ParallelLines:
    """Lines along each of `alphas` (K, n), drawn in the proportions `shares`.

    A point belongs to the direction whose plane `alpha @ u = beta` it lies farthest beyond, so none counts twice.
    """

    alphas: Floats
    betas: Floats
    shares: Floats
    method: str = "line"

    def owners(self, u: Floats) -> Ints:
        return np.asarray((u @ self.alphas.T - self.betas).argmax(axis=1))

    def draw(self, rng: np.random.Generator, count: int) -> SampledLines:
        u = rng.standard_normal((count, self.alphas.shape[1]))
        return self._lines(u, rng.choice(len(self.shares), count, p=self.shares))[0]

    def through(self, u: Floats) -> tuple[SampledLines, Floats]:
        return self._lines(u, self.owners(u))

    def _lines(self, u: Floats, owners: Ints) -> tuple[SampledLines, Floats]:
        directions = self.alphas[owners]
        t = np.einsum("ij,ij->i", u, directions)
        origins = u - t[:, None] * directions
        # A line gains on every other plane, so its own part is all that lies past the last one it overtakes.
        lead = origins @ self.alphas.T - self.betas + self.betas[owners, None]
        overtakes = lead / np.maximum(1 - (self.alphas @ self.alphas.T)[owners], 1e-12)
        overtakes[np.arange(len(u)), owners] = -np.inf
        return SampledLines(origins, directions, overtakes.max(axis=1), 1 / self.shares[owners]), t

    def tails(self, t: Floats) -> tuple[Floats, Floats]:
        return special.ndtr(t), special.ndtr(-t)

    def span(self, tail: float) -> tuple[float, float]:
        end = -float(special.ndtri(tail))
        return -end, end


def _parallel_lines(survey: DesignPointSurvey, pilot: FailureSample) -> _ParallelLines:
    if not survey.ahead:
        direction = survey.points[0].alpha if survey.points else _main_direction(pilot)
        return _ParallelLines(direction[None] / np.linalg.norm(direction), np.zeros(1), np.ones(1))
    alphas, betas = np.array([point.alpha for point in survey.ahead]), np.array([point.beta for point in survey.ahead])
    first_order = special.softmax(special.log_ndtr(-betas))
    kept = ~np.tril(alphas @ alphas.T > _SAME_DIRECTION, -1).any(axis=1) & (first_order > _NEGLIGIBLE * first_order[0])
    bundles = _ParallelLines(alphas[kept], betas[kept], first_order[kept] / first_order[kept].sum())
    # First-order probabilities can be far off, so the pilot failures have a say and every direction gets some lines.
    seen = np.bincount(bundles.owners(pilot.u), pilot.weights / (pilot.pf or 1), kept.sum())
    shares = bundles.shares + seen + 0.1 / kept.sum()
    return replace(bundles, shares=shares / shares.sum())


def _main_direction(pilot: FailureSample) -> Floats:
    """With no design point: the axis along which the failures lie farthest out, on one side or on both."""
    if not pilot.pf:
        return np.ones(pilot.u.shape[1])
    shares = pilot.weights / pilot.pf
    mean = shares @ pilot.u
    if len(shares) < 5 * len(mean) and mean.any():
        return np.asarray(mean)
    return np.asarray(np.linalg.svd(np.sqrt(shares)[:, None] * pilot.u, full_matrices=False)[2][0])
