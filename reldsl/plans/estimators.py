"""The innermost steps, from a limit state to an estimate: `ProofFirst(AfterCheck(RunMethod))`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from reldsl.compile.compiled import Compiled
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.methods.after_check import SharedSample, audited, checked
from reldsl.methods.estimate import Estimate
from reldsl.methods.functions import Lowered
from reldsl.methods.options import Options
from reldsl.methods.proof import settled
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run
from reldsl.plans.settings import CHECK_STREAM


class Estimator(Protocol):
    """A step from a limit state to an estimate, which may wrap another such step."""

    def estimate(self, problem: CompiledLimitState, run: Run) -> Estimate:
        """At the limit state's present parameters. May raise CallsExhausted."""

    def describe(self, problem: CompiledLimitState, options: Options) -> list[str]:
        """The same in words. `problem` has no running solver."""


@dataclass(frozen=True)
class RunMethod:
    """`defaults` are options of the method that the model supplies.

    `restyled` is the target as the method needs it, where that is not with its own distributions.
    """

    method: Method
    defaults: Mapping[str, Any]
    restyled: Compiled | None = None

    def estimate(self, problem: CompiledLimitState, run: Run) -> Estimate:
        method, options = self.method, run.options(problem.expensive)
        own = {**self.defaults, **{name: value for name, value in run.settings.own.items() if name in method.options}}
        if self.restyled is not None:
            problem = run.bind(self.restyled, problem.budget).with_parameters(problem.parameters)
        found: Estimate = method.function(problem, options, run.settings.generator(), **own)
        if method.fits and (problem.expensive or not math.isnan(found.low)):
            found = replace(found, basis="surrogate")
        return found if method.chooses else found.after(*method.steps())

    def describe(self, problem: CompiledLimitState, options: Options) -> list[str]:
        return self.method.steps(problem, options, any(use.varies for use in problem.compiled.solvers))


@dataclass(frozen=True)
class AfterCheck:
    """Holds the inner answer against an independent sample. With `shared`, a sweep's points share that sample."""

    inner: Estimator
    method: Method
    shared: SharedSample | None = None

    def estimate(self, problem: CompiledLimitState, run: Run) -> Estimate:
        found, rng = self.inner.estimate(problem, run), run.settings.generator(CHECK_STREAM)
        if math.isnan(found.low) and not math.isnan(found.pf):
            judged = Lowered(problem, found.extras["margin"]) if "margin" in found.extras else problem
            found = checked(judged, found, rng, self.shared)
        elif self.method.error == "within its regions" or found.needs_audit:
            from reldsl.methods.auto.auto import with_nearest_point

            found = audited(problem, found, rng)
            found = found if problem.expensive else with_nearest_point(problem, found, rng)
        else:
            return found
        return replace(found, route=(*found.route, "after-check"))

    def describe(self, problem: CompiledLimitState, options: Options) -> list[str]:
        what = "an answer that has no interval is held against an independent sample"
        what = what if self.method.error == "unknown" else "an exploring run looks for regions that the method missed"
        return [*self.inner.describe(problem, options), f"after-check: {what}"]


@dataclass(frozen=True)
class Doubted:
    """Marks every inner answer with one reason to doubt it."""

    inner: Estimator
    reason: str

    def estimate(self, problem: CompiledLimitState, run: Run) -> Estimate:
        return self.inner.estimate(problem, run).doubting(self.reason)

    def describe(self, problem: CompiledLimitState, options: Options) -> list[str]:
        return [*self.inner.describe(problem, options), f"warning: {self.reason}"]


@dataclass(frozen=True)
class ProofFirst:
    """Answers without the inner step where the margin's range settles the matter. `name` is the method to report."""

    inner: Estimator
    name: str

    def estimate(self, problem: CompiledLimitState, run: Run) -> Estimate:
        has_design_point = problem.searched is not None and any(problem.searched.modes.values())
        return (None if has_design_point else settled(problem, self.name)) or self.inner.estimate(problem, run)

    def describe(self, problem: CompiledLimitState, options: Options) -> list[str]:
        # A proof at one value of free parameters says nothing of the others.
        is_fixed = not (problem.compiled.solvers or problem.parameters.size)
        proved = settled(problem, self.name) if is_fixed else None
        return [f"proof: {proved.message}"] if proved else self.inner.describe(problem, options)
