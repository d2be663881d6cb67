"""One target under one method: the innermost plan, which sweeps, bounds and optimisation wrap."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from reldsl.arrays import Floats, Ints
from reldsl.compile.compiled import Compiled
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.space import Style
from reldsl.compile.targets import compile_targets
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.after_check import Glance, audited, checked
from reldsl.methods.estimate import Estimate
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.limit_state import LimitState, Searched
from reldsl.methods.options import Options
from reldsl.methods.proof import settled
from reldsl.model.declarations import CheckedModel
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run

_MOST_REMEMBERED = 64


def compiled_target(
    model: CheckedModel, label: str, free: Sequence[str] = (), style: Style = "exact", split: bool = True
) -> Compiled:
    key = (label, tuple(free), style, split)
    if (compiled := model.compiled.get(key)) is None:
        compiled = compile_targets(model, [label], free, style, split)
        if len(model.compiled) < _MOST_REMEMBERED:
            model.compiled[key] = compiled
    return compiled


class TargetAnalysis:
    """`problem` is the target as written, with `free` as its parameters; its budget counts all calls."""

    def __init__(self, model: CheckedModel, label: str, method: Method, run: Run, free: Sequence[str] = ()) -> None:
        self.method, self._run = method, run
        self._own = {name: value for name, value in run.settings.own.items() if name in method.options}
        self.problem = run.bind(compiled_target(model, label, free, split=method.split))
        self.as_needed: CompiledLimitState = self.problem
        """The same target as the method needs it."""
        if method.style != "exact":
            self.as_needed = run.bind(
                compiled_target(model, label, free, method.style, method.split), self.problem.budget
            )
        required = (
            [wanted.beta for wanted in model.reliability_requirements if wanted.target == label]
            if "beta" in method.options
            else []
        )
        if required:
            self._own.setdefault("beta", max(required))
        self.options = run.options(self.problem.expensive)

    def estimate(
        self,
        parameters: Floats | None = None,
        *,
        options: Options | None = None,
        check: bool | None = None,
        stream: int = 0,
        searched: Searched | None = None,
        known: Estimate | None = None,
        glance: Glance | None = None,
    ) -> Estimate:
        """The same `stream` gives the same random numbers; `check` overrides the caller's setting.

        A sweep may give what it has at `parameters` already: the design points as `searched`, and the method's answer
        as `known`. `glance` asks for the lighter after-check.
        """
        estimate = self._estimate(parameters, options, check, stream, searched, known, glance)
        notes = self.problem.compiled.space.notes(parameters) if self.method.style == "exact" else []
        return reduce(Estimate.noting, notes, estimate)

    def _estimate(
        self,
        parameters: Floats | None,
        options: Options | None,
        check: bool | None,
        stream: int,
        searched: Searched | None,
        known: Estimate | None,
        glance: Glance | None,
    ) -> Estimate:
        problem, needed = self.problem, self.as_needed
        if parameters is not None:
            problem = problem.with_parameters(parameters)
            needed = problem if needed is self.problem else needed.with_parameters(parameters)
        problem.searched = needed.searched = searched
        name, settings = self.method.name, self._run.settings
        try:
            # Inverse FORM asks for a margin, which exists even where failure does not.
            has_points = searched is not None and any(searched.modes.values())
            may_settle = (name != "inverse_form" or not problem.dimension) and not has_points
            if may_settle and (proved := settled(problem, "proof" if name == "auto" else name)) is not None:
                return proved
            estimate: Estimate = known or self.method.function(
                needed, options or self.options, settings.generator(2 * stream), **self._own
            )
        except CallsExhausted:
            return Estimate.failure(name, f"max_calls ended {name} before it had an answer; raise it")
        if check is None:
            check = not problem.expensive if settings.check is None else settings.check
        if check and math.isnan(estimate.low) and not math.isnan(estimate.pf):
            judged = _lowered(problem, estimate.extras["margin"]) if "margin" in estimate.extras else problem
            return checked(judged, estimate, settings.generator(2 * stream + 1), glance)
        if check and self.method.partial:
            return audited(problem, estimate, settings.generator(2 * stream + 1))
        if problem.expensive and self.method.style == "moments":
            return estimate.doubting("mvfosm sees only means and slopes, and with a solver nothing checks it; use form")
        return estimate


def _lowered(problem: LimitState, level: float) -> LimitState:
    """Fails where the margin is at or below `level`. The inner problem counts the calls."""

    def gradient(u: Floats, which: Ints) -> Floats:
        return problem.mode_gradients(u, which)[1]

    lowered = FunctionLimitState(
        lambda u: problem.modes(u) - level,
        problem.dimension,
        event=problem.event,
        mode_count=problem.mode_count,
        gradient=gradient,
    )
    lowered.solvers = problem.solvers
    return lowered
