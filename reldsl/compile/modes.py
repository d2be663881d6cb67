"""Splits margins at `min`, `max`, `abs`, `sign` and `if` into smooth modes, joined by gates.

Every split is exact: the event over the modes fails just where the margin does. A kink that cannot be split,
or would give too many modes, stays inside its mode.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from reldsl.graph import Node, concat, reduce, source, spread
from reldsl.graph.monotonicity import trends
from reldsl.graph.operation import Cases
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import Substitution, dependents, ordered, select
from reldsl.methods.event import CERTAIN, IMPOSSIBLE, Event, at_least, parallel, series

TIE = 1e-300
"""Added to a margin so that an exact zero counts as safe. It changes no other value."""
_MOST_SPLITS = 64
"""For one margin. Nested branches multiply, and each mode costs a search of its own."""
_MOST_ELEMENTS_ONE_BY_ONE = 300
"""A longer array is left whole: splitting element by element gives up evaluating it in one step."""


class _TooMany(Exception):
    pass


class ModeSplitter:
    """`box` gives the range of each input. `blocks` collects the modes, numbered through all their elements."""

    def __init__(self, box: Mapping[Hashable, Any]) -> None:
        self.blocks: list[Node] = []
        self._box, self._count, self._splits_left = box, 0, 0

    def events(self, margin: Node) -> list[Event]:
        """One for each element."""
        if not margin.piecewise:
            return self.whole(margin)
        before, self._splits_left = (len(self.blocks), self._count), _MOST_SPLITS
        try:
            return self._split(margin)
        except _TooMany:
            del self.blocks[before[0] :]
            self._count = before[1]
            return self.whole(margin)

    def whole(self, margin: Node) -> list[Event]:
        """Each element as one mode."""
        if margin.is_constant and not np.isnan(margin.value).any():
            return [CERTAIN if value <= 0 else IMPOSSIBLE for value in margin.value]
        self.blocks.append(margin)
        self._count += margin.rows
        return list(range(self._count - margin.rows, self._count))

    def _split(self, margin: Node) -> list[Event]:
        if not margin.piecewise:
            return self.whole(margin)
        for kink in _reachable_kinks(margin):
            if (events := self._split_at(margin, kink)) is not None:
                return events
        if margin.size is None or margin.rows > _MOST_ELEMENTS_ONE_BY_ONE:
            return self.whole(margin)
        # The elements of a list each have kinks of their own, and each its own allowance.
        left = self._splits_left
        events = [self.events(select(margin, row))[0] for row in range(margin.rows)]
        self._splits_left = left
        return events

    def _with(self, margin: Node, kink: Node, value: Node) -> list[Event]:
        self._splits_left -= 1
        if self._splits_left < 0:
            raise _TooMany
        return self._split(spread(Substitution({kink: value})(margin), margin.size))

    def _split_at(self, margin: Node, kink: Node) -> list[Event] | None:
        branches = kink.op.branches(kink)
        if isinstance(branches, Node):
            return self._with(margin, kink, branches)
        if isinstance(branches, Cases):
            return self._by_cases(margin, kink, branches)
        a, b = branches.candidates[0], branches.candidates[-1]
        trend = self._trend(margin, kink, a, b)
        any_fails = branches.is_least == (trend > 0)
        if not kink.op.is_elementwise:
            if not trend or margin.size is not None or not _only_elementwise_between(kink, margin):
                return None
            members = self._with(margin, kink, a)
            return [series(members) if any_fails else parallel(members)]
        if not trend:
            return self._by_cases(margin, kink, Cases(b - a if branches.is_least else a - b, a, b))
        pairs = zip(self._with(margin, kink, a), self._with(margin, kink, b), strict=True)
        return [at_least(1 if any_fails else 2, pair) for pair in pairs]

    def _by_cases(self, margin: Node, kink: Node, cases: Cases) -> list[Event]:
        first, second = self._with(margin, kink, cases.if_positive), self._with(margin, kink, cases.otherwise)
        holds = self._split(-cases.test if cases.zero_is_positive else TIE - cases.test)
        fails = self._split(cases.test + TIE if cases.zero_is_positive else cases.test)
        return [
            series([parallel([holds[row % len(holds)], one]), parallel([fails[row % len(fails)], other])])
            if one != other
            else one
            for row, (one, other) in enumerate(zip(first, second, strict=True))
        ]

    def _trend(self, margin: Node, kink: Node, a: Node, b: Node) -> int:
        """Whether the margin rises (1) or falls (-1) with the kink's value, over all that either branch can give."""
        if kink.size is None and margin.size is not None:
            return 0
        both = concat([a, b])
        (low, _), (_, high) = RangeProgram([reduce("min", both), reduce("max", both)]).run(self._box)
        ends = (np.nan_to_num(low, nan=-np.inf, neginf=-np.inf), np.nan_to_num(high, nan=np.inf, posinf=np.inf))
        stand_in = source("kink", kink.size, random=True)
        box = {**self._box, "kink": tuple(np.repeat(end, kink.rows, axis=0) for end in ends)}
        found = trends(Substitution({kink: stand_in})(margin), stand_in, box)
        return int(found[0]) if (found == found[0]).all() else 0


def _reachable_kinks(margin: Node) -> list[Node]:
    """Outermost first, the kinks on whose element i alone the margin's element i depends."""
    order = ordered([margin], lambda node: node.piecewise)
    entangled: set[Node] = set()
    for node in reversed(order):
        if node in entangled or not node.op.is_elementwise:
            entangled.update(arg for arg in node.args if arg.size is not None)
    solved = {arg for node in ordered([margin]) if node.op.is_external for arg in ordered(node.args)}
    return [
        node
        for node in reversed(order)
        if node.op.has_branches and node.random and node not in solved
        if node.size is None or (node.size == margin.size and node not in entangled)
    ]


def _only_elementwise_between(inner: Node, outer: Node) -> bool:
    """Whether an array can stand in for the scalar `inner`, giving `outer` for each of its elements."""
    between = dependents(ordered([outer], lambda node: node is not inner), [inner]) - {inner}
    return all(node.op.is_elementwise and node.size is None for node in between)
