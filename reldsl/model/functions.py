"""The closed table of built-in functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from reldsl.distributions.families import FAMILIES
from reldsl.errors import LocatedError, did_you_mean
from reldsl.graph import apply, concat, product, reduce
from reldsl.language import syntax as s
from reldsl.language.decimal_commas import refuse_surplus_from_comma
from reldsl.model.units import PLAIN, RADIANS, Unit
from reldsl.model.values import Value, alike, elementwise, unit_of_function

PREDEFINED = {"pi": math.pi, "inf": math.inf}
_GIVING_ANGLES = ("asin", "acos", "atan")
_OF_PLAIN_NUMBERS = (
    *("exp", "log", "ln", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "gamma", "Phi", "Phi_inv"),
    *_GIVING_ANGLES,
)
_ARGUMENT_COUNTS = {
    **dict.fromkeys([*_OF_PLAIN_NUMBERS, "sqrt", "abs", "sign", "sum", "prod"], 1),
    "atan2": 2,
    "linspace": 3,
}
FUNCTION_NAMES = frozenset([*_ARGUMENT_COUNTS, "hypot", "min", "max", "pf", "beta"])
_OTHER_SPELLINGS = {
    "pow": "write a^b",
    "log2": "write log(x) / log(2)",
    "len": "name the size with a const, and use that",
    "mean": "write sum(x) / n",
    **{f"arc{name}": f"write a{name}" for name in ("sin", "cos", "tan")},
    **dict.fromkeys(["series", "parallel", "at_least"], "it belongs in a system: system NAME = series(a, b)"),
    **dict.fromkeys(map(str.lower, FAMILIES), "a distribution belongs in: random NAME ~ ..."),
}


def unknown_function(name: s.Name, others: Iterable[str]) -> LocatedError:
    """The error for calling `name`. Its hint may suggest a built-in function or one of `others`."""
    hint = "" if name.name.lower() in FUNCTION_NAMES else _OTHER_SPELLINGS.get(name.name.lower())
    hint = hint or did_you_mean(name.name, [*sorted(FUNCTION_NAMES), *others]) or "declare it with 'function'"
    return LocatedError(name.span, f"'{name.name}' is not a known function", hint)


def count_arguments(call: s.CallExpr, wanted: int | None) -> None:
    """`wanted` None asks for one or more."""
    name, given = call.function.name, len(call.arguments)
    if call.keywords:
        raise LocatedError(call.keywords[0].name.span, f"{name} takes its arguments by position", "remove the name")
    if wanted is not None:
        refuse_surplus_from_comma(call, wanted)
    if given != wanted and (wanted is not None or not given):
        count = "at least 1 argument" if wanted is None else f"{wanted} argument{'' if wanted == 1 else 's'}"
        hint = f"write {name}([a, b, ...])" if name in ("sum", "prod") else ""
        raise LocatedError(call.span, f"{name} takes {count}, but has {given}", hint)


def count_builtin_arguments(call: s.CallExpr) -> None:
    """Raises LocatedError unless a built-in function is given as many arguments as it takes."""
    count_arguments(call, _ARGUMENT_COUNTS.get(call.function.name))


def call_builtin(call: s.CallExpr, arguments: Sequence[Value], declared: Unit | None) -> Value:
    """Every function but `linspace`, `pf` and `beta`, which need more than values."""
    name, span = call.function.name, call.span
    first = arguments[0].number(call.arguments[0].span)
    if name in _OF_PLAIN_NUMBERS:
        op = "log" if name in ("ln", "log10") else name
        unit = RADIANS if name in _GIVING_ANGLES else unit_of_function(first)
        result = elementwise(op, [first.plain(call.arguments[0].span, name)], unit, span)
        return replace(result, node=result.node / math.log(10)) if name == "log10" else result
    if name == "sqrt":
        return elementwise(name, [first.factor(span)], first.unit**0.5, span).tidied()
    if name in ("abs", "sign"):
        return elementwise(name, [first], first.unit if name == "abs" else PLAIN, span)
    if name == "prod":
        return Value(product(first.whole().factor(span).node), first.unit**first.node.rows).tidied()
    if name == "sum" or (name in ("min", "max") and len(arguments) == 1):
        return Value(reduce(name, (first.factor(span) if name == "sum" else first).whole().node), first.unit)
    joined = alike(arguments, span, "compare" if name in ("min", "max") else "combine", declared)
    unit = RADIANS if name == "atan2" else joined[0].unit
    if name in ("min", "max") and len(joined) > 2 and all(value.node.size is None for value in joined):
        return Value(reduce(name, concat([value.node for value in joined])), unit)
    result = joined[0] if len(joined) > 1 else replace(first, node=apply("abs", first.node))
    for value in joined[1:]:
        result = elementwise({"min": "minimum", "max": "maximum"}.get(name, name), [result, value], unit, span)
    return result
