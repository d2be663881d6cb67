"""What the terms of a separable margin can do between two points, by interval arithmetic on values and slopes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph import Node, concat, constant, take
from reldsl.graph.derivatives import gradients
from reldsl.graph.monotonicity import Discontinuities
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import ordered
from reldsl.graph.structure import Dependence, SeparableTerms


class TermRanges:
    """An `Enclosure` of `terms`. `inputs` holds all inputs but the `variables`."""

    def __init__(
        self,
        terms: SeparableTerms,
        variables: Node,
        dependences: Mapping[Node, Dependence],
        inputs: Mapping[Hashable, Any],
    ) -> None:
        self._terms, self._variables, self._dependences, self._inputs = terms, variables, dependences, inputs

    @cached_property
    def _breaks(self) -> Discontinuities:
        return Discontinuities(node for node in ordered(self._terms.parts, lambda node: node.random) if node.random)

    @cached_property
    def _program(self) -> RangeProgram:
        parts, sums = self._terms.parts, self._terms.sums
        weighted = concat([take(part, rows) for part, (rows, _, _) in zip(parts, sums, strict=True)])
        seed = constant(np.concatenate([weights[:, 0] for _, _, weights in sums]))
        return RangeProgram([*gradients(weighted, [self._variables], seed), *parts, *self._breaks.outputs])

    def __call__(self, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
        shape, count = (self._variables.rows, len(left)), len(self._terms.parts)
        low, high = np.zeros(shape), np.zeros(shape)
        if not count:
            return low, high, np.zeros(shape)
        cells = np.broadcast_to(left, shape), np.broadcast_to(right, shape)
        slopes, *others = self._program.run({**self._inputs, self._variables.data: cells})
        with np.errstate(all="ignore"):
            for part, (rows, owners, weights) in zip(others, self._terms.sums, strict=False):
                first, last = (weights * np.broadcast_to(end[rows], (len(rows), len(left))) for end in part)
                np.add.at(low, owners, np.minimum(first, last))
                np.add.at(high, owners, np.maximum(first, last))
            # To pass the values at both ends of a cell, a continuous term must both rise and fall in it.
            turn = np.maximum(np.minimum(-slopes[0], slopes[1]), 0) * (right - left)
        is_unknown = np.isnan(turn) | np.isnan(low) | np.isnan(high)
        for node, possible in zip(self._breaks.nodes, self._breaks.possible(others[count:]), strict=True):
            owners = self._dependences[node].owner
            rows, columns = np.nonzero(np.broadcast_to(possible, (node.rows, len(left))) & (owners >= 0)[:, None])
            is_unknown[owners[rows], columns] = True
        return low, high, np.where(is_unknown, np.inf, turn)
