"""The default method."""

from __future__ import annotations

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.options import Options
from reldsl.methods.problem import Problem
from reldsl.methods.sampling.importance import importance


def auto(problem: Problem, options: Options, rng: np.random.Generator) -> Estimate:
    if problem.expensive:
        from reldsl.methods.surrogate.kriging import kriging

        return kriging(problem, options, rng)
    return importance(problem, options, rng)


def route(problem: Problem, options: Options) -> list[str]:
    return ["kriging on the solver's outputs" if problem.expensive else "importance sampling at the design points"]
