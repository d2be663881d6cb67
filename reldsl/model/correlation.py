"""Checks `correlate` statements, and joins them into groups of variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import networkx as nx
import numpy as np

from reldsl.arrays import Floats
from reldsl.distributions.distribution import Distribution
from reldsl.distributions.family import Condition
from reldsl.errors import LocatedError
from reldsl.graph import Node, apply, concat, constant, scatter, spread, take
from reldsl.language import syntax as s
from reldsl.model import declarations as d
from reldsl.model.context import Context
from reldsl.model.formulas import Formulas, Scope
from reldsl.model.names import AlreadyReported
from reldsl.probability import nataf
from reldsl.probability.correlation_factor import ImpossibleMatrix

MOST_CORRELATED = 3000
"""The matrix of so many takes 72 MB, and its factor a second or two."""
Member = tuple[str, int]


@dataclass(frozen=True)
class StatedCorrelation:
    """`values` holds the pairs above the diagonal, row by row."""

    statement: s.Correlate
    members: list[Member]
    values: Node


def read_correlation(formulas: Formulas, statement: s.Correlate, scope: Scope) -> StatedCorrelation:
    """The members and coefficients of one `correlate` statement. Raises LocatedError if it is wrong."""
    members = [member for expression in statement.members for member in _members(formulas, expression, scope)]
    names, n = statement.members[0].span.to(statement.members[-1].span), len(members)
    if len(set(members)) < max(n, 2):
        raise LocatedError(names, "a correlation needs two or more different variables", "write: correlate A, B = 0.3")
    _check_count(n, statement)
    written, (first, second) = statement.value, np.triu_indices(n, 1)
    is_matrix = isinstance(written, s.Array | s.Generator)
    if is_matrix:
        matrix = _matrix(formulas, written, scope, n)
        values = take(matrix, first * n + second)
    else:
        values = formulas.number(written, scope).plain(written.span, "a correlation").node
        if values.size is not None:
            raise LocatedError(written.span, "a correlation is one number or a matrix", "write [[1, 0.3], [0.3, 1]]")
    if not formulas.context.has_nominal(values):
        raise LocatedError(written.span, "a correlation cannot depend on a random variable")
    within = Condition("", 1 - apply("abs", values), "a correlation must lie between -1 and 1", strict=False)
    formulas.context.require(within, written.span, values)
    return StatedCorrelation(statement, members, spread(values, len(first)))


def _check_count(count: int, statement: s.Correlate) -> None:
    if count > MOST_CORRELATED:
        problem = f"{count:,} correlated variables are over the limit of {MOST_CORRELATED:,} in one group"
        raise LocatedError(statement.span, problem, "model what they share as a random variable in their parameters")


def _members(formulas: Formulas, expression: s.Expr, scope: Scope) -> list[Member]:
    context, named = formulas.context, expression.array if isinstance(expression, s.Index) else expression
    symbol = context.names.find(scope.module, named.name) if isinstance(named, s.Name) else None
    if symbol is None or symbol.kind not in ("random", "broken"):
        what = f"'{symbol.head.name}' is {context.describe(symbol)}" if symbol else "this is not a variable"
        raise LocatedError(expression.span, f"only random variables can be correlated, but {what}")
    if not isinstance(variable := context.declaration(symbol), d.RandomVariable):
        raise AlreadyReported
    if not all(map(context.has_nominal, variable.distribution.nodes)):
        problem = f"'{variable.name}' is conditional on other variables, so it has no correlation of its own to set"
        raise LocatedError(expression.span, problem, "express the dependence in its parameters")

    def has_variance(std: Floats) -> None:
        if not np.isfinite(std).all():
            raise LocatedError(expression.span, f"'{variable.name}' has no finite variance, and so no correlation")

    context.verify(has_variance, variable.distribution.moments()[1], at_corners=False)
    labels = formulas.picked(expression, scope, variable.name, variable.size)
    return [(variable.name, d.split_label(label)[1] or 0) for label in labels]


def _matrix(formulas: Formulas, written: s.Expr, scope: Scope, n: int) -> Node:
    if isinstance(written, s.Generator):
        indices = formulas.each_binding(written, scope)
        rows = [formulas.number(written.body, inner) for inner in indices]
    else:
        rows = [formulas.number(row, scope) for row in written.children()]
    if len(rows) != n or any(row.size != n for row in rows):
        raise LocatedError(written.span, f"the correlation matrix of {n} variables must have {n} rows of {n} numbers")
    matrix = concat([row.plain(written.span, "a correlation").node for row in rows])

    def is_symmetric(values: Floats) -> None:
        numbers = values.reshape(n, n)
        if not (np.allclose(numbers, numbers.T, atol=1e-12, rtol=0) and np.allclose(numbers.diagonal(), 1, rtol=1e-12)):
            raise LocatedError(written.span, "a correlation matrix must be symmetric, with ones on its diagonal")

    formulas.context.verify(is_symmetric, matrix, at_corners=False)
    return matrix


def joined(stated: Sequence[StatedCorrelation]) -> list[list[StatedCorrelation]]:
    """The statements that share variables, directly or through others."""
    graph: nx.Graph[Member] = nx.Graph()
    for one in stated:
        nx.add_path(graph, one.members)
    group_of = {member: group for group, members in enumerate(nx.connected_components(graph)) for member in members}
    groups: dict[int, list[StatedCorrelation]] = {}
    for one in stated:
        groups.setdefault(group_of[one.members[0]], []).append(one)
    return list(groups.values())


def build_group(context: Context, stated: list[StatedCorrelation]) -> d.CorrelatedGroup:
    """One matrix from statements that share variables. It must be possible for their distributions."""
    rank = context.names.written_rank
    members = sorted({member for one in stated for member in one.members}, key=lambda m: (rank[m[0]], m[1]))
    n, place = len(members), {member: at for at, member in enumerate(members)}
    _check_count(n, stated[-1].statement)
    cells = []
    for one in stated:
        pairs = np.array([place[member] for member in one.members])[np.array(np.triu_indices(len(one.members), 1))]
        cells.append(pairs.min(axis=0) * n + pairs.max(axis=0))
    stated_by = np.repeat(np.arange(len(stated)), [len(part) for part in cells])
    cell, first, same = np.unique(np.concatenate(cells), return_index=True, return_inverse=True)

    def pair(i: int, j: int) -> str:
        return " and ".join(context.declared[name].labels[row] for name, row in (members[i], members[j]))

    def repeats_agree(numbers: Floats) -> None:
        if (clash := numbers != numbers[first][same]).any():
            at = int(clash.argmax())
            line = stated[stated_by[first[same[at]]]].statement.span.line
            problem = f"the correlation of {pair(*divmod(cell[same[at]], n))} is already set on line {line}"
            raise LocatedError(stated[stated_by[at]].statement.span, problem, "state each pair once")

    def is_possible(table: Floats, numbers: Floats) -> None:
        try:
            nataf.normal_factor(table.reshape(n, -1), numbers.reshape(n, n))
        except nataf.UnreachableCorrelation as error:
            blamed = stated[stated_by[first[np.searchsorted(cell, error.first * n + error.second)]]].statement
            problem = f"the distributions of {pair(error.first, error.second)} cannot have this correlation"
            hint = f"they allow {error.least:.3f} to {error.most:.3f}"
            raise LocatedError(blamed.value.span, problem, hint) from None
        except nataf.NoNatafModel as error:
            problem = (
                "the matrix is valid, but no Nataf model gives it to these distributions: "
                "the matrix that their normals would need is not positive definite"
            )
            hint = (
                f"the nearest model moves the correlation of {pair(error.first, error.second)} from "
                f"{error.stated:.3f} to {error.reached:.3f}, and at most {nataf.MOST_MOVED} is allowed; "
                "weaken the correlations, or model what the variables share as a random variable in their parameters"
            )
            raise LocatedError(stated[-1].statement.value.span, problem, hint) from None
        except ImpossibleMatrix:
            problem = "these variables cannot have all their correlations together: the matrix is not positive definite"
            hint = f"a correlation shared by {n} variables is at least {-1 / (n - 1):.3g}"
            raise LocatedError(
                stated[-1].statement.value.span, problem, f"{hint}; a pair that is not stated has 0"
            ) from None

    values = concat([one.values for one in stated])
    if len(cell) < values.rows:
        context.verify(repeats_agree, values, at_corners=False)
    values, mirrored = take(values, first), cell % n * n + cell // n
    matrix = constant(np.eye(n)) + scatter(concat([values, values]), np.concatenate([cell, mirrored]), n * n)
    distributions = {
        name: found.distribution for name, _ in members if isinstance(found := context.declared[name], d.RandomVariable)
    }
    context.verify(is_possible, quantile_table(distributions, members), matrix, at_corners=False)
    return d.CorrelatedGroup(tuple(members), matrix)


def quantile_table(distributions: dict[str, Distribution], members: Sequence[Member]) -> Node:
    """Each member at the quadrature nodes of the Nataf model."""
    parts = []
    for name, own in groupby(members, lambda member: member[0]):
        rows = np.array([row for _, row in own])
        parts.append(distributions[name].of_elements(rows).table(nataf.NODES, len(rows)))
    return concat(parts)
