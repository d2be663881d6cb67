"""The physical variables behind a standard normal space."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.space import Space
from reldsl.graph import concat, constant, spread, take
from reldsl.graph.program import Program
from reldsl.graph.rewrite import select
from reldsl.probability.correlation_factor import solve_factor


class VariablePrograms:
    """Each program gives one row for each column of u."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.labels = space.labels

    @cached_property
    def physical(self) -> Program:
        return Program([self._space.by_column(self._space.substitution())])

    @cached_property
    def references(self) -> Program:
        """The means, and the characteristic values (NaN where none is stated)."""
        means = self._space.substitution("means")
        stated = [
            spread(
                constant(np.nan)
                if (value := block.variable.characteristic) is None
                else select(means(value), block.rows),
                len(block.rows),
            )
            for block in self._space.in_column_order
        ]
        return Program([self._space.by_column(means), concat(stated)])

    @cached_property
    def normals_at_means(self) -> Program:
        """Before their correlation is taken out."""
        means = self._space.substitution("means")
        blocks = self._space.in_column_order
        return Program(
            [concat([b.distribution.mapped(means).to_normal(take(means(b.variable.node), b.rows)) for b in blocks])]
        )

    def mixed(self, u: Floats, parameters: Floats) -> Floats:
        """Each variable's own standard normal value at one point u: L u in each correlated group."""
        z = u.copy()
        for group in self._space.nataf_groups:
            z[group.columns] = group.factors[False].at(parameters) @ u[group.columns]
        return z

    def unmixed(self, z: Floats, parameters: Floats, transposed: bool = False) -> Floats:
        """Solves L u = z in each correlated group; with `transposed`, L' u = z.

        Where a group's matrix is singular, only along the axes in which its variables scatter.
        """
        u = z.copy()
        for group in self._space.nataf_groups:
            factor = group.factors[False].at(parameters)
            if np.isfinite(factor).all() and np.isfinite(z).all():
                u[group.columns] = solve_factor(factor, z[group.columns], transposed)
        return u
