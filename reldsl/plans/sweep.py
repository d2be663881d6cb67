"""Repeats a step over a grid of values of constants and designs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import ModelError, UndefinedModel
from reldsl.model.binding import BoundModel
from reldsl.model.declarations import split_label
from reldsl.plans.describing import indented
from reldsl.plans.run import Run, worker_run
from reldsl.plans.settings import Settings
from reldsl.plans.step import ModelStep, Step
from reldsl.plans.values import overridden
from reldsl.results.frame import Result
from reldsl.results.sweep import Axis, SweepResult

_MOST_TASKS = 64
"""For a cluster. A worker reads the model once for each task, so neighbouring points share one."""
Point = Mapping[str, float]


@dataclass(frozen=True)
class SweepStep(ModelStep[SweepResult]):
    """`axes` gives the values of each swept label. A point at which a formula has no value fails alone."""

    inner: ModelStep[Any]
    axes: Mapping[str, Floats]

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.inner.model)

    @property
    def kind(self) -> str:
        return self.inner.kind

    def recorded(self) -> dict[str, Any]:
        return self.inner.recorded() | {"sweep": {label: values.tolist() for label, values in self.axes.items()}}

    def _over_points(self, settings: Settings) -> Step[Sequence[Result | ModelError]]:
        grid = np.array(list(itertools.product(*self.axes.values())))
        together = self.inner.at_once(dict(zip(self.axes, grid.T, strict=True)), settings)
        return together or _PointByPoint(self.inner, [dict(zip(self.axes, row, strict=True)) for row in grid])

    def describe(self, run: Run) -> list[str]:
        lines = [f"sweep {label} over {len(v)} values from {v[0]:g} to {v[-1]:g}" for label, v in self.axes.items()]
        return lines + indented(self._over_points(run.settings).describe(run))

    def run(self, run: Run) -> SweepResult:
        results = self._over_points(run.settings).run(run)
        if isinstance(results[0], ModelError) and all(isinstance(result, ModelError) for result in results):
            raise results[0]
        units = {label: self.model.units.get(split_label(label)[0], "") for label in self.axes}
        return SweepResult({label: Axis(values, units[label]) for label, values in self.axes.items()}, results)


@dataclass(frozen=True)
class _PointByPoint(Step[list[Result | ModelError]]):
    """Binds each point's values and runs the step there, so a swept value may change anything, even a size."""

    inner: ModelStep[Any]
    points: Sequence[Point]

    def describe(self, run: Run) -> list[str]:
        return self.inner.describe(run)

    def _model_at(self, point: Point) -> BoundModel | UndefinedModel:
        try:
            return self.inner.model.with_values(overridden(self.inner.model, point))
        except UndefinedModel as error:
            return error

    def run(self, run: Run) -> list[Result | ModelError]:
        inner, points = self.inner, self.points
        # A value that the model refuses is reported before any work is done.
        for point in points:
            self._model_at(point)
        if run.settings.client is not None and not (inner.model.solvers or inner.starts_from_last):
            size = math.ceil(len(points) / _MOST_TASKS)
            parts = [points[at : at + size] for at in range(0, len(points), size)]
            done = run.runner.map(partial(_on_a_worker, inner, run.settings.for_a_worker()), parts)
            return [result for part in done for result in part]
        results: list[Result | ModelError] = []
        step, before = inner, None
        for point in points:
            run.runner.report(f"sweep point {len(results) + 1} of {len(points)}", len(results) / len(points))
            if isinstance(model := self._model_at(point), ModelError):
                results.append(model)
                continue
            step = step.for_model(model, before, list(point))
            results.append(before := step.run(run))
        return results


def _on_a_worker(inner: ModelStep[Any], settings: Settings, points: Sequence[Point]) -> list[Result | ModelError]:
    with worker_run(settings) as run:
        return _PointByPoint(inner, points).run(run)
