"""A design problem seen through its solvers: where their inputs lie, and the problem on surrogates of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.metamodel.learning_formula import ModesAsSolver
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.region import region_scales
from reldsl.methods.rbdo.scenarios import Scenarios
from reldsl.methods.sampling.boxes import Boxes
from reldsl.methods.solvers import Response

DESIGN_UNIT = 0.03
"""The part of a design variable's scale that stands in for a standard deviation."""


@dataclass(frozen=True)
class ExpansionPoint:
    """A solver's inputs (k,) at one point. `unit` is about a standard deviation; the model can give all in `bounds`."""

    centre: Floats
    unit: Floats
    bounds: Boxes

    def steps(self, size: float) -> Floats:
        """(k,) of `size` units, upwards where there is room, so that no input leaves its bounds."""
        above, below = self.bounds.upper - self.centre, self.centre - self.bounds.lower
        return np.asarray(size * self.unit * np.where((above >= size * self.unit) | (above >= below), 1, -1))

    def distances(self, points: Floats) -> Floats:
        """(N,) from the centre to the points (N, k), in units."""
        return np.asarray(np.linalg.norm((points - self.centre) / self.unit, axis=1))


class Recorder:
    """A response that remembers the last points that it was asked for."""

    def __init__(self, response: Response) -> None:
        self._response, self.jacobians = response, response.jacobians
        self.points: Floats | None = None

    def values(self, points: Floats) -> Floats:
        self.points = points
        return self._response.values(points)


class Subject:
    """The limits of a formula model are taken as one solver, whose inputs are u and the design.

    A list of responses has one for each of `ports`. `in_limits` and `at_means` number the ports that the limits read,
    and those that the objective or a deterministic requirement does.
    """

    def __init__(self, problem: DesignProblem) -> None:
        self.problem = problem
        self.real: LimitState = problem.limits if problem.expensive else ModesAsSolver(problem.limits)
        self.ports = problem.solvers or self.real.solvers.ports
        self.in_limits = list(range(len(self.real.solvers.ports)))
        recorded = self.inputs_at_means(problem.start[None], self.constants(1.0))
        self.at_means = [index for index, points in enumerate(recorded) if points is not None]

    def constants(self, value: float) -> list[Response]:
        """A response for each port whose outputs all have this value, to stand in until there is a fit."""
        return [_ConstantResponse(np.full(len(port.used_outputs), value)) for port in self.ports]

    def limits(self, responses: Sequence[Response]) -> LimitState:
        """The limits with these responses in place of the solvers."""
        if isinstance(self.real, Scenarios):
            return self.whole(responses).limits
        return self.real.solvers.replaced_by(responses[: len(self.in_limits)])

    def whole(self, responses: Sequence[Response]) -> DesignProblem:
        """The design problem with these responses in place of the solvers."""
        return self.problem.with_responses(responses if self.problem.expensive else [])

    def run(self, index: int, points: Floats) -> Floats:
        """Calls one port: from its inputs (N, k) to its outputs (N, q)."""
        try:
            return self.ports[index].values(points)
        except NotApplicable as refusal:
            if self.problem.expensive:
                raise
            reason = "a margin is undefined where this method must evaluate it; use method auto"
            raise NotApplicable(reason) from refusal

    def inputs_at_means(self, designs: Floats, responses: Sequence[Response]) -> list[Floats | None]:
        """Each port's inputs (N, k) as the objective and the conditions call it, if they do."""
        recorders = [Recorder(response) for response in responses]
        objective, conditions = self.problem.objective, self.problem.conditions
        if objective.formula.expensive or (conditions and conditions.slacks.expensive):
            cheap = self.whole(recorders)
            for part in (cheap.objective.formula, *([cheap.conditions.slacks] if cheap.conditions else [])):
                parameters = np.pad(designs, [(0, 0), (0, len(part.parameters) - designs.shape[1])])
                part.with_parameters(parameters).modes(np.zeros((len(designs), part.dimension)))
        return [recorder.points for recorder in recorders]

    def inputs(self, index: int, designs: Floats, u: Floats | None, responses: Sequence[Response]) -> Floats:
        """(N, k) of one port at N designs, and points u or, for None, the means. `responses` feed it."""
        if u is not None:
            return self.limits(responses).with_parameters(designs).solvers.inputs(u, index)
        points = self.inputs_at_means(designs, responses)[index]
        assert points is not None
        return np.broadcast_to(points, (len(designs), points.shape[1]))

    def neighbours(self, design: Floats, units: float) -> Floats:
        """(2 p, p) the designs so many units up and down each variable, within the bounds."""
        steps = np.diag(units * DESIGN_UNIT * region_scales(self.problem, design))
        return np.asarray(np.clip(design + np.vstack([steps, -steps]), self.problem.lower, self.problem.upper))

    def spot(self, index: int, design: Floats, u: Floats | None, responses: Sequence[Response]) -> ExpansionPoint:
        """One port's inputs at a design and a point u or, for None, the means, with their scatter there."""
        n, p = 0 if u is None else len(u), len(design)
        designs = np.vstack([np.tile(design, (2 * n + 1, 1)), self.neighbours(design, 1)])
        around = None if u is None else u + np.vstack([np.zeros(n), np.eye(n), -np.eye(n), np.zeros((2 * p, n))])
        points = self.inputs(index, designs, around, responses)
        centre = points[0]
        if not np.isfinite(centre).all():
            raise NotApplicable(f"an input of {self.ports[index].name} is undefined; check the expressions passed")
        shifts = np.nan_to_num(points - centre, posinf=0, neginf=0)
        scatter = np.linalg.norm(shifts[1 : n + 1] - shifts[n + 1 : 2 * n + 1], axis=0) / 2
        by_design = np.abs(shifts[2 * n + 1 :]).max(axis=0)
        unit = np.where(scatter > 0, np.maximum(scatter, by_design / 10), by_design)
        if not unit.all():
            unit = np.where(unit > 0, unit, self.ports[index].scale)
        return ExpansionPoint(centre, unit, Boxes(centre + shifts.min(axis=0), centre + shifts.max(axis=0)))


@dataclass(frozen=True)
class _ConstantResponse:
    value: Floats

    def values(self, points: Floats) -> Floats:
        return np.tile(self.value, (len(points), 1))

    def jacobians(self, points: Floats) -> Floats:
        return np.zeros((len(points), len(self.value), points.shape[1]))
