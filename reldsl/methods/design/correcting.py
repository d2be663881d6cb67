"""Cycles in which each target's index is corrected against an accurate analysis."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.design.accurate import AccurateJudge
from reldsl.methods.design.cycles import Pace, run_cycles
from reldsl.methods.design.double_loop import LeastMargins
from reldsl.methods.design.joining import Indices
from reldsl.methods.design.problem import DesignProblem
from reldsl.methods.design.programme import Solution
from reldsl.methods.options import Options

_TOLERANCE, _REACH, _MOST_CYCLES = 0.04, 0.15, 30


class _AllPoints(LeastMargins):
    decoupled = adds_probabilities = True


def run_corrections(
    problem: DesignProblem, start: Floats, options: Options, rng: np.random.Generator
) -> tuple[Solution, Indices, AccurateJudge]:
    indices, judge = Indices(problem, _AllPoints(problem, rng)), AccurateJudge(options, rng)
    pace = Pace(_TOLERANCE, _REACH, _MOST_CYCLES, lambda: judge.is_sure)
    return run_cycles("auto", indices, start, options, judge, pace), indices, judge
