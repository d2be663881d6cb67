"""The design at which nothing fails while every random variable is at its mean: min f(d) with g_j(means, d) > 0."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.event import Event, combine, modes_of
from reldsl.methods.limit_state import NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.rbdo.nlp import Constraints, Rows, design_scales, minimise, modes_at
from reldsl.methods.rbdo.problem import DesignProblem, Optimum

_CLEARANCE = 1e-9
"""A margin of exactly zero fails, so each is kept this share of the design's scale away from it."""


def deterministic(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The optimum with no scatter. Its indices are NaN."""
    if problem.objective.reads.size:
        raise NotApplicable("deterministic computes no pf or beta, which the objective reads; use method auto or ria")
    return minimise(problem, safe_at_origin(problem)).as_optimum("deterministic", problem.unknown_betas)


def safe_at_origin(problem: DesignProblem) -> Constraints:
    """A row for each member of a required series; of members in parallel, the one that decides."""
    parts = [
        (number, part)
        for number, target in enumerate(problem.targets)
        if np.isfinite(target.beta)
        for part in _in_series(target.event)
    ]
    limits, owners = problem.limits, np.array([number for number, _ in parts], dtype=int)
    picked = np.array([part if isinstance(part, int) else 0 for _, part in parts], dtype=int)
    gates = [(row, part, np.array(modes_of(part))) for row, (_, part) in enumerate(parts) if not isinstance(part, int)]

    def rows(design: Floats) -> Rows:
        every, origin, scales = np.arange(limits.mode_count), np.zeros(limits.dimension), design_scales(problem, design)
        values, slopes = modes_at(limits, origin, every, design, scales)
        values = values - _CLEARANCE * np.nan_to_num(np.abs(slopes) @ scales, posinf=0.0)
        slack, own = values[picked], slopes[picked]
        for row, gate, modes in gates:
            slack[row] = combine(gate, values[None])[0]
            own[row] = slopes[modes[(values[modes] == slack[row]).argmax()]] if modes.size else 0.0
        return Rows(slack, own, owners)

    return rows


def _in_series(event: Event) -> tuple[Event, ...]:
    return event.members if not isinstance(event, int) and event.is_series else (event,)
