"""Compiles a model's objective and requirements into the problem that design methods solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from reldsl.arrays import Bools, Floats
from reldsl.compile.compiled import Compiled, Graph
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.solver_inputs import SolverUse, is_solver_call
from reldsl.compile.space import Style
from reldsl.compile.targets import compile_at_means, compile_margins, compile_targets
from reldsl.execution.budget import Budget
from reldsl.graph import Node, apply, constant, element, source, spread
from reldsl.graph.monotonicity import elements_read
from reldsl.graph.rewrite import Substitution, inputs_of, ordered, select
from reldsl.methods.event import Gate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.rbdo.problem import Conditions, DesignObjective, DesignProblem, Target
from reldsl.methods.rbdo.scenarios import Scenarios
from reldsl.methods.solvers import Response, SolverPort
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel

Bind = Callable[[Compiled, Budget], CompiledLimitState]
Binder = Callable[[Compiled], LimitState]
"""Gives a compiled part as a limit state, on the real solvers or on responses in their place."""
_STRICTLY = 1e-8
"""The part of the compared values by which a strict inequality is kept."""
_MOST_BRANCHED_MODES = 1000
"""Splitting takes the modes one by one, which for more would take longer than the search."""


class CompiledDesign:
    """The parameters of the limits and conditions are the design, then the `imprecise` variables that reach them.

    Without `split`, limits are split into modes only if none of them then has modes in parallel.
    """

    def __init__(self, model: BoundModel, style: Style = "exact", split: bool = True) -> None:
        assert model.objective is not None
        self.model, self.variables = model, model.of_kind(d.DesignVariable)
        self.labels = [label for variable in self.variables for label in variable.labels]
        measures = [found for found in inputs_of([model.objective.node]) if isinstance(found.data, tuple)]
        measures = [found for found in measures if found.data[0] in ("pf", "beta")]
        self.read = list(dict.fromkeys(found.data[1] for found in measures))
        self.required: dict[str, float] = {}
        for wanted in model.reliability_requirements:
            self.required[wanted.target] = max(wanted.beta, self.required.get(wanted.target, -math.inf))
        self.required |= {label: -math.inf for label in self.read if label not in self.required}

        slacks = [r.slack - _STRICTLY * r.scale if r.relation == ">" else r.slack for r in model.plain_requirements]
        reached = [d.split_label(label)[0] for label in self.required] + model.names_read(slacks)
        self.imprecise = model.upstream(reached, d.ImpreciseVariable)
        self.free = [variable.name for variable in (*self.variables, *self.imprecise)]
        self._alone: dict[tuple[str, bytes], Compiled] = {}
        self.objective = self._objective(model.objective, measures)
        self.conditions = compile_at_means(model, slacks, self.free) if slacks else None
        self.limits = self._limits(style, split) if self.required else compile_at_means(model, [constant(1)], self.free)

    def _objective(self, objective: d.Objective, measures: list[Node]) -> Compiled:
        indices = {label: source(f"beta({label})") for label in self.read}
        rewrite = Substitution()
        for found in measures:
            measure, label = found.data
            rewrite.new[found] = indices[label] if measure == "beta" else apply("Phi", -indices[label])
        node, added = rewrite(objective.node), {index.data: np.zeros(1) for index in indices.values()}
        free = [*(variable.name for variable in self.variables), *added]
        return compile_at_means(self.model.at(added), [-node if objective.maximize else node], free)

    def _limits(self, style: Style, split: bool) -> Compiled:
        labels = list(self.required)
        limits = self.model.upstream((d.split_label(label)[0] for label in labels), d.Limit)
        if not any(limit.node.piecewise for limit in limits):
            return compile_targets(self.model, labels, self.free, style)
        # Only what is random is split, and these stand-ins are at their means where u is 0.
        compiled = compile_targets(self.model, labels, self.free, "moments" if style == "means" else style)
        if split or not any(isinstance(event, Gate) and (event.gates or event.k > 1) for event in compiled.events):
            return compiled
        return compile_targets(self.model, labels, self.free, style, split=False)

    @cached_property
    def branches(self) -> Compiled:
        """The limits split at every kink, also at those that read no random variable, as in `max(a, b) - load`."""
        limits, graph = self.limits, self.limits.graph
        # Only what is random is split, so the design passes for random meanwhile.
        varying = source(graph.parameters.data, graph.parameters.size, random=True)
        modes = Substitution({graph.parameters: varying})(graph.modes)
        if not modes.piecewise or modes.rows > _MOST_BRANCHED_MODES:
            return limits
        margins = [select(modes, row) for row in range(modes.rows)]
        split = compile_margins(limits.space, margins, list(limits.mode_names), list(limits.events))
        back = Substitution(dict.fromkeys((varying, split.graph.parameters), graph.parameters))
        return replace(split, graph=Graph(back(split.graph.limits), back(split.graph.modes), graph.u, graph.parameters))

    @cached_property
    def has_jumps(self) -> bool:
        """Whether a mode still holds a step in a random value, as a count does."""
        steps = (node for node in ordered([self.limits.graph.modes]) if node.random and node.op.has_branches)
        return any((breaks := node.op.breaks(node)) is not None and breaks.jumps for node in steps)

    @property
    def parts(self) -> list[Compiled]:
        """The limits, the objective and any deterministic requirements."""
        return [part for part in (self.limits, self.objective, self.conditions) if part is not None]

    @property
    def has_solvers(self) -> bool:
        """Whether any part calls a solver."""
        return any(part.solvers for part in self.parts)

    @cached_property
    def solver_modes(self) -> Bools:
        """(m,) True for the modes of the limits that read a solver whose inputs vary."""
        modes, outputs = self.limits.graph.modes, source("solver outputs", 1)
        varying = {use.key for use in self.limits.solvers if use.varies}
        calls = [node for node in ordered([modes]) if is_solver_call(node) and node.args[0].data in varying]
        marked = Substitution({node: spread(element(outputs, 0), node.size) for node in calls})(modes)
        return elements_read(marked, outputs)[:, 0]

    @property
    def nominal_configuration(self) -> Floats:
        """The imprecise variables at the middle of their most possible values."""
        return self.limits.space.nominal[len(self.labels) :]

    def model_at(self, design: Floats) -> BoundModel:
        """The model with these values of the design variables. Raises ModelError where it is not valid."""
        return self.model.with_values(_by_name(self.variables, design))

    def alone(self, label: str, configuration: Floats) -> Compiled:
        """One target, with the design as its only parameters. Methods on surrogates ask for it again and again."""
        if (key := (label, configuration.tobytes())) not in self._alone:
            model = self.model.at(_by_name(self.imprecise, configuration))
            self._alone[key] = compile_targets(model, [label], [variable.name for variable in self.variables])
        return self._alone[key]

    def is_system(self, label: str) -> bool:
        """Whether the target is a `system`, not a `limit`."""
        return isinstance(self.model.declared.get(label), d.System)

    def bounds(self) -> tuple[Floats, Floats, Floats]:
        """The lower ends, the upper ends and the start."""
        lower, upper, start = (
            np.concatenate([getattr(variable, end) for variable in self.variables]).astype(float)
            for end in ("lower", "upper", "start")
        )
        return lower, upper, np.clip(start, lower, upper)


def _by_name(variables: Sequence[d.Quantity], values: Floats) -> dict[str, Floats]:
    parts = np.split(values, np.cumsum([variable.node.rows for variable in variables], dtype=int))
    return {variable.name: part for variable, part in zip(variables, parts, strict=False)}


@dataclass(frozen=True)
class WorstCases:
    """Where each requirement must hold: configurations of the imprecise variables, by target and by condition's row.

    The objective reads a target at the last of its configurations.
    """

    targets: Sequence[tuple[str, Floats]]
    conditions: Sequence[tuple[int, Floats]]


def design_problem(
    design: CompiledDesign, bind: Bind, budget: Budget, cases: WorstCases | None = None
) -> DesignProblem:
    """`bind` connects a compiled part to its solvers. With a solver, `budget` counts its calls alone.

    A model with imprecise variables needs `cases`, and the problem has a target for each.
    """
    uses: dict[int, SolverUse] = {}
    for use in (use for part in design.parts for use in part.solvers if use.varies):
        first = uses.setdefault(use.number, use)
        np.logical_or(first.used_outputs, use.used_outputs, out=first.used_outputs)

    def real(compiled: Compiled) -> CompiledLimitState:
        return bind(compiled, budget if compiled.solvers or not design.has_solvers else Budget())

    ports: dict[int, SolverPort] = {}
    for part in design.parts:
        pairs = zip([use for use in part.solvers if use.varies], real(part).solvers.ports, strict=True)
        ports |= {use.number: port for use, port in pairs if use is uses[use.number]}

    def assembled(bound: Binder, own: Budget) -> DesignProblem:
        limits, targets = _targets(design, design.limits, bound, cases)
        place = {target.name: number for number, target in enumerate(targets)}
        objective = DesignObjective(
            bound(design.objective), np.array([place[label] for label in design.read], dtype=int)
        )
        conditions = _conditions(design, bound, cases)

        def branches() -> tuple[LimitState, tuple[Target, ...]]:
            return _targets(design, design.branches, bound, cases)

        parts = *design.bounds(), objective, conditions, limits, targets
        return DesignProblem(*parts, own, (), with_responses, branches, design.has_jumps)

    def with_responses(responses: Sequence[Response]) -> DesignProblem:
        by_number, own = dict(zip(uses, responses, strict=True)), Budget()

        def adapted(use: SolverUse) -> Response:
            response, first = by_number[use.number], uses[use.number]
            return response if use is first else _Adapted(response, first, use)

        def replaced(compiled: Compiled) -> LimitState:
            own_responses = [adapted(use) for use in compiled.solvers if use.varies]
            return real(compiled).solvers.replaced_by(own_responses).with_budget(own)

        return assembled(replaced, own)

    problem = assembled(real, budget)
    if not ports:
        return problem
    modes = problem.limits.base_modes if isinstance(problem.limits, Scenarios) else slice(None)
    return replace(problem, solvers=list(ports.values()), solver_modes=design.solver_modes[modes])


def _targets(
    design: CompiledDesign, compiled: Compiled, bound: Binder, cases: WorstCases | None
) -> tuple[LimitState, tuple[Target, ...]]:
    @cache
    def alone(number: int) -> LimitState:
        return bound(design.alone(*listed[number]))

    limits: LimitState = bound(compiled)
    events = list(compiled.events[: len(design.required)])
    listed = cases.targets if cases else [(label, np.zeros(0)) for label in design.required]
    if cases is not None:
        by_label = dict(zip(design.required, events, strict=True))
        each = [(by_label[label], configuration) for label, configuration in listed]
        limits = Scenarios(limits, each or [(0, design.nominal_configuration)])
        events = limits.events
    return limits, tuple(
        Target(label, events[number], design.required[label], design.is_system(label), partial(alone, number))
        for number, (label, _) in enumerate(listed)
    )


def _conditions(design: CompiledDesign, bound: Binder, cases: WorstCases | None) -> Conditions | None:
    if design.conditions is None:
        return None
    slacks: LimitState = bound(design.conditions)
    rows = [wanted for wanted in design.model.plain_requirements for _ in range(wanted.slack.rows)]
    if cases is not None:
        slacks, rows = Scenarios(slacks, cases.conditions), [rows[row] for row, _ in cases.conditions]
    return Conditions(slacks, np.array([wanted.relation == "==" for wanted in rows]), [wanted.text for wanted in rows])


@dataclass(frozen=True)
class _Adapted:
    """A response over the inputs of `theirs`, for a part in which some of them are fixed or the same."""

    response: Response
    theirs: SolverUse
    ours: SolverUse

    def _inputs(self, points: Floats) -> Floats:
        return self.ours.arguments(points)[:, self.theirs.representatives]

    def values(self, points: Floats) -> Floats:
        return self.response.values(self._inputs(points))

    def jacobians(self, points: Floats) -> Floats:
        feeds = self.ours.picks[self.theirs.representatives, None] == np.arange(points.shape[1])
        return np.asarray(self.response.jacobians(self._inputs(points)) @ feeds)
