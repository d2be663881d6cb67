"""Correlation as a step of the graph: independent normals times a Cholesky factor."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.distributions.law import Law
from reldsl.expressions.node import Node, call, constant, matmul, source, take
from reldsl.expressions.program import Program
from reldsl.expressions.rewrite import Substitution, inputs_of
from reldsl.model.correlation import quantile_table
from reldsl.model.declarations import CorrelatedGroup
from reldsl.probability import nataf

_REMEMBERED = 64


class Factor:
    """The factor, row by row, as a function of the parameters. NaN where they make the correlation impossible."""

    def __init__(self, matrix: Node, table: Node | None, parameter_key: Hashable, size: int) -> None:
        self._program, self._key, self._size = Program([matrix, *filter(None, [table])]), parameter_key, size
        self._known: dict[bytes, Floats] = {}

    def at(self, parameters: Floats) -> Floats:
        if (factor := self._known.get(key := parameters.tobytes())) is None:
            matrix, *table = (
                part.reshape(self._size, -1) for part in self._program.run({self._key: parameters[:, None]})
            )
            try:
                with np.errstate(all="ignore"):
                    factor = nataf.cholesky_factor(nataf.normal_correlation(table[0], matrix) if table else matrix)
            except ValueError:
                factor = np.full(matrix.shape, np.nan)
            self._known = {**self._known, key: factor} if len(self._known) < _REMEMBERED else {key: factor}
        return factor

    def values(self, points: Floats) -> Floats:
        return np.array([self.at(point).ravel() for point in points])

    def jacobians(self, points: Floats) -> Floats:
        slopes = []
        for point in points:
            steps = 1e-6 * np.where(point == 0, 1.0, np.abs(point))
            slopes.append((self.values(point + np.diag(steps)) - self.values(point - np.diag(steps))).T / (2 * steps))
        return np.array(slopes)


class Mixing:
    """The members of a group that are in use. The Nataf model keeps their correlations when others are dropped."""

    def __init__(
        self,
        key: Hashable,
        group: CorrelatedGroup,
        kept: Sequence[int],
        columns: Ints,
        laws: dict[str, Law],
        fixing: Substitution,
        parameters: Node,
    ) -> None:
        self.columns, self._key, self._parameters = columns, key, parameters
        places, members = np.array(kept), [group.members[place] for place in kept]
        matrix = fixing(take(group.matrix, (places[:, None] * len(group.members) + places).ravel()))
        own = {name: laws[name].mapped(fixing) for name, _ in members}
        all_normal = all(law.family.name == "Normal" and law.is_plain for law in own.values())
        table = None if all_normal else quantile_table(own, members)
        self._moves = {True: not matrix.is_constant, False: bool(inputs_of([matrix, table or matrix]))}
        self.factors = {True: Factor(matrix, None, parameters.data, len(kept))}
        self.factors[False] = Factor(matrix, table, parameters.data, len(kept))

    def mixed(self, u: Node, pearson: bool) -> Node:
        """With `pearson`, by the variables' own correlation rather than their normals'."""
        if self._moves[pearson]:
            return matmul(call(source((self._key, pearson)), self._parameters, u.rows**2), u)
        return matmul(constant(self.factors[pearson].at(np.zeros(0)).ravel()), u)

    def responses(self) -> dict[Hashable, Factor]:
        return {(self._key, pearson): factor for pearson, factor in self.factors.items()}
