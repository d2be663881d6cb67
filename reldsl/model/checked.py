"""A whole model: as checked, with symbolic constants, and what it shares with a model whose values are bound."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import networkx as nx

from reldsl.arrays import Floats
from reldsl.errors import UsageError, did_you_mean
from reldsl.execution.solver_spec import SolverSpec
from reldsl.graph import Node
from reldsl.graph.rewrite import inputs_of, ordered
from reldsl.model import declarations as d
from reldsl.model.files import ModelFiles
from reldsl.model.value_checks import ValueCheck

Kind = TypeVar("Kind", bound=d.Declared)
_MOST_NAMES_LISTED = 12
"""In a message: about a line."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Statements:
    """What a model's statements say. `graph` has a node a declaration, and `declared` is in dependency order."""

    files: ModelFiles
    graph: nx.DiGraph[str]
    title: str
    aliases: Mapping[str, str]
    """Other routes to an imported file's prefix."""
    solvers: tuple[SolverSpec, ...]
    """A solver's input node is keyed ("solver", its place here)."""
    declared: Mapping[str, d.Declared]
    correlations: tuple[d.CorrelatedGroup, ...]
    objective: d.Objective | None
    reliability_requirements: tuple[d.ReliabilityRequirement, ...]
    plain_requirements: tuple[d.PlainRequirement, ...]
    analyses: tuple[d.AnalysisRequest, ...]
    overrides: Mapping[str, Floats]
    """The values that replace those written for constants and for the starts of designs."""

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        """In the order written."""
        return [found for name in self.graph if isinstance(found := self.declared.get(name), kind)]

    @cached_property
    def is_imprecise(self) -> bool:
        return any(isinstance(found, d.ImpreciseVariable) for found in self.declared.values())

    @cached_property
    def units(self) -> dict[str, str]:
        """Of each quantity that has one."""
        quantities = (found for found in self.declared.values() if isinstance(found, d.Quantity))
        return {found.name: unit for found in quantities if (unit := str(found.unit))}

    @cached_property
    def written_rank(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.graph)}

    @cached_property
    def dependency_rank(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.declared)}

    @cached_property
    def limits_by_number(self) -> tuple[list[int], list[d.Limit]]:
        limits = [found for found in self.declared.values() if isinstance(found, d.Limit)]
        return [limit.first for limit in limits], limits

    def names_read(self, nodes: Iterable[Node]) -> list[str]:
        """The declarations whose inputs these formulas read."""
        return [found.data for found in inputs_of(nodes) if found.data in self.declared]

    def upstream(self, names: Iterable[str], kind: type[Kind]) -> list[Kind]:
        """What these declarations depend on, themselves included, in dependency order."""
        layers = nx.bfs_layers(self.graph.reverse(copy=False), list(set(names)))
        reached = [name for layer in layers for name in layer]
        in_order = (self.declared[name] for name in sorted(reached, key=self.dependency_rank.__getitem__))
        return [found for found in in_order if isinstance(found, kind)]

    @cached_property
    def targets(self) -> list[str]:
        written = (self.declared[name] for name in self.graph)
        return [label for found in written if isinstance(found, d.Limit | d.System) for label in found.labels]

    def lookup(self, label: str, kinds: tuple[type[d.Declared], ...], what: str) -> tuple[Any, int | None]:
        """What a caller's name or element label stands for, and the row if it names one."""
        name, row = d.split_label(label)
        prefix, (*route, last) = "", name.split(".")
        for alias in route:
            prefix = self.aliases.get(f"{prefix}{alias}.", f"{prefix}{alias}.")
        found = self.declared.get(prefix + last)
        if not isinstance(found, kinds):
            known = [other.name for other in self.declared.values() if isinstance(other, kinds)]
            more = ", ..." if len(known) > _MOST_NAMES_LISTED else ""
            listed = f"the model has {', '.join(known[:_MOST_NAMES_LISTED]) or 'none'}{more}"
            raise UsageError(f"'{label}' is not {what}; {(not found and did_you_mean(name, known)) or listed}")
        if row is not None and not 0 <= row < (found.size or 0):
            raise UsageError(f"'{label}' does not exist; '{name}' has {found.size or 'no'} elements, counted from 1")
        return found, row

    def expand(self, labels: list[str], kinds: tuple[type[d.Declared], ...], what: str) -> list[str]:
        """Each name as the labels of its elements, each once."""
        each: list[str] = []
        for label in labels:
            found, row = self.lookup(label, kinds, what)
            each += found.labels if row is None else [f"{found.name}[{row + 1}]"]
        return list(dict.fromkeys(each))


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedModel(Statements):
    """What the checker gives. Each constant is an input of the formulas; `binding.bind` puts values in.

    It holds for all values of the constants that pass `value_checks` and leave its formulas defined.
    """

    value_checks: tuple[ValueCheck, ...]
    structural: tuple[Node, ...]
    """Values that were built into the declarations: sizes, indices and the powers of units."""

    @cached_property
    def all_nodes(self) -> list[Node]:
        """Every node of every statement and value check, each after its arguments."""
        records = [*self.declared.values(), *self.correlations, *filter(None, [self.objective]), *self.analyses]
        records += [*self.reliability_requirements, *self.plain_requirements]
        roots = [node for record in records for node in d.nodes_of(record)]
        return ordered([*roots, *(node for check in self.value_checks for node in check.nodes)])

    def constants_behind(self, nodes: Iterable[Node]) -> set[str]:
        """The names of the constants on which these nodes depend, directly or through other constants."""
        return {found.name for found in self.upstream(self.names_read(nodes), d.Constant)}
