"""Keeps BLAS on one thread while a formula model runs.

Its own threads would fight ours over small matrices, and could change the last bits between machines.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


class _SharedLimit:
    """The limit is process-wide, so the first run to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock, self.runs = threading.Lock(), 0
        self.before: list[tuple[Any, int]] = []


_LIMIT = _SharedLimit()


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_threaded_blas(unless: bool = False) -> Iterator[None]:
    if unless:
        yield
        return
    with _LIMIT.lock:
        if not _LIMIT.runs:
            _LIMIT.before = [(library, threads) for library in _libraries() if (threads := library.num_threads) > 1]
            for library, _ in _LIMIT.before:
                library.set_num_threads(1)
        _LIMIT.runs += 1
    try:
        yield
    finally:
        with _LIMIT.lock:
            _LIMIT.runs -= 1
            for library, threads in () if _LIMIT.runs else _LIMIT.before:
                library.set_num_threads(threads)
