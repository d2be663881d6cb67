"""Plain Monte Carlo, with random, Latin hypercube or Sobol points.

    pf = (number of points with g(u) <= 0) / N

The interval is Clopper and Pearson's.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Literal

import numpy as np
from scipy import special

from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.engine import Sampler, sample

_SOBOL_DIMENSIONS = 21_201
"""The most for which SciPy has direction numbers."""


def monte_carlo(
    problem: LimitState,
    options: Options,
    rng: np.random.Generator,
    *,
    sampler: Literal["random", "latin_hypercube", "lhs", "sobol"] = "random",
) -> Estimate:
    """Estimates pf by counting failures among points of the kind `sampler`.

    Each block is its own randomised design. The binomial interval ignores their gain, so it errs wide.
    """
    if sampler == "sobol" and problem.dimension > _SOBOL_DIMENSIONS:
        raise NotApplicable(f'Sobol points exist for up to {_SOBOL_DIMENSIONS:,} variables; use sampler="random"')
    on_design = Sampler("monte_carlo", partial(_count_on_design, sampler == "sobol"), binomial=True)
    return sample(problem, PLAIN if sampler == "random" else on_design, options, rng)


def count_failures(problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
    """A block for the sampling engine: the failures among `count` random points."""
    return Tally.of_margins(*problem.draw(rng, count))


# Direct draws are quick, so only in long blocks do threads seldom wait for each other.
PLAIN = Sampler("monte_carlo", count_failures, binomial=True, most_in_a_block=131_072)


def _count_on_design(sobol: bool, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
    from scipy.stats import qmc

    if sobol:
        design = qmc.Sobol(problem.dimension, bits=52, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    else:
        design = qmc.LatinHypercube(problem.dimension, rng=rng).random(count)
    return Tally.counted(problem, special.ndtri(np.clip(design, 1e-17, 1 - 1e-16)))
