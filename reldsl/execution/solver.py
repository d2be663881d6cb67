"""An external solver as the methods see it: points in, outputs out, and no point run twice."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import AnalysisError, UsageError, printable
from reldsl.execution.budget import Budget
from reldsl.execution.command_call import CommandCall
from reldsl.execution.dispatch import Dispatcher, Outcome, SolverCall
from reldsl.execution.exchange import describe_point, to_bytes, to_rows
from reldsl.execution.functions import as_solver_function
from reldsl.execution.identity import Identity
from reldsl.execution.journal import Journal, JournalledCalls, default_journal
from reldsl.execution.python_call import PythonCall, PythonFile
from reldsl.execution.runner import Runner
from reldsl.execution.solver_spec import CommandSource, SolverSpec


def open_solver(
    spec: SolverSpec,
    function: Callable[..., Any] | None,
    *,
    allow_external: bool,
    journal: Path | Literal[False] | None,
    retries: int,
    runner: Runner,
) -> Solver:
    """`function` wins over a `from` clause. With `journal=None` only a command keeps a journal, beside the model."""
    if retries < 0:
        raise UsageError(f"retries must be 0 or more, not {retries}")
    source, call = spec.source, None
    if function is not None:
        call = PythonCall(spec, as_solver_function(function))
    elif source is None:
        raise UsageError(
            f"the solver '{spec.name}' has no source; pass it from Python with functions={{\"{spec.name}\": ...}}, "
            'or add from python("FILE") or from command("...") to its external statement'
        )
    elif not allow_external:
        what = f"the command {source.command!r}" if isinstance(source, CommandSource) else f"the file {source.path}"
        raise UsageError(
            f"the solver '{spec.name}' would run {printable(what)}; if you trust it, "
            "give --allow-external (from Python: allow_external=True)"
        )
    elif isinstance(source, CommandSource):
        command = CommandCall(spec, source)
        path = default_journal(source.folder, spec.name) if journal is None else journal
        return Solver(command, None, path or None, retries, runner)
    else:
        call = PythonCall(spec, PythonFile(source, spec.name.rpartition(".")[2]))
    gradient = None if call.solver.gradient is None else replace(call, gradient=True)
    return Solver(call, gradient, journal or None, retries, runner)


class Solver:
    """Several threads may use one. Arguments and outputs are flattened in declared order."""

    def __init__(
        self, call: SolverCall, gradient: SolverCall | None, journal: Path | None, retries: int, runner: Runner
    ) -> None:
        self.spec = call.spec
        self._journal = None if journal is None else Journal(Path(journal))
        self._dispatcher = Dispatcher(runner, retries)
        self._values = _Results(call, self._journal, self._dispatcher, runner)
        self._jacobians = None if gradient is None else _Results(gradient, self._journal, self._dispatcher, runner)

    @property
    def runs(self) -> int:
        """Points really executed, each retry counted."""
        return self._values.runs

    def run(self, points: Floats, budget: Budget) -> Floats:
        """New points are charged before anything runs, journalled or not, so a resumed run takes the same path."""
        return self._values.at(self._keys(points), budget)

    def supplied_jacobians(self, points: Floats, budget: Budget) -> Floats | None:
        """(points, outputs, arguments), or None if the solver has no gradient. A point is charged once for both."""
        if self._jacobians is None:
            return None
        keys = self._keys(points)
        self._values.at(keys, budget)
        return self._jacobians.at(keys, Budget()).reshape(len(keys), *self.spec.jacobian_shape)

    def known(self) -> tuple[Floats, Floats]:
        """The points answered so far and their outputs, in the order in which they were asked for."""
        return self._values.known()

    def close(self) -> None:
        """Stops any command that another thread is still waiting for."""
        self._dispatcher.close()
        if self._journal is not None:
            self._journal.close()

    def _keys(self, points: Floats) -> list[bytes]:
        # Adding zero turns -0.0 into 0.0.
        rows = np.asarray(points, dtype=float).reshape(len(points), self.spec.input_width) + 0.0
        undefined = np.isnan(rows).any(axis=1)
        if undefined.any():
            raise AnalysisError(
                f"an argument of the solver '{self.spec.name}' is NaN: "
                f"{describe_point(self.spec.arguments, rows[undefined][0])}; "
                "check the expressions passed to it for roots and logarithms of negative numbers"
            )
        return to_bytes(rows)


class _Results:
    """Answers from memory, else from the journal, else by running the call."""

    def __init__(self, call: SolverCall, journal: Journal | None, dispatcher: Dispatcher, runner: Runner) -> None:
        self._call, self._journal, self._dispatcher, self._runner = call, journal, dispatcher, runner
        self._widths = call.spec.input_width, len(call.columns())
        self._journalled: JournalledCalls | None = None
        # None marks a point that some thread is running.
        self._answers: dict[bytes, bytes | None] = {}
        self._changed = threading.Condition()
        self.runs = self.journal_hits = 0

    def at(self, keys: list[bytes], budget: Budget) -> Floats:
        # A second round takes over points that another thread gave up.
        while True:
            with self._changed:
                answers = [answer for key in keys if (answer := self._answers.get(key)) is not None]
                if len(answers) == len(keys):
                    return to_rows(answers, self._widths[1])
                new = {key: None for key in keys if key not in self._answers}
                if not new:
                    self._changed.wait()
                    continue
                budget.spend(len(new))
                self._answers.update(new)
            try:
                self._obtain(list(new))
            finally:
                with self._changed:
                    for key in new:
                        if self._answers[key] is None:
                            del self._answers[key]
                    self._changed.notify_all()

    def known(self) -> tuple[Floats, Floats]:
        with self._changed:
            done = {key: answer for key, answer in self._answers.items() if answer is not None}
        return to_rows(list(done), self._widths[0]), to_rows(list(done.values()), self._widths[1])

    def _obtain(self, keys: list[bytes]) -> None:
        with self._changed:
            if self._journal is not None and self._journalled is None:
                self._journalled = JournalledCalls(self._journal, self._call.name, self._identify)
            found = self._journalled.find(keys) if self._journalled else {}
            self._answers.update(found)
            self.journal_hits += len(found)
        missing = [key for key in keys if key not in found]
        done = len(found)

        def keep(outcome: Outcome) -> None:
            nonlocal done
            if outcome.answers and self._journalled:
                self._journalled.add(outcome.answers)
            with self._changed:
                self._answers.update(outcome.answers)
                self.runs += outcome.runs
                done += len(outcome.answers)
                self._report(done / len(keys))

        self._report(done / len(keys))
        if missing:
            self._dispatcher.run(self._call, to_rows(missing, self._widths[0]), keep)

    def _identify(self) -> Identity:
        identity, spec = self._call.identify(), self._call.spec
        slots = [[(slot.name, slot.size) for slot in slots] for slots in (spec.arguments, spec.outputs)]
        identity.add("signature", repr(slots), fixed=True)
        return identity

    def _report(self, fraction: float) -> None:
        reused = f", {self.journal_hits:,} from the journal" if self.journal_hits else ""
        self._runner.report(f"solver {self._call.name}: {self.runs:,} run{reused}", fraction)
