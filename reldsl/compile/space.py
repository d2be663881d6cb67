"""Lays out the standard normal space that some formulas need, and rewrites them as functions of it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.compile.nataf import NatafGroup
from reldsl.distributions.distribution import Distribution
from reldsl.distributions.families import FAMILIES
from reldsl.graph import INPUT, Node, concat, constant, element, located, source, spread, take
from reldsl.graph.rewrite import Substitution, elements_in_use, inputs_of, ordered
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.model.units import PLAIN

U, PARAMETERS = "u", "parameters"
"""The keys of a compiled graph's two inputs."""
Style = Literal["exact", "moments", "means"]
STANDARD_NORMAL = Distribution(FAMILIES["Normal"], {"mean": constant(0), "std": constant(1)})


@dataclass(frozen=True)
class Block:
    """The elements (`rows`) of one variable that are in use, and their `columns` in u."""

    variable: d.RandomVariable
    rows: Ints
    columns: Ints

    @property
    def labels(self) -> list[str]:
        name = self.variable.name
        return [name] if self.variable.size is None else [f"{name}[{row + 1}]" for row in self.rows]

    @property
    def distribution(self) -> Distribution:
        return self.variable.distribution.of_elements(self.rows)


class Space:
    """Only the elements that the formulas read get a column, so that others cannot move an answer.

    The inputs named in `free` make up the parameter vector; all other inputs are fixed at their nominal values.
    """

    def __init__(self, model: BoundModel, names: Sequence[str], outputs: Sequence[Node], free: Sequence[str]) -> None:
        """`names` are the declarations that `outputs` come from."""
        self.model, self.free = model, tuple(free)
        chances = [
            d.RandomVariable(limit.chance.data, limit.span, limit.chance, PLAIN, STANDARD_NORMAL)
            for limit in model.upstream(names, d.Limit)
            if limit.chance is not None
        ]
        variables = [*model.upstream(names, d.RandomVariable), *chances]
        rows, self._inputs = _rows_in_use(outputs, variables)
        self.blocks = self._laid_out([variable for variable in variables if variable in rows], rows, outputs)
        self.dimension = sum(len(block.rows) for block in self.blocks)
        self.u = source(U, self.dimension, random=True)
        self.nominal: Floats = np.concatenate([np.zeros(0), *(model.nominal[name][:, 0] for name in free)])
        self.parameters = source(PARAMETERS, len(self.nominal))

    def _laid_out(
        self, variables: list[d.RandomVariable], rows: dict[d.RandomVariable, Ints], outputs: Sequence[Node]
    ) -> list[Block]:
        """A solver's variables come first: targets that share the solver then share its sampled points."""
        calls = [node for node in ordered(outputs) if node.op.is_external] if self.model.solvers else []
        solved, rank = set(inputs_of(calls)), self.model.written_rank
        first, columns = 0, {}
        for variable in sorted(variables, key=lambda v: (v.node not in solved, rank.get(v.name, len(rank)))):
            columns[variable], first = first + np.arange(len(rows[variable])), first + len(rows[variable])
        return [Block(variable, rows[variable], columns[variable]) for variable in variables]

    @cached_property
    def in_column_order(self) -> list[Block]:
        return sorted(self.blocks, key=lambda block: block.columns[0])

    @cached_property
    def labels(self) -> list[str]:
        return [label for block in self.in_column_order for label in block.labels]

    def fixing(self) -> Substitution:
        """Binds the inputs that are not random."""
        first, start = 0, {}
        for name in self.free:
            start[name], first = first, first + len(self.model.nominal[name])
        replacements = {}
        for node in self._inputs:
            if node.data in start:
                rows = start[node.data] + np.arange(node.rows)
                replacements[node] = (
                    element(self.parameters, rows[0]) if node.size is None else take(self.parameters, rows)
                )
            elif node.data in self.model.nominal:
                replacements[node] = constant(self.model.nominal[node.data].reshape(node.size or ()))
        return Substitution(replacements)

    @cached_property
    def nataf_groups(self) -> list[NatafGroup]:
        """One for each group with two or more correlated elements in use."""
        column = {
            (b.variable.name, int(r)): int(c) for b in self.blocks for r, c in zip(b.rows, b.columns, strict=True)
        }
        distributions, found = {block.variable.name: block.variable.distribution for block in self.blocks}, []
        for number, group in enumerate(self.model.correlations):
            kept = [place for place, member in enumerate(group.members) if member in column]
            if len(kept) > 1:
                self._inputs.update(inputs_of([group.matrix]))
                columns = np.array([column[group.members[place]] for place in kept])
                found.append(
                    NatafGroup(("mixing", number), group, kept, columns, distributions, self.fixing(), self.parameters)
                )
        return found

    def notes(self, parameters: Floats | None = None) -> list[str]:
        """Where the variables are not as the model states them, at `parameters` or else the nominal ones."""
        at = self.nominal if parameters is None else parameters
        return [note for nataf_group in self.nataf_groups if (note := nataf_group.note(at))]

    def _normals(self, pearson: bool) -> Node:
        """u with each correlated group mixed."""
        if not self.nataf_groups:
            return self.u
        parts, rows, first = [self.u], np.arange(self.dimension), self.dimension
        for nataf_group in self.nataf_groups:
            parts.append(nataf_group.mixed(take(self.u, nataf_group.columns), pearson))
            rows[nataf_group.columns], first = (
                first + np.arange(len(nataf_group.columns)),
                first + len(nataf_group.columns),
            )
        return take(concat(parts), rows)

    def substitution(self, style: Style = "exact") -> Substitution:
        """Gives each variable its distribution; or only its mean and covariance; or its mean alone."""
        normals = self._normals(style == "moments") if style != "means" else self.u
        rewrite = self.fixing()
        for block in self.blocks:
            z = element(normals, block.columns[0]) if block.variable.size is None else take(normals, block.columns)
            distribution = block.distribution.mapped(rewrite)
            if style == "exact":
                x = distribution.from_normal(z)
            else:
                mean, std = distribution.moments()
                x = spread(mean, z.size) if style == "means" else mean + std * z
            x = x if x is z else located(x, block.variable.span)
            if len(block.rows) < block.variable.node.rows:
                x = take(x, np.minimum(np.searchsorted(block.rows, np.arange(block.variable.node.rows)), x.rows - 1))
            rewrite.new[block.variable.node] = x
        return rewrite

    def by_column(self, rewrite: Substitution) -> Node:
        """(n,) the variables themselves under a substitution."""
        return concat([take(rewrite(block.variable.node), block.rows) for block in self.in_column_order])

    def responses(self) -> dict[Hashable, object]:
        """The inputs through which correlation follows the parameters."""
        return {key: response for nataf_group in self.nataf_groups for key, response in nataf_group.responses().items()}


def _rows_in_use(
    outputs: Sequence[Node], variables: list[d.RandomVariable]
) -> tuple[dict[d.RandomVariable, Ints], set[Node]]:
    """The rows read of each variable, directly or through another's parameters; and all inputs met on the way."""
    wanted: dict[Node, Bools] = {}

    def read(nodes: Sequence[Node]) -> None:
        for node, mask in elements_in_use(nodes).items():
            if node.op is INPUT:
                wanted[node] = wanted[node] | mask if node in wanted else mask

    read(outputs)
    rows = {}
    for variable in reversed(variables):
        if variable.node in wanted:
            # A variable that is named but of which nothing is read still needs a value to stand in.
            rows[variable] = np.flatnonzero(wanted[variable.node]) if wanted[variable.node].any() else np.zeros(1, int)
            read(variable.distribution.of_elements(rows[variable]).nodes)
            if variable.characteristic is not None or variable.size is not None:
                unread = inputs_of([*variable.distribution.nodes, variable.characteristic or variable.node])
                wanted |= {node: np.zeros(node.rows, bool) for node in unread if node not in wanted and not node.random}
    return rows, set(wanted)
