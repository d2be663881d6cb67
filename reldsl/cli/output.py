"""What the commands write: tables, strict JSON, errors and files."""

from __future__ import annotations

import io
import math
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from reldsl.errors import ModelError, RelError, UsageError, printable
from reldsl.report.wording import TONES

if TYPE_CHECKING:
    from reldsl.execution.runner import Progress
    from reldsl.report.tables import Table


HOLDS, DOES_NOT_HOLD, WRONG_INPUT, FAILED, INTERRUPTED = 0, 1, 2, 3, 130
_COLOURS = {"good": "green", "doubt": "yellow", "bad": "bold red"}


def print_error(error: RelError) -> int:
    """Prints an error, and gives the exit status for its kind."""
    if isinstance(error, ModelError):
        count = len(error.diagnostics)
        print(f"{error}\n\n{count} error{'' if count == 1 else 's'}", file=sys.stderr)
    else:
        print("error: " + "\n".join(map(printable, str(error).splitlines())), file=sys.stderr)
    return WRONG_INPUT if isinstance(error, ModelError | UsageError) else FAILED


def for_each_file(paths: list[str], command: Callable[[str], int]) -> int:
    """Runs a command on each file, whatever errors the others have, and gives the gravest exit status."""
    status = HOLDS
    for path in paths:
        try:
            status = max(status, command(path))
        except RelError as error:
            status = max(status, print_error(error))
    return status


def print_tables(heading: str, tables: list[Table]) -> None:
    """Prints a heading and tables, in colour on a terminal."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    # Lines are never cut or folded to the terminal's width: a number must stay whole.
    console = Console(soft_wrap=True, highlight=False)
    console.print(Text(printable(heading), "bold"))
    for table in tables:
        console.print()
        if table.title:
            console.print(Text(printable(table.title), "bold"))
        rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        for place, row in enumerate(rows):
            line = Text()
            for cell, name, width in zip(row, table.header, widths, strict=True):
                gap = " " * (width - cell_len(cell))
                tone = TONES.get(cell, "") if name in ("status", "verdict") else ""
                style = _COLOURS.get(tone, "") if place else "dim"
                line.append(f"{gap}{cell}  " if name in table.numeric else f"{cell}{gap}  ", style)
            line.rstrip()
            console.print(line)
        for note in table.notes:
            console.print(Text(f"  {printable(note)}"))


def strict(value: Any) -> Any:
    """For JSON, which has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_writable(path: Path) -> None:
    """Raises UsageError unless `write_atomically` can be expected to work."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        mode = stat.S_IFREG
    except OSError as error:
        raise _unwritable(path, error) from None
    folder = os.path.dirname(os.path.realpath(path))
    if stat.S_ISDIR(mode) or (stat.S_ISREG(mode) and not os.access(folder, os.W_OK)):
        raise UsageError(f"cannot write '{path}'; name a file in a folder that exists and can be written")


def write_atomically(path: Path, content: bytes) -> None:
    """A temporary file is filled, and then takes the place of `path`, with its permissions."""
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)
            return
        target = Path(os.path.realpath(path))
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".reldsl-") as folder:
            (draft := Path(folder) / "draft").write_bytes(content)
            # A network drive may report a full disk only now.
            with draft.open("r+b") as file:
                os.fsync(file)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> UsageError:
    return UsageError(f"cannot write '{path}': {error.strerror or error}")


@contextmanager
def progress_display() -> Iterator[Progress | None]:
    """A progress line on standard error, where that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    text = progress.TextColumn("{task.description}", markup=False)
    columns = (progress.SpinnerColumn(), text, progress.BarColumn(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
        task = display.add_task("running", total=1.0)
        yield lambda text, fraction: display.update(
            task, description=printable(text), completed=min(fraction or 0, 0.999)
        )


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
    """Standard output and error that cannot stop a command, so that its exit status stays that of the verdict.

    A reader may leave early, as `head` does. Output that is lost otherwise, as on a full disk, is an error.
    """
    sys.stdout, sys.stderr = printed, _ = _guarded(sys.stdout), _guarded(sys.stderr)
    try:
        yield
    except SystemExit as leaving:
        if not printed.closed:
            printed.flush()
        outlet = getattr(getattr(printed, "buffer", None), "raw", None)
        if not isinstance(outlet, _LenientFile) or outlet.error is None or isinstance(outlet.error, ConnectionError):
            raise
        status = print_error(UsageError(f"cannot write to standard output: {outlet.error.strerror}"))
        raise SystemExit(max(status, int(leaving.code or 0))) from None
