"""Deterministic requirements, with every random variable at its mean."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.compiled import Compiled
from reldsl.compile.targets import compile_formulas
from reldsl.graph.node import Node, spread
from reldsl.graph.rewrite import inputs_of
from reldsl.model import declarations as d
from reldsl.results.verdicts import ROUNDING, Verdict, judge_plain


def compile_at_means(model: d.CheckedModel, outputs: Sequence[Node], free: Sequence[str] = ()) -> Compiled:
    """A problem whose modes are the outputs' elements, in order. Evaluate it at u = 0."""
    names = [found.data for found in inputs_of(outputs) if found.data in model.declared]
    labels = [f"value {row + 1}" for row in range(sum(output.rows for output in outputs))]
    return compile_formulas(model, names, outputs, labels, free, at_means=True)


def plain_outputs(requirement: d.PlainRequirement) -> list[Node]:
    """Its slack, then its scale, in the same size."""
    return [requirement.slack, spread(requirement.scale, requirement.slack.size)]


def plain_verdict(requirement: d.PlainRequirement, values: Floats, tolerance: float = ROUNDING) -> Verdict:
    """`values` (N, 2 rows) are those of `plain_outputs` in N cases, of which the worst decides."""
    slack, scale = np.hsplit(values, 2)
    return judge_plain(requirement, slack, scale, tolerance)
