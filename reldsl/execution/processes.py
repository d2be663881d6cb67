"""Starts supervised commands, and halts a batch of calls from another thread or through a Dask client."""

from __future__ import annotations

import contextlib
import math
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

_SUPERVISOR = Path(__file__).with_name("supervisor.py")

_lock = threading.Lock()
# Each halted batch, and whether its running commands are stopped too.
_halted: dict[str, bool] = {}
# The pipe to each running supervisor, and its batch.
_stop_pipes: dict[int, str] = {}


def halt(batch: str, *, stop_running: bool) -> None:
    """In this process no further call of `batch` starts."""
    with _lock:
        _halted[batch] = stop_running or _halted.get(batch, False)
        for stop_pipe, owner in _stop_pipes.items():
            if stop_running and owner == batch:
                _request_stop(stop_pipe)


def is_halted(batch: str) -> bool:
    """Whether `halt` has been called for this batch in this process."""
    return batch in _halted


def run_supervised(words: Sequence[str], folder: Path, timeout: float | None, batch: str) -> str:
    """How the command ended, in the words of supervisor.py. All its processes are gone by then."""
    with subprocess.Popen(
        [sys.executable, "-I", "-S", str(_SUPERVISOR), str(folder), str(timeout or math.inf), *words],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as supervisor:
        assert supervisor.stdin is not None and supervisor.stdout is not None
        stop_pipe = supervisor.stdin.fileno()
        try:
            with _lock:
                _stop_pipes[stop_pipe] = batch
                if _halted.get(batch):
                    _request_stop(stop_pipe)
            return supervisor.stdout.read().decode(errors="replace").strip()
        finally:
            with _lock:
                _stop_pipes.pop(stop_pipe, None)
                _request_stop(stop_pipe)
            supervisor.wait()


def _request_stop(stop_pipe: int) -> None:
    with contextlib.suppress(OSError):
        os.write(stop_pipe, b".")
