"""Checks the statements that give a range of values: `interval`, `fuzzy` and `design`."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import LocatedError, Span, did_you_mean
from reldsl.language import syntax as s
from reldsl.language.decimal_commas import refuse_surplus_from_comma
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
    """For one statement. After reading, `size` and `unit` are those declared or those of the values."""

    def __init__(self, formulas: Formulas, scope: Scope, size: int | None) -> None:
        self._formulas, self._scope, self.size = formulas, scope, size
        self.unit: Unit = scope.declared or PLAIN

    def _numbers(self, expressions: list[s.Expr], what: str) -> list[Floats]:
        values = [self._formulas.number(expression, self._scope) for expression in expressions]
        if self._scope.declared is None:
            values = alike(values, expressions[0].span.to(expressions[-1].span), "bound a range by", None)
            self.unit = values[0].tidied().unit
        return [
            self._formulas.context.fixed(value.declared_in(self.unit, at.span, what), at.span, what).reshape(
                value.size or ()
            )
            for value, at in zip(values, expressions, strict=True)
        ]

    def columns(self, expressions: list[s.Expr], what: str) -> Floats:
        """A row an element and a column an expression."""
        numbers = self._numbers(expressions, what)
        for array, at in zip(numbers, expressions, strict=True):
            if array.ndim and self.size not in (None, len(array)):
                raise LocatedError(at.span, f"this has {len(array)} elements, but the variable has {self.size}")
            self.size = len(array) if array.ndim else self.size
        return np.column_stack([np.broadcast_to(array, self.size or 1) for array in numbers])

    def interval(self, bounds: s.Bounds) -> tuple[Floats, Floats]:
        points = self.columns([bounds.lower, bounds.upper], "a bound")
        _check_bounds(points, bounds.span)
        _check_finite(points, bounds.span)
        return points, np.ones(2)

    def design(self, statement: s.Design) -> tuple[Floats, Floats, Floats]:
        given = [statement.bounds.lower, statement.bounds.upper, *filter(None, [statement.start])]
        points = self.columns(given, "a design's bound or start")
        _check_bounds(points, statement.bounds.span)
        lower, upper = points[:, 0], points[:, 1]
        if statement.start is None:
            if not np.isfinite(points).all():
                raise LocatedError(statement.bounds.span, "an unbounded design has no midpoint", "add: start VALUE")
            return lower, upper, (lower + upper) / 2
        start = points[:, 2]
        if (outside := ~((lower <= start) & (start <= upper) & np.isfinite(start))).any():
            row = int(outside.argmax())
            problem = f"the start {start[row]:g} is outside the bounds [{lower[row]:g}, {upper[row]:g}]"
            raise LocatedError(statement.start.span, problem)
        return lower, upper, start

    def fuzzy(self, call: s.Call) -> tuple[Floats, Floats]:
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
            points, grades = self._membership(given["values"], given["grades"])
        else:
            points = self.columns([given[name] for name in names], "a corner")
            grades = np.array([0.0, *[1.0] * (len(names) - 2), 0.0])
        _check_finite(points, call.span)
        if (falls := np.argwhere(np.diff(points) < 0)).size:
            row, at = falls[0]
            problem = f"the values must not fall, but {points[row, at]:g} comes before {points[row, at + 1]:g}"
            raise LocatedError(call.span, problem, "list them from the smallest to the largest")
        return points, grades

    def _membership(self, values: s.Expr, written: s.Expr) -> tuple[Floats, Floats]:
        points, span = np.atleast_1d(self._numbers([values], "a corner")[0]), written.span
        memberships = self._formulas.number(written, Scope(self._scope.module)).plain(span, "a membership")
        grades = self._formulas.context.fixed(memberships, span, "a membership")
        if len(points) != len(grades):
            raise LocatedError(span, f"there are {len(points)} values but {len(grades)} memberships")
        if grades.min() < 0 or grades.max() > 1:
            raise LocatedError(span, "a membership must lie between 0 and 1")
        if grades.max() < 1:
            problem = f"the membership function never reaches 1: its highest is {grades.max():g}"
            raise LocatedError(span, problem, "give the most plausible value a membership of 1")
        peak, steps = int(grades.argmax()), np.diff(grades)
        if (steps[:peak] < 0).any() or (steps[peak:] > 0).any():
            hint = "it must rise to 1 and then fall, with no dip"
            raise LocatedError(span, "the membership function is not convex", hint)
        self._formulas.context.expansion.store(len(points) * (self.size or 1), span)
        return np.tile(points, (self.size or 1, 1)), grades


def _check_bounds(points: Floats, span: Span) -> None:
    if (reversed_ := points[:, 0] > points[:, 1]).any():
        lower, upper = points[reversed_.argmax(), :2]
        problem = f"the lower bound {lower:g} is above the upper bound {upper:g}"
        raise LocatedError(span, problem, f"write [{upper:g}, {lower:g}]")


def _check_finite(points: Floats, span: Span) -> None:
    if not np.isfinite(points).all():
        raise LocatedError(span, "this range must be finite", "give the widest values that are plausible")
