"""Checks a model's statements in dependency order, and collects every error."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from types import MappingProxyType

import networkx as nx
import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import LocatedError, Span
from reldsl.execution.solver_spec import Slot, SolverSpec
from reldsl.graph import Node, call, concat, constant, element, source, spread, take
from reldsl.language import syntax as s
from reldsl.language.scanner import MOST_ELEMENTS
from reldsl.model import correlation, externals, failure, goals
from reldsl.model import declarations as d
from reldsl.model.checked import CheckedModel
from reldsl.model.context import Context
from reldsl.model.distributions import DistributionReader, check_form
from reldsl.model.expansion import TooLarge, check_size
from reldsl.model.files import ModelFiles, Module
from reldsl.model.formulas import Formulas, Scope
from reldsl.model.names import AlreadyReported, Symbol, expressions_of
from reldsl.model.ranges import RangeReader
from reldsl.model.units import PLAIN, Unit, unit_of
from reldsl.model.values import Value

Vet = Callable[[d.AnalysisRequest], None]
"""Checks an `analysis` statement's method and options, which the model layer does not know."""


def check(files: ModelFiles, overrides: Mapping[str, Floats] | None = None, vet: Vet | None = None) -> CheckedModel:
    """The model in these files, or a ModelError with every error. `overrides` replace constants and design starts."""
    model, errors = check_leniently(files, overrides, vet)
    if errors:
        raise files.diagnose(errors)
    return model


def check_leniently(
    files: ModelFiles, overrides: Mapping[str, Floats] | None = None, vet: Vet | None = None
) -> tuple[CheckedModel, list[LocatedError]]:
    """As `check`, but gives whatever could be checked beside the errors, for an editor."""
    checker = _Checker(files, dict(overrides or {}), vet)
    with suppress(TooLarge):
        checker.run()
    return checker.model(), checker.errors


class _Checker:
    def __init__(self, files: ModelFiles, overrides: Mapping[str, Floats], vet: Vet | None) -> None:
        self.context = Context(files)
        self.files, self.names, self.declared = files, self.context.names, self.context.declared
        self.formulas = Formulas(self.context)
        self.errors = [*files.errors, *self.names.errors]
        self._overrides, self._vet = overrides, vet
        self._limit_elements = self._variable_elements = 0
        self._title: str | None = None
        self._objective: d.Objective | None = None
        self._solvers: list[SolverSpec] = []
        self._stated_correlations: list[correlation.StatedCorrelation] = []
        self._correlations: list[d.CorrelatedGroup] = []
        self._requirements: list[d.ReliabilityRequirement | d.PlainRequirement] = []
        self._analyses: list[d.AnalysisRequest] = []
        self._structural: list[Node] = []

    def model(self) -> CheckedModel:
        modules = self.files.modules
        return CheckedModel(
            files=self.files,
            graph=nx.freeze(self.names.graph),
            title=self._title or "",
            aliases={f"{m.prefix}{alias}.": to.prefix for m in modules for alias, to in m.imports.items() if to},
            solvers=tuple(self._solvers),
            declared=MappingProxyType(self.declared),
            correlations=tuple(self._correlations),
            objective=self._objective,
            reliability_requirements=tuple(r for r in self._requirements if isinstance(r, d.ReliabilityRequirement)),
            plain_requirements=tuple(r for r in self._requirements if isinstance(r, d.PlainRequirement)),
            analyses=tuple(self._analyses),
            overrides=MappingProxyType(self._overrides),
            value_checks=tuple(self.context.value_checks),
            structural=tuple(self._structural),
        )

    @contextmanager
    def _collecting(self) -> Iterator[None]:
        try:
            yield
        except LocatedError as error:
            self.errors.append(error)
            if isinstance(error, TooLarge):
                raise
        except AlreadyReported:
            pass

    def run(self) -> None:
        done: set[s.Statement] = set()
        for symbol in self.names.order:
            if symbol.statement not in done:
                done.add(symbol.statement)
                with self._collecting():
                    self._declaration(symbol)
        self._structural = list(self.context.pinned)
        for module in self.files.modules:
            for statement in module.parsed.statements:
                if statement not in done and statement not in self.names.unsound:
                    with self._collecting():
                        self._other(statement, module)
        for stated in correlation.joined(self._stated_correlations):
            with self._collecting():
                self._correlations.append(correlation.build_group(self.context, stated))
        self._refuse_reliability_in_limits()

    def _weight(self, statement: s.Statement, module: Module) -> int:
        unknown = {name.name for name in statement.parameters} if isinstance(statement, s.Function) else set()
        expansion, scope = self.context.expansion, Scope(module)
        return sum(self.formulas.weigh(expansion, root, scope, unknown) for root in expressions_of(statement))

    def _declaration(self, symbol: Symbol) -> None:
        statement, name, span = symbol.statement, symbol.name, symbol.head.span
        if isinstance(statement, s.Broken):
            return
        unit = unit_of(symbol.head.unit) if symbol.head.unit else None
        if statement in self.names.unsound:
            if isinstance(statement, s.Random):
                check_form(statement.distribution)
            return
        weight = self._weight(statement, symbol.module)
        if isinstance(statement, s.Function):
            if len({parameter.name for parameter in statement.parameters}) < len(statement.parameters):
                raise LocatedError(span, f"two parameters of '{symbol.head.name}' have the same name")
            self.declared[name] = d.DeclaredFunction(name, span, weight)
            return
        self.context.expansion.spend(weight, span)
        scope, size = Scope(symbol.module, unit), self._size(symbol.head, symbol.module)
        if isinstance(statement, s.External):
            self._external(statement, Scope(symbol.module))
        elif isinstance(statement, s.Random | s.Interval | s.Fuzzy | s.Design):
            if size is not None or unit is not None:
                # If the rest is wrong, its users can still be checked for size and unit.
                self.declared[name] = d.Quantity(name, span, source(name, size, random=True), unit or PLAIN)
            self.declared[name] = self._variable(symbol, statement, scope, size)
        elif isinstance(statement, s.Const):
            self.declared[name] = self._constant(symbol, statement, scope, size)
        elif isinstance(statement, s.Let):
            value = self._shaped(self.formulas.value(statement.value, Scope(symbol.module)), symbol, size, unit)
            self.declared[name] = (d.Flag if value.is_condition else d.Quantity)(name, span, value.node, value.unit)
        elif isinstance(statement, s.LimitStatement):
            self.declared[name] = self._limit(symbol, statement, size, unit)
        elif isinstance(statement, s.SystemStatement):
            part = failure.read_system(self.formulas, statement, scope)
            self.declared[name] = d.System(name, span, part.event, part.depth, part.leaves)

    def _size(self, head: s.Head, module: Module) -> int | None:
        if head.size is None:
            return None
        size = self.formulas.whole_number(head.size, Scope(module), "a size")
        check_size(size, head.size.span)
        if size < 1:
            raise LocatedError(head.size.span, f"a size must be at least 1, but is {size}")
        return size

    def _shaped(self, value: Value, symbol: Symbol, size: int | None, unit: Unit | None) -> Value:
        """In the size and unit that its name declares."""
        head = symbol.head
        if size is not None and value.size not in (None, size):
            raise LocatedError(
                head.span, f"'{head.name}' is declared with {size} elements, but its value has {value.size}"
            )
        if unit is None or head.unit is None:
            value = value.tidied()
        elif value.fits_any_unit:
            value = value.in_any_unit(unit)
        elif not value.number(head.span).unit.fits(unit) or (
            unit.is_angle and value.is_literal and not value.unit.named
        ):
            problem = f"'{head.name}' is declared as {unit.describe()}, but its value is {value.unit.describe()}"
            hint = f"check the formula, and give its numbers their units, as in 5 [{unit}]"
            raise LocatedError(head.unit.span, problem, hint)
        else:
            unit = unit.difference if value.unit.is_difference else unit
            value = value.converted(unit, head.unit.span, f"'{head.name}'")
        return replace(value, node=spread(value.node, size))

    def _constant(self, symbol: Symbol, statement: s.Const, scope: Scope, size: int | None) -> d.Quantity:
        name, span = symbol.name, statement.value.span
        value = self.formulas.value(statement.value, scope)
        try:
            value = replace(value, node=self.context.fixed(value, span, f"'{symbol.head.name}'"))
        except LocatedError as error:
            raise LocatedError(span, error.problem, "declare it with 'let'") from None
        if scope.declared is not None:
            value = value.declared_in(scope.declared, span, f"'{symbol.head.name}'")
        if (given := self._overrides.get(name)) is not None:
            size = size if size or given.ndim else value.size
            value = replace(value.tidied(), node=constant(given))
        value = self._shaped(value, symbol, size, None if scope.declared is None else value.unit)
        self.context.expansion.store(value.node.rows, span)
        if value.is_condition:
            return d.Flag(name, symbol.head.span, value.node, PLAIN)
        return d.Constant(name, symbol.head.span, self.context.new_constant(name, value.node), value.unit, value.node)

    def _variable(self, symbol: Symbol, statement: s.Declaration, scope: Scope, size: int | None) -> d.Quantity:
        name, span = symbol.name, symbol.head.span
        self._count_variables(size or 1, span)
        variable: d.RandomVariable | d.RangedVariable
        if isinstance(statement, s.Random):
            written = DistributionReader(self.formulas, scope, size).read(statement)
            node = source(name, size or written.distribution.size, random=True)
            variable = d.RandomVariable(name, span, node, written.unit, written.distribution, written.characteristic)
        else:
            variable = RangeReader(self.formulas, scope, size).read(name, span, statement)
            at_start = (
                variable.starting_at(self._overrides.get(name)) if isinstance(variable, d.DesignVariable) else variable
            )
            self.context.nominal[name] = at_start.nominal()
        self._count_variables(variable.node.rows - (size or 1), span)
        return variable

    def _count_variables(self, more: int, span: Span) -> None:
        self._variable_elements += more
        if self._variable_elements > MOST_ELEMENTS + len(self.names.symbols):
            raise TooLarge(span, f"the model's variables are over the limit of {MOST_ELEMENTS:,} array elements")

    def _limit(self, symbol: Symbol, statement: s.LimitStatement, size: int | None, unit: Unit | None) -> d.Limit:
        value, ties_are_safe = failure.read_margin(self.formulas, statement, Scope(symbol.module))
        value = self._shaped(value, symbol, size, unit)
        node, chance = value.node, None
        if statement.form == "probability":
            chance = source(f"{symbol.name}.chance", node.size, random=True)
            node = failure.margin_of_probability(node, chance, statement)
        self.context.expansion.store(node.rows, symbol.head.span)
        first, self._limit_elements = self._limit_elements, self._limit_elements + node.rows
        return d.Limit(symbol.name, symbol.head.span, node, value.unit, first, chance, ties_are_safe)

    def _external(self, statement: s.External, scope: Scope) -> None:
        arguments, nodes = externals.read_arguments(self.formulas, statement.call, scope)
        outputs = [Slot(head.name, self._size(head, scope.module)) for head in statement.outputs]
        check_size(width := sum(slot.width for slot in outputs), statement.span)
        result, first = call(source(("solver", len(self._solvers))), concat(nodes), (width,)), 0
        for head, slot in zip(statement.outputs, outputs, strict=True):
            node = element(result, first) if slot.size is None else take(result, first + np.arange(slot.size))
            name, first = scope.module.prefix + head.name, first + slot.width
            if self.names.symbols[name].head is head:
                self.declared[name] = d.Quantity(name, head.span, node, unit_of(head.unit) if head.unit else PLAIN)
        self._solvers.append(SolverSpec(statement.call.function.name, tuple(arguments), tuple(outputs)))
        if statement.source is not None:
            written = externals.read_source(self.formulas, statement.source, scope)
            self._solvers[-1] = replace(self._solvers[-1], source=written)

    def _other(self, statement: s.Statement, module: Module) -> None:
        """An imported file brings its correlations and requirements, but not its title, objective or analyses."""
        scope, is_main = Scope(module), module is self.files.main
        self.context.expansion.spend(self._weight(statement, module), statement.span)
        if isinstance(statement, s.Correlate):
            before = len(self.context.pinned)
            self._stated_correlations.append(correlation.read_correlation(self.formulas, statement, scope))
            self._structural += self.context.pinned[before:]
        elif isinstance(statement, s.Require):
            self._requirements += goals.read_requirement(self.formulas, statement.condition, scope)
        elif isinstance(statement, s.Title) and is_main:
            if self._title is not None:
                raise LocatedError(statement.span, "the model already has a title", "keep one of them")
            self._title = statement.text
        elif isinstance(statement, s.ObjectiveStatement) and is_main:
            if self._objective is not None:
                raise LocatedError(
                    statement.span, "the model already has an objective", "combine the two in one formula"
                )
            self._objective = goals.read_objective(self.formulas, statement, scope)
        elif isinstance(statement, s.Analysis) and is_main:
            if any(earlier.name == statement.head.name for earlier in self._analyses):
                raise LocatedError(statement.head.span, f"there is already an analysis '{statement.head.name}'")
            self._analyses.append(goals.read_analysis(self.formulas, statement, scope))
            if self._vet is not None:
                self._vet(self._analyses[-1])

    def _refuse_reliability_in_limits(self) -> None:
        for found in self.declared.values() if self.context.measures else ():
            if isinstance(found, d.Limit | d.RandomVariable) and any(map(goals.uses_reliability, d.nodes_of(found))):
                problem = f"'{found.name}' depends on pf or beta, which only an objective or a requirement may"
                self.errors.append(LocatedError(found.span, problem))
