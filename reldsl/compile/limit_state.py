"""A compiled target bound to parameter values, solvers and a budget: the LimitState that methods solve."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Self, TypeVar, cast

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.compile.compiled import DIRECTION, SEED, Compiled
from reldsl.compile.load_strength import find_load_cut
from reldsl.compile.own_variables import OwnVariables
from reldsl.compile.ports import Port
from reldsl.compile.space import PARAMETERS, U
from reldsl.compile.targets import everywhere
from reldsl.execution.budget import Budget
from reldsl.execution.solver import Solver
from reldsl.graph import structure
from reldsl.graph.program import Program, first_undefined
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.term_ranges import TermRanges
from reldsl.graph.zeros import is_almost_never_zero, may_be_indeterminate
from reldsl.methods.event import combine
from reldsl.methods.limit_state import LimitState, LoadStrength, Quadratic, Response, Separable

_BLOCK_VALUES = 1 << 22
_MOST_DENSE_VARIABLES = 3000
_MOST_FOLDED_VALUES = 100_000
Fact = TypeVar("Fact")


class CompiledLimitState(LimitState):
    """`open_solver` gives the running solver for a place in the model's list."""

    def __init__(
        self, compiled: Compiled, budget: Budget | None = None, open_solver: Callable[[int], Solver] | None = None
    ) -> None:
        self.compiled, self.budget = compiled, budget or Budget()
        self.dimension, self.parameters = compiled.space.dimension, compiled.space.nominal
        self.event, self.mode_names, self.is_system = compiled.event, compiled.mode_names, compiled.is_system
        self._running = [open_solver(use.number) for use in compiled.solvers] if open_solver else []
        self._responses: dict[Hashable, Any] = dict(compiled.responses)
        self._connect()

    def _connect(self) -> None:
        if not self._running:
            return
        specs, uses = self.compiled.space.model.solvers, self.compiled.solvers
        ports = [
            Port(specs[use.number], solver, use, self.budget, partial(self._typical_inputs, use.key))
            for use, solver in zip(uses, self._running, strict=True)
        ]
        self._responses = {**self._responses, **{use.key: port for use, port in zip(uses, ports, strict=True)}}
        self.solvers = [port for use, port in zip(uses, ports, strict=True) if use.varies]

    def with_budget(self, budget: Budget) -> Self:
        changed = super().with_budget(budget)
        changed._connect()
        return changed

    # Evaluation

    def inputs(self, u: Floats | None = None, rows: slice = slice(None)) -> dict[Hashable, Any]:
        parameters = self.parameters[rows].T if self.parameters.ndim == 2 else self.parameters[:, None]
        return {**self._responses, U: None if u is None else u[rows].T, PARAMETERS: parameters}

    def evaluate(self, program: Program, u: Floats, which: Ints | None = None, **more: Floats) -> list[Floats]:
        """A program's outputs at N points, each of shape (N, rows). With `which`, the first is those modes' values."""
        step = max(1, _BLOCK_VALUES // max(program.width, 1))
        if len(u) <= step:
            return self._evaluate_rows(program, u, which, more, slice(None), len(u))
        parts = [
            self._evaluate_rows(program, u, which, more, slice(start, start + step), min(step, len(u) - start))
            for start in range(0, len(u), step)
        ]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def _evaluate_rows(
        self, program: Program, u: Floats, which: Ints | None, more: Mapping[str, Floats], rows: slice, size: int
    ) -> list[Floats]:
        inputs = self.inputs(u, rows)
        for key, value in more.items():
            inputs[key] = value[rows].T
        if several := which is not None and len(self.mode_names) > 1:
            inputs[SEED] = (np.arange(self.mode_count)[:, None] == which[rows]).astype(float)
        outputs = [out.T if out.shape[1] == size else np.repeat(out.T, size, axis=0) for out in program.run(inputs)]
        if which is not None and not more:
            outputs[0] = outputs[0][np.arange(size), which[rows]] if several else outputs[0][:, 0]
        # A graph may hand back its input or one of its constants, which a method must not write over.
        return outputs if program.computes_all else [out.copy() for out in outputs]

    def _count(self, points: int) -> None:
        if not self.solvers:
            self.budget.spend(points)

    def margin(self, u: Floats) -> Floats:
        self._count(len(u))
        return combine(self.compiled.limit_event, self.evaluate(self.compiled.limit_values, u)[0])

    def modes(self, u: Floats) -> Floats:
        self._count(len(u))
        return self.evaluate(self.compiled.mode_values, u)[0]

    def mode_values(self, u: Floats, which: Ints) -> Floats:
        self._count(len(u))
        return self.evaluate(self.compiled.mode_values, u, np.asarray(which))[0]

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        if not self.dimension:
            return self.mode_values(u, which), np.zeros(u.shape)
        self._count(len(u))
        values, gradients = self.evaluate(self.compiled.mode_gradients, u, np.asarray(which))
        return values, gradients

    def value_and_gradient(self, u: list[float], mode: int) -> list[float]:
        program = self.compiled.point_gradient
        if program is None or (found := program.run(u + self.parameters.tolist())) is None:
            return super().value_and_gradient(u, mode)
        self.budget.spend(1)
        return found

    def parameter_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
        self._count(len(u))
        values, by_u, by_parameters = self.evaluate(self.compiled.parameter_gradients, u, np.asarray(which))
        return values, by_u[:, : self.dimension], by_parameters[:, : self.parameters.shape[-1]]

    def _hessian_times(self, u: Floats, mode: int, directions: Floats) -> Floats:
        points, which = np.broadcast_to(u, directions.shape), np.full(len(directions), mode)
        return self.evaluate(self.compiled.hessian_products, points, which, **{DIRECTION: directions})[0]

    def mode_hessian(self, u: Floats, mode: int) -> Floats:
        if self.compiled.solvers:
            return super().mode_hessian(u, mode)
        self._count(1)
        hessian = self._hessian_times(u, mode, np.eye(self.dimension))
        return np.asarray((hessian + hessian.T) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats | None]:
        if self.compiled.solvers or not self.dimension:
            return super().draw(rng, count)
        self._count(count)
        native, before = self.compiled.native, rng.bit_generator.state
        margins = combine(self.compiled.limit_event, self.evaluate(native.program, native.draw(rng, count).T)[0])
        if not np.isnan(margins.min()):
            return margins, None
        margins, rng.bit_generator.state = margins.copy(), before
        return margins, native.as_normal(native.draw(rng, count)[:, np.isnan(margins).argmax()])

    def _folded(self, key: Hashable, work_out: Callable[[], Fact], by_parameters: bool = True) -> Fact:
        if (by_parameters and self.parameters.size) or self.compiled.solvers:
            return work_out()
        if key not in (folded := self.compiled.folded):
            folded[key] = work_out()
        return cast(Fact, folded[key])

    # The physical variables

    def typical_values(self) -> list[list[float]]:
        """For each variable its median, its mean, and its characteristic value or else the mean again."""
        return self._folded("typical values", self._typical_values, self.compiled.variables.follow_parameters)

    def _typical_values(self) -> list[list[float]]:
        origin = np.zeros((1, self.dimension))
        mean, stated = self.evaluate(self.compiled.variables.references, origin)
        table = np.concatenate([self.physical(origin), mean, np.where(np.isnan(stated), mean, stated)])
        return cast(list[list[float]], table.T.tolist())

    def physical_point(self, u: list[float]) -> list[float]:
        """As `physical`, at one point and in plain floats."""
        program = self.compiled.variables.physical_point
        return (program and program.run(u + self.parameters.tolist())) or self.physical(np.array([u]))[0].tolist()

    def physical(self, u: Floats) -> Floats:
        return self.evaluate(self.compiled.variables.physical, u)[0] if self.dimension else u

    def mean_point(self) -> Floats:
        z = self.evaluate(self.compiled.variables.normals_at_means, np.zeros((1, self.dimension)))[0][0]
        return self.compiled.variables.unmixed(np.where(np.isfinite(z), z, 0.0), self.parameters)

    def explain_undefined(self, u: Floats) -> str:
        node = first_undefined(self.compiled.graph.limits, self.inputs(u[None]))
        return "the margin" if node is None or node.span is None else self.compiled.quote(node.span)

    # Structure

    def _shape(self, mode: int) -> tuple[int, int]:
        shape = self.compiled.shapes[self.compiled.graph.modes]
        return int(shape.degree[mode]), int(shape.owner[mode])

    @property
    def is_smooth(self) -> bool:
        return not (self.compiled.graph.limits.piecewise or self.compiled.solvers)

    def is_almost_never_zero(self) -> bool:
        prove = partial(is_almost_never_zero, self.compiled.graph.limits, self.dimension, self.inputs())
        return not self.compiled.solvers and self._folded("almost never zero", prove)

    def may_be_indeterminate(self) -> bool:
        look = partial(may_be_indeterminate, self.compiled.graph.limits, self.dimension, self.inputs())
        return not self.compiled.solvers and self._folded("indeterminate", look)

    def degree(self, mode: int) -> int | None:
        return None if (degree := self._shape(mode)[0]) == structure.NOT_POLYNOMIAL else degree

    def quadratic(self, mode: int) -> Quadratic | None:
        if self.mode_count * self.dimension**2 > _MOST_FOLDED_VALUES:
            return self._quadratic(mode)
        return self._folded(("quadratic", mode), partial(self._quadratic, mode))

    def _quadratic(self, mode: int) -> Quadratic | None:
        (degree, owner), n = self._shape(mode), self.dimension
        if degree > 2 or (degree == 2 and owner == structure.ENTANGLED and n > _MOST_DENSE_VARIABLES):
            return None
        origin, matrix = np.zeros(n), None
        values, slopes = self.with_budget(self.budget if self.solvers else Budget()).mode_gradients(
            origin[None], np.array([mode])
        )
        if degree == 2 and owner != structure.ENTANGLED:
            matrix = self._hessian_times(origin, mode, np.ones((1, n)))[0] / 2
        elif degree == 2:
            matrix = self._hessian_times(origin, mode, np.eye(n)) / 2
        if not all(np.isfinite(part).all() for part in (values, slopes, 0.0 if matrix is None else matrix)):
            return None
        return Quadratic(float(values[0]), slopes[0], None if matrix is None else (matrix + matrix.T) / 2)

    def separable(self, mode: int) -> Separable | None:
        if self._shape(mode)[1] == structure.ENTANGLED or self.compiled.solvers or not self.dimension:
            return None
        graph = self.compiled.graph
        terms = structure.SeparableTerms(graph.modes, mode, graph.u, self.compiled.shapes, self.inputs())
        enclosure = TermRanges(terms, graph.u, self.compiled.shapes, self.inputs())
        return Separable(terms.constant, terms, enclosure, self.compiled.ties_are_safe(mode))

    def load_and_strength(self) -> LoadStrength | None:
        cut = find_load_cut(self.compiled, {**self.inputs(), U: everywhere(self.compiled.space)[U]})
        if cut is None:
            return None
        variables = np.delete(np.arange(self.dimension), cut.column)

        def load(points: Floats) -> Floats:
            self._count(len(points))
            return self.evaluate(cut.load, np.insert(points, cut.column, 0.0, axis=1))[0][:, 0]

        return LoadStrength(variables, load, partial(cut.probability, self.inputs()))

    def _ranges(self, program: RangeProgram, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        low, high = program.run({**self.inputs(), U: (lower.T, upper.T)})[0]
        return np.broadcast_to(low.T, (len(lower), len(low))), np.broadcast_to(high.T, (len(lower), len(high)))

    def margin_range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        low, high = self._ranges(self.compiled.limit_ranges, lower, upper)
        return combine(self.compiled.limit_event, low), combine(self.compiled.limit_event, high)

    def whole_range(self) -> tuple[float, float]:
        return self._folded("whole range", super().whole_range)

    def mode_ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        return self._ranges(self.compiled.mode_ranges, lower, upper)

    def in_own_variables(self) -> tuple[LimitState, Ints] | None:
        lanes = self.compiled.lanes if self.parameters.ndim == 1 else None
        return None if lanes is None else (OwnVariables(self, lanes, self.inputs()), lanes.columns)

    def incidence(self) -> Bools | None:
        return self.compiled.incidence

    # Solvers

    def _varying_keys(self) -> list[Hashable]:
        return [use.key for use in self.compiled.solvers if use.varies]

    def solver_inputs(self, u: Floats, solver: int) -> Floats:
        return self.evaluate(self.compiled.solver_inputs[self._varying_keys()[solver]][0], u)[0]

    def with_responses(self, responses: Sequence[Response]) -> CompiledLimitState:
        changed = copy.copy(self)
        replaced: Mapping[Hashable, Any] = dict(zip(self._varying_keys(), responses, strict=True))
        changed._responses, changed._running = {**self._responses, **replaced}, []
        changed.solvers, changed.budget = (), Budget()
        return changed

    def _typical_inputs(self, key: Hashable) -> Floats:
        """At likely u, and over a part of the parameters' ranges. Few, where they cost another solver's calls."""
        program, is_fed = self.compiled.solver_inputs[key]
        rng, count = np.random.default_rng(0), 2 if is_fed else 200
        u = rng.standard_normal((count, self.dimension))
        low, high = (end[:, 0] for end in everywhere(self.compiled.space)[PARAMETERS])
        centre = self.compiled.space.nominal
        spread = np.where(np.isfinite(high - low), (high - low) / 10, 0.0) * rng.standard_normal((count, len(low)))
        parameters = np.clip(np.vstack([centre + spread, centre - spread]), low, high)
        return self.with_parameters(parameters).evaluate(program, np.vstack([u, -u]))[0]
