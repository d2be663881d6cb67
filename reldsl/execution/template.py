"""Input files with `{{name}}` placeholders."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from reldsl.arrays import Floats
from reldsl.errors import AnalysisError, UsageError, did_you_mean, printable
from reldsl.execution.solver_spec import Slot, element_names

# Double braces that do not start with a name, as in {{1, 2}, {3, 4}}, belong to the solver's own syntax.
_PLACEHOLDER = re.compile(r"\{\{[ \t]*([^\W\d][^{}\r\n]*)\}\}")
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_STYLE = re.compile(r"[<>]?\+?#?(?P<width>\d{0,3})(\.\d{1,2})?[eEfgG]")
DEFAULT_WIDTH = 20
"""CalculiX and Abaqus read 20 characters of a number. CalculiX drops the rest, exponent and all, without a word."""


class _Field(NamedTuple):
    """A placeholder: its argument's column, its number format, and its file, line and text for messages."""

    column: int
    style: str
    where: str


class Template:
    """Every byte outside the placeholders is kept as it is."""

    def __init__(self, path: Path, arguments: Sequence[Slot]) -> None:
        self._encoding, text = _decode(path.read_bytes())
        columns = {name: column for column, name in enumerate(element_names(arguments))}
        self._texts = _PLACEHOLDER.split(text)[::2]
        self._fields: list[_Field] = []
        line, position = 1, 0
        for match in _PLACEHOLDER.finditer(text):
            name, _, style = match[1].partition(":")
            name, style = "".join(name.split()), style.strip()
            line, position = line + text.count("\n", position, match.start()), match.start()
            where = f"{path}:{line}: the placeholder {printable(match[0])}"
            if name not in columns:
                raise UsageError(f"{where} {_unknown(name, arguments)}")
            if style and not _STYLE.fullmatch(style):
                raise UsageError(f"{where} has no valid number format; write it as in .12e or 16.9E")
            self._fields.append(_Field(columns[name], style, where))

    def fill(self, point: Floats) -> bytes:
        """The file's content at one point. Raises AnalysisError if a value does not fit its placeholder."""
        values = [_written(float(point[field.column]), field) for field in self._fields]
        text = "".join(before + value for before, value in zip(self._texts, [*values, ""], strict=True))
        return text.encode(self._encoding, "surrogateescape")

    def needs_guard(self, point: Floats) -> bool:
        """Whether a value, written out with no regard to width, would be too long or would round to zero."""
        return any(_misfit(float(point[field.column]), field.style) for field in self._fields)


def _written(value: float, field: _Field) -> str:
    if not field.style:
        return _within_default_width(value)
    if problem := _misfit(value, field.style):
        raise AnalysisError(f"{field.where} cannot hold {value!r}: {problem}")
    return format(value, field.style)


def _misfit(value: float, style: str) -> str:
    text, stated = format(value, style), _STYLE.fullmatch(style)
    width = int(stated["width"] or 0) if stated else DEFAULT_WIDTH
    if 0 < width < len(text):
        return f"{text} takes {len(text)} characters, not {width}; ask for fewer digits, or a wider field"
    if value and not float(text):
        return f"it would be written as {text.strip()}; ask for more decimals, or use an e format"
    return ""


def _within_default_width(value: float) -> str:
    """The exact value if it fits, else as many of its digits as do."""
    text, digits = repr(value), 17
    while len(text) > DEFAULT_WIDTH or math.isinf(float(text)) != math.isinf(value):
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        # A bare exponent, e-9 for e-09, leaves room for one more digit. Just below 1, no exponent is shorter still.
        text = f"{mantissa}e{int(exponent)}"
        if -4 <= int(exponent) < 0:
            text = min(text, f"{value:.{digits}g}", key=len)
        digits -= 1
    return text


def _decode(content: bytes) -> tuple[str, str]:
    """UTF-8 with escapes carries any encoding that extends ASCII there and back."""
    for encoding in _WIDE_ENCODINGS:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        marked = text.startswith("\ufeff")
        if marked or (_PLACEHOLDER.search(text) and sum(map(str.isascii, text)) > len(text) / 2):
            return encoding, text
    return "utf-8", content.decode("utf-8", "surrogateescape")


def _unknown(name: str, arguments: Sequence[Slot]) -> str:
    for slot in arguments:
        if slot.name == name.partition("[")[0] and slot.size is not None:
            return f"must name one element, from {slot.name}[1] to {slot.name}[{slot.size}]"
    names = [slot.name for slot in arguments]
    return f"is no argument of the solver; {did_you_mean(name, names) or 'its arguments are ' + ', '.join(names)}"
