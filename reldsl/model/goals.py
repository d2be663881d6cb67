"""Checks what is wanted: `require`, the objective and `analysis`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from reldsl.errors import LocatedError, Span
from reldsl.graph import Node, apply, element
from reldsl.graph.rewrite import inputs_of
from reldsl.language import syntax as s
from reldsl.model import declarations as d
from reldsl.model.formulas import Formulas, Scope
from reldsl.model.values import alike, margin_of
from reldsl.probability.normal import LARGEST_BETA

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_FORMS = "write require beta(g) >= 3, require pf(g) <= 1e-3, or require a <= b"


def uses_reliability(node: Node) -> bool:
    """Whether a formula reads pf or beta."""
    return any(isinstance(found.data, tuple) and found.data[0] in ("pf", "beta") for found in inputs_of([node]))


def read_requirement(
    formulas: Formulas, condition: s.Expr, scope: Scope
) -> Iterator[d.ReliabilityRequirement | d.PlainRequirement]:
    """`a <= b <= c` and `... and ...` are several requirements, and so is one on a family of limits."""
    if isinstance(condition, s.Chain) and condition.operators[0] == "and":
        for part in condition.operands:
            yield from read_requirement(formulas, part, scope)
        return
    if not isinstance(condition, s.Chain) or not set(condition.operators) <= set(_MIRRORED):
        raise LocatedError(condition.span, "a requirement is a comparison with <=, >= or ==", _FORMS)
    for left, operator, right in zip(condition.operands, condition.operators, condition.operands[1:], strict=False):
        span = left.span.to(right.span)
        if _is_measure(formulas, right, scope):
            left, operator, right = right, _MIRRORED[operator], left
        if _is_measure(formulas, left, scope) and isinstance(left, s.CallExpr):
            yield from _reliability(formulas, left, operator, right, span, scope)
        else:
            yield _plain(formulas, left, operator, right, span, scope)


def _is_measure(formulas: Formulas, expression: s.Expr, scope: Scope) -> bool:
    if not isinstance(expression, s.CallExpr) or expression.function.name not in ("pf", "beta"):
        return False
    return formulas.context.function(scope.module, expression.function.name) is None


def _reliability(
    formulas: Formulas, call: s.CallExpr, operator: str, written: s.Expr, span: Span, scope: Scope
) -> list[d.ReliabilityRequirement]:
    measure: Literal["pf", "beta"] = "pf" if call.function.name == "pf" else "beta"
    if operator[0] != (wanted := "<" if measure == "pf" else ">"):
        raise LocatedError(span, f"a requirement bounds {measure} with {wanted}=", _FORMS)
    targets = [label for argument in call.arguments for label in formulas.targets(argument, scope)]
    value = formulas.number(written, scope).plain(written.span, f"the bound on {measure}")
    bounds = formulas.context.fixed(value, written.span, f"the bound on {measure}")
    if value.size not in (None, len(targets)):
        raise LocatedError(written.span, f"there are {value.size} bounds for {len(targets)} limits")
    problem = "pf must be above 0 and below 1" if measure == "pf" else f"beta must be below {LARGEST_BETA:.0f}"
    formulas.context.verify_fixed(
        apply("Phi_inv", bounds) if measure == "pf" else bounds,
        lambda index: abs(index) < LARGEST_BETA,
        LocatedError(written.span, f"the bound on {problem}", "a probability is a fraction: 1 % is 0.01"),
    )
    return [d.ReliabilityRequirement(label, measure, element(bounds, row), span) for row, label in enumerate(targets)]


def _plain(
    formulas: Formulas, left: s.Expr, operator: str, right: s.Expr, span: Span, scope: Scope
) -> d.PlainRequirement:
    a, b = alike([formulas.number(side, scope) for side in (left, right)], span, "compare", None)
    slack = margin_of("<" if operator[0] == ">" else ">", a, b, span).node
    if uses_reliability(slack):
        raise LocatedError(span, "in a requirement, pf or beta must stand alone on one side", _FORMS)
    relation: Literal[">", ">=", "=="] = "==" if operator == "==" else ">=" if "=" in operator else ">"
    scale = apply("magnitude", a.node) + apply("magnitude", b.node)
    return d.PlainRequirement(slack, relation, scale, formulas.context.files.excerpt(span), span)


def read_objective(formulas: Formulas, statement: s.ObjectiveStatement, scope: Scope) -> d.Objective:
    """The checked objective. Raises LocatedError unless it is one number."""
    value, span = formulas.number(statement.value, scope).tidied(), statement.value.span
    if value.node.rows > 1:
        raise LocatedError(span, f"the objective must be one number, but has {value.size} elements", "use sum(...)")
    return d.Objective(element(value.node, 0), value.unit, statement.maximize, formulas.context.files.excerpt(span))


def read_analysis(formulas: Formulas, statement: s.Analysis, scope: Scope) -> d.AnalysisRequest:
    """An `analysis` statement's method, targets, options and sweep. The method itself is checked elsewhere."""
    call, method = statement.call, statement.call.function.name.lower()
    arguments = [item for given in call.arguments for item in (given.items if isinstance(given, s.Array) else [given])]
    pick = _responses if method == "propagate" else Formulas.targets
    targets = tuple(label for argument in arguments for label in pick(formulas, argument, scope))
    options, spans = {}, {"": call.function.span}
    for keyword in call.keywords:
        if (name := keyword.name.name) in options:
            raise LocatedError(keyword.name.span, f"{name} is given twice")
        options[name], spans[name] = _option(formulas, keyword, scope), keyword.name.span.to(keyword.value.span)
    sweep = {}
    for over in statement.sweeps:
        symbol = formulas.context.names.find(scope.module, over.name.name)
        if symbol is None or symbol.kind not in ("const", "design", "broken") or symbol.name in sweep:
            raise LocatedError(over.name.span, "only a const or a design can be swept, each once")
        swept, span = formulas.context.value_of(symbol, over.name.span), over.values.span
        values = formulas.number(over.values, Scope(scope.module, swept.unit if swept.unit.named else None))
        sweep[symbol.name] = formulas.context.fixed(
            values.declared_in(swept.unit, span, "a swept value"), span, "a swept value"
        )
    return d.AnalysisRequest(statement.head.name, method, targets, options, sweep, spans)


def _responses(formulas: Formulas, expression: s.Expr, scope: Scope) -> list[str]:
    named = expression.array if isinstance(expression, s.Index) else expression
    if not isinstance(named, s.Name) or (symbol := formulas.context.names.find(scope.module, named.name)) is None:
        raise LocatedError(expression.span, "propagate takes names", "name this formula with 'let'")
    return formulas.picked(expression, scope, symbol.name, formulas.context.value_of(symbol, named.span).size)


def _option(formulas: Formulas, keyword: s.Keyword, scope: Scope) -> Any:
    written = keyword.value
    if isinstance(written, s.Text | s.Truth):
        return written.value
    value = formulas.number(written, scope).plain(written.span, keyword.name.name)
    numbers = formulas.context.built_in(value, written.span, f"the option {keyword.name.name}").tolist()
    return numbers if value.size is not None else int(numbers[0]) if numbers[0].is_integer() else numbers[0]
