"""Turns an expression's syntax into a value: expands functions and generators, and checks sizes and units."""

from __future__ import annotations

import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.errors import LocatedError, NoValue, Span
from reldsl.graph import Node, concat, constant, element, source, spread, take
from reldsl.language import syntax as s
from reldsl.model import values as v
from reldsl.model.context import Context
from reldsl.model.declarations import labels_of
from reldsl.model.expansion import Expansion, TooLarge, all_parts, check_size
from reldsl.model.files import Module
from reldsl.model.functions import PREDEFINED, call_builtin
from reldsl.model.units import PLAIN, WHOLE, Unit, unit_of
from reldsl.model.values import NotVectorisable, Value


@dataclass(frozen=True)
class Scope:
    """`declared` is the unit of the statement's plain numbers."""

    module: Module
    declared: Unit | None = None
    local: Mapping[str, Value] = field(default_factory=dict)
    vectorising: bool = False
    in_branch: bool = False

    def binding(self, name: str, value: Value) -> Scope:
        """This scope with one more local name."""
        return replace(self, local={**self.local, name: value})


class OutsideArray(LocatedError):
    """Forgiven in a branch that a constant condition rules out."""


class _EmptyRange(OutsideArray):
    """An error, except in a sum or product."""


# A step yields a sub-expression and is sent its value, so that depth uses no Python stack.
_Steps = typing.Generator[tuple[s.Expr, Scope], Value, Value]


class Formulas:
    """Evaluates expressions to values, in the context of the declarations checked so far."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._handlers: dict[type, Callable[[typing.Any, Scope], _Steps]] = {
            s.Chain: self._chain,
            s.Unary: self._unary,
            s.Conditional: self._conditional,
            s.Index: self._index,
            s.Array: self._array,
            s.Generator: self._generator,
            s.CallExpr: self._call,
        }

    def value(self, expression: s.Expr, scope: Scope) -> Value:
        """The value of an expression. Raises LocatedError if it is wrong."""
        stack: list[tuple[_Steps, s.Expr, Scope]] = []
        request: tuple[s.Expr, Scope] | None = (expression, scope)
        result: typing.Any = None
        while True:
            try:
                if request is None:
                    steps, expression, scope = stack[-1]
                    request = steps.throw(result) if isinstance(result, Exception) else steps.send(result)
                    continue
                (expression, scope), request = request, None
                handler = self._handlers.get(type(expression))
                stack.append(
                    (handler(expression, scope) if handler else self._leaf(expression, scope), expression, scope)
                )
                result = None
                continue
            except StopIteration as finished:
                result = self._vetted(finished.value, expression, scope)
            except (LocatedError, NotVectorisable) as error:
                result = error.with_traceback(None)
            stack.pop()
            if not stack:
                if isinstance(result, Exception):
                    raise result
                return typing.cast(Value, result)

    def number(self, expression: s.Expr, scope: Scope) -> Value:
        """As `value`, and refuses a condition."""
        return self.value(expression, scope).number(expression.span)

    def whole_number(self, expression: s.Expr, scope: Scope, what: str) -> int:
        """The one constant integer that an expression gives. `what` names it in an error."""
        return self._one_integer(self.value(expression, replace(scope, declared=None)), expression.span, what)

    def weigh(self, expansion: Expansion, root: s.Expr, scope: Scope, unknown: set[str]) -> int:
        """The operations that an expression expands to, as far as its ranges are known without expanding it."""
        unknown = unknown | {part.variable.name for part in all_parts(root) if isinstance(part, s.Generator)}

        def known(end: s.Expr) -> Node | None:
            for part in all_parts(end):
                if isinstance(part, s.CallExpr | s.Generator) or (isinstance(part, s.Name) and part.name in unknown):
                    return None
            try:
                return self.value(end, scope).node
            except (LocatedError, NotVectorisable):
                return None

        return expansion.weigh(root, lambda call: self.context.weight_of(scope.module, call.function.name), known)

    def _vetted(self, value: Value, expression: s.Expr, scope: Scope) -> Value | LocatedError:
        stored = value.node.block if value.node.is_fixed else value.node.data
        if isinstance(stored, np.ndarray) and expression.children():
            self.context.expansion.store(len(stored), expression.span)
            if value.node.is_fixed and not scope.in_branch and np.isnan(stored).any():
                hint = "look for a root or logarithm of a negative number, or 0 / 0"
                return NoValue(expression.span, "this has no defined value", hint)
        return value

    def _leaf(self, expression: s.Expr, scope: Scope) -> _Steps:
        yield from ()
        if isinstance(expression, s.Number):
            unit = unit_of(expression.unit) if expression.unit else PLAIN
            return Value(constant(expression.value), unit, is_literal=True)
        if isinstance(expression, s.Truth):
            return Value(constant(float(expression.value)), is_condition=True)
        if not isinstance(expression, s.Name):
            raise LocatedError(expression.span, "a text cannot stand in a formula", "remove the quotes")
        if expression.name in scope.local:
            return scope.local[expression.name]
        symbol = self.context.names.find(scope.module, expression.name)
        if symbol is None:
            return Value(constant(PREDEFINED[expression.name]), has_pi=expression.name == "pi")
        return self.context.value_of(symbol, expression.span)

    def _chain(self, chain: s.Chain, scope: Scope) -> _Steps:
        result = left = yield chain.operands[0], scope
        for place, operator in enumerate(chain.operators):
            before, operand = chain.operands[place : place + 2]
            span = chain.span if len(chain.operators) == 1 else chain.operands[0].span.to(operand.span)
            right = yield operand, scope
            if operator in ("+", "-"):
                result = v.add(operator, result.number(before.span), right.number(operand.span), span, scope.declared)
            elif operator in ("*", "/"):
                if operator == "/" and not scope.in_branch:
                    error = NoValue(operand.span, "this divisor is zero", "write inf if infinity is meant")
                    self.context.verify_fixed(right.node, lambda divisor: divisor != 0, error)
                result = v.multiply(operator, result.factor(before.span), right.factor(operand.span), span)
            elif operator == "^":
                result = self._power(result.factor(before.span), right.plain(operand.span, "a power"), span)
            elif operator in ("and", "or"):
                flip = v.negation if operator == "or" else lambda condition: condition
                result = flip(v.both(flip(result.condition(before.span)), flip(right.condition(operand.span)), span))
            else:
                link = v.compare(operator, left, right, span, scope.declared)
                result = v.both(result, link, span) if place else link
            if result.node.is_fixed and result.node.size and operand is not chain.operands[-1]:
                self.context.expansion.store(result.node.rows, span)
            left = right
        return result

    def _power(self, base: Value, exponent: Value, span: Span) -> Value:
        if not base.unit.dimensions:
            return v.elementwise("pow", [base.plain(span, "a power"), exponent], v.unit_of_function(base), span)
        powers = np.unique(self.context.built_in(exponent, span, f"the power of {base.unit.describe()}"))
        if len(powers) > 1 or not abs(powers[0]) < 1000:
            hint = f"divide the base by 1 [{base.unit}] first"
            raise LocatedError(span, f"{base.unit.describe()} needs one finite power for all its elements", hint)
        return v.elementwise("pow", [base, exponent], base.unit ** float(powers[0]), span)

    def _unary(self, unary: s.Unary, scope: Scope) -> _Steps:
        operand = yield unary.operand, scope
        if unary.operator == "not":
            return v.negation(operand.condition(unary.operand.span))
        operand.number(unary.operand.span)
        return replace(operand, node=-operand.node) if unary.operator == "-" else operand

    def _conditional(self, choice: s.Conditional, scope: Scope) -> _Steps:
        condition = (yield choice.condition, scope).condition(choice.condition.span)
        branches, inner = [], replace(scope, in_branch=True)
        for taken_when, branch in ((1, choice.then), (0, choice.otherwise)):
            try:
                branches.append((yield branch, inner))
            except OutsideArray:
                if not self.context.is_fixed(condition) or taken_when in self.context.built_in(
                    condition, choice.span, ""
                ):
                    raise
        if len(branches) == 1:
            branches *= 2
        is_condition = all(branch.is_condition for branch in branches)
        branches = branches if is_condition else v.alike(branches, choice.span, "choose between", scope.declared)
        return v.elementwise("where", [condition, *branches], branches[0].unit, choice.span, is_condition)

    def _integers(self, value: Value, span: Span, what: str) -> Ints:
        numbers = self.context.built_in(value.plain(span, what), span, what)
        if (wrong := ~(np.abs(numbers - np.round(np.clip(numbers, -1e18, 1e18))) <= WHOLE)).any():
            check_size(abs(numbers[wrong][0]) if np.isfinite(numbers[wrong][0]) else 0, span)
            raise LocatedError(span, f"{what} must be a whole number, but is {numbers[wrong][0]:g}")
        return np.round(numbers).astype(np.int64)

    def _one_integer(self, value: Value, span: Span, what: str) -> int:
        if value.whole().size is not None:
            raise LocatedError(span, f"{what} must be one number, but this is an array")
        return int(self._integers(value, span, what)[0])

    def rows(self, index: s.Index, size: int | None, first: Value, last: Value | None) -> Ints:
        """The rows, from 0, that an index or range picks from an array of `size`."""
        if size is None:
            raise LocatedError(index.array.span, "this is a single value, not an array", "remove the index")
        if last is None or index.last is None:
            picked = self._integers(first, index.first.span, "an index")
        else:
            picked = np.array(
                [self._one_integer(*end, "an index") for end in ((first, index.first.span), (last, index.last.span))]
            )
        where = index.first.span.to((index.last or index.first).span)
        if (outside := (picked < 1) | (picked > size)).any():
            problem = f"index {picked[outside][0]} is outside this array"
            raise OutsideArray(where, problem, f"its elements are counted from 1 to {size}")
        if last is not None and picked[0] > picked[1]:
            raise OutsideArray(where, f"the range {picked[0]}..{picked[1]} is empty", "write the smaller index first")
        return picked - 1 if last is None else np.arange(picked[0] - 1, picked[1])

    def _index(self, index: s.Index, scope: Scope) -> _Steps:
        array = (yield index.array, scope).whole()
        inner = replace(scope, declared=None) if scope.declared else scope
        first = yield index.first, inner
        last = (yield index.last, inner) if index.last else None
        rows = self.rows(index, array.size, first, last)
        node = element(array.node, int(rows[0])) if last is None and first.node.size is None else take(array.node, rows)
        return Value(node, array.unit, array.is_condition, first.lanes)

    def _joined(self, items: list[Value], spans: list[Span], span: Span, scope: Scope) -> Value:
        for item, where in zip(items, spans, strict=True):
            if item.whole().size is not None:
                raise LocatedError(where, "an element of an array cannot be an array", "arrays have one dimension")
        check_size(len(items), span)
        items = v.alike(items, span, "list together", scope.declared)
        is_literal = all(item.is_literal for item in items)
        return Value(concat([item.node for item in items]), items[0].unit, is_literal=is_literal)

    def _array(self, array: s.Array, scope: Scope) -> _Steps:
        items = []
        for item in array.items:
            items.append((yield item, scope))
        return self._joined(items, [item.span for item in array.items], array.span, scope)

    def each_binding(self, generator: s.Generator, scope: Scope) -> Iterator[Scope]:
        """The scope of a generator's body at each index, for bodies that are not numbers."""
        last = self.value(generator.last, scope) if generator.last else None
        return _bindings(generator, self._domain(generator, self.value(generator.first, scope), last), scope)

    def _domain(self, generator: s.Generator, first: Value, last: Value | None) -> Value:
        """The array that a generator's variable runs over."""
        if last is None or generator.last is None:
            if first.whole().size is None:
                raise LocatedError(generator.first.span, "a generator runs over a range or an array", "write 1..n")
            count = first.node.rows
        else:
            start = self._one_integer(first, generator.first.span, "the start of a range")
            count = self._one_integer(last, generator.last.span, "the end of a range") - start + 1
            if count < 1:
                raise _EmptyRange(generator.span, f"the range {start}..{start + count - 1} is empty")
            check_size(count, generator.span)
            first = Value(constant(np.arange(start, start + count)))
        self.context.expansion.repeat(generator, count)
        return first

    def _generator(self, generator: s.Generator, scope: Scope) -> _Steps:
        if scope.vectorising:
            raise NotVectorisable
        first = yield generator.first, replace(scope, declared=None)
        last = (yield generator.last, replace(scope, declared=None)) if generator.last else None
        domain, name = self._domain(generator, first, last), generator.variable.name
        try:
            together = replace(scope.binding(name, replace(domain, lanes=True)), vectorising=True)
            body = yield generator.body, together
            if body.size is None and not body.is_condition:
                return Value(spread(body.node, domain.node.size), body.unit)
        except TooLarge:
            raise
        except (NotVectorisable, LocatedError):
            pass  # One index at a time, the body may still work, or fails with a more exact message.
        if scope.local:
            # Inner ranges that depend on a function's arguments are known by now.
            Expansion().spend(self.weigh(Expansion(), generator, scope, set()), generator.span)
        items = []
        for inner in _bindings(generator, domain, scope):
            items.append((yield generator.body, inner))
        return self._joined(items, [generator.body.span] * len(items), generator.span, scope)

    def _call(self, call: s.CallExpr, scope: Scope) -> _Steps:
        name = call.function.name
        function = self.context.function(scope.module, name)
        if function is None and name in ("pf", "beta"):
            return self._reliability(call, scope)
        arguments = []
        for argument in call.arguments:
            try:
                arguments.append((yield argument, scope))
            except _EmptyRange as empty:
                if function or name not in ("sum", "prod") or empty.span != argument.span:
                    raise
                return Value(constant(float(name == "prod")))
        if function is None:
            return (
                self._linspace(call, arguments, scope)
                if name == "linspace"
                else call_builtin(call, arguments, scope.declared)
            )
        statement, module = function
        local = {parameter.name: value for parameter, value in zip(statement.parameters, arguments, strict=True)}
        try:
            return (yield statement.body, replace(scope, module=module, declared=None, local=local))
        except LocatedError as error:
            if not isinstance(error, TooLarge):
                # The outermost call is named: it is the one that the reader's statement holds.
                where = "on line " if call.span.file == error.span.file else f"at {call.span.file}:"
                error.problem = f"{error.problem.partition(' (in ')[0]} (in {name}, as called {where}{call.span.line})"
            raise

    def _linspace(self, call: s.CallExpr, arguments: list[Value], scope: Scope) -> Value:
        count = self._one_integer(arguments[2], call.arguments[2].span, "the number of values")
        check_size(count, call.span)
        start, stop = v.alike([end.whole() for end in arguments[:2]], call.span, "span", scope.declared)
        if count < 1 or start.size is not None or stop.size is not None:
            raise LocatedError(call.span, "linspace takes two single values and a count of at least 1")
        if start.node.is_fixed and stop.node.is_fixed and count > 1:
            # In NumPy's own order of steps, so that a list that it made has the same digits.
            before_last = constant(np.arange(count - 1)) * ((stop.node - start.node) / (count - 1)) + start.node
            return Value(concat([before_last, stop.node]), start.unit)
        self.context.expansion.store(2 * count, call.span)
        share: Floats = np.linspace(0, 1, count)
        return Value(start.node * constant(1 - share) + stop.node * constant(share), start.unit)

    def _reliability(self, call: s.CallExpr, scope: Scope) -> Value:
        targets = [label for argument in call.arguments for label in self.targets(argument, scope)]
        keys = [(call.function.name, label) for label in targets]
        nodes = [self.context.measures.setdefault(key, source(key)) for key in keys]
        return Value(nodes[0] if len(nodes) == 1 else concat(nodes))

    def targets(self, expression: s.Expr, scope: Scope) -> list[str]:
        """The labels of the limits or the system that an expression names: `g`, `bar`, `bar[2]` or `bar[2..4]`."""
        named = expression.array if isinstance(expression, s.Index) else expression
        symbol = self.context.names.find(scope.module, named.name) if isinstance(named, s.Name) else None
        if symbol is None or symbol.kind not in ("limit", "system", "broken"):
            problem = f"'{symbol.head.name}' is {self.context.describe(symbol)}" if symbol else "this is a formula"
            raise LocatedError(expression.span, f"{problem}, not a limit or system", "declare what fails with 'limit'")
        return self.picked(expression, scope, symbol.name, self.context.declaration(symbol).size)

    def picked(self, expression: s.Expr, scope: Scope, name: str, size: int | None) -> list[str]:
        """The labels of the elements of `name` that an expression picks: all, unless it has an index."""
        if not isinstance(expression, s.Index):
            return labels_of(name, size)
        last = self.value(expression.last, scope) if expression.last else None
        rows = self.rows(expression, size, self.value(expression.first, scope).whole(), last)
        return [f"{name}[{row + 1}]" for row in rows]


def _bindings(generator: s.Generator, domain: Value, scope: Scope) -> Iterator[Scope]:
    for row in range(domain.node.rows):
        yield scope.binding(generator.variable.name, Value(element(domain.node, row), domain.unit))
