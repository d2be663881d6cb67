"""Input files with `{{name}}` placeholders."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from reldsl.arrays import Floats
from reldsl.errors import UsageError, did_you_mean, printable
from reldsl.execution.exchange import element_names
from reldsl.execution.solver_spec import Slot

# Double braces that do not start with a name, as in {{1, 2}, {3, 4}}, belong to the solver's own syntax.
_PLACEHOLDER = re.compile(r"\{\{[ \t]*([^\W\d][^{}\r\n]*)\}\}")
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


class Template:
    """Every byte outside the placeholders is kept as it is."""

    def __init__(self, path: Path, arguments: Sequence[Slot]) -> None:
        self._encoding, text = _decode(path.read_bytes())
        columns = {name: column for column, name in enumerate(element_names(arguments))}
        self._texts = _PLACEHOLDER.split(text)[::2]
        self._fields: list[tuple[int, str]] = []
        for match in _PLACEHOLDER.finditer(text):
            name, _, style = match[1].partition(":")
            name, style = "".join(name.split()), style.strip()
            if problem := _check_style(style) if name in columns else _unknown(name, arguments):
                line = text.count("\n", 0, match.start()) + 1
                raise UsageError(f"{path}:{line}: the placeholder {printable(match[0])} {problem}")
            self._fields.append((columns[name], style))

    def fill(self, point: Floats) -> bytes:
        values = [format(float(point[column]), style) for column, style in self._fields]
        text = "".join(before + value for before, value in zip(self._texts, [*values, ""], strict=True))
        return text.encode(self._encoding, "surrogateescape")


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


def _check_style(style: str) -> str:
    if not style or re.fullmatch(r"[<>]?\+?#?\d{0,3}(\.\d{1,2})?[eEfgG]", style):
        return ""
    return "has no valid number format; write it as in .12e or 16.9E"


def _unknown(name: str, arguments: Sequence[Slot]) -> str:
    for slot in arguments:
        if slot.name == name.partition("[")[0] and slot.size is not None:
            return f"must name one element, from {slot.name}[1] to {slot.name}[{slot.size}]"
    names = [slot.name for slot in arguments]
    return f"is no argument of the solver; {did_you_mean(name, names) or 'its arguments are ' + ', '.join(names)}"
