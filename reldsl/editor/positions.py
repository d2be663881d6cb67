"""Converts between a source's positions and an editor's, which differ in their units and in what ends a line."""

from __future__ import annotations

import re
from bisect import bisect_right

from lsprotocol import types

from reldsl.errors import Span

_UNITS = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}


class Positions:
    """For one text as the editor holds it. `encoding` is the one in which the editor counts columns."""

    def __init__(self, text: str, encoding: str) -> None:
        self._text, (self._codec, self._unit) = text, _UNITS[encoding]
        self._editor_starts = [0, *(end.end() for end in re.finditer("\r\n?|\n", text))]
        # A source has no byte-order mark, and also ends a line at Unicode's separators.
        first = len(text) - len(text.lstrip("\ufeff"))
        self._source_starts = [first, *(end.end() for end in re.finditer("\r\n?|[\n\x85\u2028\u2029]", text))]

    def _units(self, text: str) -> int:
        return len(text.encode(self._codec, "surrogatepass")) // self._unit

    def _at_offset(self, offset: int) -> types.Position:
        line = bisect_right(self._editor_starts, offset) - 1
        return types.Position(line, self._units(self._text[self._editor_starts[line] : offset]))

    def _position(self, line: int, column: int) -> types.Position:
        return self._at_offset(self._source_starts[min(line, len(self._source_starts)) - 1] + column - 1)

    def range_of(self, span: Span) -> types.Range:
        """A span of the source as the editor counts it."""
        return types.Range(self._position(span.line, span.column), self._position(span.end_line, span.end_column))

    def whole(self) -> types.Range:
        """The range of the whole text."""
        return types.Range(types.Position(0, 0), self._at_offset(len(self._text)))

    def place_of(self, position: types.Position) -> tuple[int, int]:
        """The source's line and column, from 1. A position past the end of its line stands for that end."""
        starts = self._editor_starts
        offset, left = starts[position.line] if position.line < len(starts) else len(self._text), position.character
        while left > 0 and offset < len(self._text) and self._text[offset] not in "\r\n":
            left -= self._units(self._text[offset])
            offset += 1
        offset = max(offset, self._source_starts[0])
        line = bisect_right(self._source_starts, offset)
        return line, offset - self._source_starts[line - 1] + 1
