"""Runs independent tasks in order on threads or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, float | None], None]


@dataclass(frozen=True)
class Runner:
    """Results never depend on `workers` or `client`: a task carries its own seed, and results keep their order."""

    workers: int = 1
    client: Any = None
    progress: Progress | None = None

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """For Dask, `task` must pickle: a module-level function or a `functools.partial` of one."""
        if self.client is not None and len(items) > 1:
            return list(self.client.gather(self.client.map(task, items, pure=False)))
        if self.workers == 1 or len(items) < 2:
            return [task(item) for item in items]
        pool = ThreadPoolExecutor(self.workers)
        try:
            return list(pool.map(task, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def report(self, text: str, fraction: float | None = None) -> None:
        """Tells the user's `progress`, if any, what is being done and which share of it is finished."""
        if self.progress is not None:
            self.progress(text, fraction)
