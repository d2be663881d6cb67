"""What each token of a statement is, told from its neighbours, so that a half-typed statement has roles too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from reldsl.language.scanner import RESERVED, STATEMENT_WORDS, Token

Role = Literal["keyword", "name", "callee", "label", "literal", "unit", "sign", "operator", "open", "close", "mark"]
"""A `label` is a parameter's name or the `=` after it. A `mark` is a comma, colon or dot."""

AFTER_OPERAND = frozenset(["truncated", "start", "from", "over", "fails", "as"])
AFTER_KEYWORD = {"fails": ("when", "with"), "with": ("probability",)}
ENDS_OPERAND = ("name", "literal", "unit", "close")
_SIGNS: dict[str, Role] = {"(": "open", "[": "open", ")": "close", "]": "close", ",": "mark", ":": "mark", ".": "mark"}


def roles_of(tokens: Sequence[Token]) -> list[Role]:
    """The role of each token of one statement."""
    roles: list[Role] = []
    depth = 0
    while (at := len(roles)) < len(tokens):
        token, role = tokens[at], _role(tokens, roles, depth)
        roles.append(role)
        depth += (role == "open") - (role == "close")
        if token.text == ":" or (token.text == "[" and at and tokens[at - 1].kind == "number"):
            roles += ["unit"] * _unit_length(tokens, at + 1)
    return roles


def is_distribution_due(tokens: Sequence[Token], at: int) -> bool:
    """Whether a distribution's name belongs at this token: after `~`, or first inside an extreme of one."""
    while at > 1 and tokens[at - 1].text == "(" and tokens[at - 2].text.lower() in ("maximum", "minimum"):
        at -= 2
    return at > 0 and tokens[at - 1].text == "~"


def _role(tokens: Sequence[Token], before: list[Role], depth: int) -> Role:
    at = len(before)
    token, previous = tokens[at], before[-1] if before else None
    if token.kind in ("number", "string") or token.text in ("true", "false"):
        return "literal"
    if token.kind != "word":
        if token.text == "=" and previous == "label":
            return "label"
        if token.text in ("+", "-") and previous not in ENDS_OPERAND:
            return "sign"
        return _SIGNS.get(token.text, "operator")
    if token.text in RESERVED or token.text in _expected_keywords(tokens, before):
        return "keyword"
    following = tokens[at + 1].text if at + 1 < len(tokens) else ""
    return "callee" if following == "(" else "label" if following == "=" and depth > 0 else "name"


def _expected_keywords(tokens: Sequence[Token], before: list[Role]) -> frozenset[str] | tuple[str, ...]:
    if not before:
        return STATEMENT_WORDS
    if before[-1] == "keyword":
        return AFTER_KEYWORD.get(tokens[len(before) - 1].text, ())
    return AFTER_OPERAND if before[-1] in ENDS_OPERAND else ()


def _unit_length(tokens: Sequence[Token], first: int) -> int:
    """`in` is the inch where a unit's name is due, and otherwise the keyword that follows the unit."""
    name_is_due = True
    for at in range(first, len(tokens)):
        text = tokens[at].text
        if text in ("=", "~", ",", "[", "]") or (text in ("in", "fails") and not name_is_due):
            return at - first
        name_is_due = text in ("*", "/", "(")
    return len(tokens) - first
