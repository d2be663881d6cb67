"""What the checker knows so far, shared by the parts that check each kind of statement."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from reldsl.arrays import Floats
from reldsl.distributions.family import Condition
from reldsl.errors import LocatedError, Span
from reldsl.graph.node import Node
from reldsl.graph.program import Program
from reldsl.graph.rewrite import inputs_of
from reldsl.language import syntax as s
from reldsl.model import declarations as d
from reldsl.model.expansion import Expansion
from reldsl.model.files import Module
from reldsl.model.names import AlreadyReported, Names, Symbol
from reldsl.model.values import Value

_KIND_WORDS = {
    "const": "a constant",
    "random": "a random variable",
    "interval": "an interval",
    "fuzzy": "a fuzzy variable",
    "design": "a design variable",
    "let": "a response",
    "external": "a solver's output",
}


class Context:
    labels = staticmethod(d.labels_of)

    def __init__(self, names: Names, model: d.CheckedModel) -> None:
        self.names, self.model, self.expansion = names, model, Expansion()
        self.purpose = "shape"
        """What the constants that `fixed` now builds in are used for."""
        self._inputs: dict[Hashable, Node] = {}

    def declared(self, symbol: Symbol) -> d.Declared:
        if symbol.name not in self.model.declared:
            raise AlreadyReported
        return self.model.declared[symbol.name]

    def describe(self, symbol: Symbol) -> str:
        return _KIND_WORDS.get(symbol.kind, f"a {symbol.kind}")

    def value_of(self, symbol: Symbol, span: Span) -> Value:
        found, name = self.declared(symbol), symbol.head.name
        if isinstance(found, d.Formula):
            raise LocatedError(span, f"'{name}' is a function, not a value", f"call it: {name}(...)")
        if not isinstance(found, d.Quantity) or (isinstance(found, d.Limit) and found.chance is not None):
            raise LocatedError(span, f"the {symbol.kind} '{name}' has no value", f"write pf({name}) or beta({name})")
        return Value(found.node, found.unit, isinstance(found, d.Flag))

    def function(self, module: Module, name: str) -> tuple[s.Function, Module] | None:
        symbol = self.names.find(module, name)
        if symbol is None or symbol.kind not in ("function", "broken"):
            return None
        self.declared(symbol)
        return (symbol.statement, symbol.module) if isinstance(symbol.statement, s.Function) else None

    def weight_of(self, module: Module, function: str) -> int:
        symbol = self.names.find(module, function)
        found = self.model.declared.get(symbol.name) if symbol else None
        return found.weight if isinstance(found, d.Formula) else 0

    def shared(self, node: Node) -> Node:
        """One node for each input, however often it is written."""
        return self._inputs.setdefault(node.data, node)

    @property
    def mentions_reliability(self) -> bool:
        return bool(self._inputs)

    def _varying(self, node: Node) -> Node | None:
        symbols = self.names.symbols
        return next((n for n in inputs_of([node]) if n.data not in symbols or symbols[n.data].kind != "const"), None)

    def is_fixed(self, value: Value) -> bool:
        return value.node.is_constant or self._varying(value.node) is None

    def fixed(self, value: Value, span: Span, what: str) -> Floats:
        """The elements of a value that must be known before the run."""
        if value.node.is_constant:
            return value.node.value
        if (varying := self._varying(value.node)) is not None:
            key = varying.data
            cause = f"'{key}', {self.describe(self.names.symbols[key])}" if key in self.names.symbols else key[0]
            raise LocatedError(
                span, f"{what} must be a constant, but depends on {cause}", "use numbers and const names"
            )
        self.model.frozen_into.setdefault(self.purpose, set()).update(found.data for found in inputs_of([value.node]))
        return self.at_nominal(value.node)

    def at_nominal(self, node: Node) -> Floats:
        return node.value if node.is_constant else Program([node]).run(self.model.nominal)[0][:, 0]

    def has_nominal(self, node: Node) -> bool:
        return all(found.data in self.model.nominal for found in inputs_of([node]))

    def require(self, condition: Condition, span: Span, shown: Node | None = None) -> None:
        """Checks what can be known now: at the design's start, and at the ends of intervals."""
        term = condition.term
        if not term.is_constant:
            if not self.has_nominal(term):
                return
            self.model.preconditions.append(d.Precondition(condition, span))
        for inputs in [{}] if term.is_constant else self._extremes(term):
            values = term.value if term.is_constant else Program([term]).run(inputs)[0][:, 0]
            if (wrong := ~(values > 0 if condition.strict else values >= 0)).any():
                row, problem = int(wrong.argmax()), condition.problem
                if shown is not None and self.has_nominal(shown):
                    number = Program([shown]).run(inputs)[0][:, 0]
                    problem += f", but {'is' if shown.is_constant else 'can be'} {number[min(row, len(number) - 1)]:g}"
                raise LocatedError(span, problem + f" in element {row + 1}" * (term.size is not None))

    def _extremes(self, term: Node) -> list[dict[Hashable, Floats]]:
        used = [self.model.declared.get(found.data) for found in inputs_of([term])]
        ends = {found.name: found.cut(0) for found in used if isinstance(found, d.ImpreciseVariable)}
        sides = np.ndindex(*[2] * len(ends)) if len(ends) <= 4 else [(0,) * len(ends), (1,) * len(ends)]
        return [
            {**self.model.nominal, **{name: ends[name][end][:, None] for name, end in zip(ends, side, strict=True)}}
            if ends
            else self.model.nominal
            for side in sides
        ]
