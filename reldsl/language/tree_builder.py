"""One function a grammar rule, from the rule's children to a syntax node."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

from reldsl.errors import LocatedError, Span
from reldsl.language import syntax as s
from reldsl.language.decimal_commas import find_in_list
from reldsl.language.scanner import Token

Children = list[Any]


def _span(c: Children) -> Span:
    present = [child for child in c if child is not None]
    return Span.to(present[0].span, present[-1].span)


def _nodes(c: Children) -> tuple[Any, ...]:
    return tuple(child for child in c if not isinstance(child, Token))


def _name(token: Token) -> s.Name:
    return s.Name(token.span, token.text)


def _number(c: Children) -> s.Number:
    value = float(c[0].text)
    if math.isinf(value):
        raise LocatedError(c[0].span, "this number is too large to hold", "the largest is about 1.8e308; or write inf")
    return s.Number(_span(c), value, c[2] if len(c) > 1 else None, c[0].text)


def _chain(c: Children) -> s.Chain:
    return s.Chain(_span(c), tuple(c[::2]), tuple("^" if token.text == "**" else token.text for token in c[1::2]))


def _call(c: Children) -> s.CallExpr:
    given = _nodes(c[1:])
    digit_comma = find_in_list(given, c[3::2], any_length=c[0].name in ("min", "max", "hypot"))
    keywords = tuple(item for item in given if isinstance(item, s.Keyword))
    arguments = given[: len(given) - len(keywords)]
    if any(isinstance(item, s.Keyword) for item in arguments):
        late = next(item for item in given[given.index(keywords[0]) :] if not isinstance(item, s.Keyword))
        raise LocatedError(late.span, "a value with no name follows a named one", "write it as name=value")
    return s.CallExpr(_span(c), c[0], arguments, keywords, digit_comma)


def _array(c: Children) -> s.Array:
    items = _nodes(c)
    find_in_list(items, c[2::2], any_length=True)
    return s.Array(_span(c), items)


def _bounds(c: Children) -> s.WrittenBounds:
    find_in_list([c[1], c[3]], [c[2]], any_length=False)
    return s.WrittenBounds(_span(c), c[1], c[3])


def _group(c: Children) -> Any:
    return replace(c[1], span=_span(c), text="") if isinstance(c[1], s.Number) else replace(c[1], span=_span(c))


def _unit(c: Children) -> s.UnitText:
    factors = []
    for at, child in enumerate(c):
        if isinstance(child, s.UnitText):
            sign = -1 if at and c[at - 1].text == "/" else 1
            factors += [(name, sign * power) for name, power in child.factors]
    return s.UnitText(_span(c), "".join(child.text for child in c), tuple(factors))


def _unit_atom(c: Children) -> s.UnitText:
    if len(c) > 1:
        return _unit(c)
    return s.UnitText(c[0].span, c[0].text, () if c[0].text == "1" else ((c[0].text, 1.0),))


def _unit_power(c: Children) -> s.UnitText:
    if len(c) == 1:
        return _unit(c)
    top, _, bottom = c[2].text.strip("()").partition("/")
    if not (abs(float(top)) <= 100 and 0.01 <= float(bottom or 1) <= 100):
        raise LocatedError(c[2].span, "this is not a usable power of a unit", "write it like m^2, s^-1 or m^(1/2)")
    power = float(top) / float(bottom or 1)
    return replace(_unit(c), factors=tuple((name, own * power) for name, own in c[0].factors))


def _limit(form: Literal["margin", "when", "probability"]) -> Callable[[Children], s.LimitStatement]:
    return lambda c: s.LimitStatement(_span(c), c[1], form, c[-1])


def _analysis(c: Children) -> s.Analysis:
    sweeps = tuple(c[4:])
    last = sweeps[-1].values if sweeps else c[3]
    return s.Analysis(_span([c[0], last]), s.Head(c[1].span, c[1].text), c[3], sweeps)


RULES: dict[str, Callable[[Children], Any]] = {
    "title": lambda c: s.Title(_span(c), c[1].text[1:-1]),
    "const": lambda c: s.Const(_span(c), c[1], c[3]),
    "random": lambda c: s.Random(_span(c), c[1], c[3], c[4]),
    "correlate": lambda c: s.Correlate(_span(c), _nodes(c[:-1]), c[-1]),
    "interval": lambda c: s.Interval(_span(c), c[1], c[3]),
    "fuzzy": lambda c: s.Fuzzy(_span(c), c[1], c[3]),
    "design": lambda c: s.Design(_span(c), c[1], c[3], c[4]),
    "let": lambda c: s.Let(_span(c), c[1], c[3]),
    "function": lambda c: s.Function(_span(c), s.Head(c[1].span, c[1].text), c[3] or (), c[-1]),
    "parameters": lambda c: tuple(map(_name, c[::2])),
    "external": lambda c: s.External(_span(c), c[1], c[3], c[4]),
    "heads": _nodes,
    "limit_margin": _limit("margin"),
    "limit_when": _limit("when"),
    "limit_probability": _limit("probability"),
    "system": lambda c: s.SystemStatement(_span(c), s.Head(c[1].span, c[1].text), c[3]),
    "minimize": lambda c: s.ObjectiveStatement(_span(c), False, c[1]),
    "maximize": lambda c: s.ObjectiveStatement(_span(c), True, c[1]),
    "require": lambda c: s.Require(_span(c), c[1]),
    "analysis": _analysis,
    "sweep": lambda c: s.SweepClause(c[1], c[3]),
    "import": lambda c: s.Import(_span(c), s.Head(c[3].span, c[3].text), s.Text(c[1].span, c[1].text[1:-1])),
    "head": lambda c: s.Head(c[0].span, c[0].text, c[1], c[-1]),
    "bounds": _bounds,
    **dict.fromkeys(["truncation", "start_value", "source", "size"], lambda c: c[1]),
    **dict.fromkeys(["group", "listed"], _group),
    **dict.fromkeys(["disjunction", "conjunction", "comparison", "sum", "product", "power"], _chain),
    **dict.fromkeys(["sign", "logical_not"], lambda c: s.Unary(_span(c), c[0].text, c[1])),
    **dict.fromkeys(["number", "quantity"], _number),
    **dict.fromkeys(["unit", "unit_exponent"], _unit),
    "unit_power": _unit_power,
    "unit_atom": _unit_atom,
    "conditional": lambda c: s.Conditional(_span(c), c[1], c[3], c[5]),
    "index": lambda c: s.Index(_span(c), c[0], c[2]),
    "slice": lambda c: s.Index(_span(c), c[0], c[2], c[4]),
    "text": lambda c: s.Text(c[0].span, c[0].text[1:-1]),
    "truth": lambda c: s.Truth(c[0].span, c[0].text == "true"),
    "array": _array,
    "name": lambda c: _name(c[0]) if len(c) == 1 else s.Name(_span(c), "".join(token.text for token in c)),
    "call": _call,
    "keyword": lambda c: s.Keyword(_name(c[0]), c[2]),
    "generator": lambda c: s.Generator(_span(c), c[0], _name(c[2]), c[4], c[-1]),
}
