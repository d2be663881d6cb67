"""Standard output and error that cannot stop a command, so that its exit status stays that of the verdict."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from reldsl.cli import output
from reldsl.errors import UsageError


class _LenientFile(io.FileIO):
    """Drops everything from the first write that fails, and keeps that write's error."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        if self.error is None:
            try:
                return super().write(data)
            except OSError as error:
                self.error = error
        return len(data)


def _guarded(stream: TextIO | None) -> TextIO:
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8", errors="backslashreplace")
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    # A name such as σ_y must not stop a terminal that cannot show it.
    stream.reconfigure(errors="backslashreplace")
    if stream.isatty() or not isinstance(getattr(stream.buffer, "raw", stream.buffer), io.FileIO):
        return stream
    buffer = io.BufferedWriter(_LenientFile(stream.fileno(), "w", closefd=False))
    by_line = stream.line_buffering or stream.write_through
    return io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=by_line)


@contextmanager
def guarded_streams() -> Iterator[None]:
    """A reader may leave early, as `head` does. Output that is lost otherwise, as on a full disk, is an error."""
    sys.stdout, sys.stderr = printed, _ = _guarded(sys.stdout), _guarded(sys.stderr)
    try:
        yield
    except SystemExit as leaving:
        if not printed.closed:
            printed.flush()
        outlet = getattr(getattr(printed, "buffer", None), "raw", None)
        if not isinstance(outlet, _LenientFile) or outlet.error is None or isinstance(outlet.error, ConnectionError):
            raise
        status = output.print_error(UsageError(f"cannot write to standard output: {outlet.error.strerror}"))
        raise SystemExit(max(status, int(leaving.code or 0))) from None
