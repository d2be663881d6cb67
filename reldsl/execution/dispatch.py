"""Runs a batch of solver calls on threads or on Dask, and hands over each as soon as it has finished."""

from __future__ import annotations

import contextlib
import itertools
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import AnalysisError, RelError
from reldsl.execution.command_call import CommandCall
from reldsl.execution.exchange import SolverFault, describe_point, to_bytes
from reldsl.execution.processes import halt, is_halted
from reldsl.execution.python_call import PythonCall
from reldsl.execution.runner import Runner

_DASK_TASKS_AT_ONCE = 2000
"""A large batch is fed in as calls finish.
More would load the scheduler; far fewer would leave a large cluster idle."""


SolverCall = CommandCall | PythonCall
"""One way to call a solver. It pickles, for Dask."""


@dataclass
class Outcome:
    """`answers` maps each point that gave finite values to them, both as bytes; `error` is about the others."""

    answers: dict[bytes, bytes] = field(default_factory=dict)
    runs: int = 0
    error: RelError | None = None


def attempt(call: SolverCall, points: Floats, retries: int, batch: str) -> Outcome:
    """Runs one call of a batch, and repeats the points that went wrong up to `retries` times. Faults are returned."""
    outcome = Outcome()
    for tries in range(1, retries + 2):
        if is_halted(batch):
            break
        outcome.runs += len(points)
        try:
            values, log = call.evaluate(points, batch)
        except SolverFault as fault:
            outcome.error = _failure(call, points, fault, tries)
            continue
        except RelError as error:
            outcome.error = error
            break
        good = np.isfinite(values).all(axis=1)
        outcome.answers.update(zip(to_bytes(points[good]), to_bytes(values[good]), strict=True))
        if good.all():
            outcome.error = None
            break
        points, row = points[~good], values[~good][0]
        column = int(np.argmin(np.isfinite(row)))
        problem = f"gave {'NaN' if np.isnan(row[column]) else row[column]} for '{call.columns()[column]}'"
        outcome.error = _failure(call, points[:1], SolverFault(problem, log), tries)
    return outcome


def _failure(call: SolverCall, points: Floats, fault: SolverFault, tries: int) -> AnalysisError:
    which = "inputs" if len(points) == 1 else f"inputs (the first of {len(points)} points in the call)"
    lines = [
        f"the solver '{call.name}' {fault.problem}" + (f" (tried {tries} times)" if tries > 1 else ""),
        f"  {which}: {describe_point(call.spec.arguments, points[0])}",
    ]
    if fault.log:
        lines += ["  the end of its output:", *(f"    {line}" for line in fault.log.splitlines())]
    lines.append("  hint: run the solver by itself at these inputs; if the fault comes and goes, set retries")
    error = AnalysisError("\n".join(lines))
    error.__cause__ = fault.__cause__
    return error


class Dispatcher:
    """After a fault no new call starts, but those under way finish and are kept. An interrupt stops them."""

    def __init__(self, runner: Runner, retries: int) -> None:
        self._runner, self._retries = runner, retries
        # Shared by all batches, so that `workers` also holds when several threads ask at once.
        self._free_workers = threading.Semaphore(runner.workers)
        self._batches: set[str] = set()
        self._closed = False

    def run(self, call: SolverCall, points: Floats, keep: Callable[[Outcome], None]) -> None:
        """Runs the call at all points, and gives each outcome to `keep`. Raises the earliest point's error, if any."""
        size, batch = call.points_per_call, uuid.uuid4().hex
        chunks = [points[start : start + size] for start in range(0, len(points), size)]
        errors: dict[int, RelError] = {}

        def receive(index: int, outcome: Outcome) -> None:
            if outcome.error is not None:
                errors[index] = outcome.error
                if not is_halted(batch):
                    self._halt(batch, stop_running=False)
            keep(outcome)

        self._batches.add(batch)
        try:
            if not self._closed:
                (self._on_threads if self._runner.client is None else self._on_dask)(call, chunks, batch, receive)
        finally:
            self._batches.discard(batch)
        if errors:
            raise errors[min(errors)]
        if self._closed:
            raise AnalysisError(f"the run was ended before the solver '{call.name}' had finished")

    def close(self) -> None:
        """Stops every batch that is running, and starts no other."""
        self._closed = True
        for batch in list(self._batches):
            self._halt(batch, stop_running=True)

    def _halt(self, batch: str, *, stop_running: bool) -> None:
        halt(batch, stop_running=stop_running)
        if self._runner.client is not None:
            with contextlib.suppress(Exception):  # a cluster that is out of reach must not hide the first error
                self._runner.client.run(halt, batch, stop_running=stop_running, on_error="ignore")

    @contextlib.contextmanager
    def _stopping_on_error(self, batch: str) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._halt(batch, stop_running=True)
            raise

    def _on_threads(
        self, call: SolverCall, chunks: Sequence[Floats], batch: str, receive: Callable[[int, Outcome], None]
    ) -> None:
        indices = itertools.count()

        def work() -> None:
            with self._stopping_on_error(batch):
                while not is_halted(batch) and (index := next(indices)) < len(chunks):
                    with self._free_workers:
                        receive(index, attempt(call, chunks[index], self._retries, batch))

        threads = min(self._runner.workers, len(chunks))
        if threads == 1:
            work()
            return
        with ThreadPoolExecutor(threads) as pool, self._stopping_on_error(batch):
            for future in wait([pool.submit(work) for _ in range(threads)]).done:
                future.result()

    def _on_dask(
        self, call: SolverCall, chunks: Sequence[Floats], batch: str, receive: Callable[[int, Outcome], None]
    ) -> None:
        from distributed import as_completed

        client, waiting, indices = self._runner.client, enumerate(chunks), {}
        arrivals = as_completed(loop=client.loop, with_results=True, raise_errors=False)  # type: ignore[no-untyped-call]

        def submit(count: int) -> None:
            for index, chunk in itertools.islice(waiting, 0 if is_halted(batch) else count):
                try:
                    future = client.submit(attempt, call, chunk, self._retries, batch, key=f"solver-{batch}-{index}")
                except TypeError as error:
                    raise AnalysisError(
                        f"the solver '{call.name}' cannot be sent to Dask workers, because it does not pickle; "
                        "open files, locks and connections inside the function"
                    ) from error
                indices[future.key] = index
                arrivals.add(future)  # type: ignore[no-untyped-call]

        with self._stopping_on_error(batch):
            submit(_DASK_TASKS_AT_ONCE)
            for future, result in arrivals:
                index = indices.pop(future.key)
                if not isinstance(result, Outcome):
                    cause = result[1] if isinstance(result, tuple) else result
                    fault = SolverFault(f"was lost on the Dask cluster ({type(cause).__name__})", str(cause))
                    result = Outcome(error=_failure(call, chunks[index], fault, 1))
                receive(index, result)
                future.release()
                submit(1)
