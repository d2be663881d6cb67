"""A long FORM or SORM sweep: compiled once with the swept values as parameters, and searched all at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.methods.after_check import SharedSample
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.swept import searched_at, swept_form
from reldsl.methods.options import Options
from reldsl.model import declarations as d
from reldsl.plans.analyze import Analyze
from reldsl.plans.describing import indented
from reldsl.plans.requirements import plain_verdicts_at
from reldsl.plans.run import Run, worker_run
from reldsl.plans.settings import Settings
from reldsl.plans.step import Step
from reldsl.plans.target import AnalyzeTarget
from reldsl.results.analysis import AnalysisResult, TargetResult

_FEWEST_POINTS = 24
"""A shorter sweep takes a fraction of a second anyway, and keeps the full after-check at every point."""
_BATCH = 250
"""Points searched together. It bounds the memory, and is the task that a worker gets."""
_MOST_CELLS = 400
"""Variables times modes. A larger target fills NumPy's calls on its own."""
_EXPLORED_EVERY = 125
"""Points between two full after-checks. Those between are checked near their design points only."""


@dataclass(frozen=True)
class SearchTogether(Step[list[AnalysisResult]]):
    """Gives `inner`'s result for each row of `values`, which has a column for each of `names`."""

    inner: Analyze
    names: tuple[str, ...]
    values: Floats

    @classmethod
    def if_possible(cls, inner: Analyze, columns: Mapping[str, Floats], settings: Settings) -> SearchTogether | None:
        """None where each point must be bound on its own: a swept value sets a size, say, or is not valid."""
        model, values = inner.model, np.column_stack(list(columns.values()))
        if inner.method.sweeps == "point by point" or len(values) < _FEWEST_POINTS or not np.isfinite(values).all():
            return None
        if settings.sensitivities or settings.max_calls or model.solvers or model.is_imprecise:
            return None
        for name, column in columns.items():
            if (found := model.declared.get(name)) is None or found.size is not None:
                return None
            # Modes are split by what holds within the design's bounds.
            if isinstance(found, d.DesignVariable) and ((column < found.lower) | (column > found.upper)).any():
                return None
        sizes = (compile_targets(model, [label]) for label in inner.labels)
        is_small = all(compiled.space.dimension * len(compiled.mode_names) <= _MOST_CELLS for compiled in sizes)
        return cls(inner, tuple(columns), values) if is_small and model.can_sweep_at_once(columns) else None

    def describe(self, run: Run) -> list[str]:
        return ["the design points of all values are searched together", *indented(self.inner.describe(run))]

    def run(self, run: Run) -> list[AnalysisResult]:
        task = partial(_batch, self.inner, self.names, run.settings.for_a_worker())
        batches = [self.values[at : at + _BATCH] for at in range(0, len(self.values), _BATCH)]
        if run.settings.client is not None:
            return [result for batch in run.runner.map(task, batches) for result in batch]
        results: list[AnalysisResult] = []
        for batch in batches:
            run.runner.report(f"sweep point {len(results) + 1} of {len(self.values)}", len(results) / len(self.values))
            results += task(batch)
        return results


@dataclass(frozen=True)
class _KnownEstimate:
    """Stands for the method where its answer has been worked out for the whole batch."""

    known: Estimate

    def estimate(self, problem: CompiledLimitState, run: Run) -> Estimate:
        return self.known.after("form: the planes of neighbouring points are integrated together")

    def describe(self, problem: CompiledLimitState, options: Options) -> list[str]:
        return []


def _batch(inner: Analyze, names: tuple[str, ...], settings: Settings, values: Floats) -> list[AnalysisResult]:
    model = inner.model.with_free(names)
    with worker_run(settings) as run:
        steps = [AnalyzeTarget(model, label, inner.method, names) for label in inner.labels]
        results = {step.label: _target_results(step, values, run) for step in steps}
        verdicts = [plain_verdicts_at(model, wanted, names, values, run) for wanted in model.plain_requirements]
    return [
        inner.judged({label: own[row] for label, own in results.items()}, [own[row] for own in verdicts])
        for row in range(len(values))
    ]


def _target_results(step: AnalyzeTarget, values: Floats, run: Run) -> list[TargetResult]:
    """Every point is checked near its design points; the whole space at a few, and at all if that tells."""
    problem, settings = run.bind(step.compiled), run.settings
    searched = searched_at(problem, values, settings.generator())
    known = (
        swept_form(problem, values, searched, settings.generator()) if step.method.sweeps == "with one integral" else {}
    )
    share = problem.budget.spent // len(values)

    def result(row: int, shared: SharedSample | None = None) -> TargetResult:
        before, here = problem.budget.spent, problem.with_parameters(values[row], searched[row])
        estimate = step.estimate(
            here, run, step.estimator(settings, _KnownEstimate(known[row]) if row in known else None, shared)
        )
        return TargetResult.of(estimate, here, share + problem.budget.spent - before)

    shared = SharedSample()
    results = [result(row, shared) for row in range(len(values))]
    for row in sorted({*range(0, len(values), _EXPLORED_EVERY), len(values) - 1}):
        if "check_pf" in results[row].estimate.extras and result(row).estimate.status != results[row].estimate.status:
            return [result(row) for row in range(len(values))]
    return results
