"""Plain Monte Carlo, with random, Latin hypercube or Sobol points."""

from __future__ import annotations

import math
from functools import partial
from typing import Literal

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.engine import Sampler, sample

_SOBOL_DIMENSIONS = 21_201


def monte_carlo(
    problem: LimitState,
    options: Options,
    rng: np.random.Generator,
    *,
    sampler: Literal["random", "latin_hypercube", "lhs", "sobol"] = "random",
) -> Estimate:
    """Each block is its own randomised design. The binomial interval ignores their gain, so it errs wide."""
    if sampler == "sobol" and problem.dimension > _SOBOL_DIMENSIONS:
        raise NotApplicable(f'Sobol points exist for up to {_SOBOL_DIMENSIONS:,} variables; use sampler="random"')
    on_design = Sampler("monte_carlo", partial(_count_on_design, sampler == "sobol"), binomial=True)
    return sample(problem, PLAIN if sampler == "random" else on_design, options, rng)


def count_failures(problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
    return Tally.of_margins(*problem.draw(rng, count))


# Direct draws are computed in place, so long blocks cost no memory traffic, and threads seldom wait for each other.
PLAIN = Sampler("monte_carlo", count_failures, binomial=True, most_in_a_block=131_072)


def _count_on_design(sobol: bool, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
    u = special.ndtri(np.clip(_unit_design(sobol, problem.dimension, rng, count), 1e-17, 1 - 1e-16))
    margins = problem.margin(u)
    undefined = np.isnan(margins)
    return Tally.of_margins(margins, u[undefined.argmax()] if undefined.any() else None)


def _unit_design(sobol: bool, dimension: int, rng: np.random.Generator, count: int) -> Floats:
    from scipy.stats import qmc

    if sobol:
        return qmc.Sobol(dimension, bits=52, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    return qmc.LatinHypercube(dimension, rng=rng).random(count)
