"""The syntax tree. Runs of like operators are flat, so a long sum is wide rather than deep."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, dataclass_transform

from reldsl.errors import Span


@dataclass_transform(frozen_default=True, eq_default=False)
class SyntaxNode:
    """Every subclass is a frozen dataclass that compares by identity, so that a deep tree is quick to hash."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)


class Expr(SyntaxNode):
    """An expression."""

    span: Span

    def children(self) -> tuple[Expr, ...]:
        """The expressions directly inside it, in the order written."""
        return ()


class UnitText(SyntaxNode):
    """`factors` are the unit names, each with its power."""

    span: Span
    text: str
    factors: tuple[tuple[str, float], ...] = ()


class Number(Expr):
    """`text` is its digits as written; in brackets of its own it has none."""

    value: float
    unit: UnitText | None = None
    text: str = ""


class Text(Expr):
    """A text in quotes, without them."""

    value: str


class Truth(Expr):
    """`true` or `false`."""

    value: bool


class Name(Expr):
    """Possibly dotted: `steel.fy`."""

    name: str


class Chain(Expr):
    """`operators[i]` stands between `operands[i]` and `operands[i + 1]`; all have one precedence."""

    operands: tuple[Expr, ...]
    operators: tuple[str, ...]

    def children(self) -> tuple[Expr, ...]:
        return self.operands


class Unary(Expr):
    """A sign, or `not`, before its operand."""

    operator: str
    operand: Expr

    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)


class Conditional(Expr):
    """`if condition then a else b`."""

    condition: Expr
    then: Expr
    otherwise: Expr

    def children(self) -> tuple[Expr, ...]:
        return self.condition, self.then, self.otherwise


class Index(Expr):
    """`array[first]`, or `array[first..last]`."""

    array: Expr
    first: Expr
    last: Expr | None = None

    def children(self) -> tuple[Expr, ...]:
        return (self.array, self.first) if self.last is None else (self.array, self.first, self.last)


class Array(Expr):
    """`[a, b, c]`."""

    items: tuple[Expr, ...]

    def children(self) -> tuple[Expr, ...]:
        return self.items


class Generator(Expr):
    """`body for variable in first..last`; with no `last`, `first` is an array."""

    body: Expr
    variable: Name
    first: Expr
    last: Expr | None

    def children(self) -> tuple[Expr, ...]:
        return (self.body, self.first) if self.last is None else (self.body, self.first, self.last)


class Keyword(SyntaxNode):
    """`name=value` in a call."""

    name: Name
    value: Expr


class DigitComma(SyntaxNode):
    """`1,5`: two numbers, or one with a decimal comma."""

    span: Span
    whole: str
    part: str


class CallExpr(Expr):
    """A call of a function, distribution, solver or method.

    `digit_comma` is a comma in it that may be a decimal one.
    """

    function: Name
    arguments: tuple[Expr, ...]
    keywords: tuple[Keyword, ...] = ()
    digit_comma: DigitComma | None = None

    def children(self) -> tuple[Expr, ...]:
        return (*self.arguments, *(keyword.value for keyword in self.keywords))


class Head(SyntaxNode):
    """The name that a statement declares, with its optional size and unit. `span` covers the name."""

    span: Span
    name: str
    size: Expr | None = None
    unit: UnitText | None = None


class WrittenBounds(SyntaxNode):
    """`[lower, upper]`."""

    span: Span
    lower: Expr
    upper: Expr


class Statement(SyntaxNode):
    """A statement. `span` covers all of it."""

    span: Span

    @property
    def kind(self) -> str:
        """For a declaration, the word with which it starts: "const", "limit" and so on."""
        return type(self).__name__.removesuffix("Statement").lower()


class Declaration(Statement):
    """A statement that gives one name."""

    head: Head


class Title(Statement):
    """`model "text"`."""

    text: str


class Const(Declaration):
    """`const NAME = value`."""

    value: Expr


class Random(Declaration):
    """`random NAME ~ Distribution(...)`, perhaps `truncated [lower, upper]`."""

    distribution: CallExpr
    truncation: WrittenBounds | None


class Correlate(Statement):
    """`correlate A, B = value`."""

    members: tuple[Expr, ...]
    value: Expr


class Interval(Declaration):
    """`interval NAME in [lower, upper]`."""

    bounds: WrittenBounds


class Fuzzy(Declaration):
    """`fuzzy NAME ~ Shape(...)`."""

    shape: CallExpr


class Design(Declaration):
    """`design NAME in [lower, upper]`, perhaps with `start value`."""

    bounds: WrittenBounds
    start: Expr | None


class Let(Declaration):
    """`let NAME = value`."""

    value: Expr


class Function(Declaration):
    """`function NAME(parameters) = body`."""

    parameters: tuple[Name, ...]
    body: Expr


class External(Statement):
    """`external OUTPUTS = solver(inputs)`, perhaps `from source(...)`."""

    outputs: tuple[Head, ...]
    call: CallExpr
    source: CallExpr | None


class LimitStatement(Declaration):
    """`limit NAME = margin`, `... fails when comparison` or `... fails with probability p`, as `form` says."""

    form: Literal["margin", "when", "probability"]
    value: Expr


class SystemStatement(Declaration):
    """`system NAME = series(...)`, or another gate."""

    value: Expr


class ObjectiveStatement(Statement):
    """`minimize value` or `maximize value`."""

    maximize: bool
    value: Expr


class Require(Statement):
    """`require condition`."""

    condition: Expr


class SweepClause(SyntaxNode):
    """`over name in values`."""

    name: Name
    values: Expr


class Analysis(Declaration):
    """`analysis NAME = method(...)`, with its sweeps."""

    call: CallExpr
    sweeps: tuple[SweepClause, ...]


class Import(Declaration):
    """`import "path" as NAME`."""

    path: Text


class Broken(Statement):
    """A statement that did not parse. It keeps the names that it seemed to declare, so that their uses pass."""

    heads: tuple[Head, ...]


def declared_heads(statement: Statement) -> tuple[Head, ...]:
    """The names that a statement declares: none, one, or a solver's outputs."""
    if isinstance(statement, Declaration):
        return (statement.head,)
    if isinstance(statement, External):
        return statement.outputs
    return statement.heads if isinstance(statement, Broken) else ()
