"""Exceptions, diagnostics and source positions."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

_SHOWN_WIDTH = 110
"""Characters of a source line in a diagnostic, so that it fits 120 columns with its line number."""
_LETTERS_PER_SLIP = 3
"""A hint may differ from the written word in one letter of this many, which lets 'Triangle' find 'Triangular'."""
_LEAST_SIMILARITY = 0.65
"""difflib's ratio for a candidate: just under the 2/3 that one slip in three letters leaves."""


class Span(NamedTuple):
    """A stretch of source. Lines and columns count from 1, and `end_column` is just past the last character."""

    file: str
    line: int
    column: int
    end_line: int
    end_column: int

    def to(self, last: Span) -> Span:
        """From the start of this span to the end of `last`."""
        return Span(self.file, self.line, self.column, last.end_line, last.end_column)


@dataclass(frozen=True)
class Diagnostic:
    """One error in a model. `str()` gives its position, source line, caret and hint."""

    span: Span
    problem: str
    hint: str = ""
    source_line: str = ""
    imported_from: tuple[Span, ...] = ()

    @property
    def file(self) -> str:
        return self.span.file

    @property
    def line(self) -> int:
        return self.span.line

    @property
    def column(self) -> int:
        return self.span.column

    @property
    def message(self) -> str:
        return f"{self.problem}; {self.hint}" if self.hint else self.problem

    def __str__(self) -> str:
        lines = [printable(f"{self.file}:{self.line}:{self.column}: error: {_shortened(self.problem)}")]
        gutter = " " * len(str(self.line))
        if self.source_line.strip():
            text, caret = self._excerpt()
            lines += [f" {self.line} | {text}", f" {gutter} | {caret}"]
        if self.hint:
            lines.append(f" {gutter} = hint: {printable(_shortened(self.hint))}")
        lines += [f" {gutter} = imported from {at.file}:{at.line}:{at.column}" for at in self.imported_from]
        return "\n".join(lines)

    def _excerpt(self) -> tuple[str, str]:
        text, start = self.source_line, self.column - 1
        end = self.span.end_column - 1 if self.span.end_line == self.line else len(text)
        if len(text) > _SHOWN_WIDTH:
            first = max(0, start - _SHOWN_WIDTH // 2)
            head, tail = "..." if first > 0 else "", "..." if first + _SHOWN_WIDTH < len(text) else ""
            text = head + text[first : first + _SHOWN_WIDTH] + tail
            start, end = start - first + len(head), min(end - first, _SHOWN_WIDTH) + len(head)
        text = printable(text)
        return text.rstrip(), " " * display_width(text[:start]) + "^" * max(1, display_width(text[start:end]))


def _shortened(message: str) -> str:
    """A message may quote a word of any length."""
    return message if len(message) <= 1000 else f"{message[:200]} ... {message[-200:]}"


def printable(text: str) -> str:
    """One line of a user's text with nothing that a terminal would act on, character for character."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def display_width(text: str) -> int:
    """The columns that a text takes in a fixed-width font."""
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


class RelError(Exception):
    """The base of every error that reldsl raises on purpose."""

    finished: Any = None
    """From `Model.run`: the tree of the analyses that finished before the error, if any did."""


class ModelError(RelError):
    """A wrong model. `diagnostics` holds every error found."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__("\n\n".join(map(str, self.diagnostics)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.diagnostics,), self.__dict__


class UndefinedModel(ModelError):
    """A model whose only fault is that a formula has no value with these constants, as with a zero divisor."""


class AnalysisError(RelError):
    """A run that cannot start or go on."""


class UsageError(AnalysisError):
    """A wrong call: an unknown name or option, or a method that does not apply."""


class RelWarning(UserWarning):
    """Raised with every result whose status is not `ok`."""


class LocatedError(Exception):
    """Abandons one statement. The stage that catches it turns it into a Diagnostic and goes on."""

    def __init__(self, span: Span, problem: str, hint: str = "") -> None:
        super().__init__(span, problem, hint)
        self.span, self.problem, self.hint = span, problem, hint


class NoValue(LocatedError):
    """A formula of constants that has no value."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A hint naming the known word that a misspelt one is likely to stand for, or an empty string."""
    if len(word) > _SHOWN_WIDTH:
        return ""
    word, by_lower_case = word.lower(), {name.lower(): name for name in known}
    close = difflib.get_close_matches(word, by_lower_case, n=10, cutoff=_LEAST_SIMILARITY)
    likely = sorted((name for name in close if _is_likely(word, name)), key=lambda name: _slips(word, name))
    return f"did you mean '{by_lower_case[likely[0]]}'?" if likely else ""


def _is_likely(word: str, name: str) -> bool:
    """Whether one is the other's first half or more, or a few slips of the hand turn one into the other."""
    # A shared prefix, folder or suffix makes no two names alike: 'steel.E' is not 'steel.G'.
    written, meant = re.split("[./]", word), re.split("[./]", name)
    if len(written) == len(meant) > 1:
        return all(map(_is_likely, written, meant))
    shorter, longer = sorted((word, name), key=len)
    if longer.startswith(shorter) and len(longer) <= 2 * len(shorter):
        return True
    # In a very short word, another letter makes another word: 'cot' is not 'cos'.
    if len(shorter) == len(longer) <= _LETTERS_PER_SLIP and sorted(word) != sorted(name):
        return False
    # A word that is written by its sound, as 'lode' for 'load', still starts right.
    by_sound = len(shorter) > _LETTERS_PER_SLIP and word[:2] == name[:2]
    return _slips(word, name) <= max(1 + by_sound, len(longer) // _LETTERS_PER_SLIP)


def _slips(word: str, name: str) -> int:
    """The fewest letters to add, drop, change or swap with a neighbour to turn one into the other."""
    rows = [list(range(len(name) + 1))]
    for i, letter in enumerate(word):
        row = [i + 1]
        for j, other in enumerate(name):
            fewest = min(rows[i][j + 1] + 1, row[j] + 1, rows[i][j] + (letter != other))
            is_swap = i and j and (word[i - 1], letter) == (other, name[j - 1])
            row.append(min(fewest, rows[i - 1][j - 1] + 1) if is_swap else fewest)
        rows.append(row)
    return rows[-1][-1]
