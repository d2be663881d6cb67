"""The records of a model's statements.

Formulas read constants and random, interval, fuzzy and design variables through input nodes keyed by their names.
In a checked model a record's numbers are those that it was checked with; `binding.py` gives it others.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np
import scipy

from reldsl.arrays import Floats
from reldsl.distributions.distribution import Distribution
from reldsl.errors import Span
from reldsl.graph import Node, constant
from reldsl.methods.event import Event
from reldsl.model.units import Unit

Record = TypeVar("Record")


def labels_of(name: str, size: int | None) -> list[str]:
    """`x` for a scalar, and `x[1]`, `x[2]`, ... for an array."""
    return [name] if size is None else [f"{name}[{row + 1}]" for row in range(size)]


def split_label(label: str) -> tuple[str, int | None]:
    """`x[3]` as its name and its row, from 0."""
    name, _, index = label.partition("[")
    digits = index.removesuffix("]").strip()
    return (name, int(digits) - 1) if index.endswith("]") and digits.isdecimal() and len(digits) < 20 else (label, None)


@dataclass(frozen=True, eq=False)
class Declared:
    """Anything that has a name in the model. `span` covers that name where it is declared."""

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
    """`definition` is its formula, which may read other constants."""

    definition: Node

    @property
    def value(self) -> Floats:
        return self.definition.value


@dataclass(frozen=True, eq=False)
class RandomVariable(Quantity):
    """`characteristic` is the value stated with a fractile, if any."""

    distribution: Distribution
    characteristic: Node | None = None


@dataclass(frozen=True, eq=False)
class RangedVariable(Quantity):
    """A variable that is given by a range. Row i of the matrix `corners` holds the points that mark element i's."""

    corners: Node

    @property
    def points(self) -> Floats:
        return self.corners.value.reshape(self.corners.shape)

    def nominal(self) -> Floats:
        """(rows, 1) the value at which it stands unless a run moves it."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class DesignVariable(RangedVariable):
    """Its corners are the lower bound, the upper bound and the start."""

    @property
    def lower(self) -> Floats:
        return self.points[:, 0]

    @property
    def upper(self) -> Floats:
        return self.points[:, 1]

    @property
    def start(self) -> Floats:
        return self.points[:, 2]

    def nominal(self) -> Floats:
        """(rows, 1) the start."""
        return self.start[:, None]

    def starting_at(self, start: Floats | None) -> DesignVariable:
        """With another start, if one is given."""
        if start is None:
            return self
        points = np.column_stack([self.lower, self.upper, np.broadcast_to(start, self.node.rows)])
        return replace(self, corners=constant(points))


@dataclass(frozen=True, eq=False)
class ImpreciseVariable(RangedVariable):
    """An interval or a fuzzy number. Its corners have the membership `grades`."""

    grades: Floats
    is_fuzzy: bool

    def nominal(self) -> Floats:
        """(rows, 1) the middle of the values whose membership is 1."""
        return np.asarray(np.mean(self.cut(1), axis=0)[:, None])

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
    """`event` is over the numbers of limit elements. It nests `depth` gates deep, and expands to `leaves` limits."""

    event: Event
    depth: int
    leaves: int


@dataclass(frozen=True, eq=False)
class DeclaredFunction(Declared):
    """A `function`, with the operations that one call expands to."""

    weight: int


@dataclass(frozen=True)
class CorrelatedGroup:
    """`members` are (variable, row); `matrix` holds their Pearson correlations."""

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
    """One target's. `stated` is the bound as written, a scalar."""

    target: str
    measure: Literal["pf", "beta"]
    stated: Node
    span: Span

    @property
    def bound(self) -> float:
        return float(self.stated.value[0])

    @property
    def beta(self) -> float:
        """The bound as a reliability index."""
        return self.bound if self.measure == "beta" else -float(scipy.special.ndtri(self.bound))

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
    sweep: Mapping[str, Node]
    spans: Mapping[str, Span]


def mapped(record: Record, change: Callable[[Node], Node]) -> Record:
    """The record with `change` applied to each of its formulas."""
    changes: dict[str, Any] = {}
    for name, value in vars(record).items():
        if isinstance(value, Node):
            changes[name] = change(value)
        elif isinstance(value, Distribution):
            changes[name] = value.mapped(change)
    if isinstance(record, AnalysisRequest):
        changes["sweep"] = {name: change(values) for name, values in record.sweep.items()}
    return replace(record, **changes)  # type: ignore[type-var]


def nodes_of(record: object) -> list[Node]:
    """The formulas of a record."""
    if isinstance(record, AnalysisRequest):
        return list(record.sweep.values())
    nodes = [value for value in vars(record).values() if isinstance(value, Node)]
    return nodes + record.distribution.nodes if isinstance(record, RandomVariable) else nodes


def with_element(found: Constant | DesignVariable, overrides: Mapping[str, Floats], row: int, value: Floats) -> Floats:
    """An array's values under the overrides, with one more element replaced."""
    current = overrides.get(found.name, found.value if isinstance(found, Constant) else found.start)
    return np.where(np.arange(len(found.labels)) == row, value, current)
