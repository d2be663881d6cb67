"""Resolves names, and builds the dependency graph that orders the declarations."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import networkx as nx

from reldsl.errors import LocatedError, did_you_mean
from reldsl.language import syntax as s
from reldsl.model.files import ModelFiles, Module
from reldsl.model.functions import (
    FUNCTION_NAMES,
    PREDEFINED,
    count_arguments,
    count_builtin_arguments,
    unknown_function,
)
from reldsl.model.units import COMMON_UNITS

GATES = ("series", "parallel", "at_least")
_MOST_NAMES_COMPARED = 100_000
"""For spelling hints in all. Many errors in a large model would otherwise take quadratic time."""


class AlreadyReported(Exception):
    """Something that this statement needs has its own error."""


@dataclass(frozen=True, eq=False)
class Symbol:
    """`name` is qualified by the import that first reached its file."""

    name: str
    head: s.Head
    statement: s.Statement
    module: Module

    @property
    def kind(self) -> str:
        return self.statement.kind


class Names:
    """`graph` has a node a declaration, with an edge from what is used to its user."""

    def __init__(self, files: ModelFiles) -> None:
        self.errors: list[LocatedError] = []
        self.symbols: dict[str, Symbol] = {}
        self.graph: nx.DiGraph[str] = nx.DiGraph()
        self.unsound: set[s.Statement] = set()
        """Statements with a wrong name, or in a cycle."""
        self._declared_in: dict[Module, dict[str, None]] = {module: {} for module in files.modules}
        self._compared = 0
        for module in files.modules:
            for statement in module.parsed.statements:
                if not isinstance(statement, s.Analysis | s.Import):
                    for head in s.declared_heads(statement):
                        self._declare(Symbol(module.prefix + head.name, head, statement, module))
        for module in files.modules:
            for statement in module.parsed.statements:
                self._link(module, statement)
        self.written_rank = {name: place for place, name in enumerate(self.symbols)}
        self.order = self._sorted()

    def find(self, module: Module, name: str) -> Symbol | None:
        """The declaration that a name, perhaps dotted, means in a file. Raises AlreadyReported if an import failed."""
        *aliases, last = name.split(".")
        for alias in aliases:
            if alias not in module.imports:
                if (broken := self.symbols.get(module.prefix + alias)) and broken.kind == "broken":
                    raise AlreadyReported
                return None
            if (inner := module.imports[alias]) is None or (inner.parsed.errors and not inner.parsed.statements):
                raise AlreadyReported
            module = inner
        return self.symbols.get(module.prefix + last)

    def visible(self, module: Module) -> list[str]:
        """The names that a file can use: its own, and those of its direct imports."""
        routes = {"": module} | {f"{alias}.": inner for alias, inner in module.imports.items() if inner}
        return [route + name for route, inner in routes.items() for name in self._declared_in[inner]]

    def _to_suggest(self, module: Module) -> dict[str, Symbol]:
        """None once many have been compared, so that a large model with many errors is still checked quickly."""
        if self._compared > _MOST_NAMES_COMPARED:
            return {}
        self._compared += len(self.symbols)
        with suppress(AlreadyReported):
            return {name: found for name in self.visible(module) if (found := self.find(module, name))}
        return {}

    def _declare(self, symbol: Symbol) -> None:
        earlier = self.symbols.get(symbol.name)
        if earlier is None or (earlier.kind == "broken" != symbol.kind):
            self.symbols[symbol.name] = symbol
            self._declared_in[symbol.module][symbol.head.name] = None
            span = symbol.head.span
            self.graph.add_node(symbol.name, kind=symbol.kind, file=span.file, line=span.line)
        elif symbol.kind != "broken":
            problem = f"'{symbol.head.name}' is declared twice"
            hint = f"it is first declared on line {earlier.head.span.line}; rename one of them"
            self.errors.append(LocatedError(symbol.head.span, problem, hint))
            # Its users may mean either one.
            self.unsound.update([earlier.statement, symbol.statement])

    def _link(self, module: Module, statement: s.Statement) -> None:
        users = [self.symbols.get(module.prefix + head.name) for head in s.declared_heads(statement)]
        users = [user for user in users if user and user.statement is statement]
        for use, call in uses(statement):
            try:
                if (symbol := self._resolve(module, use, call, isinstance(statement, s.SystemStatement))) is not None:
                    self.graph.add_edges_from((symbol.name, user.name) for user in users if user)
            except LocatedError as error:
                self.errors.append(error)
                self.unsound.add(statement)
            except AlreadyReported:
                self.unsound.add(statement)

    def _resolve(self, module: Module, use: s.Name, call: s.CallExpr | None, in_system: bool) -> Symbol | None:
        symbol = self.find(module, use.name)
        if call is None:
            if symbol is None and use.name not in PREDEFINED:
                raise LocatedError(use.span, f"'{use.name}' is not declared", self._name_hint(module, use.name))
            return symbol
        if symbol is not None and symbol.kind in ("function", "broken"):
            if isinstance(symbol.statement, s.Function):
                count_arguments(call, len(symbol.statement.parameters))
            return symbol
        if use.name in FUNCTION_NAMES or (in_system and use.name.lower() in GATES):
            count_builtin_arguments(call)
            return None
        if symbol is not None:
            hint = f"write {use.name}[...] for an element, or {use.name} * (...) for a product"
            raise LocatedError(use.span, f"'{use.name}' is not a function", hint)
        own = [name for name, found in self._to_suggest(module).items() if found.kind == "function"]
        raise unknown_function(use, [*own, *(GATES if in_system else ())])

    def _name_hint(self, module: Module, name: str) -> str:
        if name in module.imports:
            return f"it names an import: write {name}.NAME"
        if name in FUNCTION_NAMES:
            return f"it is a function: write {name}(...)"
        if name in ("e", "π") or name[-1] in "²³":
            return {"e": "write exp(1) for Euler's number", "π": "write pi"}.get(name, "write a power with ^")
        visible = self._to_suggest(module)
        imported = next((f"did you mean '{other}'?" for other in visible if other.endswith(f".{name}")), "")
        usual = "declare it with const, random or let"
        if name in COMMON_UNITS:
            usual += f"; a unit follows a number, as in x * 1 [{name}]"
        return imported or did_you_mean(name, [*visible, *PREDEFINED]) or usual

    def _sorted(self) -> list[Symbol]:
        """Declarations after all that they use, and otherwise in the order written."""
        rank, acyclic = self.written_rank, self.graph
        if not nx.is_directed_acyclic_graph(acyclic):
            acyclic = acyclic.copy()
            for members in nx.strongly_connected_components(self.graph):
                first = min(members, key=rank.__getitem__)
                if len(members) > 1 or self.graph.has_edge(first, first):
                    self._report_cycle(first, members)
                    acyclic.remove_edges_from(list(self.graph.in_edges(members)))
        return [self.symbols[name] for name in nx.lexicographical_topological_sort(acyclic, rank.__getitem__)]

    def _report_cycle(self, first: str, members: set[str]) -> None:
        self.unsound.update(self.symbols[name].statement for name in members)
        back = nx.single_source_shortest_path(self.graph.subgraph(members), first)
        ring = [first, *reversed(min((back[name] for name in self.graph.pred[first] if name in back), key=len))]
        shown = " -> ".join(ring if len(ring) <= 30 else [*ring[:15], "...", *ring[-15:]])
        if others := sorted(members - set(ring)):
            shown += f" (also in it: {', '.join(others[:15])})"
        is_function = self.symbols[first].kind == "function"
        hint = "a function cannot call itself" if is_function else "define one of them without the others"
        self.errors.append(
            LocatedError(self.symbols[first].head.span, f"'{first}' depends on itself in a cycle: {shown}", hint)
        )


def uses(statement: s.Statement) -> Iterator[tuple[s.Name, s.CallExpr | None]]:
    """Each name that a statement takes from the model, with the call where it names a function."""
    local = frozenset(name.name for name in statement.parameters) if isinstance(statement, s.Function) else frozenset()
    stack = [(expression, local) for expression in expressions_of(statement)]
    while stack:
        expression, local = stack.pop()
        if isinstance(expression, s.Name):
            if expression.name not in local:
                yield expression, None
        elif isinstance(expression, s.Generator):
            stack.append((expression.body, local | {expression.variable.name}))
            stack += [(child, local) for child in expression.children()[1:]]
        else:
            if isinstance(expression, s.CallExpr):
                yield expression.function, expression
            stack += [(child, local) for child in expression.children()]


def expressions_of(statement: s.Statement) -> list[s.Expr]:
    """Distributions, methods and solvers are not names of the model: only their arguments are listed."""
    found: list[s.Expr | None] = [head.size for head in s.declared_heads(statement)]
    match statement:
        case s.Const() | s.Let() | s.LimitStatement() | s.SystemStatement() | s.ObjectiveStatement():
            found.append(statement.value)
        case s.Random():
            found += _distribution_arguments(statement.distribution)
            found += [statement.truncation.lower, statement.truncation.upper] if statement.truncation else []
        case s.Correlate():
            found += [*statement.members, statement.value]
        case s.Interval():
            found += [statement.bounds.lower, statement.bounds.upper]
        case s.Design():
            found += [statement.bounds.lower, statement.bounds.upper, statement.start]
        case s.Fuzzy():
            found += statement.shape.children()
        case s.Function():
            found.append(statement.body)
        case s.External():
            found += [*statement.call.children(), *(statement.source.children() if statement.source else ())]
        case s.Require():
            found.append(statement.condition)
        case s.Analysis():
            found += [
                *statement.call.children(),
                *(e for sweep in statement.sweeps for e in (sweep.name, sweep.values)),
            ]
    return [expression for expression in found if expression is not None]


def _distribution_arguments(call: s.CallExpr) -> list[s.Expr]:
    found: list[s.Expr] = []
    while call.function.name.lower() in ("maximum", "minimum") and call.arguments:
        if not isinstance(inner := call.arguments[0], s.CallExpr):
            break
        found += call.children()[1:]
        call = inner
    return [*found, *call.children()]
