"""The intermediate values of a compiled limit state that are zero at its poles, jumps, kinks and peaks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reldsl.compile.space import U
from reldsl.execution.budget import Budget
from reldsl.graph import Node, concat, take
from reldsl.graph.program import Program
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import ordered, select, share_common
from reldsl.methods.event import series
from reldsl.methods.structure import BreakConditions

if TYPE_CHECKING:
    from reldsl.compile.limit_state import CompiledLimitState

_NEARLY_ZERO = 0.02
"""A divisor that can fall to this share of its value at the medians makes a peak as good as a pole."""


def conditions(problem: CompiledLimitState, reach: float) -> BreakConditions | None:
    """See `Structure.conditions`. A kink at which a limit is split is left out: its sides are modes of their own."""
    graph, found = problem.compiled.graph, list[tuple[Node, str]]()
    for node in ordered([graph.modes], lambda node: node.random):
        if node.random and node.args and (breaks := node.op.breaks(node)) is not None:
            # The waves and squares that a user wrote; those inside a distribution are harmless.
            kinds = {**breaks._asdict(), "peaks": node.op.peaks(node) if node.span else ()}
            found += [(at, kind) for kind, own in kinds.items() for at in own if at.random]
    kinds_of: dict[Node, set[str]] = {}
    for at, (_, kind) in zip(share_common([at for at, _ in found]), found, strict=True):
        kinds_of.setdefault(at, set()).add(kind)
    edge = np.full((problem.dimension, 1), reach)
    ranges = RangeProgram(list(kinds_of)).run({**problem.inputs(), U: (-edge, edge)})
    medians, met = Program(list(kinds_of)).run(problem.inputs(0 * edge.T)), {}
    for at, (low, high), median in zip(kinds_of, ranges, medians, strict=True):
        if "poles" in kinds_of[at]:
            is_never_met = (np.maximum(low, -high) > _NEARLY_ZERO * np.abs(median)) | (low == high)
        else:
            # A value that only touches zero, as a square under a root does, has a peak or kink of its own there.
            is_never_met = (low >= 0) | (high < 0) | (low == high)
        if not is_never_met.all():
            met[at] = np.flatnonzero(~is_never_met)
    if not met:
        return None
    each, free = [(at, row) for at, rows in met.items() for row in rows.tolist()], problem.with_budget(Budget())
    together = concat([take(at, rows) for at, rows in met.items()])
    return BreakConditions(
        free.of_formulas(together, graph.u, series(range(len(each)))),
        lambda number: free.of_formulas(concat([select(*each[number])]), graph.u, 0),
        *(np.array([kind in kinds_of[at] for at, _ in each]) for kind in ("poles", "jumps")),
    )
