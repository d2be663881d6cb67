"""What one run holds while it lasts: its workers, its open solvers and its count of their calls."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from reldsl.compile.compiled import Compiled
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.execution.blas import single_threaded_blas
from reldsl.execution.budget import UNASKED_SOLVER_CALLS, Budget
from reldsl.execution.runner import Runner
from reldsl.execution.solver import Solver, open_solver
from reldsl.execution.solver_spec import SolverSpec
from reldsl.methods.options import Options
from reldsl.model.binding import BoundModel
from reldsl.plans.settings import Settings

_MOST_DEFAULT_THREADS = 8
"""Beyond this, sampling is bound by memory, and a shared machine should not be taken over unasked."""
FORMULA_RTOL, SOLVER_RTOL = 0.01, 0.05
"""The default tolerances of pf. Halving one takes four times the samples, which only a formula gives freely."""


@dataclass(frozen=True)
class SolverAccess:
    """The functions that the caller supplied, and the caller's consent to run what the model names."""

    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    allow_external: bool = False


class Run:
    """A context manager. Runs that share `solvers` never repeat a call; the one that made that mapping closes them."""

    def __init__(
        self, settings: Settings, access: SolverAccess, solvers: dict[SolverSpec, Solver] | None = None
    ) -> None:
        self.settings, self._access = settings, access
        self.solvers, self._owns_solvers = {} if solvers is None else solvers, solvers is None
        self._solver_budgets: list[Budget] = []
        threads = settings.workers or min(_cores(), _MOST_DEFAULT_THREADS)
        self.runner = Runner(threads, settings.client, settings.progress)

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *exception: object) -> None:
        for solver in self.solvers.values() if self._owns_solvers else ():
            solver.close()

    def solver_runs(self) -> int:
        return sum(solver.runs for solver in self.solvers.values()) if self.solvers else 0

    def bind(self, compiled: Compiled, budget: Budget | None = None) -> CompiledLimitState:
        """With a fresh budget unless one is given. For a solver, `max_calls` caps the whole run, not each target."""
        return CompiledLimitState(
            compiled, budget or self.budget(compiled), partial(self._solver, compiled.space.model)
        )

    def budget(self, compiled: Compiled) -> Budget:
        cap = self.settings.max_calls
        if not compiled.solvers:
            return Budget(cap)
        spent = sum(budget.spent for budget in self._solver_budgets)
        guard = UNASKED_SOLVER_CALLS - spent if cap is None and self.settings.samples is None else None
        self._solver_budgets.append(Budget(None if cap is None else cap - spent, guard))
        return self._solver_budgets[-1]

    def options(self, expensive: bool) -> Options:
        return Options(
            self.settings.rtol or (SOLVER_RTOL if expensive else FORMULA_RTOL), self.settings.samples, self.runner
        )

    def _solver(self, model: BoundModel, number: int) -> Solver:
        spec, settings = model.solvers[number], self.settings
        if spec not in self.solvers:
            self.solvers[spec] = open_solver(
                spec,
                self._access.functions.get(spec.name),
                allow_external=self._access.allow_external,
                journal=settings.journal,
                retries=settings.retries,
                # A user's solver may not be safe to run twice at once, so that takes asking.
                runner=Runner(settings.workers or 1, settings.client, settings.progress),
            )
        return self.solvers[spec]


@contextmanager
def worker_run(settings: Settings) -> Iterator[Run]:
    """The run of a task that may be on another machine. It can call no solver."""
    with Run(settings, SolverAccess()) as run, single_threaded_blas():
        yield run


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
