"""Parses a source statement by statement, so that one error hides no other."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import lark
import platformdirs

from reldsl.errors import LocatedError
from reldsl.language import scanner, syntax
from reldsl.language.scanner import RawStatement, Token
from reldsl.language.source import Source
from reldsl.language.syntax_errors import explain_syntax_error, seemingly_declared
from reldsl.language.tree_builder import RULES
from reldsl.resources import shipped_folder

_TERMINAL_OF_KIND = {"word": "NAME", "number": "NUMBER", "string": "STRING"}
_MOST_ERRORS = 200
"""With so many the file is hardly a model, and wording more would only take time."""


@dataclass(frozen=True)
class ParsedFile:
    """A file's statements, with `Broken` in place of each that has one of the `errors`."""

    source: Source
    statements: tuple[syntax.Statement, ...]
    errors: tuple[LocatedError, ...]


class _Builder:
    """Lark looks a rule's callback up by attribute. It gets our own tokens back, which carry their spans."""

    def __getattr__(self, rule: str) -> Any:
        if rule not in RULES:
            raise AttributeError(rule)
        build = RULES[rule]
        return lambda children: build([c.value if isinstance(c, lark.Token) else c for c in children])


@cache
def _grammar() -> tuple[lark.Lark, dict[str, str]]:
    """The parser, and the terminal that stands for each keyword and sign."""
    text = (shipped_folder("grammar") / "reldsl.lark").read_text(encoding="utf-8")
    build = partial(lark.Lark, text, parser="lalr", lexer="basic", keep_all_tokens=True, transformer=_Builder())
    try:
        # Building the tables takes 0.2 s. Lark rebuilds a stored copy that is stale or damaged.
        folder = platformdirs.user_cache_path("reldsl")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        parser = build(cache=str(folder / f"grammar-{sys.implementation.cache_tag}-lark{lark.__version__}"))
    except (OSError, RuntimeError):
        parser = build()
    return parser, {t.pattern.value: t.name for t in parser.terminals if t.pattern.type == "str"}


def keywords() -> frozenset[str]:
    """Every word that the grammar spells out."""
    return frozenset(text for text in _grammar()[1] if text.isalpha())


def parse(source: Source) -> ParsedFile:
    """The statements and syntax errors of a source. It raises none of them."""
    statements: list[syntax.Statement] = []
    errors: list[LocatedError] = []
    try:
        scanner.refuse_oversized(source)
    except LocatedError as error:
        return ParsedFile(source, (), (error,))
    for raw in scanner.statements(source):
        try:
            statements.append(parse_statement(raw))
        except LocatedError as error:
            errors.append(error)
            statements.append(syntax.Broken(raw.tokens[0].span, seemingly_declared(raw.tokens)))
            if len(errors) == _MOST_ERRORS:
                errors.append(LocatedError(error.span, "too many errors to go on", "is this a reldsl model?"))
                return ParsedFile(source, (), tuple(errors))
    return ParsedFile(source, tuple(statements), tuple(errors))


def parse_statement(raw: RawStatement) -> syntax.Statement:
    """The syntax tree of one statement's tokens. Raises LocatedError if they do not fit the grammar."""
    if raw.error is not None:
        raise raw.error
    parser, terminals = _grammar()
    state = parser.parse_interactive("").parser_state
    position, expected = 0, {}
    try:
        for position, token in enumerate(raw.tokens):  # noqa: B007 (the position outlives the loop)
            expected = state.parse_conf.states[state.position]
            state.feed_token(lark.Token(_terminal(token, terminals, expected), token))
        position, expected = len(raw.tokens), state.parse_conf.states[state.position]
        statement: syntax.Statement = state.feed_token(lark.Token("$END", ""), is_end=True)
    except lark.UnexpectedToken as error:
        spelling = {name: text for text, name in terminals.items()}
        raise explain_syntax_error(raw, position, {spelling.get(name, name) for name in error.expected}) from None
    return statement


def _terminal(token: Token, terminals: dict[str, str], expected: dict[str, Any]) -> str:
    spelt = terminals.get(token.text)
    if token.kind == "word" and token.text not in scanner.RESERVED and spelt not in expected:
        return "NAME"
    return spelt or _TERMINAL_OF_KIND.get(token.kind, "UNKNOWN")
