"""Optimises on kriging surrogates from one design: roughly, or until the true requirements hold on them.

The problems here keep their `solvers`, so the searches settle for a solver's tolerances: rounding makes a
surrogate too rough for a formula's.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.methods.options import Options
from reldsl.methods.rbdo.correcting import run_corrections
from reldsl.methods.rbdo.cycles import Pace, run_cycles
from reldsl.methods.rbdo.nlp import minimise
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.sora import ShiftedLimits
from reldsl.methods.rbdo.system_constraints import Indices, by_planes


def first_order(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """A few SORA cycles, with one search for each mode's inverse design point."""
    unknown = np.full(len(problem.targets), np.nan)
    if not problem.targets:
        return minimise(problem, persist=False).as_optimum("auto", unknown)
    limits = copy.copy(problem.limits)
    limits.spares_points = bool(problem.solvers)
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
