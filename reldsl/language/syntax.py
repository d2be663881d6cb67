"""The syntax tree. Runs of like operators are flat, so a long sum is wide rather than deep."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from reldsl.errors import Span


@dataclass(frozen=True, eq=False)
class Expr:
    span: Span

    def children(self) -> tuple[Expr, ...]:
        return ()


@dataclass(frozen=True, eq=False)
class UnitText:
    """`factors` are the unit names, each with its power."""

    span: Span
    text: str
    factors: tuple[tuple[str, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Number(Expr):
    """`text` is its digits as written; in brackets of its own it has none."""

    value: float
    unit: UnitText | None = None
    text: str = ""


@dataclass(frozen=True, eq=False)
class Text(Expr):
    value: str


@dataclass(frozen=True, eq=False)
class Truth(Expr):
    value: bool


@dataclass(frozen=True, eq=False)
class Name(Expr):
    """Possibly dotted: `steel.fy`."""

    name: str


@dataclass(frozen=True, eq=False)
class Chain(Expr):
    """`operators[i]` stands between `operands[i]` and `operands[i + 1]`; all have one precedence."""

    operands: tuple[Expr, ...]
    operators: tuple[str, ...]

    def children(self) -> tuple[Expr, ...]:
        return self.operands


@dataclass(frozen=True, eq=False)
class Unary(Expr):
    operator: str
    operand: Expr

    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)


@dataclass(frozen=True, eq=False)
class Conditional(Expr):
    condition: Expr
    then: Expr
    otherwise: Expr

    def children(self) -> tuple[Expr, ...]:
        return self.condition, self.then, self.otherwise


@dataclass(frozen=True, eq=False)
class Index(Expr):
    """`array[first]`, or `array[first..last]`."""

    array: Expr
    first: Expr
    last: Expr | None = None

    def children(self) -> tuple[Expr, ...]:
        return (self.array, self.first) if self.last is None else (self.array, self.first, self.last)


@dataclass(frozen=True, eq=False)
class Array(Expr):
    items: tuple[Expr, ...]

    def children(self) -> tuple[Expr, ...]:
        return self.items


@dataclass(frozen=True, eq=False)
class Generator(Expr):
    """`body for variable in first..last`; with no `last`, `first` is an array."""

    body: Expr
    variable: Name
    first: Expr
    last: Expr | None

    def children(self) -> tuple[Expr, ...]:
        return (self.body, self.first) if self.last is None else (self.body, self.first, self.last)


@dataclass(frozen=True, eq=False)
class Keyword:
    name: Name
    value: Expr


@dataclass(frozen=True, eq=False)
class DigitComma:
    """`1,5`: two numbers, or one with a decimal comma."""

    span: Span
    whole: str
    part: str


@dataclass(frozen=True, eq=False)
class Call(Expr):
    function: Name
    arguments: tuple[Expr, ...]
    keywords: tuple[Keyword, ...] = ()
    digit_comma: DigitComma | None = None

    def children(self) -> tuple[Expr, ...]:
        return (*self.arguments, *(keyword.value for keyword in self.keywords))


@dataclass(frozen=True, eq=False)
class Head:
    """The name that a statement declares, with its optional size and unit. `span` covers the name."""

    span: Span
    name: str
    size: Expr | None = None
    unit: UnitText | None = None


@dataclass(frozen=True, eq=False)
class Bounds:
    span: Span
    lower: Expr
    upper: Expr


@dataclass(frozen=True, eq=False)
class Statement:
    span: Span


@dataclass(frozen=True, eq=False)
class Declaration(Statement):
    head: Head


@dataclass(frozen=True, eq=False)
class Title(Statement):
    text: str


@dataclass(frozen=True, eq=False)
class Const(Declaration):
    value: Expr


@dataclass(frozen=True, eq=False)
class Random(Declaration):
    law: Call
    truncation: Bounds | None


@dataclass(frozen=True, eq=False)
class Correlate(Statement):
    members: tuple[Expr, ...]
    value: Expr


@dataclass(frozen=True, eq=False)
class Interval(Declaration):
    bounds: Bounds


@dataclass(frozen=True, eq=False)
class Fuzzy(Declaration):
    shape: Call


@dataclass(frozen=True, eq=False)
class Design(Declaration):
    bounds: Bounds
    start: Expr | None


@dataclass(frozen=True, eq=False)
class Let(Declaration):
    value: Expr


@dataclass(frozen=True, eq=False)
class Function(Declaration):
    parameters: tuple[Name, ...]
    body: Expr


@dataclass(frozen=True, eq=False)
class External(Statement):
    outputs: tuple[Head, ...]
    call: Call
    source: Call | None


@dataclass(frozen=True, eq=False)
class Limit(Declaration):
    form: Literal["margin", "when", "probability"]
    value: Expr


@dataclass(frozen=True, eq=False)
class System(Declaration):
    value: Expr


@dataclass(frozen=True, eq=False)
class Objective(Statement):
    maximize: bool
    value: Expr


@dataclass(frozen=True, eq=False)
class Require(Statement):
    condition: Expr


@dataclass(frozen=True, eq=False)
class Sweep:
    name: Name
    values: Expr


@dataclass(frozen=True, eq=False)
class Analysis(Declaration):
    call: Call
    sweeps: tuple[Sweep, ...]


@dataclass(frozen=True, eq=False)
class Import(Declaration):
    path: Text


@dataclass(frozen=True, eq=False)
class Broken(Statement):
    """A statement that did not parse. It keeps the names that it seemed to declare, so that their uses pass."""

    heads: tuple[Head, ...]


def declared_heads(statement: Statement) -> tuple[Head, ...]:
    if isinstance(statement, Declaration):
        return (statement.head,)
    if isinstance(statement, External):
        return statement.outputs
    return statement.heads if isinstance(statement, Broken) else ()
