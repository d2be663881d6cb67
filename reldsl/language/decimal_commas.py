"""Tells a decimal comma from a comma between two numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence

from reldsl.errors import LocatedError, Span
from reldsl.language import syntax as s
from reldsl.language.scanner import Token

_WHOLE = re.compile(r"[0-9]+|[1-9][0-9]{0,2}\.[0-9]{3}")
_PART = re.compile(r"[0-9]+([eE].*)?|[0-9]{3}\.[0-9]+")
Item = s.Expr | s.Keyword


def _touch(left: Span, right: Span) -> bool:
    return left.end_line == right.line and left.end_column == right.column


def digits_around(whole: Token | s.Number, comma: Token, part: Token | s.Number) -> s.DigitComma | None:
    """If the comma has digits close on both sides, which could be one number."""
    if not (comma.text == "," and _touch(whole.span, comma.span) and _touch(comma.span, part.span)):
        return None
    if not (_WHOLE.fullmatch(whole.text) and _PART.fullmatch(part.text)):
        return None
    return s.DigitComma(whole.span.to(part.span), whole.text, part.text)


def decimal_comma_error(found: s.DigitComma, in_list: bool = False) -> LocatedError:
    """The error for such a comma. `in_list` adds how to write two numbers instead."""
    whole, part = found.whole, found.part
    hint = f"write {whole.replace('.', '')}.{part} with a decimal point"
    if "." in part:
        hint = f"write {whole}{part} with no separator"
    elif len(part) == 3 and whole.isdigit() and whole.strip("0"):
        hint += f", or {whole}{part} if it is thousands"
    hint += f"; for two numbers, write {whole}, {part}" if in_list else ""
    kind = "thousands separator" if "." in part else "decimal comma"
    return LocatedError(found.span, f"'{whole},{part}' looks like a number with a {kind}", hint)


def _edge(item: Item, end: int) -> s.Number | None:
    """The number with which an item starts (`end` 0) or ends (-1), if it does."""
    if isinstance(item, s.Keyword):
        item = item.value
    while isinstance(item, s.Chain | s.Unary | s.Conditional):
        item = item.children()[end]
    return item if isinstance(item, s.Number) and not (end and item.unit) else None


def find_in_list(items: Sequence[Item], commas: Sequence[Token], any_length: bool) -> s.DigitComma | None:
    """The likeliest decimal comma between a call's or an array's items. Raises where the text itself shows one.

    In a list of `any_length`, no count can reveal it later: there it shows in other commas having a space after them.
    """
    found: list[s.DigitComma | None] = []
    is_spaced = False
    for before, comma, after in zip(items, commas, items[1:], strict=False):
        start = after.name.span if isinstance(after, s.Keyword) else after.span
        is_spaced |= start.line == comma.span.line and not _touch(comma.span, start)
        whole, part = _edge(before, -1), _edge(after, 0)
        found.append(digits_around(whole, comma, part) if whole and part and _touch(comma.span, start) else None)
    for at, one in enumerate(found):
        if one is None:
            continue
        before, after = items[at : at + 2]
        # In 1,2,3 the 2 cannot both end one number and begin the next.
        in_run = (at > 0 and found[at - 1] and _is_lone(before)) or (any(found[at + 1 : at + 2]) and _is_lone(after))
        if isinstance(before, s.Keyword) or re.match("0[0-9]", one.part):
            raise decimal_comma_error(one)
        if any_length and is_spaced and not in_run and "." not in one.whole + one.part:
            raise decimal_comma_error(one, in_list=True)
    return next(filter(None, found), None)


def _is_lone(item: Item) -> bool:
    return isinstance(item, s.Number) and item.unit is None


def refuse_surplus_from_comma(call: s.CallExpr, wanted: int) -> None:
    """Raises LocatedError if a call has over `wanted` arguments, and a decimal comma may be why."""
    if call.digit_comma is not None and len(call.children()) > wanted:
        error = decimal_comma_error(call.digit_comma)
        error.problem += f": {call.function.name} takes {wanted}, but has {len(call.children())} values"
        raise error
