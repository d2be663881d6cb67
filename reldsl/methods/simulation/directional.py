"""Directional sampling: rays from the origin in uniform directions, with the radius integrated exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.simulation.along_lines import SampledLines, integrate
from reldsl.methods.simulation.pilot import pilot_failures, tolerance_of
from reldsl.methods.simulation.survey import DesignPointSurvey
from reldsl.methods.survival import on_the_rarer_side


@on_the_rarer_side
def directional(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """`samples` is the number of rays."""
    survey = DesignPointSurvey.of(problem, rng)
    pilot = pilot_failures(problem, survey, tolerance_of(options), rng)
    return integrate(problem, _Rays(problem.dimension), survey, pilot, options, rng)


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
