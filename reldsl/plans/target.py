"""One limit or system under one method: the step that bounds, sweeps and verification wrap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

from reldsl.compile.compiled import Compiled
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.after_check import SharedSample
from reldsl.methods.estimate import Estimate
from reldsl.model.binding import BoundModel
from reldsl.plans.describing import describe_inputs, describe_structure
from reldsl.plans.estimators import AfterCheck, Doubted, Estimator, ProofFirst, RunMethod
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run
from reldsl.plans.sensitivities import Sensitivities
from reldsl.plans.settings import Settings
from reldsl.plans.step import Step
from reldsl.results.analysis import TargetResult


@dataclass(frozen=True)
class AnalyzeTarget(Step[TargetResult]):
    """`free` names the inputs that stay parameters of the limit state, for an outer step to set."""

    model: BoundModel
    label: str
    method: Method
    free: tuple[str, ...] = ()
    sensitivities: Sensitivities | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker compiles the target for itself, and only estimates.
        return AnalyzeTarget, (self.model, self.label, self.method, self.free)

    @cached_property
    def compiled(self) -> Compiled:
        return compile_targets(self.model, [self.label], self.free, split=self.method.split)

    @cached_property
    def method_step(self) -> RunMethod:
        method, model = self.method, self.model
        wanted = model.reliability_requirements if method.gives_margin else ()
        required = [each.beta for each in wanted if each.target == self.label]
        # A margin is asked for at the target's own required index, unless the caller names another.
        defaults = {"beta": max(required)} if required else {}
        if method.style == "exact":
            return RunMethod(method, defaults)
        return RunMethod(method, defaults, compile_targets(model, [self.label], self.free, method.style, method.split))

    def estimator(
        self, settings: Settings, first: Estimator | None = None, shared: SharedSample | None = None
    ) -> Estimator:
        """The method, or `first` in its place, with the proof before it and the after-check behind it."""
        method, inner = self.method, first or self.method_step
        is_expensive = any(use.varies for use in self.compiled.solvers)
        if (not is_expensive if settings.check is None else settings.check) and method.error != "known":
            inner = AfterCheck(inner, method, shared)
        elif is_expensive and method.style == "moments":
            reason = f"{method.name} sees only means and slopes, and with a solver nothing checks it; use form"
            inner = Doubted(inner, reason)
        # A margin exists even where failure does not.
        if method.gives_margin and self.compiled.space.dimension:
            return inner
        return ProofFirst(inner, "proof" if method.chooses else method.name)

    def estimate(self, problem: CompiledLimitState, run: Run, estimator: Estimator | None = None) -> Estimate:
        """`problem` is `compiled`, bound by the run and at any values of the free parameters."""
        try:
            found = (estimator or self.estimator(run.settings)).estimate(problem, run)
        except CallsExhausted:
            name = self.method.name
            found = Estimate.failure(name, f"max_calls ended {name} before it had an answer; raise it")
        notes = self.compiled.space.notes(problem.parameters) if self.method.style == "exact" else []
        return reduce(Estimate.noting, notes, found)

    def result(self, estimate: Estimate, problem: CompiledLimitState, run: Run) -> TargetResult:
        """An estimate from `problem`, with its design values and any sensitivities."""
        slopes = None
        if self.sensitivities:
            slopes, estimate = self.sensitivities.of(self.label, self.method, problem, estimate, run)
        return replace(TargetResult.of(estimate, problem, problem.budget.spent), slopes=slopes)

    def run(self, run: Run) -> TargetResult:
        problem = run.bind(self.compiled)
        return self.result(self.estimate(problem, run), problem, run)

    def describe(self, run: Run) -> list[str]:
        lines = describe_inputs(self.compiled) + describe_structure(self.compiled)
        lines += self.estimator(run.settings).describe(CompiledLimitState(self.compiled), run.options(expensive=False))
        return [*lines, "the derivatives of beta by every parameter"] if self.sensitivities else lines
