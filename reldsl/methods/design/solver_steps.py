"""Optimises on kriging surrogates from one design: roughly, or until the true requirements hold on them.

The problems here keep their `solvers`, so the searches settle for a solver's tolerances: rounding makes a
surrogate too rough for a formula's.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.methods.design.correcting import run_corrections
from reldsl.methods.design.cycles import Pace, run_cycles
from reldsl.methods.design.joining import Indices, by_planes
from reldsl.methods.design.problem import DesignProblem, Optimum
from reldsl.methods.design.programme import minimise
from reldsl.methods.design.sora import ShiftedLimits
from reldsl.methods.options import Options


def first_order(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """A few SORA cycles, with one search for each mode's inverse design point."""
    unknown = np.full(len(problem.targets), np.nan)
    if not problem.targets:
        return minimise(problem, persist=False).as_optimum("auto", unknown)
    limits = copy.copy(problem.limits)
    limits.solvers = problem.solvers
    problem = replace(problem, limits=limits)
    indices = Indices(problem, ShiftedLimits(problem, rng))
    return run_cycles("auto", indices, problem.start, options, by_planes, Pace(0.1, most_cycles=3)).as_optimum(
        "auto", unknown
    )


def corrected(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    if not problem.targets:
        return first_order(problem, options, rng)
    solution, indices, judge = run_corrections(problem, problem.start, options, rng)
    optimum = solution.as_optimum("auto", indices.reported(solution.design))
    for owner, record in judge.records.items():
        target, estimate = problem.targets[owner], record.estimate
        is_clear = estimate.high < special.ndtr(-target.beta) / 2 and owner not in problem.objective.reads
        if is_clear or solution.unmet:
            optimum.betas[owner] = estimate.beta
        elif estimate.status != "ok":
            optimum = optimum.doubting(
                f"the analysis of {target.name} on the surrogate is in doubt: {estimate.message}"
            )
    return optimum
