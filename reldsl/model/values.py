"""The value of an expression as the checker sees it, and the rules of size and unit that join values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.errors import LocatedError, Span
from reldsl.graph import Node, apply
from reldsl.model.units import PLAIN, RADIANS, RATIO, Unit, refuse_misleading_conversion, revolutions


class NotVectorisable(Exception):
    """A generator's body cannot be computed for all its indices at once."""


class HasDimension(LocatedError):
    """A value with a dimension, where a plain number is needed."""


@dataclass(frozen=True, slots=True)
class Value:
    """`node` is in `unit`. `lanes` marks a scalar held for all indices of a generator at once.

    `is_literal` marks what is made of written numbers alone. Of a product, `has_number` says that one factor is a
    plain number, which can take a statement's unit; `has_pi` that one is pi, which speaks of radians; and
    `has_cancelled` that dimensions cancel in it.
    """

    node: Node
    unit: Unit = PLAIN
    is_condition: bool = False
    lanes: bool = False
    is_literal: bool = False
    has_number: bool = False
    has_pi: bool = False
    has_cancelled: bool = False

    @property
    def size(self) -> int | None:
        return None if self.lanes else self.node.size

    @property
    def fits_any_unit(self) -> bool:
        """A bare zero or infinity."""
        node = self.node
        return not self.unit.named and node.is_fixed and bool(((node.value == 0) | np.isinf(node.value)).all())

    def in_any_unit(self, unit: Unit) -> Value:
        """For a value that `fits_any_unit`. Bound to another number it is undefined, and so is checked again."""
        node = self.node
        if not node.is_constant and (unit.dimensions or unit.is_scaled_number):
            node = apply("guard", node, -apply("minimum", apply("abs", node), apply("abs", 1 / node)))
        return replace(self, node=node, unit=unit)

    def number(self, span: Span) -> Value:
        """Itself. Raises LocatedError if it is a condition."""
        if self.is_condition:
            raise LocatedError(
                span, "this is a condition, where a number is needed", "write: if condition then 1 else 0"
            )
        return self

    def condition(self, span: Span) -> Value:
        """Itself. Raises LocatedError if it is a number."""
        if not self.is_condition:
            raise LocatedError(span, "this is a number, where a condition is needed", "compare it, as in x > 0")
        return self

    def whole(self) -> Value:
        """Itself. Raises NotVectorisable if it differs between a generator's indices."""
        if self.lanes:
            raise NotVectorisable
        return self

    def in_unit(self, unit: Unit) -> Value:
        """For a unit of the same dimension."""
        if self.unit is unit:
            return self
        ratio = self.unit.ratio_to(unit)
        node = self.node * (1.0 if abs(ratio - 1) < 1e-14 else ratio) + (self.unit.offset - unit.offset) / unit.scale
        return Value(node, unit, lanes=self.lanes, has_number=self.has_number)

    def plain(self, span: Span, user: str) -> Value:
        """As a number with no unit, for `user`. Raises LocatedError if it has a dimension."""
        if self.number(span).unit.dimensions:
            hint = f"divide it by a reference value, such as 1 [{self.unit}]"
            raise HasDimension(span, f"{user} needs a plain number, but this is {self.unit.describe()}", hint)
        if self.unit.turns and user not in ("sin", "cos", "tan"):
            problem = f"{user} needs a plain number, and a revolution may count as 1 or as 2 pi"
            raise LocatedError(span, problem, "divide it by 1 [revolution] or by 1 [rad]")
        return self.in_unit(PLAIN)

    def factor(self, span: Span) -> Value:
        """Itself. Raises LocatedError if it cannot be multiplied, as a temperature in degC cannot."""
        if self.number(span).unit.offset:
            hint = "declare it in K, or subtract a reference temperature first"
            raise LocatedError(span, f"a temperature in {self.unit} cannot be multiplied", hint)
        return self

    def declared_in(self, unit: Unit, span: Span, what: str) -> Value:
        """The value in a declaration's unit, where plain numbers are in that unit already."""
        if self.number(span).takes(unit):
            return self.read_in(unit, span)
        # 100 * a / b may be meant as a percentage already, and 30 * a / b as degrees.
        is_open = not _is_same_kind(unit, self.unit) and (self.has_number or unit.is_angle)
        if unit.is_scaled_number and not self.unit.dimensions and is_open:
            problem = f"it is unclear whether this is in {unit} already, or is to be converted to {unit}"
            raise LocatedError(span, problem, f"give a factor the unit [{unit}] or [{'rad' if unit.is_angle else 1}]")
        return self.converted(unit, span, what)

    def takes(self, unit: Unit) -> bool:
        """Whether a statement's unit applies to it: MPa does to `30 * a / b`, but not to `a / b` or `5 [%]` alone."""
        is_bare_ratio = (self.has_cancelled or bool(self.unit.factors)) and not self.has_number
        return not self.unit.named or bool(unit.dimensions and not self.unit.dimensions and not is_bare_ratio)

    def read_in(self, unit: Unit, span: Span) -> Value:
        """A plain number, taken to be in `unit` already."""
        self._refuse_pi_as(unit, span)
        return Value(self.in_unit(PLAIN).node, unit, lanes=self.lanes)

    def _refuse_pi_as(self, unit: Unit, span: Span) -> None:
        if self.has_pi and unit.is_angle and unit.is_scaled_number:
            hint = f"angles are converted for you: leave out 180 / pi, and write pi / 2 as a number in {unit}"
            raise LocatedError(span, f"it is unclear whether this multiple of pi is in radians or in {unit}", hint)

    def converted(self, unit: Unit, span: Span, what: str) -> Value:
        """In another unit. Raises LocatedError, naming it `what`, if it does not convert safely."""
        if not self.unit.fits(unit):
            problem = f"{what} must be {unit.describe()}, but this is {self.unit.describe()}"
            raise LocatedError(span, problem, "" if unit.named else "give the declared name a unit: NAME: UNIT")
        refuse_misleading_conversion(self.unit, unit, span)
        self._refuse_pi_as(unit, span)
        return self.in_unit(unit)

    def tidied(self) -> Value:
        """A computed ratio, such as of mm to m, as the plain number that it is."""
        unit = self.unit
        if unit.dimensions or unit.written or [power for _, power in unit.factors] in ([], [1]):
            return self
        return self.in_unit(revolutions(unit.turns) if unit.turns else RADIANS if unit.is_angle else RATIO)


def unit_of_function(argument: Value) -> Unit:
    """A function of a ratio is a ratio, and not a plain number that a statement's unit would apply to."""
    return RATIO if argument.unit.named else PLAIN


def elementwise(op: str, values: Sequence[Value], unit: Unit, span: Span, is_condition: bool = False) -> Value:
    """The operation `op` on each element, in `unit`. Raises LocatedError if arrays differ in size."""
    sizes = [value.size for value in values if value.size is not None]
    if sizes and min(sizes) != max(sizes):
        other = next(size for size in sizes if size != sizes[0])
        hint = "arrays are combined element by element; take a part with x[first..last]"
        raise LocatedError(span, f"these arrays differ in size: {sizes[0]} and {other} elements", hint)
    lanes = any(value.lanes for value in values)
    if lanes and sizes:
        raise NotVectorisable
    node = apply(op, *(value.node for value in values), span=span)
    is_literal = node.is_constant and all(value.is_literal for value in values)
    return Value(node, unit, is_condition, lanes, is_literal)


def alike(values: Sequence[Value], span: Span, action: str, declared: Unit | None) -> list[Value]:
    """The values in one unit. In a statement with a `declared` unit, plain numbers are in that unit."""
    named = [value.unit for value in values if value.number(span).unit.named]
    if not named:
        return list(values)
    lead = next((unit for unit in named if unit.dimensions), named[0])
    if declared is not None and _is_same_kind(declared, lead):
        own = declared.difference if action == "add" else declared
        values = [value.read_in(own, span) if value.takes(declared) else value for value in values]
    plain = [value for value in values if not value.unit.named and not value.fits_any_unit]
    common = lead if lead.dimensions or not plain else RADIANS if lead.is_angle else RATIO
    if lead.is_scaled_number:
        for value in plain:
            _refuse_bare_number(value, lead, span, action)
    joined = []
    for value in values:
        if value.fits_any_unit:
            value = value.in_any_unit(common)
        if not value.unit.fits(common):
            first, second = (value.unit, common) if value is values[0] else (common, value.unit)
            unitless = not (first.named and second.named)
            hint = f"give the number a unit, as in 5 [{first if first.named else second}]" if unitless else ""
            problem = f"cannot {action} {first.describe()} and {second.describe()}"
            raise LocatedError(span, problem, hint or "their dimensions differ; check the formula")
        if value.unit is not common:
            refuse_misleading_conversion(value.unit, common, span)
        joined.append(value.in_unit(common))
    return joined


def _is_same_kind(declared: Unit, unit: Unit) -> bool:
    is_marked = bool(declared.factors) and (bool(unit.factors) or unit.is_angle)
    return is_marked and declared.fits(unit) and declared.is_angle == unit.is_angle


def _refuse_bare_number(value: Value, beside: Unit, span: Span, action: str) -> None:
    is_whole_share = action in ("add", "subtract") and not beside.is_angle and value.node.equals(1)
    if value.is_literal and not is_whole_share:
        reading, unit = ("in radians", "rad") if beside.is_angle else ("as a fraction of 1", "1")
        problem = f"a plain number beside a value in {beside} would be read {reading}"
        raise LocatedError(span, problem, f"write its unit: [{beside}] or [{unit}]")


def add(operator: str, a: Value, b: Value, span: Span, declared: Unit | None) -> Value:
    """`a + b` or `a - b`, in a unit that they share."""
    op, action = ("add", "add") if operator == "+" else ("sub", "subtract")
    if not (a.unit.offset or b.unit.offset):
        a, b = alike([a, b], span, action, declared)
        return elementwise(op, [a, b], a.unit, span)
    # On a scale with an offset, a temperature plus a difference is a temperature; two temperatures only subtract.
    point, other = (a, b) if a.unit.offset else (b, a)
    step = point.unit.difference
    if op == "add" and other.unit.offset:
        raise LocatedError(span, f"cannot add two temperatures in {point.unit}", f"give one as a difference, in {step}")
    if op == "add" or (point is a and (b.unit.is_difference or (declared and not b.unit.named))):
        _, other = alike([replace(point, unit=step), other], span, action, declared and declared.difference)
        return elementwise(op, [point, other], point.unit, span)
    if point is a and not b.unit.offset and b.unit.fits(step):
        problem = f"it is unclear whether the value in {b.unit} is a temperature or a difference of temperatures"
        raise LocatedError(span, problem, f"give a temperature in {point.unit}, or a difference in {step}")
    a, b = alike([a, b], span, action, declared)
    return elementwise(op, [a, b], a.unit.difference, span)


def multiply(operator: str, a: Value, b: Value, span: Span) -> Value:
    """`a * b` or `a / b`, in the product or quotient of their units."""
    unit = a.unit * b.unit ** (1 if operator == "*" else -1)
    product = elementwise("mul" if operator == "*" else "div", [a, b], unit, span)
    has_pi = a.has_pi or b.has_pi
    if has_pi and unit.is_angle and unit.is_scaled_number and not a.unit.dimensions:
        hint = "angles are converted for you: leave out pi / 180, and write sin(angle)"
        raise LocatedError(span, f"an angle in {unit} that is multiplied by pi would be converted twice", hint)
    if has_pi and abs(unit.turns) == 1:
        hint = "leave out 2 * pi, or give the speed in 1/min"
        raise LocatedError(span, f"a revolution is 2 pi already, so pi times a value in {unit} counts it twice", hint)
    if not unit.named:
        return replace(product, has_pi=True) if has_pi else product
    has_number = any(value.has_number or not value.unit.named for value in (a, b))
    if unit.dimensions:
        return replace(product, has_number=has_number, has_pi=has_pi)
    has_pi = has_pi and not a.unit.dimensions  # the pi of an area says nothing of radians
    return replace(product.tidied(), has_number=has_number, has_pi=has_pi, has_cancelled=bool(a.unit.dimensions))


def margin_of(operator: str, a: Value, b: Value, span: Span, declared: Unit | None = None) -> Value:
    """The amount by which `a operator b` is false."""
    # A unit that someone wrote reads better in a result than one that a formula made, such as N/mm/GPa.
    written = b.unit if b.unit.written and b.unit.dimensions and a.unit.dimensions and not a.unit.written else None
    a, b = alike([a, b], span, "compare", declared)
    margin = elementwise("sub", [b, a] if operator[0] == ">" else [a, b], a.unit.difference, span)
    return margin.in_unit(written.difference) if written else margin


def compare(operator: str, a: Value, b: Value, span: Span, declared: Unit | None) -> Value:
    """The condition `a operator b`."""
    if operator in ("==", "!="):
        equal = both(compare("<=", a, b, span, declared), compare(">=", a, b, span, declared), span)
        return equal if operator == "==" else negation(equal)
    excess = margin_of("<" if operator[0] == ">" else ">", a, b, span, declared)
    return elementwise("from_zero" if "=" in operator else "above_zero", [excess], PLAIN, span, is_condition=True)


def both(a: Value, b: Value, span: Span) -> Value:
    """The condition `a and b`."""
    return elementwise("and", [a, b], PLAIN, span, is_condition=True)


def negation(condition: Value) -> Value:
    """The condition `not condition`."""
    return replace(condition, node=1 - condition.node)
