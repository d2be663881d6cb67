"""A Pygments lexer. It lists the built-in names itself, so that importing it loads no numerical library."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from pygments.lexer import Lexer
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace

from reldsl.language import scanner
from reldsl.language.format_roles import is_distribution_due, roles_of
from reldsl.language.scanner import Token
from reldsl.language.source import Source

# fmt: off
FUNCTIONS = frozenset([
    "sqrt", "exp", "log", "ln", "log10", "abs", "sign", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh",
    "cosh", "tanh", "hypot", "erf", "gamma", "Phi", "Phi_inv", "min", "max", "sum", "prod", "linspace", "pf", "beta",
    "series", "parallel", "at_least",
])
DISTRIBUTIONS = frozenset([
    "normal", "lognormal", "gumbel", "gumbelmin", "weibull", "frechet", "gev", "gamma", "exponential", "rayleigh",
    "uniform", "beta", "triangular", "studentt", "maximum", "minimum", "scipy", "trapezoidal", "membership",
])
# fmt: on
CONSTANTS = frozenset(["pi", "inf"])
_BY_ROLE = {
    "keyword": Keyword,
    "name": Name,
    "callee": Name.Function,
    "label": Name.Attribute,
    "literal": Keyword.Constant,
    "unit": Keyword.Type,
    **dict.fromkeys(["sign", "operator"], Operator),
    **dict.fromkeys(["open", "close", "mark"], Punctuation),
}


class RelLexer(Lexer):
    """For reldsl models."""

    name = "reldsl"
    aliases = ["rel", "reldsl"]  # noqa: RUF012 (as Pygments declares them)
    filenames = ["*.rel"]  # noqa: RUF012
    mimetypes = ["text/x-reldsl"]  # noqa: RUF012

    def get_tokens_unprocessed(self, text: str) -> Iterator[tuple[int, Any, str]]:
        """Pygments' offset, token type and text for each piece of `text`."""
        source, done = Source("", text), 0
        line_starts = [0, *accumulate(len(line) + 1 for line in source.lines)]
        for raw in scanner.statements(source):
            for token, colour in zip(raw.tokens, _colours(raw.tokens), strict=True):
                origin = line_starts[token.span.line - 1] - 1
                start, end = origin + token.span.column, origin + token.span.end_column
                yield from _between_tokens(text[done:start], done)
                yield start, colour, text[start:end]
                done = end
        yield from _between_tokens(text[done:], done)


def _between_tokens(gap: str, offset: int) -> Iterator[tuple[int, Any, str]]:
    for part in re.finditer(r"#.*|[^#]+", gap):
        yield offset + part.start(), Comment.Single if part[0].startswith("#") else Whitespace, part[0]


def _colours(tokens: list[Token]) -> list[Any]:
    colours: list[Any] = []
    for at, (token, role) in enumerate(zip(tokens, roles_of(tokens), strict=True)):
        previous = tokens[at - 1].text if at else ""
        if role == "literal" and token.kind != "word":
            colours.append(Number if token.kind == "number" else String)
        elif token.text.lower() in DISTRIBUTIONS and is_distribution_due(tokens, at):
            colours.append(Name.Class)
        elif previous != "." and token.text in {"callee": FUNCTIONS, "name": CONSTANTS}.get(role, ()):
            colours.append(Name.Builtin)
        else:
            colours.append(Operator if token.text == "=" else _BY_ROLE[role])
    return colours
