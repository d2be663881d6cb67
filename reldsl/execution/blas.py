"""Keeps BLAS on one thread while a formula model runs.

Its own threads would fight ours over small matrices, and could change the last bits between machines.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


class _SharedLimit:
    """The limit is process-wide, so the first run to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._runs = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                self._before = [(blas, threads) for blas in _libraries() if (threads := blas.num_threads) > 1]
                for blas, _ in self._before:
                    blas.set_num_threads(1)
            self._runs += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._runs -= 1
            for blas, threads in () if self._runs else self._before:
                blas.set_num_threads(threads)


_LIMIT = _SharedLimit()


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def single_threaded_blas(unless: bool = False) -> AbstractContextManager[None]:
    return nullcontext() if unless else _LIMIT
