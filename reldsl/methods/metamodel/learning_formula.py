"""Lets a problem without a solver be learned: its modes are the outputs, and u and its parameters the inputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.event import modes_of
from reldsl.methods.limit_state import LimitState, NotApplicable, Variables
from reldsl.methods.solvers import Response, SolverPort, Solvers


class _ModesPort:
    name = "the formula"

    def __init__(self, problem: LimitState) -> None:
        self._problem = problem
        self.centre = np.concatenate([np.zeros(problem.dimension), problem.parameters])
        self.scale = np.where(self.centre == 0, 1.0, 0.1 * np.abs(self.centre))
        self.used_outputs = np.isin(np.arange(problem.mode_count), modes_of(problem.event))
        self._points, self._outputs = np.zeros((0, len(self.centre))), np.zeros((0, problem.mode_count))

    def values(self, points: Floats) -> Floats:
        u, parameters = np.hsplit(points, [self._problem.dimension])
        problem = self._problem.with_parameters(parameters) if parameters.size else self._problem
        outputs = problem.modes(u)
        if (broken := ~np.isfinite(outputs[:, self.used_outputs]).all(axis=1)).any():
            row = broken.argmax()
            where = self._problem.with_parameters(parameters[row]).variables.explain_undefined(u[row])
            raise NotApplicable(f"kriging needs finite margins, and {where} is not at some points; use method auto")
        self._points, self._outputs = np.vstack([self._points, points]), np.vstack([self._outputs, outputs])
        return outputs

    def jacobians(self, points: Floats) -> Floats:
        raise NotApplicable("a formula is learned from its values alone")

    def known(self) -> tuple[Floats, Floats]:
        return self._points, self._outputs


class ModesAsSolver(LimitState):
    """`problem`, with its modes read from `response`; by default from the formula itself, as if it were a solver."""

    def __init__(self, problem: LimitState, response: Response | None = None) -> None:
        self._problem, self.parameters = problem, problem.parameters
        self.dimension, self.event = problem.dimension, problem.event
        self.mode_names, self.is_system = problem.mode_names, problem.is_system
        self.budget, self._ports = Budget(), list[SolverPort]()
        if response is None:
            response = port = _ModesPort(problem)
            self._ports, self.budget = [port], problem.budget
        self._response = response

    def modes(self, u: Floats) -> Floats:
        return self._response.values(self._inputs(u, 0))

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self.parameter_gradients(u, which)[:2]

    def parameter_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
        slopes = self._response.jacobians(self._inputs(u, 0))[np.arange(len(u)), which]
        return self.mode_values(u, which), slopes[:, : self.dimension], slopes[:, self.dimension :]

    @property
    def variables(self) -> Variables:
        return self._problem.with_parameters(self.parameters).variables

    @property
    def solvers(self) -> Solvers:
        return Solvers(self._ports, self._inputs, self._with_responses)

    def _inputs(self, u: Floats, solver: int) -> Floats:
        return np.hstack([u, np.broadcast_to(self.parameters, (len(u), self.parameters.shape[-1]))])

    def _with_responses(self, responses: Sequence[Response]) -> LimitState:
        return ModesAsSolver(self._problem, responses[0]).with_parameters(self.parameters)
