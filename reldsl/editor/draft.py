"""A model as it is being typed: what could be checked of it, and what each of its words refers to."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from reldsl.distributions.families import family_named
from reldsl.distributions.family import Family
from reldsl.errors import Diagnostic, ModelError, Span
from reldsl.language import scanner, syntax
from reldsl.language.format_roles import is_distribution_due, roles_of
from reldsl.language.scanner import Token
from reldsl.model.binding import bind
from reldsl.model.checker import check_leniently
from reldsl.model.files import Module, from_text
from reldsl.model.names import AlreadyReported, Names, Symbol, uses
from reldsl.plans.calls import vet

Place = tuple[int, int]
"""A line and a column, from 1."""
Target = Symbol | Module | Family


class Reference(NamedTuple):
    """A word of the text, and what it names."""

    span: Span
    target: Target


class Draft:
    """Imports are read as they are saved. Nothing here runs a model's code."""

    def __init__(self, text: str, path: Path | None) -> None:
        self.text = text
        name, unreadable = str(path or "<unsaved>"), list[Diagnostic]()
        try:
            self.files = from_text(text, name, path)
        except ModelError as error:
            self.files, unreadable = from_text("", name, path), list(error.diagnostics)
        checked, errors = check_leniently(self.files, vet=vet)
        self.model = bind(checked)
        self.diagnostics = unreadable or list(self.files.diagnose(errors).diagnostics)
        self.source = self.files.main.source

    @cached_property
    def names(self) -> Names:
        return Names(self.files)

    def module_named(self, aliases: list[str]) -> Module | None:
        """The file that a chain of import aliases leads to, if any."""
        module: Module | None = self.files.main
        for alias in aliases:
            module = module.imports.get(alias) if module else None
        return module

    def reference_at(self, place: Place) -> Reference | None:
        """From the tokens, so that it works in a statement that does not parse."""
        for raw in scanner.statements(self.source):
            for at, token in enumerate(raw.tokens):
                if token.kind in ("word", "string") and _covers(token.span, place):
                    target = self._target(raw.tokens, at)
                    return None if target is None else Reference(token.span, target)
        return None

    def _target(self, tokens: list[Token], at: int) -> Target | None:
        token, role = tokens[at], roles_of(tokens)[at]
        if tokens[0].text == "import":
            return None if role == "keyword" else self.module_named([tokens[-1].text])
        if role not in ("name", "callee"):
            return None
        if tokens[0].text == "random" and is_distribution_due(tokens, at):
            return family_named(token.text)
        route = [*aliases_before(tokens, at), token.text]
        if at + 1 < len(tokens) and tokens[at + 1].text == ".":
            return self.module_named(route)
        try:
            symbol = self.names.find(self.files.main, ".".join(route))
        except AlreadyReported:
            return None
        if role == "callee":
            return symbol if symbol is not None and symbol.kind in ("function", "broken") else None
        return symbol if self._is_model_name(token) else None

    def _is_model_name(self, token: Token) -> bool:
        """False for a function's parameter, a generator's variable and an analysis's name."""
        place = (token.span.line, token.span.column)
        statement = next((each for each in self.files.main.parsed.statements if _covers(each.span, place)), None)
        if statement is None or isinstance(statement, syntax.Broken):
            return True
        heads = () if isinstance(statement, syntax.Analysis) else syntax.declared_heads(statement)
        spans = [*(head.span for head in heads), *(use.span for use, _ in uses(statement))]
        return any(_covers(span, place) for span in spans)


def aliases_before(tokens: list[Token], at: int) -> list[str]:
    """The `a` and `b` of `a.b.name`."""
    first = at
    while first > 1 and tokens[first - 1].text == ".":
        first -= 2
    return [token.text for token in tokens[first:at:2]]


def _covers(span: Span, place: Place) -> bool:
    """A cursor just past the last character still counts."""
    return (span.line, span.column) <= place <= (span.end_line, span.end_column)
