"""A compiled limit state over fewer variables, where many act only through a few sums or products."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.space import U
from reldsl.graph.leaves import with_products_as_sums
from reldsl.graph.merging import Merged
from reldsl.graph.program import Program
from reldsl.methods.structure import Reduced

if TYPE_CHECKING:
    from reldsl.compile.limit_state import CompiledLimitState


def reductions(problem: CompiledLimitState, most: int, rtol: float) -> Iterator[Reduced]:
    """See `Structure.reductions`."""
    graph, inputs, unbounded = problem.compiled.graph, problem.inputs(), np.full((problem.dimension, 1), np.inf)
    output = with_products_as_sums(graph.limits, {**inputs, U: (-unbounded, unbounded)})
    merged, leaves = Merged(output, graph.u, graph.u).rotated(inputs, most)
    count = merged.variables.rows
    if count <= most:
        yield _reduced(problem, merged) if count < problem.dimension else Reduced(problem)
    if leaves is None or leaves.groups()[0].max() + 1 > min(most, count - 1):
        return
    if (totals := merged.by_totals(leaves, inputs, rtol)) is not None:
        yield _reduced(problem, totals)


def _reduced(problem: CompiledLimitState, merged: Merged) -> Reduced:
    fewer = problem.of_formulas(merged.output, merged.variables, problem.compiled.limit_event)
    outside, error = (sum(getattr(table, name) for table in merged.tables) for name in ("outside", "error"))
    return Reduced(fewer, partial(_original, fewer, Program([merged.original])), outside, error)


def _original(problem: CompiledLimitState, program: Program, points: Floats) -> Floats:
    return problem.evaluate(program, points)[0]
