"""Kriging surrogates of a design problem's solvers, learned about one design after another."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.convergence_checks import Checks, Trust
from reldsl.methods.metamodel.enrichment import Calls, input_directions, on_sphere
from reldsl.methods.metamodel.solver_model import FittedSolver, SolverModel
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.region import region_scales
from reldsl.methods.rbdo.solver_monitor import ConstraintMonitor, TargetMonitor
from reldsl.methods.rbdo.solver_parts import RecordedSubject, read_by
from reldsl.methods.rbdo.solver_subject import DESIGN_UNIT, ExpansionPoint
from reldsl.methods.solvers import SolverPort

_FIRST_RADIUS = 3.0
_REMEMBERED, _FAR = 150.0, 50.0
"""In units of any one input: the calls that a surrogate is fitted to, and the move after which it is made anew."""
_MOST_POINTS = 1000
_STEADY = 0.5
"""The share of the tolerance by which a check may move a pf."""


class GaveUp(Exception):
    """More calls would not bring the surrogates within the tolerance. The text says why and what to try."""


class _LocalPort:
    """A solver measured in the units of one design, and without the calls that lie very far from it."""

    def __init__(self, port: SolverPort, spot: ExpansionPoint) -> None:
        self._port, self.centre, self.scale = port, spot.centre, spot.unit
        self.name, self.used_outputs = port.name, port.used_outputs
        self.values, self.jacobians = port.values, port.jacobians

    def known(self) -> tuple[Floats, Floats]:
        points, outputs = self._port.known()
        near = (np.abs(points - self.centre) <= _REMEMBERED * self.scale).all(axis=1)
        return points[near], outputs[near]


class DesignLearner:
    """`move_to` comes first. Every method may raise CallsExhausted or GaveUp."""

    def __init__(self, problem: DesignProblem, rng: np.random.Generator) -> None:
        self._problem, self._rng, self._subject = problem, rng, RecordedSubject(problem)
        self._models: list[SolverModel] = []
        self._inputs = sum(len(port.centre) for port in problem.solvers)
        self._ceiling = problem.budget.spent + 150 + 40 * self._inputs
        self._trust = [Trust()] * len(problem.solvers)
        self._design = problem.start
        owners = [owner for owner, target in enumerate(problem.targets) if target.alone().expensive]
        self._targets = [TargetMonitor(self._subject, o, rng) for o in owners if problem.targets[o].alone().dimension]
        self._plain = [
            ConstraintMonitor(self._subject, partial(_alone, owner=o))
            for o in owners
            if not problem.targets[o].alone().dimension
        ]
        if problem.objective.formula.expensive:
            self._plain.append(ConstraintMonitor(self._subject, lambda whole: whole.objective.formula))
        if problem.conditions and problem.conditions.slacks.expensive:
            self._plain.append(ConstraintMonitor(self._subject, _slacks))

    @property
    def fitted(self) -> list[FittedSolver]:
        return [model.fitted for model in self._models]

    @property
    def cheap(self) -> DesignProblem:
        """The problem on today's surrogates. Later learning does not change it, and it calls no solver."""
        problem, fitted = self._problem, self.fitted

        @cache
        def alone(owner: int) -> LimitState:
            return _alone(problem.with_responses(read_by(_alone(problem, owner), problem, fitted)), owner)

        cheap = problem.with_responses(fitted)
        targets = (replace(target, alone=partial(alone, owner)) for owner, target in enumerate(cheap.targets))
        return replace(cheap, targets=tuple(targets), solvers=problem.solvers)

    @property
    def remarks(self) -> list[str]:
        return [remark for model in self._models for remark in model.remarks()]

    def move_to(self, design: Floats) -> None:
        """Makes sure of enough calls about a design to fit to, and of one at least after a long move."""
        subject, last, self._design = self._subject, self._design, design
        is_long = (np.abs(design - last) > 4 * DESIGN_UNIT * region_scales(self._problem, design)).any()
        for index, port in enumerate(self._problem.solvers):
            responses = [*self.fitted, *subject.constants(1.0)[len(self._models) :]]
            origin = np.zeros(subject.real.dimension) if index in subject.in_limits else None
            spot, models = subject.spot(index, design, origin, responses), self._models
            if index == len(models) or not _suits(models[index].port, spot):
                models[index : index + 1] = [SolverModel(_LocalPort(port, spot))]
                self._trust[index] = Trust()
            model = models[index]
            model.update()
            if model.lacking:
                u = None
                if origin is not None:
                    limits = subject.limits(responses).with_parameters(design)
                    u = on_sphere(input_directions(limits, index, spot.unit, self._rng), _FIRST_RADIUS, 500, self._rng)
                shifts = (
                    3
                    * DESIGN_UNIT
                    * region_scales(self._problem, design)
                    * self._rng.uniform(-1, 1, (500, len(design)))
                )
                designs = np.clip(design + shifts, self._problem.lower, self._problem.upper)
                candidates = np.vstack([spot.centre, subject.inputs(index, designs, u, responses)])
                self._call([{index: model.spread_out(candidates, model.lacking)}])
            elif is_long and model.gaps(spot.centre[None])[0] > 2 * _FIRST_RADIUS:
                self._call([{index: spot.centre[None]}])

    def learn(self, rtol: float, slope_tolerance: float, search: bool = False) -> bool:
        """One step of calls where the surrogates' error could change the design. False if none was needed."""
        for watch in (*self._targets, *self._plain):
            watch.look(self.fitted, self._design)
        for target in self._targets:
            target.survey(rtol, search)
        unknown = sorted((t for t in self._targets if t.error_ratio(rtol) > 1), key=lambda t: -t.error_ratio(rtol))
        # A fit to many points is slow, and one in many inputs changes little with one more.
        batch = math.ceil(max(self._inputs / 3, max(len(model.points) for model in self._models) / 25))
        calls = [target.learning_calls(math.ceil(batch / len(unknown))) for target in unknown[:batch]]
        if not unknown:
            calls = [watch.slope_calls(slope_tolerance) for watch in (*self._targets, *self._plain)]
        if (called := self._call(calls)) or not unknown:
            return called
        raise GaveUp(f"no further call would sharpen {unknown[0].name}; {_SMOOTH}")

    def settle(self, rtol: float) -> None:
        """Learns until every pf that matters is known to `rtol`, and new calls that test the surrogates agree."""
        probes = Checks(self._models, self._trust, max(self._inputs // 3, 1), self._rng)
        tests = [Checks(self._models, [Trust()] * len(self._models), 1, self._rng) for _ in self._targets]
        overlooked, searched = rtol * min((target.allowed for target in self._targets), default=1.0), False
        while True:
            if self.learn(rtol, rtol) or (not searched and self.learn(rtol, rtol, search=True)):
                searched = False
                continue
            before, searched, testing = self.fitted, True, []
            limits = self._subject.limits(before).with_parameters(self._design)
            calls = [probes.probes(limits, overlooked, True)] if self._targets else []
            if not any(calls):
                testing = [
                    own.tests(t.part, t.found) if t.binds else {} for own, t in zip(tests, self._targets, strict=True)
                ]
            if not self._call([*calls, *testing, *(watch.calls_at_origin() for watch in self._plain)]):
                self._trust = probes.trust
                return
            for own, target, tested in zip(tests, self._targets, testing or [{}] * len(tests), strict=True):
                steady = target.agrees_with(self.fitted, _STEADY * rtol)
                own.record(steady, bool(tested))
                searched &= steady

    def agrees_with(self, earlier: Sequence[FittedSolver], rtol: float) -> bool:
        """After `settle`: whether a design that was found on earlier surrogates still stands."""
        return all(watch.agrees_with(earlier, _STEADY * rtol) for watch in (*self._targets, *self._plain))

    def _call(self, wanted: Iterable[Calls]) -> bool:
        """Whether any of the points was new."""
        budget, wanted, is_new = self._problem.budget, list(wanted), False
        for index, model in enumerate(self._models):
            points = np.vstack([model.points[:0], *(calls[index] for calls in wanted if index in calls)])
            if not len(points := model.spread_out(points, len(points))):
                continue
            if budget.remaining < 1:
                raise CallsExhausted
            if len(model.points) >= _MOST_POINTS or (budget.cap is None and budget.spent >= self._ceiling):
                raise GaveUp(
                    f"the learning gave up after {budget.spent} calls; {_SMOOTH}, or allow more with max_calls"
                )
            count = len(model.points)
            model.port.values(points[: int(min(len(points), budget.remaining))])
            model.update()
            is_new |= len(model.points) > count
            if stepped := model.stepped_outputs():
                raise GaveUp(
                    f"output {stepped[0] + 1} of {model.port.name} jumps between a few values, which kriging cannot "
                    "follow; have the solver return the quantity that it compares"
                )
        return is_new


_SMOOTH = "check that the solver's outputs are smooth and free of noise"


def _alone(problem: DesignProblem, owner: int) -> LimitState:
    return problem.targets[owner].alone()


def _slacks(problem: DesignProblem) -> LimitState:
    assert problem.conditions is not None
    return problem.conditions.slacks


def _suits(port: SolverPort, spot: ExpansionPoint) -> bool:
    is_near = (np.abs(spot.centre - port.centre) <= _FAR * port.scale).all()
    return bool(is_near and (np.abs(np.log(spot.unit / port.scale)) < math.log(3)).all())
