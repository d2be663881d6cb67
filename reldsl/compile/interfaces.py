"""What the expression graph tells of a compiled limit state: its structure, its ranges and its variables."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.compile.conditions import conditions
from reldsl.compile.load_strength import find_load_cut
from reldsl.compile.own_variables import OwnVariables
from reldsl.compile.reduction import reductions
from reldsl.compile.space import U
from reldsl.compile.targets import everywhere
from reldsl.execution.budget import Budget
from reldsl.graph.operation import NOT_POLYNOMIAL
from reldsl.graph.program import first_undefined
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import ordered
from reldsl.graph.structure import ENTANGLED, SeparableTerms
from reldsl.graph.term_ranges import TermRanges
from reldsl.graph.zeros import Zeros, could_be_indeterminate
from reldsl.methods.event import combine
from reldsl.methods.limit_state import LimitState, Variables
from reldsl.methods.structure import BreakConditions, LoadStrength, Quadratic, Ranges, Reduced, Separable, Structure

if TYPE_CHECKING:
    from reldsl.compile.limit_state import CompiledLimitState

_MOST_DENSE_VARIABLES = 3000
"""The full matrix of a quadratic in more would take over 70 MB, and its eigenvalues many seconds."""


class _OfLimitState:
    def __init__(self, problem: CompiledLimitState) -> None:
        self._problem, self._compiled = problem, problem.compiled
        self.dimension: int = problem.dimension


class CompiledStructure(_OfLimitState, Structure):
    """The algebraic form of each mode (linear, quadratic or separable), read from its graph."""

    def is_separable(self, mode: int) -> bool:
        return bool(self._compiled.dependences[self._compiled.graph.modes].owner[mode] != ENTANGLED)

    def degree(self, mode: int) -> int | None:
        degree = int(self._compiled.dependences[self._compiled.graph.modes].degree[mode])
        return None if degree == NOT_POLYNOMIAL else degree

    def quadratic(self, mode: int) -> Quadratic | None:
        problem, n, degree = self._problem, self.dimension, self.degree(mode)
        if degree is None or (degree == 2 and not self.is_separable(mode) and n > _MOST_DENSE_VARIABLES):
            return None
        origin, matrix = np.zeros(n), None
        uncounted = problem if problem.expensive else problem.with_budget(Budget())
        values, slopes = uncounted.mode_gradients(origin[None], np.array([mode]))
        if degree == 2 and self.is_separable(mode):
            matrix = problem.hessian_times(origin, mode, np.ones((1, n)))[0] / 2
        elif degree == 2:
            matrix = problem.hessian_times(origin, mode, np.eye(n)) / 2
        if not all(np.isfinite(part).all() for part in (values, slopes, 0.0 if matrix is None else matrix)):
            return None
        return Quadratic(float(values[0]), slopes[0], None if matrix is None else (matrix + matrix.T) / 2)

    def separable(self, mode: int) -> Separable | None:
        compiled, graph, inputs = self._compiled, self._compiled.graph, self._problem.inputs()
        if not self.is_separable(mode) or compiled.solvers or not self.dimension:
            return None
        terms = SeparableTerms(graph.modes, mode, graph.u, compiled.dependences, inputs)
        enclosure = TermRanges(terms, graph.u, compiled.dependences, inputs)
        return Separable(terms.constant, terms, enclosure, compiled.ties_are_safe(mode))

    def load_and_strength(self) -> LoadStrength | None:
        problem = self._problem
        cut = find_load_cut(self._compiled, {**problem.inputs(), U: everywhere(self._compiled.space)[U]})
        if cut is None:
            return None

        def load(points: Floats) -> Floats:
            problem.count(len(points))
            return problem.evaluate(cut.load, np.insert(points, cut.column, 0.0, axis=1))[0][:, 0]

        others = np.delete(np.arange(self.dimension), cut.column)
        return LoadStrength(others, load, partial(cut.probability, problem.inputs()))

    def reductions(self, most: int, rtol: float) -> Iterator[Reduced]:
        return iter(()) if self._compiled.solvers else reductions(self._problem, most, rtol)

    def conditions(self, reach: float) -> BreakConditions | None:
        return None if self._compiled.solvers else conditions(self._problem, reach)

    def incidence(self) -> Bools | None:
        return self._compiled.incidence

    def in_own_variables(self) -> tuple[LimitState, Ints] | None:
        lanes = self._compiled.lanes if self._problem.parameters.ndim == 1 else None
        return None if lanes is None else (OwnVariables(self._problem, lanes, self._problem.inputs()), lanes.columns)


class CompiledRanges(_OfLimitState, Ranges):
    """Enclosures of the margins over boxes of u, by interval arithmetic."""

    def _enclosed(self, program: RangeProgram, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        low, high = program.run({**self._problem.inputs(), U: (lower.T, upper.T)})[0]
        return np.broadcast_to(low.T, (len(lower), len(low))), np.broadcast_to(high.T, (len(lower), len(high)))

    def of_margin(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        low, high = self._enclosed(self._compiled.limit_ranges, lower, upper)
        return combine(self._compiled.limit_event, low), combine(self._compiled.limit_event, high)

    def of_modes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return self._enclosed(self._compiled.mode_ranges, lower, upper)

    def _zeros(self) -> Zeros:
        return Zeros(self._compiled.graph.limits, self._compiled.graph.u, self._problem.inputs())

    def is_almost_never_zero(self) -> bool:
        return not self._compiled.solvers and self._compiled.graph.limits in self._zeros().almost_never

    def may_be_indeterminate(self) -> bool:
        could = not self._compiled.solvers and any(map(could_be_indeterminate, ordered([self._compiled.graph.limits])))
        return could and self._zeros().may_be_indeterminate()


class CompiledVariables(_OfLimitState, Variables):
    """The way from standard normal space back to the model's variables and source text."""

    def physical(self, u: Floats) -> Floats:
        return self._problem.evaluate(self._compiled.variables.physical, u)[0] if self.dimension else u

    def mean_point(self) -> Floats:
        z = self._problem.evaluate(self._compiled.variables.normals_at_means, np.zeros((1, self.dimension)))[0][0]
        return self._compiled.variables.unmixed(np.where(np.isfinite(z), z, 0.0), self._problem.parameters)

    def references(self) -> tuple[Floats, Floats]:
        """(n,) each variable's mean; and its characteristic value, or else the mean again."""
        mean, stated = self._problem.evaluate(self._compiled.variables.references, np.zeros((1, self.dimension)))
        return mean[0], np.where(np.isnan(stated), mean, stated)[0]

    def explain_undefined(self, u: Floats) -> str:
        node = first_undefined(self._compiled.graph.limits, self._problem.inputs(u[None]))
        return "the margin" if node is None or node.span is None else self._compiled.quote(node.span)
