"""The active learner: kriging surrogates of some solvers, enriched until the probabilities that matter are known.

Analysis, bounds and optimisation all use it. It makes the first design, and then repeats:

1. Each `ProbabilityMonitor` samples its pf on the surrogates, with an interval from the U function.
2. Where an interval is too wide, the solvers are called at enrichment points and the surrogates are refitted.
3. Where none is, probes and tests (see `convergence_checks`) look for false convergence. It ends once they pass.

Active learning for reliability is after Echard, Gayton and Lemaire (2011), recalled and not checked against the
paper. The interval, the probes and the tests are constructions of this project.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.methods.findings import Finding
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.metamodel.convergence_checks import FailureRegionTests, Probes
from reldsl.methods.metamodel.enrichment import Calls
from reldsl.methods.metamodel.monitor import ProbabilityMonitor
from reldsl.methods.metamodel.solver_model import FittedSolver, SolverModel

_MOST_POINTS = 1000
"""Calls of one solver. The time of a fit grows with their cube."""
_PROBING_ERROR = 0.4
"""The relative error of pf from which probes are made. They also teach, but need a rough pf to be placed."""
_SMOOTH = "check that the solver's outputs are smooth and free of noise"


class LearningStopped(Exception):
    """More calls would not bring the surrogates within the tolerance. `hint` says what to try."""

    def __init__(self, why: str, hint: str = f"{_SMOOTH}, or allow more with max_calls") -> None:
        super().__init__(f"{why}; {hint}")
        self.why, self.hint = why, hint


class Learner:
    """Keeps `models`, one for each solver, and makes every call of those solvers.

    A step proposes `batch` calls, or one for every `calls_per_extra` made so far if that is more: a fit to many
    points is slow, and changes little with one more. `asked` counts the calls that it has asked for.
    """

    def __init__(self, budget: Budget, rng: np.random.Generator, batch: int, calls_per_extra: int) -> None:
        if batch < 1:
            raise NotApplicable(f"batch is the number of solver calls in a step, so at least 1, not {batch}")
        self._budget, self._rng, self._batch, self._calls_per_extra = budget, rng, batch, calls_per_extra
        self._focus: set[tuple[int, int]] | None = None
        self.models: list[SolverModel] = []
        self.asked = self._ceiling = 0

    @property
    def fitted(self) -> list[FittedSolver]:
        """Today's surrogates. Later learning does not change them."""
        return [model.fitted for model in self.models]

    @property
    def remarks(self) -> list[Finding]:
        """What a reader of the result should know about the surrogates."""
        return [Finding(remark) for model in self.models for remark in model.remarks()]

    @property
    def misfit(self) -> str:
        """Names any output that kriging cannot follow, and says what to return in its place."""
        return "; ".join(
            f"output {output + 1} of {model.port.name} jumps between a few values, which kriging cannot follow; "
            "have the solver return the quantity that it compares"
            for model in self.models
            for output in model.stepped_outputs()[:1]
        )

    def allow(self, calls: int) -> None:
        """Sets the further calls after which a run without `max_calls` gives up."""
        self._ceiling = self.asked + calls

    def first_design(self, solver: int, candidates: Floats) -> None:
        """Calls a solver at as many of the inputs (N, k) as it lacks, spread out. With no calls yet, row 0 is one.

        Raises CallsExhausted where `max_calls` leaves it without any call.
        """
        model = self.models[solver]
        self.call({solver: model.spread_out(candidates, model.lacking)})
        if len(model.points):
            return
        if self._budget.remaining < 1:
            raise CallsExhausted
        raise NotApplicable(f"the inputs of {model.port.name} are undefined; check the expressions passed")

    def call(self, calls: Calls) -> None:
        """Calls the solvers at those of the points that are new, as far as `max_calls` allows, and refits."""
        for solver, wanted in calls.items():
            model = self.models[solver]
            points = model.spread_out(wanted, int(min(len(wanted), self._budget.remaining)))
            self.asked += len(points)
            if len(points):
                with suppress(CallsExhausted):
                    model.port.values(points)
            model.update(None if self._focus is None else [out for owner, out in self._focus if owner == solver])

    def learn(self, wanted: Iterable[Calls]) -> bool:
        """As `call`, but raises CallsExhausted or LearningStopped where no call is left. True if a point was new."""
        wanted, before = list(wanted), sum(len(model.points) for model in self.models)
        for solver, model in enumerate(self.models):
            points = np.vstack([model.points[:0], *(calls[solver] for calls in wanted if solver in calls)])
            if len(model.spread_out(points, 1)):
                self._require_room(model)
                self.call({solver: points})
        return sum(len(model.points) for model in self.models) > before

    def assess(self, monitors: Sequence[ProbabilityMonitor], rtol: float, search: bool = False) -> bool:
        """Has each monitor sample today's surrogates. True if all of them know their pf to `rtol`."""
        for monitor in monitors:
            monitor.assess(self.fitted, rtol, search)
        return all(monitor.is_known for monitor in monitors)

    def enrich(self, monitors: Sequence[ProbabilityMonitor], focused: bool = False) -> None:
        """After `assess`: one step of calls for the monitors that know their pf least. Raises as `learn` does.

        With `focused`, outputs that cause none of their error are tuned less often from now on.
        """
        most = max(len(model.points) for model in self.models)
        count = self._batch * max(math.ceil(most / (self._calls_per_extra * self._batch) - 0.5), 1)
        unknown = sorted((each for each in monitors if not each.is_known), key=lambda each: -each.error_ratio)[:count]
        calls = [monitor.enrichment_calls(self.models, math.ceil(count / len(unknown))) for monitor in unknown]
        if focused:
            self._focus = {output for monitor in unknown for output in monitor.uncertain_outputs}
        if not self.learn(calls):
            raise LearningStopped(f"no further call would sharpen {unknown[0].name}", _SMOOTH)

    def converge(
        self,
        monitors: Sequence[ProbabilityMonitor],
        rtol: float,
        limits: Callable[[Sequence[FittedSolver]], LimitState] | None,
        *,
        own_calls: Callable[[], list[Calls]] | None = None,
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        """Learns until every monitor knows its pf to `rtol` and the checks pass. Raises as `learn` does.

        `limits` gives, on any surrogates, the limit state whose safe side is probed; with None no check is made.
        `own_calls` gives what else the caller needs once every pf is known. `on_step` follows each assessment.
        """
        for model in self.models:
            model.surprises = 0
        probes, first, searched = Probes(self.models, self._batch, self._rng), self.asked, False
        tests = [FailureRegionTests(each, self.models, math.ceil(self._batch / len(monitors))) for each in monitors]
        while True:
            known = self.assess(monitors, rtol)
            if known and own_calls and self.learn(own_calls()):
                searched = False
                continue
            if known and not searched:
                known, searched = self.assess(monitors, rtol, search=True), True
            on_step()
            calls: list[Calls] = []
            if limits and monitors:
                is_near = max(each.error_ratio for each in monitors) * rtol < _PROBING_ERROR and self.asked > first + 1
                if known or is_near:
                    calls = [probes.calls(limits(self.fitted), min(each.overlooked(rtol) for each in monitors), known)]
                if known and not any(calls):
                    calls = [own.calls(self._rng) for own in tests]
            if any(calls):
                self.learn(calls)
            elif not known:
                self.enrich(monitors, focused=own_calls is None)
            else:
                break
            steady = [own.record(self.fitted, rtol) for own in tests]
            searched = searched and all(steady)
        probes.keep_gaps()
        for own in tests:
            own.keep_gaps()

    def _require_room(self, model: SolverModel) -> None:
        if self._budget.remaining < 1:
            raise CallsExhausted
        if len(model.points) >= _MOST_POINTS:
            why = f"kriging takes at most {_MOST_POINTS} calls of a solver"
            raise LearningStopped(why, f"{_SMOOTH}, or use method subset")
        if self._budget.cap is None and self.asked >= self._ceiling:
            raise LearningStopped(f"the learning gave up after {self._budget.spent} calls")
