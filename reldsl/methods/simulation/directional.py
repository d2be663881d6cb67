"""Directional sampling: rays from the origin in uniform directions a, with the radius integrated exactly.

    pf = E_a[ sum over the failed stretches (r1, r2) of the ray of F(r2^2) - F(r1^2) ]

F is the chi-square distribution with n degrees of freedom. Deák 1980; Bjerager 1988 (recalled).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.simulation.along_lines import SampledLines, sample_lines


def directional(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """Estimates pf from random rays; `samples` is their number."""
    return sample_lines(problem, options, rng, lambda survey, pilot: _Rays(problem.dimension))


@dataclass(frozen=True)
class _Rays:
    """The squared radius is chi-square, with `dimension` degrees of freedom."""

    dimension: int
    method: str = "directional"

    def draw(self, rng: np.random.Generator, count: int) -> SampledLines:
        return self.through(rng.standard_normal((count, self.dimension)))[0]

    def through(self, u: Floats) -> tuple[SampledLines, Floats]:
        radii = np.linalg.norm(u, axis=1)
        return SampledLines(np.zeros((len(u), 1)), u / radii[:, None], np.zeros(len(u)), np.ones(len(u))), radii

    def tails(self, t: Floats) -> tuple[Floats, Floats]:
        return special.gammainc(self.dimension / 2, t**2 / 2), special.gammaincc(self.dimension / 2, t**2 / 2)

    def span(self, tail: float) -> tuple[float, float]:
        shape = self.dimension / 2
        return math.sqrt(2 * special.gammaincinv(shape, tail)), math.sqrt(2 * special.gammainccinv(shape, tail))
