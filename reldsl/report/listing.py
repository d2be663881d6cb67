"""A model file as numbered lines of HTML."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pygments.lexer import Lexer
from pygments.token import Comment, Keyword, Literal, Name, Operator, String, Token

from reldsl.report.markup import Markup, tag

_LONGEST_HIGHLIGHTED = 200_000
"""Characters. Colouring more would make the page slow to write and to open."""
_CLASSES = (
    (Comment, "comment"),
    (Keyword.Type, "unit"),
    (Keyword, "keyword"),
    (Operator.Word, "keyword"),
    (String, "string"),
    (Literal, "literal"),
    (Name.Builtin, "builtin"),
    (Name.Class, "builtin"),
)


def listing(text: str, lexer: Lexer | None) -> Markup:
    """The style sheet numbers the lines, so that a copy from the page is the model alone."""
    text = text.expandtabs(4).removesuffix("\n")
    tokens: Iterable[tuple[int, Any, str]] = [(0, Token, text)]
    if lexer is not None and len(text) <= _LONGEST_HIGHLIGHTED:
        # Unlike get_tokens, this leaves blank lines at the ends alone.
        tokens = lexer.get_tokens_unprocessed(text)
    lines: list[list[str]] = [[]]
    for _, kind, word in tokens:
        look = next((name for family, name in _CLASSES if kind in family), "")
        for place, piece in enumerate(word.split("\n")):
            if place:
                lines.append([])
            lines[-1].append(tag("span", piece, class_=look) if look and piece else piece)
    return tag("pre", *(tag("span", *line, Markup("\n"), class_="line") for line in lines), class_="listing")
