"""A plan: one kind of step, repeated over a sweep, and made into a dataset."""

from __future__ import annotations

import itertools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import RelWarning
from reldsl.execution.blas import single_threaded_blas
from reldsl.execution.solver import Solver
from reldsl.execution.solver_spec import SolverSpec
from reldsl.model.checker import check
from reldsl.model.declarations import CheckedModel, split_label
from reldsl.model.files import ModelFiles
from reldsl.plans.run import Run, SolverAccess
from reldsl.plans.settings import Settings
from reldsl.plans.values import overridden
from reldsl.results.dataset import build_dataset, complete
from reldsl.results.frame import Frame, stack

if TYPE_CHECKING:
    import xarray as xr

_MOST_WARNINGS = 5


class Step(ABC):
    """What to do for one set of values. It holds no model, and must pickle."""

    kind: str
    """The call that it serves: analyze, propagate or optimize."""

    @abstractmethod
    def frame(self, model: CheckedModel, run: Run) -> Frame: ...

    @abstractmethod
    def describe(self, model: CheckedModel, run: Run) -> list[str]:
        """What would be done and why, without doing it or opening a solver."""

    @abstractmethod
    def recorded(self) -> dict[str, Any]:
        """The call's own arguments, for the result's attributes."""

    def sweep(self, model: CheckedModel, points: Sequence[Mapping[str, float]], run: Run) -> list[Frame]:
        """Each point is checked as a model of its own, so a swept value may change anything, even sizes."""
        overrides = [overridden(model, point) for point in points]
        if run.settings.client is not None and not model.solvers:
            alone = run.settings.for_a_worker()
            return run.runner.map(partial(_remote_frame, self, model.files, alone), overrides)
        frames = []
        for done, values in enumerate(overrides):
            run.runner.report(f"sweep point {done + 1} of {len(points)}", done / len(points))
            frames.append(self.frame(check(model.files, values), run))
        return frames


def _remote_frame(step: Step, files: ModelFiles, settings: Settings, values: Mapping[str, Floats]) -> Frame:
    with Run(settings, SolverAccess()) as run, single_threaded_blas():
        return step.frame(check(files, values), run)


class Plan:
    """What a call would do. Print it to read why; `run()` gives the dataset."""

    def __init__(
        self, model: CheckedModel, step: Step, settings: Settings, sweep: Mapping[str, Floats], access: SolverAccess
    ) -> None:
        self._model, self._step, self._settings, self._sweep, self._access = model, step, settings, sweep, access

    def __str__(self) -> str:
        lines = [
            f"sweep {label} over {len(values)} values from {values[0]:g} to {values[-1]:g}"
            for label, values in self._sweep.items()
        ]
        return "\n".join(lines + self._step.describe(self._model, Run(self._settings, self._access)))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from reldsl.report.views import plan_view

        return plan_view(str(self))

    def run(self) -> xr.Dataset:
        return build_dataset(run_plan(self))


def run_plan(plan: Plan, solvers: dict[SolverSpec, Solver] | None = None) -> Frame:
    """`solvers` lets several plans share their solvers' calls."""
    model, step, sweep = plan._model, plan._step, plan._sweep
    with Run(plan._settings, plan._access, solvers) as run, single_threaded_blas(unless=bool(model.solvers)):
        runs_before = run.solver_runs()
        if sweep:
            points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
            frame = _stacked(step.sweep(model, points, run), model, sweep)
        else:
            frame = step.frame(model, run)
        if run.solvers:
            frame.attrs["solver_runs"] = run.solver_runs() - runs_before
    _warn(frame)
    swept = {"sweep": {label: values.tolist() for label, values in sweep.items()}} if sweep else {}
    complete(frame, model, step.kind, step.recorded() | plan._settings.recorded() | swept)
    return frame


def _stacked(frames: list[Frame], model: CheckedModel, sweep: Mapping[str, Floats]) -> Frame:
    taken = {name for frame in frames for name in (*frame.columns, *frame.labels)}
    dims = [f"{label}_value" if label in taken else label for label in sweep]
    for dim, (label, values) in reversed(list(zip(dims, sweep.items(), strict=True))):
        count = len(values)
        frames = [stack(frames[at : at + count], dim, values.tolist()) for at in range(0, len(frames), count)]
        if unit := model.units.get(split_label(label)[0]):
            frames[0].units[dim] = unit
    frames[0].attrs["swept"] = " ".join(dims)
    return frames[0]


def _warn(frame: Frame) -> None:
    dims, statuses = frame.columns["status"]
    if set(statuses.ravel().tolist()) <= {"ok"}:
        return
    doubted = np.argwhere(statuses != "ok")
    for count, place in enumerate(doubted[:_MOST_WARNINGS], 1):
        labels = [(dim, frame.labels[dim][at]) for dim, at in zip(dims, place, strict=True)]
        where = ", ".join(str(label) if dim in ("target", "response") else f"{dim} = {label}" for dim, label in labels)
        more = f" (and {len(doubted) - count} more results are not ok)" * (count == _MOST_WARNINGS < len(doubted))
        text = f"{where}{': ' * bool(where)}{frame['message'][tuple(place)]}{more}"
        warnings.warn(text, RelWarning, stacklevel=5)
