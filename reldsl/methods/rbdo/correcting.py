"""Cycles in which each target's index is corrected against an accurate analysis."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.options import Options
from reldsl.methods.rbdo.accurate import AccurateCorrection
from reldsl.methods.rbdo.cycles import Pace, run_cycles
from reldsl.methods.rbdo.double_loop import LeastMargins
from reldsl.methods.rbdo.nlp import Solution
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.system_constraints import Indices

_TOLERANCE, _REACH, _MOST_CYCLES = 0.04, 0.15, 30


class _AllPoints(LeastMargins):
    decoupled = adds_probabilities = True


def run_corrections(
    problem: DesignProblem, start: Floats, options: Options, rng: np.random.Generator
) -> tuple[Solution, Indices, AccurateCorrection]:
    indices, correction = Indices(problem, _AllPoints(problem, rng)), AccurateCorrection(options, rng)
    pace = Pace(_TOLERANCE, _REACH, _MOST_CYCLES, lambda: correction.is_sure)
    return run_cycles("auto", indices, start, options, correction, pace), indices, correction
