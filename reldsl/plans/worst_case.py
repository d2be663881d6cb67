"""Optimises for the worst case: solves for the configurations found so far, seeks worse ones there, and repeats."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.compiled import Compiled
from reldsl.compile.design import WorstCases
from reldsl.compile.targets import compile_at_means, compile_targets
from reldsl.errors import ModelError
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.graph.rewrite import ordered
from reldsl.methods.rbdo.nlp import design_scales
from reldsl.model.binding import BoundModel
from reldsl.plans.alpha_cuts import cut_box, imprecise_variables
from reldsl.plans.describing import indented, listed
from reldsl.plans.design_search import SearchDesign, Solved
from reldsl.plans.response_bounds import value_extremes
from reldsl.plans.run import Run
from reldsl.plans.verification import MOST_VERIFIED, side_run, worst_analysis

Key = TypeVar("Key")
_MOST_ROUNDS = 10
"""Each round adds a configuration for each target; two or three usually settle the matter."""
_SEARCH_RTOL = 0.2
"""Only the place of the greatest pf is wanted from the search, not its value."""
_SAME_PLACE = 1e-3
"""Of an interval's width: nearer configurations count as one."""
_AT_REST = 1e-4
"""Of a design's scale: a round that moves it less ends the search."""


@dataclass(frozen=True)
class WorstCase:
    """Wraps the search for an optimum, so that each requirement holds over all intervals."""

    inner: SearchDesign

    def describe(self) -> list[str]:
        """The plan, as lines for `explain`."""
        names = listed([variable.name for variable in self.inner.design.imprecise])
        return [f"in the worst case over {names}", *indented(self.inner.describe())]

    def search(self, start: Floats, budget: Budget, run: Run) -> Solved:
        """The optimum from the design `start`, with its calls charged to `budget`."""
        return _WorstCaseSearch(self.inner, budget, run).optimise(start)


class _WorstCaseSearch:
    """One run. For a method that works at the means it seeks each limit's least margin there, not the greatest pf."""

    def __init__(self, inner: SearchDesign, budget: Budget, run: Run) -> None:
        self._inner, self._budget, self._run = inner, budget, run
        self._design = design = inner.design
        self._box, self._names = cut_box(design.imprecise, 0.0), [variable.name for variable in design.imprecise]
        self._labels = [label for variable in design.imprecise for label in variable.labels]
        rows = sum(wanted.slack.rows for wanted in design.model.plain_requirements)
        self._targets: dict[str, list[Floats]] = {label: [] for label in design.required}
        self._conditions: dict[int, list[Floats]] = {row: [] for row in range(rows)}
        self.search_calls = 0
        """Solver calls that the run has counted apart from the budget."""

    def optimise(self, start: Floats) -> Solved:
        """The optimum has one index for each target: the least among its configurations."""
        history: tuple[tuple[Floats, float], ...] = ()
        self._seek(start, list(self._targets)[: MOST_VERIFIED // 10])
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            cases = WorstCases(self._listed(self._targets), self._listed(self._conditions))
            optimum, problem, _ = self._inner.search(start, self._budget, self._run, cases)
            counts = [max(len(own), 1) for own in self._targets.values()]
            betas = np.minimum.reduceat(optimum.betas, np.cumsum([0, *counts[:-1]])) if counts else optimum.betas
            stride = np.abs((optimum.design - start) / design_scales(problem, start)).max()
            rests, start = bool(history) and stride < _AT_REST, optimum.design
            history += optimum.history[1:] if history else optimum.history
            optimum = replace(optimum, betas=betas, history=history)
            if rests or optimum.status in ("failed", "infeasible") or not self._seek(start, self._weakest(betas)):
                break
            if not rounds_left:
                optimum = optimum.doubting("the worst case over the intervals did not settle; split the intervals")
        return Solved(optimum, problem, self.search_calls)

    def _listed(self, found: dict[Key, list[Floats]]) -> list[tuple[Key, Floats]]:
        return [(key, place) for key, own in found.items() for place in own or [self._design.nominal_configuration]]

    def _weakest(self, betas: Floats) -> list[str]:
        labels = list(self._targets)
        with np.errstate(invalid="ignore"):
            order = np.argsort(betas - list(self._design.required.values()), kind="stable")[:MOST_VERIFIED]
        return list(dict.fromkeys([*self._design.read, *(labels[number] for number in order)]))

    def _seek(self, values: Floats, labels: list[str]) -> bool:
        """Whether it found a configuration that was not known."""
        is_new = False
        # A start may lie where a distribution is not valid; the search then begins from the middle.
        with suppress(ModelError, CallsExhausted):
            model = self._design.model_at(values)
            for label in (label for label in labels if imprecise_variables(model, [label])):
                self._run.runner.report(f"seeking the worst case of {label}")
                for place in self._of_target(model, label):
                    is_new |= self._add(self._targets[label], place)
            for row, place in self._of_conditions(model):
                is_new |= self._add(self._conditions[row], place)
        return is_new

    def _add(self, known: list[Floats], place: Floats) -> bool:
        near = _SAME_PLACE * (self._box.upper - self._box.lower)
        if is_new := not any((np.abs(place - other) <= near).all() for other in known):
            known.append(place)
        return is_new

    def _of_target(self, model: BoundModel, label: str) -> list[Floats]:
        if self._inner.method.style == "means":
            return self._extremes(compile_targets(model, [label], self._names, "means", split=False))[::2]
        run = side_run(self._run, self._budget, self._design.has_solvers, rtol=_SEARCH_RTOL, samples=None)
        _, found, calls = worst_analysis(model, label, run)
        self._count(calls, bool(self._design.alone(label, self._design.nominal_configuration).solvers))
        pairs = zip(self._labels, self._design.nominal_configuration, strict=True)
        return [np.array([found.get(name, nominal) for name, nominal in pairs])]

    def _of_conditions(self, model: BoundModel) -> Iterator[tuple[int, Floats]]:
        first = 0
        for wanted in model.plain_requirements:
            compiled = compile_at_means(model, [wanted.slack], self._names)
            if compiled.graph.parameters in ordered([compiled.graph.limits]):
                for number, place in enumerate(self._extremes(compiled)):
                    if number % 2 == 0 or wanted.relation == "==":
                        yield first + number // 2, place
            first += wanted.slack.rows

    def _extremes(self, compiled: Compiled) -> list[Floats]:
        """Where each row is least, and where it is greatest."""
        problem = self._run.bind(compiled)
        extremes = value_extremes(problem, range(compiled.graph.limits.rows), [self._box], self._run)
        self._count(problem.budget.spent, bool(compiled.solvers))
        return [found.configuration for found in extremes]

    def _count(self, calls: int, by_solver: bool) -> None:
        if not self._design.has_solvers:
            self._budget.spent += calls
        elif by_solver:
            self.search_calls += calls
            self._budget.cap = None if self._budget.cap is None else self._budget.cap - calls
