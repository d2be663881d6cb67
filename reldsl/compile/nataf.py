"""Correlation as a step of the graph: independent normals times a factor of the correlation matrix."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.distributions.distribution import Distribution
from reldsl.distributions.families import Normal
from reldsl.graph import Node, call, constant, matmul, source, take
from reldsl.graph.program import Program
from reldsl.graph.rewrite import Substitution, inputs_of
from reldsl.model.correlation import quantile_table
from reldsl.model.declarations import CorrelatedGroup
from reldsl.probability import nataf

_REMEMBERED = 64
"""Factors kept by parameter values: enough for the differences around a few designs."""
_RELATIVE_STEP = 1e-6
"""For the central differences of a factor, which is smooth and exact to rounding."""


@np.errstate(all="ignore")
def _factor_and_note(matrix: Floats, table: Floats | None) -> tuple[Floats, str]:
    try:
        factor, moved = nataf.normal_factor(table, matrix)
    except ValueError as error:
        is_nataf = isinstance(error, nataf.NoNatafModel | nataf.UnreachableCorrelation)
        cause = "no Nataf model has them" if is_nataf else "their matrix is not positive definite"
        return np.full(matrix.shape, np.nan), f"cannot hold at these values: {cause}"
    return factor, f"move by up to {moved:.2g}, to those of the nearest valid Nataf model" if moved else ""


class Factor:
    """The factor, row by row, as a function of the parameters. NaN where they make the correlation impossible."""

    def __init__(self, matrix: Node, table: Node | None, parameter_key: Hashable, size: int) -> None:
        self._program, self._key, self._size = Program([matrix, *filter(None, [table])]), parameter_key, size
        self._known: dict[bytes, tuple[Floats, str]] = {}

    def at(self, parameters: Floats) -> Floats:
        return self._solved(parameters)[0]

    def note(self, parameters: Floats) -> str:
        """How the factor falls short of the stated correlations; empty where it has them all."""
        return self._solved(parameters)[1]

    def _solved(self, parameters: Floats) -> tuple[Floats, str]:
        key = parameters.tobytes() if self._program.reads(self._key) else b""
        if (found := self._known.get(key)) is None:
            matrix, *table = (
                part.reshape(self._size, -1) for part in self._program.run({self._key: parameters[:, None]})
            )
            found = _factor_and_note(matrix, table[0] if table else None)
            self._known = {**self._known, key: found} if len(self._known) < _REMEMBERED else {key: found}
        return found

    def values(self, points: Floats) -> Floats:
        return np.array([self.at(point).ravel() for point in points])

    def jacobians(self, points: Floats) -> Floats:
        slopes = []
        for point in points:
            steps = _RELATIVE_STEP * np.where(point == 0, 1.0, np.abs(point))
            slopes.append((self.values(point + np.diag(steps)) - self.values(point - np.diag(steps))).T / (2 * steps))
        return np.array(slopes)


class NatafGroup:
    """The members of a group that are in use. The Nataf model keeps their correlations when others are dropped."""

    def __init__(
        self,
        key: Hashable,
        group: CorrelatedGroup,
        kept: Sequence[int],
        columns: Ints,
        distributions: dict[str, Distribution],
        fixing: Substitution,
        parameters: Node,
    ) -> None:
        self.columns, self._key, self._parameters = columns, key, parameters
        places, members = np.array(kept), [group.members[place] for place in kept]
        matrix = fixing(take(group.matrix, places[:, None] * len(group.members) + places))
        self._names = ", ".join(dict.fromkeys(name for name, _ in members))
        own = {name: distributions[name].mapped(fixing) for name, _ in members}
        all_normal = all(isinstance(each.family, Normal) and each.is_plain for each in own.values())
        table = None if all_normal else quantile_table(own, members)
        self._moves = {True: not matrix.is_constant, False: bool(inputs_of([matrix, table or matrix]))}
        self.factors = {True: Factor(matrix, None, parameters.data, len(kept))}
        self.factors[False] = Factor(matrix, table, parameters.data, len(kept))

    def mixed(self, u: Node, pearson: bool) -> Node:
        """With `pearson`, by the variables' own correlation rather than their normals'."""
        if self._moves[pearson]:
            return matmul(call(source((self._key, pearson)), self._parameters, (u.rows, u.rows)), u)
        return matmul(constant(self.factors[pearson].at(np.zeros(0))), u)

    def note(self, parameters: Floats) -> str:
        """What a result must say where the stated correlations are not the ones in use; otherwise empty."""
        note = self.factors[False].note(parameters)
        return note and f"the correlations of {self._names} {note}"

    def responses(self) -> dict[Hashable, Factor]:
        return {(self._key, pearson): factor for pearson, factor in self.factors.items()}
