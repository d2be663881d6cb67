"""Reads a model's text however it was saved."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from reldsl.errors import Diagnostic, LocatedError, Span

MOST_BYTES = 10_000_000
"""Far beyond a model that someone wrote, so that a wrong file is refused before it is parsed."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile("\r\n?|[\x85\u2028\u2029]")


@dataclass(frozen=True)
class Source:
    """`name` is what diagnostics show; `text` has plain line ends and no byte-order mark."""

    name: str
    text: str

    @classmethod
    def from_text(cls, name: str, text: str) -> Source:
        if len(text) > MOST_BYTES:
            raise _too_long(name)
        # A lone surrogate could be neither hashed nor stored.
        text = text.encode("utf-8", "replace").decode("utf-8")
        return cls(name, _LINE_END.sub("\n", text.lstrip("\ufeff")))

    @classmethod
    def read(cls, path: Path, name: str) -> Source:
        """Raises OSError where the file cannot be read."""
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise _too_long(name)
        try:
            text = data.decode(encoding_of(data))
        except UnicodeDecodeError:
            text = "\0"
        if "\0" in text:
            hint = "save it as plain text in UTF-8"
            raise LocatedError(start_of(name), "this is not a text file in UTF-8, UTF-16 or Windows-1252", hint)
        return cls.from_text(name, text)

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    def excerpt(self, span: Span) -> str:
        """The text of a span, on one line and without comments."""
        lines = self.lines[span.line - 1 : span.end_line]
        lines[-1] = lines[-1][: span.end_column - 1]
        lines[0] = lines[0][span.column - 1 :]
        return " ".join(" ".join(line.partition("#")[0] for line in lines).split())

    def diagnose(self, error: LocatedError, imported_from: tuple[Span, ...] = ()) -> Diagnostic:
        """The error with its source line, ready to print."""
        line = self.lines[error.span.line - 1] if error.span.line <= len(self.lines) else ""
        return Diagnostic(error.span, error.problem, error.hint, line, imported_from)


def encoding_of(data: bytes) -> str:
    """The name of the codec that reads these bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def start_of(name: str) -> Span:
    """The first character of a file, for an error about the whole of it."""
    return Span(name, 1, 1, 1, 2)


def _too_long(name: str) -> LocatedError:
    return LocatedError(start_of(name), "the model is over the limit of 10 MB of text", "use arrays and functions")
