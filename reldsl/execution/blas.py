"""Keeps BLAS on one thread while a formula model runs.

Its own threads would fight ours over small matrices, and could change the last bits between machines.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit, _runs = threading.Lock(), ExitStack(), 0
# Finding the loaded libraries takes longer than a small analysis.
_controller = cache(ThreadpoolController)


@contextmanager
def _shared_limit() -> Iterator[None]:
    """The limit is process-wide, so the first run to enter sets it and the last to leave lifts it."""
    global _runs
    with _lock:
        if not _runs:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limit.close()


def single_threaded_blas(unless: bool = False) -> AbstractContextManager[None]:
    """A context in which BLAS has one thread, or with `unless` is left as it is."""
    return nullcontext() if unless else _shared_limit()
