"""The physical variables behind a standard normal space."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.space import PARAMETERS, Space, U
from reldsl.graph.floats import FloatProgram
from reldsl.graph.node import Node, concat, constant, spread, take
from reldsl.graph.program import Program
from reldsl.graph.rewrite import select
from reldsl.probability.correlation_factor import solve_factor


class Variables:
    """Each program gives one row for each column of u."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.labels = space.labels

    @cached_property
    def physical(self) -> Program:
        return Program([self._physical])

    @cached_property
    def physical_point(self) -> FloatProgram | None:
        inputs = {U: self._space.dimension, PARAMETERS: len(self._space.nominal)}
        return FloatProgram.of([self._physical], inputs)

    @cached_property
    def _physical(self) -> Node:
        return self._space.by_column(self._space.substitution())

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
    def follow_parameters(self) -> bool:
        return self.physical.reads(PARAMETERS) or self.references.reads(PARAMETERS)

    @cached_property
    def normals_at_means(self) -> Program:
        """Before their correlation is taken out."""
        means = self._space.substitution("means")
        blocks = self._space.in_column_order
        return Program(
            [concat([b.distribution.mapped(means).to_normal(take(means(b.variable.node), b.rows)) for b in blocks])]
        )

    def unmixed(self, z: Floats, parameters: Floats, transposed: bool = False) -> Floats:
        """Solves L u = z in each correlated group; with `transposed`, L' u = z.

        Where a group's matrix is singular, only along the axes in which its variables scatter.
        """
        u = z.copy()
        for nataf_group in self._space.nataf_groups:
            factor = nataf_group.factors[False].at(parameters)
            if np.isfinite(factor).all() and np.isfinite(z).all():
                u[nataf_group.columns] = solve_factor(factor, z[nataf_group.columns], transposed)
        return u
