"""Encloses every node of a graph over boxes of its inputs, by the range rules of its operations."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from reldsl.graph import INPUT, Node
from reldsl.graph.intervals import Range
from reldsl.graph.rewrite import ordered


class RangeProgram:
    """A graph laid out as a flat list of range rules."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        order = ordered(outputs)
        slot = {node: index for index, node in enumerate(order)}
        last_use = {arg: node for node in order for arg in node.args}
        kept = set(outputs)
        self._start: list[Any] = [(node.block, node.block) if node.is_constant else None for node in order]
        self._inputs = [(node.data, slot[node]) for node in order if node.op is INPUT]
        self._steps = [
            (
                node.op.range_rule(node),
                # An enclosure never spends a solver's calls.
                None if node.op.is_external and node.random else node.op.kernel(node),
                slot[node],
                [slot[arg] for arg in node.args],
                [slot[arg] for arg in node.args if last_use[arg] is node and arg not in kept],
            )
            for node in order
            if node.args
        ]
        self._outputs = [slot[node] for node in outputs]

    @np.errstate(all="ignore")
    def run(self, inputs: Mapping[Hashable, Any]) -> list[Range]:
        """Each output's range. An input is a range, or a plain block where it is known exactly; a column a box."""
        ranges = self._start.copy()
        for key, slot in self._inputs:
            given = inputs.get(key)
            ranges[slot] = given if isinstance(given, tuple) else (given, given)
        for rule, kernel, slot, args, finished in self._steps:
            given = [ranges[arg] for arg in args]
            if kernel and all(low is high is not None for low, high in given):
                exact = kernel(*(low for low, _ in given))
                ranges[slot] = (exact, exact)
            else:
                ranges[slot] = rule(*given)
            for arg in finished:
                ranges[arg] = None
        return [ranges[slot] for slot in self._outputs]
