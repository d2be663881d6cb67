"""The value of an expression as the checker sees it, and the rules of size and unit that join values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.errors import LocatedError, Span
from reldsl.expressions.node import Node, apply, located
from reldsl.model.units import PLAIN, RATIO, Unit


class NotVectorisable(Exception):
    """A generator's body cannot be computed for all its indices at once."""


@dataclass(frozen=True, slots=True)
class Value:
    """`node` is in `unit`. `lanes` marks a scalar held for all indices of a generator at once."""

    node: Node
    unit: Unit = PLAIN
    is_condition: bool = False
    lanes: bool = False
    is_literal: bool = False

    @property
    def size(self) -> int | None:
        return None if self.lanes else self.node.size

    @property
    def fits_any_unit(self) -> bool:
        """A bare zero or infinity."""
        node = self.node
        return not self.unit.named and node.is_constant and bool(((node.data == 0) | np.isinf(node.data)).all())

    def number(self, span: Span) -> Value:
        if self.is_condition:
            raise LocatedError(
                span, "this is a condition, where a number is needed", "write: if condition then 1 else 0"
            )
        return self

    def condition(self, span: Span) -> Value:
        if not self.is_condition:
            raise LocatedError(span, "this is a number, where a condition is needed", "compare it, as in x > 0")
        return self

    def whole(self) -> Value:
        if self.lanes:
            raise NotVectorisable
        return self

    def in_unit(self, unit: Unit) -> Value:
        """For a unit of the same dimension."""
        if self.unit is unit:
            return self
        ratio = self.unit.scale / unit.scale
        node = self.node * (1.0 if abs(ratio - 1) < 1e-14 else ratio) + (self.unit.offset - unit.offset) / unit.scale
        return Value(node, unit, lanes=self.lanes)

    def plain(self, span: Span, user: str) -> Value:
        if self.number(span).unit.dimensions:
            hint = f"divide it by a reference value, such as 1 [{self.unit}]"
            raise LocatedError(span, f"{user} needs a plain number, but this is {self.unit.describe()}", hint)
        return self.in_unit(PLAIN)

    def factor(self, span: Span) -> Value:
        if self.number(span).unit.offset:
            hint = "declare it in K, or subtract a reference temperature first"
            raise LocatedError(span, f"a temperature in {self.unit} cannot be multiplied", hint)
        return self

    def declared_in(self, unit: Unit, span: Span, what: str) -> Value:
        """The value in a declaration's unit, where plain numbers are in that unit already."""
        if not self.number(span).unit.named or (unit.dimensions and not self.unit.dimensions):
            return replace(self.in_unit(PLAIN), unit=unit, is_literal=False)
        if not self.unit.fits(unit):
            problem = f"{what} must be {unit.describe()}, but this is {self.unit.describe()}"
            raise LocatedError(span, problem, "" if unit.named else "give the declared name a unit: NAME: UNIT")
        if unit.offset and _is_difference(self.unit):
            raise LocatedError(span, f"{what} must be a temperature, but this is a difference ({self.unit})")
        return self.in_unit(unit)

    def tidied(self) -> Value:
        """A ratio such as mm/m as the plain number that it is."""
        is_ratio = self.unit.named and not self.unit.dimensions and len(self.unit.factors) != 1
        return self.in_unit(RATIO) if is_ratio and not self.is_condition else self


def _is_difference(unit: Unit) -> bool:
    return any(name.startswith("delta_") for name, _ in unit.factors)


def elementwise(op: str, values: Sequence[Value], unit: Unit, span: Span, is_condition: bool = False) -> Value:
    sizes = [value.size for value in values if value.size is not None]
    if sizes and min(sizes) != max(sizes):
        other = next(size for size in sizes if size != sizes[0])
        hint = "arrays are combined element by element; take a part with x[first..last]"
        raise LocatedError(span, f"these arrays differ in size: {sizes[0]} and {other} elements", hint)
    lanes = any(value.lanes for value in values)
    if lanes and sizes:
        raise NotVectorisable
    return Value(located(apply(op, *(value.node for value in values)), span), unit, is_condition, lanes)


def alike(values: Sequence[Value], span: Span, action: str, declared: Unit | None) -> list[Value]:
    """The values in one unit. In a statement with a `declared` unit, plain numbers are in that unit."""
    named = [value.number(span).unit for value in values if value.number(span).unit.named]
    if not named:
        return list(values)
    adopts = declared is not None and bool(declared.factors) and declared.fits(named[0]) and bool(named[0].factors)
    plain = [value for value in values if not value.unit.named and not value.fits_any_unit]
    common = RATIO if plain and not adopts and not named[0].dimensions else named[0]
    joined = []
    for value in values:
        if adopts and declared is not None and not value.unit.named:
            value = replace(value, unit=declared.difference if action == "add" else declared)
        elif value.fits_any_unit:
            value = replace(value, unit=common)
        elif value.is_literal and not value.unit.named and named[0].is_scaled_angle:
            problem = f"a plain number beside an angle in {named[0]} would be read in radians"
            raise LocatedError(span, problem, f"write its unit: [{named[0]}] or [rad]")
        if not value.unit.fits(common):
            first, second = (value.unit, common) if value is values[0] else (common, value.unit)
            unitless = not (first.dimensions and second.dimensions)
            hint = f"give the number a unit, as in 5 [{first if first.dimensions else second}]" * unitless
            problem = f"cannot {action} {first.describe()} and {second.describe()}"
            raise LocatedError(span, problem, hint or "their dimensions differ; check the formula")
        joined.append(value.in_unit(common))
    return joined


def add(operator: str, a: Value, b: Value, span: Span, declared: Unit | None) -> Value:
    op, action = ("add", "add") if operator == "+" else ("sub", "subtract")
    if not (a.unit.offset or b.unit.offset):
        a, b = alike([a, b], span, action, declared)
        return elementwise(op, [a, b], a.unit, span)
    # On a scale with an offset, a temperature plus a difference is a temperature; two temperatures only subtract.
    point, other = (a, b) if a.unit.offset else (b, a)
    if op == "add" and other.unit.offset:
        raise LocatedError(span, f"cannot add two temperatures in {point.unit}", "give one as a difference, in K")
    if op == "add" or (point is a and (_is_difference(b.unit) or (declared and not b.unit.named))):
        step = point.unit.difference
        _, other = alike([replace(point, unit=step), other], span, action, declared and declared.difference)
        return elementwise(op, [point, other], point.unit, span)
    a, b = alike([a, b], span, action, declared)
    return elementwise(op, [a, b], a.unit.difference, span)


def multiply(operator: str, a: Value, b: Value, span: Span) -> Value:
    unit = a.factor(span).unit * b.factor(span).unit ** (1 if operator == "*" else -1)
    return elementwise("mul" if operator == "*" else "div", [a, b], unit, span)


def margin_of(operator: str, a: Value, b: Value, span: Span, declared: Unit | None = None) -> Value:
    """The amount by which `a operator b` is false."""
    a, b = alike([a, b], span, "compare", declared)
    return elementwise("sub", [b, a] if operator[0] == ">" else [a, b], a.unit.difference, span)


def compare(operator: str, a: Value, b: Value, span: Span, declared: Unit | None) -> Value:
    if operator in ("==", "!="):
        equal = both(compare("<=", a, b, span, declared), compare(">=", a, b, span, declared), span)
        return equal if operator == "==" else negation(equal)
    excess = margin_of("<" if operator[0] == ">" else ">", a, b, span, declared)
    return elementwise("from_zero" if "=" in operator else "above_zero", [excess], PLAIN, span, is_condition=True)


def both(a: Value, b: Value, span: Span) -> Value:
    return elementwise("and", [a, b], PLAIN, span, is_condition=True)


def negation(condition: Value) -> Value:
    return replace(condition, node=1 - condition.node)
