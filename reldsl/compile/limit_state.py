"""A compiled target joined to parameter values, running solvers and a budget: the limit state that methods solve."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.compile.compiled import DIRECTION, SEED, Compiled, Graph
from reldsl.compile.interfaces import CompiledRanges, CompiledStructure, CompiledVariables
from reldsl.compile.ports import Port
from reldsl.compile.space import PARAMETERS, U
from reldsl.compile.targets import everywhere
from reldsl.execution.budget import Budget
from reldsl.execution.solver import Solver
from reldsl.graph import Node
from reldsl.graph.program import BLOCK_VALUES, Program
from reldsl.methods.event import Event, combine
from reldsl.methods.limit_state import LimitState
from reldsl.methods.solvers import Response, Solvers

_TYPICAL_POINTS, _TYPICAL_POINTS_IF_FED = 200, 2
"""Pairs of points from which a solver's inputs get their scale. Few, where they cost another solver's calls."""
_DEVIATIONS_IN_A_RANGE = 10
"""For those points, the range of a parameter spans so many standard deviations."""


class CompiledLimitState(LimitState):
    """`open_solver` gives the running solver for a place in the model's list. Without it no solver can be called."""

    def __init__(
        self, compiled: Compiled, budget: Budget | None = None, open_solver: Callable[[int], Solver] | None = None
    ) -> None:
        self.compiled, self.budget = compiled, budget or Budget()
        self.dimension, self.parameters = compiled.space.dimension, compiled.space.nominal
        self.event, self.mode_names, self.is_system = compiled.event, compiled.mode_names, compiled.is_system
        self._running = [open_solver(use.number) for use in compiled.solvers] if open_solver else []
        self._responses: dict[Hashable, Any] = dict(compiled.responses)
        self._ports: Sequence[Port] = ()
        self._connect()

    def _connect(self) -> None:
        """Gives each running solver a port that charges this budget."""
        if not self._running:
            return
        specs, uses = self.compiled.space.model.solvers, self.compiled.solvers
        ports = [
            Port(specs[use.number], solver, use, self.budget, partial(self._typical_inputs, use.key))
            for use, solver in zip(uses, self._running, strict=True)
        ]
        self._responses = {**self._responses, **{use.key: port for use, port in zip(uses, ports, strict=True)}}
        self._ports = [port for use, port in zip(uses, ports, strict=True) if use.varies]

    def with_budget(self, budget: Budget) -> Self:
        changed = super().with_budget(budget)
        changed._connect()
        return changed

    def of_formulas(self, margins: Node, u: Node, event: Event) -> Self:
        """A limit state with other margins over the variables `u`, at the same parameters and on the same budget."""
        other, names = copy.copy(self), tuple(f"value {row + 1}" for row in range(margins.rows))
        graph = Graph(margins, margins, u, self.compiled.graph.parameters)
        other.compiled = replace(self.compiled, graph=graph, events=(event,), limit_event=event, mode_names=names)
        other.dimension, other.event, other.mode_names, other.searched = u.rows, event, names, None
        return other

    @property
    def structure(self) -> CompiledStructure:
        return CompiledStructure(self)

    @property
    def ranges(self) -> CompiledRanges:
        return CompiledRanges(self)

    @property
    def variables(self) -> CompiledVariables:
        return CompiledVariables(self)

    @property
    def solvers(self) -> Solvers:
        return Solvers(self._ports, self._solver_inputs, self._with_responses)

    # Running the programs

    def inputs(self, u: Floats | None = None, rows: slice = slice(None)) -> dict[Hashable, Any]:
        """What a program needs, for these rows of the points u and of per-point parameters."""
        parameters = self.parameters[rows].T if self.parameters.ndim == 2 else self.parameters[:, None]
        return {**self._responses, U: None if u is None else u[rows].T, PARAMETERS: parameters}

    def evaluate(self, program: Program, u: Floats, which: Ints | None = None, **more: Floats) -> list[Floats]:
        """A program's outputs at N points, each of shape (N, rows). With `which`, the first is those modes' values.

        `more` holds further inputs, a row a point.
        """
        step = max(1, BLOCK_VALUES // max(program.width, 1))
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

    def count(self, points: int) -> None:
        """Charges a formula's points to the budget. A solver's port charges its own calls."""
        if not self._ports:
            self.budget.spend(points)

    # Values and derivatives

    def margin(self, u: Floats) -> Floats:
        self.count(len(u))
        return combine(self.compiled.limit_event, self.evaluate(self.compiled.limit_values, u)[0])

    def modes(self, u: Floats) -> Floats:
        self.count(len(u))
        return self.evaluate(self.compiled.mode_values, u)[0]

    def mode_values(self, u: Floats, which: Ints) -> Floats:
        self.count(len(u))
        return self.evaluate(self.compiled.mode_values, u, np.asarray(which))[0]

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        if not self.dimension:
            return self.mode_values(u, which), np.zeros(u.shape)
        self.count(len(u))
        values, gradients = self.evaluate(self.compiled.mode_gradients, u, np.asarray(which))
        return values, gradients

    def parameter_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
        self.count(len(u))
        values, by_u, by_parameters = self.evaluate(self.compiled.parameter_gradients, u, np.asarray(which))
        return values, by_u[:, : self.dimension], by_parameters[:, : self.parameters.shape[-1]]

    def hessian_times(self, u: Floats, mode: int, directions: Floats) -> Floats:
        """(K, n) the mode's Hessian at one point (n,), times each of K directions."""
        points, which = np.broadcast_to(u, directions.shape), np.full(len(directions), mode)
        return self.evaluate(self.compiled.hessian_products, points, which, **{DIRECTION: directions})[0]

    def mode_hessian(self, u: Floats, mode: int) -> Floats:
        if self.compiled.solvers:
            return super().mode_hessian(u, mode)
        self.count(1)
        hessian = self.hessian_times(u, mode, np.eye(self.dimension))
        return np.asarray((hessian + hessian.T) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats | None]:
        if self.compiled.solvers or not self.dimension:
            return super().draw(rng, count)
        self.count(count)
        direct, before = self.compiled.direct_draws, rng.bit_generator.state
        margins = combine(self.compiled.limit_event, self.evaluate(direct.program, direct.draw(rng, count).T)[0])
        if not np.isnan(margins.min()):
            return margins, None
        margins, rng.bit_generator.state = margins.copy(), before
        return margins, direct.as_normal(direct.draw(rng, count)[:, np.isnan(margins).argmax()])

    # Solvers

    def _varying_keys(self) -> list[Hashable]:
        return [use.key for use in self.compiled.solvers if use.varies]

    def _solver_inputs(self, u: Floats, solver: int) -> Floats:
        return self.evaluate(self.compiled.solver_inputs[self._varying_keys()[solver]][0], u)[0]

    def _with_responses(self, responses: Sequence[Response]) -> CompiledLimitState:
        changed = copy.copy(self)
        changed._responses = {**self._responses, **dict(zip(self._varying_keys(), responses, strict=True))}
        changed._running, changed._ports, changed.budget = [], (), Budget()
        return changed

    def _typical_inputs(self, key: Hashable) -> Floats:
        """(N, k) a solver's inputs at likely u, and over a part of the parameters' ranges."""
        program, is_fed = self.compiled.solver_inputs[key]
        rng, count = np.random.default_rng(0), _TYPICAL_POINTS_IF_FED if is_fed else _TYPICAL_POINTS
        u = rng.standard_normal((count, self.dimension))
        low, high = (end[:, 0] for end in everywhere(self.compiled.space)[PARAMETERS])
        spread = np.where(np.isfinite(high - low), (high - low) / _DEVIATIONS_IN_A_RANGE, 0.0)
        centre, shifts = self.compiled.space.nominal, spread * rng.standard_normal((count, len(low)))
        parameters = np.clip(np.vstack([centre + shifts, centre - shifts]), low, high)
        return self.with_parameters(parameters).evaluate(program, np.vstack([u, -u]))[0]
