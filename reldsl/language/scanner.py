"""Cuts text into tokens, and tokens into statements."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from reldsl.errors import LocatedError, Span
from reldsl.language.source import Source, start_of

MOST_NESTING = 200
MOST_ELEMENTS = 1_000_000
MOST_OPERATIONS = 1_000_000
"""These three are limits of the language. They bound the time and memory that checking any text can take."""

RESERVED = frozenset(["if", "then", "else", "and", "or", "not", "for", "in", "true", "false"])
NAMING_WORDS = frozenset(
    ["const", "random", "interval", "fuzzy", "design", "let", "function", "external", "limit", "system", "analysis"]
)
STATEMENT_WORDS = NAMING_WORDS | {"model", "correlate", "minimize", "maximize", "require", "import"}
CLOSERS = {"(": ")", "[": "]"}
OPERATORS = frozenset(["+", "-", "*", "/", "^", "**", "<", "<=", ">", ">=", "==", "!=", "=", "~", "..", "and", "or"])
_ENDS_OPEN = OPERATORS | {",", "not", "if", "then", "else", "in"}
_STARTS_OPEN = OPERATORS | {"then", "else"}
_CLAUSE_WORDS = frozenset(["truncated", "from", "over", "start", "fails"])

_TYPOGRAPHIC = {
    **dict.fromkeys("−–‐‑‒", "-"),
    **dict.fromkeys("×·⋅∗", "*"),
    **{"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∼": "~", "˜": "~"},
}
_TOKEN = re.compile(
    r"""[\s\u200b-\u200f\u2060\ufeff\xad\x1a]*(?:
      (?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?)
    | (?P<word>(?:[^\W\d]|°)[\w\u0300-\u036f]*)
    | (?P<comment>\#.*)
    | (?P<string>"[^"]*"|'[^']*'|["“”„«][^"“”»]*["“”»]|[‘’‚][^‘’]*[‘’])
    | (?P<symbol>\*\*|<=|>=|==|!=|\.\.|.)
    | $)""",
    re.VERBOSE,
)
Kind = Literal["number", "word", "comment", "string", "symbol"]


class Token(NamedTuple):
    """`text` is the plain spelling: `-` for a typographic minus. A string keeps its quotes."""

    kind: Kind
    text: str
    span: Span


@dataclass
class RawStatement:
    """A statement's tokens before parsing, with the brackets that are still open at its end."""

    tokens: list[Token] = field(default_factory=list)
    error: LocatedError | None = None
    open_brackets: list[Token] = field(default_factory=list)

    def add(self, token: Token) -> None:
        """Appends a token, and keeps track of the brackets."""
        self.tokens.append(token)
        if token.text in CLOSERS:
            self.open_brackets.append(token)
            if len(self.open_brackets) > MOST_NESTING and self.error is None:
                self.error = _too_deep(token.span)
        elif token.text in (")", "]") and self.open_brackets:
            self.open_brackets.pop()


def _too_deep(span: Span) -> LocatedError:
    problem = f"brackets are nested over the limit of {MOST_NESTING} deep"
    return LocatedError(span, problem, "name the inner parts with 'let'")


def scan_line(file: str, number: int, line: str) -> list[Token]:
    """The tokens of line `number` of a file, its comment included."""
    tokens = []
    for match in _TOKEN.finditer(line):
        if (kind := match.lastgroup) is None:
            continue
        text, (start, end) = match[kind], match.span(kind)
        if not text.isascii() and kind not in ("comment", "string"):
            text = normal_name(text) if kind == "word" else "".join(_TYPOGRAPHIC.get(c, c) for c in text)
        tokens.append(Token(kind, text, Span(file, number, start + 1, number, end + 1)))  # type: ignore[arg-type]
    return tokens


def normal_name(name: str) -> str:
    """One spelling for letters that look the same: composed accents, and Greek mu for the micro sign."""
    return unicodedata.normalize("NFC", name).replace("\xb5", "\u03bc")


def refuse_oversized(source: Source) -> None:
    """Counts signs before anything is parsed, because parsing a text this large takes long."""
    if len(source.text) <= min(MOST_OPERATIONS, MOST_ELEMENTS):
        return
    code = re.sub(r'"[^"\n]*"|#.*', lambda found: " " * len(found[0]), source.text)
    depth = 0
    for bracket in re.finditer(r"[][()]", code):
        depth = depth + 1 if bracket[0] in CLOSERS else max(depth - 1, 0)
        if depth > MOST_NESTING:
            at = bracket.start()
            line, column = code.count("\n", 0, at) + 1, at - code.rfind("\n", 0, at)
            raise _too_deep(Span(source.name, line, column, line, column + 1))
    code = re.sub(r"(?<=[0-9.])[eE][-+]|(?<=[\[,]) *-|\*(?=\*)", "", code)
    if sum(map(code.count, "+-*/^")) > MOST_OPERATIONS:
        problem = f"the model is over the limit of {MOST_OPERATIONS:,} operations"
        raise LocatedError(start_of(source.name), problem, "use arrays: sum(x) is one operation")
    if code.count(",") >= MOST_ELEMENTS:
        problem = f"the model lists more than the limit of {MOST_ELEMENTS:,} array elements"
        raise LocatedError(start_of(source.name), problem)


def statements(source: Source) -> Iterator[RawStatement]:
    """The statements, without comments."""
    current = RawStatement()
    for number, line in enumerate(source.lines, 1):
        tokens = [token for token in scan_line(source.name, number, line) if token.kind != "comment"]
        if tokens and current.tokens and not _continues(current, tokens):
            yield current
            current = RawStatement()
        for token in tokens:
            current.add(token)
    if current.tokens:
        yield current


def _continues(current: RawStatement, line: list[Token]) -> bool:
    if _starts_statement(line):
        return False
    if current.open_brackets or _ends_open(current.tokens):
        return True
    return line[0].text in _STARTS_OPEN or (line[0].text in _CLAUSE_WORDS and len(line) > 1 and line[1].text != "=")


def _ends_open(tokens: list[Token]) -> bool:
    before, last = tokens[-2].text if len(tokens) > 1 else "", tokens[-1].text
    if last in _CLAUSE_WORDS and before in (")", "]"):
        return True
    return last in _ENDS_OPEN or (before, last) in (("fails", "when"), ("with", "probability"))


def _starts_statement(line: list[Token]) -> bool:
    """No expression has two words side by side, so such a line ends even a statement with an open bracket."""
    if line[0].text not in STATEMENT_WORDS or len(line) < 2:
        return False
    if line[1].text in _CLAUSE_WORDS:
        return len(line) > 2 and line[2].text in ("=", "~", ":", "in", "fails")
    return line[1].kind != "symbol" and line[1].text not in RESERVED
