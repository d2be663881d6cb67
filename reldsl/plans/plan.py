"""The public `Plan`: a tree of steps with its settings, which prints itself and runs to a dataset."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from reldsl.errors import RelWarning
from reldsl.execution.blas import single_threaded_blas
from reldsl.execution.solver import Solver
from reldsl.execution.solver_spec import SolverSpec
from reldsl.model.binding import BoundModel
from reldsl.plans.run import Run, SolverAccess
from reldsl.plans.settings import Settings
from reldsl.plans.step import ModelStep
from reldsl.results.dataset import build_dataset, build_tree, complete
from reldsl.results.frame import Frame

if TYPE_CHECKING:
    import xarray as xr

_MOST_WARNINGS = 5
"""Of one result. The last says how many more there are."""


class _Printed:
    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from reldsl.report.views import plan_view

        return plan_view(str(self))


class Plan(_Printed):
    """What a call would do. Print it to read what and why; `run()` does just that, and gives the dataset."""

    def __init__(self, step: ModelStep[Any], settings: Settings, access: SolverAccess) -> None:
        self._step, self._settings, self._access = step, settings, access

    def __str__(self) -> str:
        return "\n".join(self._step.describe(Run(self._settings, self._access)))

    def run(self) -> xr.Dataset:
        return build_dataset(self._frame())

    def _frame(self, solvers: dict[SolverSpec, Solver] | None = None) -> Frame:
        """`solvers` lets several plans share their solvers' calls."""
        step, model = self._step, self._step.model
        with Run(self._settings, self._access, solvers) as run, single_threaded_blas(unless=bool(model.solvers)):
            runs_before = run.solver_runs()
            frame: Frame = step.run(run).frame()
            if run.solvers:
                frame.attrs["solver_runs"] = run.solver_runs() - runs_before
        _warn(frame)
        complete(frame, model, step.kind, step.recorded() | self._settings.recorded())
        return frame


class FilePlan(_Printed):
    """The plans of a file's analyses, by name. They share their solvers' calls, and `run()` gives a tree."""

    def __init__(self, model: BoundModel, plans: Mapping[str, Plan]) -> None:
        self._model, self.plans = model, plans

    def __str__(self) -> str:
        if len(self.plans) == 1:
            return str(*self.plans.values())
        return "\n".join(f"analysis {name}\n{textwrap.indent(str(plan), '  ')}" for name, plan in self.plans.items())

    def run(self) -> xr.DataTree:
        """If an error or Ctrl-C stops it, the exception's `finished` is the tree of the analyses before, or None."""
        finished: dict[str, Frame] = {}
        try:
            run_plans(self.plans, finished)
        except BaseException as error:
            vars(error)["finished"] = build_tree(finished, self._model, asked=self.plans) if finished else None
            if finished:
                error.add_note(f"This exception's attribute 'finished' holds the results of {', '.join(finished)}.")
            raise
        return build_tree(finished, self._model)


def run_plans(plans: Mapping[str, Plan], finished: dict[str, Frame]) -> None:
    """Runs plans that share their solvers' calls. Each result goes into `finished` at once, so an error loses none."""
    solvers: dict[SolverSpec, Solver] = {}
    try:
        for name, plan in plans.items():
            finished[name] = plan._frame(solvers)
    finally:
        for solver in solvers.values():
            solver.close()


def _warn(frame: Frame) -> None:
    dims, statuses = frame.columns["status"]
    doubted = np.argwhere(statuses != "ok")
    for count, place in enumerate(doubted[:_MOST_WARNINGS], 1):
        labels = [(dim, frame.labels[dim][at]) for dim, at in zip(dims, place, strict=True)]
        where = ", ".join(str(label) if dim in ("target", "response") else f"{dim} = {label}" for dim, label in labels)
        text = f"{where}{': ' if where else ''}{frame['message'][tuple(place)]}"
        if count == _MOST_WARNINGS < len(doubted):
            text += f" (and {len(doubted) - count} more results are not ok)"
        warnings.warn(text, RelWarning, stacklevel=5)
