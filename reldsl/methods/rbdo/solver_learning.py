"""A design problem on kriging surrogates of its solvers, learned about one design after another.

The `Learner` does the learning. Optimisation adds surrogates that move with the design, tolerances that depend on
whether a requirement binds, and calls for the slopes by the design.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.enrichment import FIRST_CANDIDATES, FIRST_RADIUS, Calls, first_candidates
from reldsl.methods.metamodel.learning import Learner
from reldsl.methods.metamodel.solver_model import FittedSolver, SolverModel
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.region import region_scales
from reldsl.methods.rbdo.solver_monitor import ConstraintMonitor, TargetMonitor
from reldsl.methods.rbdo.solver_parts import Pick, RecordedSubject, read_by, target_alone
from reldsl.methods.rbdo.solver_subject import DESIGN_UNIT, ExpansionPoint
from reldsl.methods.solvers import Response

_REMEMBERED, _FAR = 150.0, 50.0
"""In units of any one input: the calls that a surrogate is fitted to, and the move after which it is made anew.
Calls from much further away spoil the fit where it is needed."""
_RESCALED = 3.0
"""The factor of change in an input's unit after which a surrogate is made anew, as its distances mislead."""
_LONG_MOVE = 4.0
"""In design units: a move beyond the designs of the first calls, after which the fit only extrapolates."""
_CALLS_PER_EXTRA, _INPUTS_PER_CALL = 25, 3
"""They set the calls of a step (see `Learner`). Each step samples every target, so fewer calls cost much time."""


class DesignSurrogate:
    """Has `learner` fit the solvers of `problem`. `move_to` comes first. Methods raise as `Learner.learn` does."""

    def __init__(self, problem: DesignProblem, rng: np.random.Generator) -> None:
        self._problem, self._rng, self._subject, self._design = problem, rng, RecordedSubject(problem), problem.start
        inputs = sum(len(port.centre) for port in problem.solvers)
        self.learner = Learner(problem.budget, rng, max(math.ceil(inputs / _INPUTS_PER_CALL), 1), _CALLS_PER_EXTRA)
        self.learner.allow(_usual_calls(inputs))
        owners = [owner for owner, target in enumerate(problem.targets) if target.alone().expensive]
        random = [owner for owner in owners if target_alone(problem, owner).dimension]
        picks: list[Pick] = [partial(target_alone, owner=owner) for owner in owners if owner not in random]
        if problem.objective.formula.expensive:
            picks.append(lambda whole: whole.objective.formula)
        if problem.conditions and problem.conditions.slacks.expensive:
            picks.append(_slacks)
        self._targets = [TargetMonitor(self._subject, owner, rng) for owner in random]
        self._at_means = [ConstraintMonitor(self._subject, pick) for pick in picks]
        self._monitors: list[TargetMonitor | ConstraintMonitor] = [*self._targets, *self._at_means]

    @property
    def cheap(self) -> DesignProblem:
        """The problem on today's surrogates. Later learning does not change it, and it calls no solver."""
        problem, fitted = self._problem, self.learner.fitted

        @cache
        def alone(owner: int) -> LimitState:
            return target_alone(problem.with_responses(read_by(target_alone(problem, owner), problem, fitted)), owner)

        cheap = problem.with_responses(fitted)
        targets = (replace(target, alone=partial(alone, owner)) for owner, target in enumerate(cheap.targets))
        return replace(cheap, targets=tuple(targets), solvers=problem.solvers)

    def move_to(self, design: Floats) -> None:
        """Makes sure of enough calls about a design to fit to, and of one at least after a long move."""
        subject, learner, unit = self._subject, self.learner, DESIGN_UNIT * region_scales(self._problem, design)
        is_long, self._design = (np.abs(design - self._design) > _LONG_MOVE * unit).any(), design
        for index, port in enumerate(self._problem.solvers):
            responses = [*learner.fitted, *subject.constants(1.0)[len(learner.models) :]]
            u = np.zeros(subject.real.dimension) if index in subject.in_limits else None
            about = subject.spot(index, design, u, responses)
            if index == len(learner.models) or not _suits(learner.models[index], about):
                learner.models[index : index + 1] = [SolverModel(port, about.centre, about.unit, _REMEMBERED)]
            model = learner.models[index]
            model.update()
            if model.lacking:
                if u is not None:
                    u = first_candidates(self._limits(responses), index, about.unit, self._rng)
                count = FIRST_CANDIDATES if u is None else len(u)
                shifts = FIRST_RADIUS * unit * self._rng.uniform(-1, 1, (count, len(design)))
                designs = np.clip(design + shifts, self._problem.lower, self._problem.upper)
                learner.first_design(index, np.vstack([about.centre, subject.inputs(index, designs, u, responses)]))
            elif is_long and model.gaps(about.centre[None])[0] > 2 * FIRST_RADIUS:
                learner.learn([{index: about.centre[None]}])
        for monitor in self._monitors:
            monitor.move_to(design)

    def step(self, rtol: float, slope_tolerance: float) -> bool:
        """One step of calls where the surrogates' error could change the design. False if none was needed."""
        if self.learner.assess(self._targets, rtol):
            return self.learner.learn(self._slope_calls(slope_tolerance))
        self.learner.enrich(self._targets)
        return True

    def converge(self, rtol: float) -> None:
        """Learns until every pf and slope that matters is known to `rtol`, and the checks pass."""

        def own_calls() -> list[Calls]:
            return [*self._slope_calls(rtol), *(each.calls_at_means(self.learner.fitted) for each in self._at_means)]

        self.learner.converge(self._targets, rtol, self._limits, own_calls=own_calls)

    def agrees_with(self, earlier: Sequence[FittedSolver], rtol: float) -> bool:
        """After `converge`: whether a design that was found on earlier surrogates still stands."""
        same_values = all(monitor.same_on(earlier, self.learner.fitted, rtol) for monitor in self._at_means)
        return same_values and all(target.agrees_with(earlier, rtol) for target in self._targets)

    def _limits(self, responses: Sequence[Response]) -> LimitState:
        return self._subject.limits(responses).with_parameters(self._design)

    def _slope_calls(self, tolerance: float) -> list[Calls]:
        return [monitor.slope_calls(self.learner.fitted, tolerance) for monitor in self._monitors]


def _usual_calls(inputs: int) -> int:
    """Where a run without `max_calls` gives up. It is more than an analysis gets, since the design moves."""
    return 150 + 40 * inputs


def _slacks(problem: DesignProblem) -> LimitState:
    assert problem.conditions is not None
    return problem.conditions.slacks


def _suits(model: SolverModel, about: ExpansionPoint) -> bool:
    is_near = (np.abs(about.centre - model.centre) <= _FAR * model.scale).all()
    return bool(is_near and (np.abs(np.log(about.unit / model.scale)) < math.log(_RESCALED)).all())
