"""The checked model: plain values that later stages read.

Formulas refer to random, interval, fuzzy and design variables through input nodes keyed by their names.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Literal, TypeVar

import networkx as nx
import numpy as np

from reldsl.arrays import Floats
from reldsl.distributions.distribution import Distribution
from reldsl.distributions.family import Condition
from reldsl.errors import Span, UsageError, did_you_mean
from reldsl.execution.solver_spec import SolverSpec
from reldsl.graph.node import Node
from reldsl.methods.event import Event
from reldsl.model.files import ModelFiles
from reldsl.model.units import Unit


def labels_of(name: str, size: int | None) -> list[str]:
    return [name] if size is None else [f"{name}[{row + 1}]" for row in range(size)]


@lru_cache(maxsize=1024)
def split_label(label: str) -> tuple[str, int | None]:
    """`x[3]` as its name and its row, from 0."""
    name, _, index = label.partition("[")
    digits = index.removesuffix("]").strip()
    return (name, int(digits) - 1) if index.endswith("]") and digits.isdecimal() and len(digits) < 20 else (label, None)


@dataclass(frozen=True, eq=False)
class Declared:
    name: str
    span: Span

    @property
    def size(self) -> int | None:
        return None

    @property
    def labels(self) -> list[str]:
        return labels_of(self.name, self.size)


@dataclass(frozen=True, eq=False)
class Quantity(Declared):
    """As itself, a `let` or a solver's output. `node` is in `unit`."""

    node: Node
    unit: Unit

    @property
    def size(self) -> int | None:
        return self.node.size


@dataclass(frozen=True, eq=False)
class Flag(Quantity):
    """A `let` or `const` that holds a condition."""


@dataclass(frozen=True, eq=False)
class Constant(Quantity):
    value: Floats


@dataclass(frozen=True, eq=False)
class RandomVariable(Quantity):
    """`characteristic` is the value stated with a fractile, if any."""

    distribution: Distribution
    characteristic: Node | None = None


@dataclass(frozen=True, eq=False)
class DesignVariable(Quantity):
    lower: Floats
    upper: Floats
    start: Floats


@dataclass(frozen=True, eq=False)
class ImpreciseVariable(Quantity):
    """An interval or a fuzzy number. Row i of `points` holds element i's corners, of membership `grades`."""

    points: Floats
    grades: Floats
    is_fuzzy: bool

    def cut(self, level: float) -> tuple[Floats, Floats]:
        """The lower and upper ends of the values whose membership is at least `level`; at 0, of the support."""
        return _first_reaching(self.points, self.grades, level), _first_reaching(
            self.points[:, ::-1], self.grades[::-1], level
        )


def _first_reaching(points: Floats, grades: Floats, level: float) -> Floats:
    at = int(np.argmax(grades >= level if level else grades > 0))
    if at == 0 or grades[at] == level:
        return points[:, at]
    share = (level - grades[at - 1]) / (grades[at] - grades[at - 1])
    return np.asarray(points[:, at - 1] + share * (points[:, at] - points[:, at - 1]))


@dataclass(frozen=True, eq=False)
class Limit(Quantity):
    """`node` is the margin. Elements are numbered through all limits, from `first`, for systems to refer to.

    `chance` is the extra standard normal input of a limit that fails with a probability.
    `ties_are_safe` marks a strict comparison.
    """

    first: int
    chance: Node | None = None
    ties_are_safe: bool = False


@dataclass(frozen=True, eq=False)
class System(Declared):
    event: Event
    depth: int
    leaves: int


@dataclass(frozen=True, eq=False)
class Formula(Declared):
    """A `function`, with the operations that one call expands to."""

    weight: int


@dataclass(frozen=True)
class CorrelatedGroup:
    """`members` are (variable, row); `matrix` holds their Pearson correlations, row by row."""

    members: tuple[tuple[str, int], ...]
    matrix: Node


@dataclass(frozen=True)
class Objective:
    """Its inputs keyed ("pf", target) and ("beta", target) stand for a target's reliability."""

    node: Node
    unit: Unit
    maximize: bool
    text: str


@dataclass(frozen=True)
class ReliabilityRequirement:
    """One target's. `bound` is as written, and `beta` is the same as an index."""

    target: str
    measure: Literal["pf", "beta"]
    bound: float
    beta: float
    span: Span

    @property
    def text(self) -> str:
        if self.measure == "beta":
            return f"beta({self.target}) >= {self.bound:g}"
        # A pf that is merely close to 1 must not read as 1.
        return f"pf({self.target}) <= {self.bound if f'{self.bound:g}' == '1' else f'{self.bound:g}'}"


@dataclass(frozen=True)
class PlainRequirement:
    """Holds where every element of `slack` stands in `relation` to zero. `scale` is the size of what is compared."""

    slack: Node
    relation: Literal[">", ">=", "=="]
    scale: Node
    text: str
    span: Span


@dataclass(frozen=True)
class AnalysisRequest:
    """An `analysis` statement. `spans` locates the method (under "") and each option."""

    name: str
    method: str
    targets: tuple[str, ...]
    options: Mapping[str, Any]
    sweep: Mapping[str, Floats]
    spans: Mapping[str, Span]


@dataclass(frozen=True)
class Precondition:
    """A condition on a distribution's parameters that depends on values which a run may change."""

    condition: Condition
    span: Span


Kind = TypeVar("Kind", bound=Declared)


def with_element(found: Constant | DesignVariable, overrides: Mapping[str, Floats], row: int, value: Floats) -> Floats:
    """An array's values under the overrides, with one more element replaced."""
    current = overrides.get(found.name, found.value if isinstance(found, Constant) else found.start)
    return np.where(np.arange(len(found.labels)) == row, value, current)


@dataclass(eq=False)
class CheckedModel:
    """`declared` is in dependency order. A solver's input node is keyed ("solver", its place in `solvers`)."""

    files: ModelFiles
    graph: nx.DiGraph[str]
    overrides: Mapping[str, Floats]
    title: str = ""
    declared: dict[str, Declared] = field(default_factory=dict)
    correlations: list[CorrelatedGroup] = field(default_factory=list)
    solvers: list[SolverSpec] = field(default_factory=list)
    objective: Objective | None = None
    reliability_requirements: list[ReliabilityRequirement] = field(default_factory=list)
    plain_requirements: list[PlainRequirement] = field(default_factory=list)
    analyses: list[AnalysisRequest] = field(default_factory=list)
    preconditions: list[Precondition] = field(default_factory=list)
    nominal: dict[Any, Floats] = field(default_factory=dict)
    """A column for each input that is not random: free constants, design starts, the middles of intervals."""
    frozen_into: dict[str, set[str]] = field(default_factory=dict)
    """Free constants whose values were built in, under "shape" (sizes, indices, bounds) or "goal"."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Other routes to an imported file's prefix."""
    compiled: dict[Any, Any] = field(default_factory=dict)
    """Where the compiler keeps what it has made of this model."""

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        """In the order written."""
        return [found for name in self.graph if isinstance(found := self.declared.get(name), kind)]

    @cached_property
    def is_imprecise(self) -> bool:
        return any(isinstance(found, ImpreciseVariable) for found in self.declared.values())

    @cached_property
    def units(self) -> dict[str, str]:
        """Of each quantity that has one."""
        quantities = (found for found in self.declared.values() if isinstance(found, Quantity))
        return {found.name: unit for found in quantities if (unit := str(found.unit))}

    @cached_property
    def written_rank(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.graph)}

    @cached_property
    def dependency_rank(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.declared)}

    @cached_property
    def limits_by_number(self) -> tuple[list[int], list[Limit]]:
        limits = [found for found in self.declared.values() if isinstance(found, Limit)]
        return [limit.first for limit in limits], limits

    def upstream(self, names: Iterable[str], kind: type[Kind]) -> list[Kind]:
        """What these declarations depend on, themselves included, in dependency order."""
        layers = nx.bfs_layers(self.graph.reverse(copy=False), list(set(names)))
        reached = [name for layer in layers for name in layer]
        ordered = (self.declared[name] for name in sorted(reached, key=self.dependency_rank.__getitem__))
        return [found for found in ordered if isinstance(found, kind)]

    @cached_property
    def targets(self) -> list[str]:
        written = (self.declared[name] for name in self.graph)
        return [label for found in written if isinstance(found, Limit | System) for label in found.labels]

    def lookup(self, label: str, kinds: tuple[type[Declared], ...], what: str) -> tuple[Any, int | None]:
        """What a caller's name or element label stands for, and the row if it names one."""
        name, row = split_label(label)
        prefix, (*route, last) = "", name.split(".")
        for alias in route:
            prefix = self.aliases.get(f"{prefix}{alias}.", f"{prefix}{alias}.")
        found = self.declared.get(prefix + last)
        if not isinstance(found, kinds):
            known = [other.name for other in self.declared.values() if isinstance(other, kinds)]
            listed = (
                f"the model has {', '.join(known[:12])}{', ...' * (len(known) > 12)}" if known else "the model has none"
            )
            raise UsageError(f"'{label}' is not {what}; {(not found and did_you_mean(name, known)) or listed}")
        if row is not None and not 0 <= row < (found.size or 0):
            raise UsageError(f"'{label}' does not exist; '{name}' has {found.size or 'no'} elements, counted from 1")
        return found, row

    def expand(self, labels: list[str], kinds: tuple[type[Declared], ...], what: str) -> list[str]:
        """Each name as the labels of its elements, each once."""
        each: list[str] = []
        for label in labels:
            found, row = self.lookup(label, kinds, what)
            each += found.labels if row is None else [f"{found.name}[{row + 1}]"]
        return list(dict.fromkeys(each))
