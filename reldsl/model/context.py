"""What the checker knows so far, shared by the parts that check each kind of statement."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.distributions.family import Condition
from reldsl.errors import LocatedError, Span
from reldsl.graph import Node, constant, named_constant
from reldsl.graph.rewrite import Substitution, inputs_of
from reldsl.language import syntax as s
from reldsl.model import declarations as d
from reldsl.model.expansion import Expansion
from reldsl.model.files import ModelFiles, Module
from reldsl.model.names import AlreadyReported, Names, Symbol
from reldsl.model.value_checks import Outdated, ValueCheck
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
    """The declarations so far, and every use that the checker has made of a constant's present value."""

    def __init__(self, files: ModelFiles) -> None:
        self.files, self.names, self.expansion = files, Names(files), Expansion()
        self.declared: dict[str, d.Declared] = {}
        self.nominal: dict[Any, Floats] = {}
        """A column for each design, interval and fuzzy variable."""
        self.value_checks: list[ValueCheck] = []
        self.pinned: list[Node] = []
        self.measures: dict[Hashable, Node] = {}
        """The one input node for each pf or beta that a formula reads."""
        self._present = Substitution()

    # Names

    def declaration(self, symbol: Symbol) -> d.Declared:
        """A symbol's checked record. Raises AlreadyReported if its statement was wrong."""
        if symbol.name not in self.declared:
            raise AlreadyReported
        return self.declared[symbol.name]

    def describe(self, symbol: Symbol) -> str:
        """Its kind for a message, such as "a random variable"."""
        return _KIND_WORDS.get(symbol.kind, f"a {symbol.kind}")

    def value_of(self, symbol: Symbol, span: Span) -> Value:
        """What a name stands for in a formula. Raises LocatedError at `span` if it has no value."""
        found, name = self.declaration(symbol), symbol.head.name
        if isinstance(found, d.DeclaredFunction):
            raise LocatedError(span, f"'{name}' is a function, not a value", f"call it: {name}(...)")
        if not isinstance(found, d.Quantity) or (isinstance(found, d.Limit) and found.chance is not None):
            raise LocatedError(span, f"the {symbol.kind} '{name}' has no value", f"write pf({name}) or beta({name})")
        return Value(found.node, found.unit, isinstance(found, d.Flag))

    def function(self, module: Module, name: str) -> tuple[s.Function, Module] | None:
        """The user's function of this name with its file, or None if there is none."""
        symbol = self.names.find(module, name)
        if symbol is None or symbol.kind not in ("function", "broken"):
            return None
        self.declaration(symbol)
        return (symbol.statement, symbol.module) if isinstance(symbol.statement, s.Function) else None

    def weight_of(self, module: Module, function: str) -> int:
        """The operations that one call of a user's function expands to; 0 for any other."""
        symbol = self.names.find(module, function)
        found = self.declared.get(symbol.name) if symbol else None
        return found.weight if isinstance(found, d.DeclaredFunction) else 0

    # Values

    def new_constant(self, name: str, definition: Node) -> Node:
        """The input by which formulas read a constant."""
        node = named_constant(name, definition)
        self._present.new[node] = self.at_present(definition)
        return node

    def at_present(self, node: Node) -> Node:
        """The node with each constant replaced by the value that it is being checked with."""
        if node.is_fixed:
            return node if node.is_constant else constant(node.value.reshape(node.shape))
        return self._present(node)

    def is_fixed(self, value: Value) -> bool:
        """Whether the value is known before the run, with the constants as they are now."""
        return self.at_present(value.node).is_constant

    def fixed(self, value: Value, span: Span, what: str) -> Node:
        """The node of a value that must be known before the run. It still follows the constants."""
        if value.node.is_fixed:
            return value.node
        if not (present := self.at_present(value.node)).is_constant:
            key = inputs_of([present])[0].data
            cause = f"'{key}', {self.describe(self.names.symbols[key])}" if key in self.names.symbols else key[0]
            problem = f"{what} must be a constant, but depends on {cause}"
            raise LocatedError(span, problem, "use numbers and const names")
        # A constant condition has ruled out the branch that varies.
        self._pin(value.node)
        return present

    def built_in(self, value: Value, span: Span, what: str) -> Floats:
        """The elements of a value that shapes the model, such as a size. Other values mean checking it again."""
        return self._pin(self.fixed(value, span, what))

    def _pin(self, node: Node) -> Floats:
        present = self.at_present(node).value
        if not node.is_constant:
            self.pinned.append(node)
            self.assume(node, lambda values: values == present)
        return present

    def assume(self, node: Node, holds: Callable[[Floats], Any]) -> None:
        """Records something that is true of the node's elements now, and that the checker has built on."""

        def test(values: Floats) -> None:
            if not np.all(holds(values)):
                raise Outdated

        self.verify(test, node)

    def has_nominal(self, node: Node) -> bool:
        """Whether the node has a value before the run: at the designs' starts and the intervals' middles."""
        return all(found.data in self.nominal for found in inputs_of([self.at_present(node)]))

    def verify(self, test: Callable[..., None], *nodes: Node, at_corners: bool = True) -> None:
        """Runs `test` on the nodes' elements if they are known before the run, now and whenever they change."""
        check = ValueCheck(nodes, test, at_corners)
        if check.run(self.at_present, self.declared, self.nominal) and not all(node.is_constant for node in nodes):
            self.value_checks.append(check)

    def verify_fixed(self, node: Node, holds: Callable[[Floats], Any], error: LocatedError) -> None:
        """Raises `error` if the node is fixed and `holds` is not true of all its elements."""

        def test(values: Floats) -> None:
            if not np.all(holds(values)):
                raise copy.copy(error)

        if node.is_fixed:
            self.verify(test, node)

    def require(self, condition: Condition, span: Span, shown: Node | None = None, hint: str = "") -> None:
        """Verifies a condition on a distribution's parameters. The error quotes the value of `shown`."""
        term, quoted = condition.term, [shown] if shown is not None and self.has_nominal(shown) else []

        def test(values: Floats, *numbers: Floats) -> None:
            if (wrong := ~(values > 0 if condition.strict else values >= 0)).any():
                row, problem = int(wrong.argmax()), condition.problem
                for node, number in zip(quoted, numbers, strict=True):
                    problem += f", but {'is' if node.is_fixed else 'can be'} {number[min(row, len(number) - 1)]:g}"
                raise LocatedError(span, problem if term.size is None else f"{problem} in element {row + 1}", hint)

        self.verify(test, term, *quoted)
