"""The statistics of responses at one set of parameter values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from reldsl.compile.compiled import Compiled
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.tails import tails_of
from reldsl.compile.targets import compile_responses
from reldsl.methods.responses.quantiles import with_far_quantiles, without_edges
from reldsl.methods.responses.statistics import (
    PROBABILITIES,
    default_samples,
    sample_responses,
    summarise,
    unseen_scatter,
)
from reldsl.model.binding import BoundModel
from reldsl.plans.describing import describe_inputs
from reldsl.plans.run import Run
from reldsl.plans.step import Step
from reldsl.results.propagation import ResponseResult

_ALL_ALIKE = "all samples have one value, so mean and std miss any rarer ones; analyze a limit to find how rare"


@dataclass(frozen=True)
class SampleResponses(Step[list[ResponseResult]]):
    """Gives a result for each of `labels`, from one sample. `free` names the inputs that an outer step sets."""

    model: BoundModel
    labels: tuple[str, ...]
    free: tuple[str, ...] = ()

    @cached_property
    def compiled(self) -> Compiled:
        return compile_responses(self.model, self.labels, self.free)

    def describe(self, run: Run) -> list[str]:
        count = _wanted_samples(CompiledLimitState(self.compiled), run)
        lines = [f"statistics from {count:,} samples"]
        if run.settings.probabilities is not None:
            lines.append("a quantile beyond the sample is computed as a rare event")
        return describe_inputs(self.compiled) + lines * bool(self.compiled.space.dimension)

    def run(self, run: Run) -> list[ResponseResult]:
        return self.results(run.bind(self.compiled), run)

    def results(self, problem: CompiledLimitState, run: Run) -> list[ResponseResult]:
        """`problem` is `compiled`, bound by the run and at any values of the free parameters."""
        notes = self.compiled.space.notes(problem.parameters)
        results = _sampled(problem, run) if problem.dimension else _evaluated(problem)
        return [reduce(ResponseResult.noting, notes, result) for result in results]


def _wanted_samples(problem: CompiledLimitState, run: Run) -> int:
    return run.settings.samples or default_samples(problem)


def _evaluated(problem: CompiledLimitState) -> list[ResponseResult]:
    results = []
    for value in problem.modes(np.zeros((1, 0)))[0].tolist():
        results.append(ResponseResult({"value": value}, calls=problem.budget.spent, basis="proved"))
        if np.isnan(value):
            results[-1] = results[-1].failing(f"{problem.variables.explain_undefined(np.zeros(0))} is undefined")
    return results


def _sampled(problem: CompiledLimitState, run: Run) -> list[ResponseResult]:
    probabilities, wanted = np.array(run.settings.probabilities or PROBABILITIES), _wanted_samples(problem, run)
    count = int(min(wanted, problem.budget.remaining))
    if problem.expensive:
        problem.budget.foresee(count)
    values, undefined_at = sample_responses(problem, count, run.settings.generator())
    blamed = "the response" if undefined_at is None else problem.variables.explain_undefined(undefined_at)
    summaries, unseen = [], unseen_scatter(problem, values)
    for row, column in enumerate(values.T):
        summary = summarise(column, probabilities, blamed)
        if count < wanted and summary.status == "ok":
            summary = summary.doubting(f"max_calls ended the run after {count:,} samples")
        if unseen[row]:
            summary = summary.doubting(_ALL_ALIKE)
        if run.settings.probabilities is None:
            summaries.append(without_edges(summary, column, probabilities))
        else:
            tails, options = partial(tails_of, problem, row), run.options(expensive=False)
            summaries.append(with_far_quantiles(summary, column, probabilities, tails, options, run.settings.seed))
    return [ResponseResult.of(summary, probabilities, problem.budget.spent) for summary in summaries]
