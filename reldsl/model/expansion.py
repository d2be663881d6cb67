"""Counts what expressions will expand to, before they are expanded."""

from __future__ import annotations

import math
from collections.abc import Callable

from reldsl.errors import LocatedError, Span
from reldsl.graph import Node
from reldsl.language import syntax as s
from reldsl.language.scanner import MOST_ELEMENTS, MOST_OPERATIONS

_MOST_STORED = 30 * MOST_ELEMENTS
"""Elements of constant arrays and index lists together: about 240 MB."""


class TooLarge(LocatedError):
    """Ends the whole check: every later statement would be over the limit too."""


def check_size(size: float, span: Span) -> None:
    """Raises LocatedError if an array of this size is over the limit."""
    if size > MOST_ELEMENTS:
        problem = f"an array of {size:,.0f} elements is over the limit of {MOST_ELEMENTS:,}"
        raise LocatedError(span, problem)


def all_parts(root: s.Expr) -> list[s.Expr]:
    """Each before its own parts."""
    parts = [root]
    for expression in parts:
        parts += expression.children()
    return parts


def _repeats(ends: list[Node | None]) -> int:
    """Of a generator over an array, or from one number to another."""
    if len(ends) == 1:
        return ends[0].rows if ends[0] else 1
    first, last = (float(end.value[0]) if end and end.is_fixed else math.nan for end in ends)
    return int(min(last - first + 1, 1e18)) if last > first else 1


class Expansion:
    """A tally of a model's operations and stored elements. It raises TooLarge at either limit."""

    def __init__(self) -> None:
        self._operations = self._stored = 0
        self._weights: dict[s.Expr, int] = {}
        self._counted_repeats: dict[s.Expr, int] = {}

    def weigh(self, root: s.Expr, of_call: Callable[[s.CallExpr], int], known: Callable[[s.Expr], Node | None]) -> int:
        """Operations after expansion. A generator whose ends are not `known` yet counts once, for now."""
        for expression in reversed(all_parts(root)):
            weights = [self._weights[child] for child in expression.children()]
            own = len(expression.operators) if isinstance(expression, s.Chain) else int(bool(weights))
            if isinstance(expression, s.CallExpr):
                own += of_call(expression)
            elif isinstance(expression, s.Generator):
                repeats = self._counted_repeats[expression] = _repeats(
                    [known(end) for end in expression.children()[1:]]
                )
                own, weights[0] = 0, repeats * max(weights[0], 1)
            self._weights[expression] = min(own + sum(weights), 10**18)
        return self._weights[root]

    def spend(self, operations: int, span: Span) -> None:
        """Counts more operations."""
        self._operations += operations
        if self._operations > MOST_OPERATIONS:
            problem = (
                f"the model is over the limit of {MOST_OPERATIONS:,} operations, with every call and loop expanded"
            )
            raise TooLarge(span, problem, "work on whole arrays: sum(x^2) is two operations, whatever the size of x")

    def repeat(self, generator: s.Generator, count: int) -> None:
        """Counts those of a generator's `count` repeats that `weigh` could not foresee."""
        more = count - self._counted_repeats.get(generator, 1)
        self.spend(max(more, 0) * max(self._weights.get(generator.body, 1), 1), generator.span)

    def store(self, elements: int, span: Span) -> None:
        """Many arrays, each within the limit, could still fill the memory."""
        self._stored += elements
        if self._stored > _MOST_STORED:
            problem = f"the model's arrays together are over the limit of {_MOST_STORED:,} stored elements"
            raise TooLarge(span, problem)
