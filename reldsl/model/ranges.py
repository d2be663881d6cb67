"""Checks the statements that give a range of values: `interval`, `fuzzy` and `design`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import LocatedError, Span, did_you_mean
from reldsl.graph import Node, concat, element, source, spread, take
from reldsl.language import syntax as s
from reldsl.language.decimal_commas import refuse_surplus_from_comma
from reldsl.model import declarations as d
from reldsl.model.formulas import Formulas, Scope
from reldsl.model.units import PLAIN, Unit
from reldsl.model.values import alike

FUZZY_SHAPES = {
    "Triangular": ("lower", "peak", "upper"),
    "Trapezoidal": ("a", "b", "c", "d"),
    "Membership": ("values", "grades"),
}
_SAME_PARAMETERS = {"lo": "lower", "mode": "peak", "hi": "upper"}


class RangeReader:
    """For one statement. The variable's size and unit are those declared, or else those of the values."""

    def __init__(self, formulas: Formulas, scope: Scope, size: int | None) -> None:
        self._formulas, self._context, self._scope, self._size = formulas, formulas.context, scope, size
        self._unit: Unit = scope.declared or PLAIN

    def read(self, name: str, span: Span, statement: s.Declaration) -> d.RangedVariable:
        """The variable that the statement declares. Raises LocatedError if its range is wrong."""
        if isinstance(statement, s.Design):
            corners = self._design(statement)
            return d.DesignVariable(name, span, source(name, self._size), self._unit, corners)
        assert isinstance(statement, s.Interval | s.Fuzzy)
        shape = self._fuzzy(statement.shape) if isinstance(statement, s.Fuzzy) else self._interval(statement.bounds)
        is_fuzzy = isinstance(statement, s.Fuzzy)
        return d.ImpreciseVariable(name, span, source(name, self._size), self._unit, *shape, is_fuzzy)

    def _numbers(self, expressions: list[s.Expr], what: str) -> list[Node]:
        values = [self._formulas.number(expression, self._scope) for expression in expressions]
        if self._scope.declared is None:
            values = alike(values, expressions[0].span.to(expressions[-1].span), "bound a range by", None)
            self._unit = values[0].tidied().unit
        return [
            self._context.fixed(value.declared_in(self._unit, at.span, what), at.span, what)
            for value, at in zip(values, expressions, strict=True)
        ]

    def _sized(self, expressions: list[s.Expr], what: str) -> list[Node]:
        """Values that hold one number for each element, or one for all."""
        nodes = self._numbers(expressions, what)
        for node, at in zip(nodes, expressions, strict=True):
            if node.size and self._size not in (None, node.size):
                raise LocatedError(at.span, f"this has {node.size} elements, but the variable has {self._size}")
            self._size = node.size or self._size
        return nodes

    def _matrix(self, columns: list[Node], *tests: Callable[[Floats], None]) -> Node:
        """A row an element. Each test is given that matrix, now and whenever a constant changes it."""
        rows = self._size or 1
        joined = concat([spread(column, rows) for column in columns])
        matrix = take(joined, np.arange(joined.rows).reshape(-1, rows).T)
        for test in tests:
            self._context.verify(lambda values, test=test: test(values.reshape(rows, -1)), matrix)
        return matrix

    def _interval(self, bounds: s.WrittenBounds) -> tuple[Node, Floats]:
        tests = partial(_check_bounds, bounds.span), partial(_check_finite, bounds.span)
        return self._matrix(self._sized([bounds.lower, bounds.upper], "a bound"), *tests), np.ones(2)

    def _design(self, statement: s.Design) -> Node:
        given = [statement.bounds.lower, statement.bounds.upper, *filter(None, [statement.start])]
        lower, upper, *start = self._sized(given, "a design's bound or start")
        tests = partial(_check_bounds, statement.bounds.span), partial(_check_start, statement)
        return self._matrix([lower, upper, *(start or [(lower + upper) / 2])], *tests)

    def _fuzzy(self, call: s.CallExpr) -> tuple[Node, Floats]:
        shape = next((name for name in FUZZY_SHAPES if name.lower() == call.function.name.lower()), None)
        if shape is None:
            hint = did_you_mean(call.function.name, FUZZY_SHAPES) or f"choose from {', '.join(FUZZY_SHAPES)}"
            raise LocatedError(call.function.span, f"'{call.function.name}' is not a membership function", hint)
        names = FUZZY_SHAPES[shape]
        refuse_surplus_from_comma(call, len(names))
        given = dict(zip(names, call.arguments, strict=False))
        given |= {_SAME_PARAMETERS.get(key.name.name, key.name.name): key.value for key in call.keywords}
        if set(given) != set(names) or len(call.children()) != len(names):
            raise LocatedError(call.span, f"{shape} takes {len(names)} arguments", f"write {shape}({', '.join(names)})")
        if shape == "Membership":
            corners, grades = self._membership(given["values"], given["grades"])
        else:
            corners = self._sized([given[name] for name in names], "a corner")
            grades = np.array([0.0, *[1.0] * (len(names) - 2), 0.0])
        return self._matrix(corners, partial(_check_finite, call.span), partial(_check_rising, call.span)), grades

    def _membership(self, values: s.Expr, written: s.Expr) -> tuple[list[Node], Floats]:
        points, span = self._numbers([values], "a corner")[0], written.span
        memberships = self._formulas.number(written, Scope(self._scope.module)).plain(span, "a membership")
        grades = self._context.built_in(memberships, span, "a membership")
        if points.rows != len(grades):
            raise LocatedError(span, f"there are {points.rows} values but {len(grades)} memberships")
        if grades.min() < 0 or grades.max() > 1:
            raise LocatedError(span, "a membership must lie between 0 and 1")
        if grades.max() < 1:
            problem = f"the membership function never reaches 1: its highest is {grades.max():g}"
            raise LocatedError(span, problem, "give the most plausible value a membership of 1")
        peak, steps = int(grades.argmax()), np.diff(grades)
        if (steps[:peak] < 0).any() or (steps[peak:] > 0).any():
            hint = "it must rise to 1 and then fall, with no dip"
            raise LocatedError(span, "the membership function is not convex", hint)
        self._context.expansion.store(points.rows * (self._size or 1), span)
        return [element(points, row) for row in range(points.rows)], grades


def _check_start(statement: s.Design, points: Floats) -> None:
    lower, upper, start = points.T
    if statement.start is None:
        if not np.isfinite(points[:, :2]).all():
            raise LocatedError(statement.bounds.span, "an unbounded design has no midpoint", "add: start VALUE")
    elif (outside := ~((lower <= start) & (start <= upper) & np.isfinite(start))).any():
        row = int(outside.argmax())
        problem = f"the start {start[row]:g} is outside the bounds [{lower[row]:g}, {upper[row]:g}]"
        raise LocatedError(statement.start.span, problem)


def _check_rising(span: Span, points: Floats) -> None:
    if (falls := np.argwhere(np.diff(points) < 0)).size:
        row, at = falls[0]
        problem = f"the values must not fall, but {points[row, at]:g} comes before {points[row, at + 1]:g}"
        raise LocatedError(span, problem, "list them from the smallest to the largest")


def _check_bounds(span: Span, points: Floats) -> None:
    if (reversed_ := points[:, 0] > points[:, 1]).any():
        lower, upper = points[reversed_.argmax(), :2]
        problem = f"the lower bound {lower:g} is above the upper bound {upper:g}"
        raise LocatedError(span, problem, f"write [{upper:g}, {lower:g}]")


def _check_finite(span: Span, points: Floats) -> None:
    if not np.isfinite(points).all():
        raise LocatedError(span, "this range must be finite", "give the widest values that are plausible")
