"""Checks what counts as failure: `limit` and `system`."""

from __future__ import annotations

from dataclasses import dataclass

from reldsl.errors import LocatedError
from reldsl.graph import Node, apply
from reldsl.language import syntax as s
from reldsl.methods import event as events
from reldsl.model import declarations as d
from reldsl.model.formulas import Formulas, Scope
from reldsl.model.names import GATES
from reldsl.model.values import Value, margin_of

MOST_SYSTEM_DEPTH = 100
"""Events are walked by recursion, which must stay well within Python's limit."""
_SUREST = 40.0
"""An index that stands for a probability of 0 or 1: finite, but beyond any that a standard normal reaches."""


def read_margin(formulas: Formulas, statement: s.LimitStatement, scope: Scope) -> tuple[Value, bool]:
    """The margin (or the probability, for that form), and whether a tie is safe."""
    written = statement.value
    if statement.form == "when":
        if not (isinstance(written, s.Chain) and written.operators in (("<",), ("<=",), (">",), (">=",))):
            hint = "write a > b; join several limits with series(...) or parallel(...) in a system"
            raise LocatedError(written.span, "'fails when' takes one comparison with <, <=, > or >=", hint)
        left, right = (formulas.number(side, scope) for side in written.operands)
        return margin_of(written.operators[0], left, right, written.span), "=" not in written.operators[0]
    value = formulas.value(written, scope)
    if value.is_condition:
        hint = f"write: limit {statement.head.name} fails when a > b"
        raise LocatedError(written.span, "a limit's margin is a number, but this is a condition", hint)
    if statement.form == "probability":
        value = value.plain(written.span, "a probability")
        error = LocatedError(written.span, "a probability must lie between 0 and 1")
        formulas.context.verify_fixed(value.node, lambda p: (p >= 0) & (p <= 1), error)
    return value, False


def margin_of_probability(probability: Node, chance: Node, statement: s.LimitStatement) -> Node:
    """Fails with that probability, where `chance` is a standard normal variable of its own: a latent strength."""
    if probability.op.name == "Phi" and not probability.is_fixed:
        return chance - probability.args[0]
    return chance - apply("clip", apply("Phi_inv", probability, span=statement.value.span), -_SUREST, _SUREST)


@dataclass(frozen=True)
class SystemPart:
    """A member of a system: its event, how deep its gates nest, and how many limits it expands to."""

    event: events.Event
    depth: int = 0
    leaves: int = 1


def read_system(formulas: Formulas, statement: s.SystemStatement, scope: Scope) -> SystemPart:
    """The event of a `system` statement. Raises LocatedError if it is wrong."""
    parts = _parts(formulas, statement.value, scope)
    if len(parts) > 1:
        raise LocatedError(statement.value.span, "say how these limits combine", "write series(...) or parallel(...)")
    return parts[0]


def _parts(formulas: Formulas, expression: s.Expr, scope: Scope) -> list[SystemPart]:
    parts = []
    if isinstance(expression, s.Generator):
        for inner in formulas.each_binding(expression, scope):
            parts += _parts(formulas, expression.body, inner)
    elif isinstance(expression, s.Array):
        for item in expression.items:
            parts += _parts(formulas, item, scope)
    elif isinstance(expression, s.CallExpr) and expression.function.name.lower() in GATES:
        parts.append(_gate(formulas, expression, scope))
    else:
        for name, row in map(d.split_label, formulas.targets(expression, scope)):
            found = formulas.context.declared[name]
            if isinstance(found, d.System):
                formulas.context.expansion.spend(found.leaves, expression.span)
                parts.append(SystemPart(found.event, found.depth, found.leaves))
            elif isinstance(found, d.Limit):
                parts.append(SystemPart(found.first + (row or 0)))
    return parts


def _gate(formulas: Formulas, call: s.CallExpr, scope: Scope) -> SystemPart:
    kind, parts = call.function.name.lower(), []
    for member in call.arguments[kind == "at_least" :]:
        parts += _parts(formulas, member, scope)
    k = len(parts) if kind == "parallel" else 1
    if kind == "at_least":
        k = formulas.whole_number(call.arguments[0], scope, "the count that at_least takes first")
        if not 1 <= k <= len(parts):
            problem = f"at_least asks for {k} of {len(parts)} members"
            raise LocatedError(
                call.arguments[0].span, problem, "write at_least(k, a, b, ...), with k from 1 to their number"
            )
    event = events.at_least(k, [part.event for part in parts])
    kept = {id(member) for member in event.members} if isinstance(event, events.Gate) else set()
    depth = max(part.depth + (id(part.event) in kept) for part in parts)
    if depth > MOST_SYSTEM_DEPTH:
        raise LocatedError(call.span, f"systems are nested over the limit of {MOST_SYSTEM_DEPTH} deep")
    return SystemPart(event, depth, sum(part.leaves for part in parts))
