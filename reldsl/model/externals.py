"""Checks an `external` statement. Nothing here opens or runs the solver."""

from __future__ import annotations

from typing import Any

from reldsl.errors import LocatedError, did_you_mean
from reldsl.execution.solver_spec import CommandSource, PythonSource, Slot
from reldsl.graph import Node
from reldsl.language import syntax as s
from reldsl.model.formulas import Formulas, Scope
from reldsl.model.units import unit_of

_OPTIONS: dict[str, dict[str, type]] = {
    "python": {"vectorized": bool},
    "command": {"template": str, "output": str, "timeout": float, "files": list},
}
_KIND_WORDS = {
    bool: "true or false",
    str: "a text in quotes",
    float: "a number of seconds",
    list: 'a list like ["a.inp"]',
}


def read_arguments(formulas: Formulas, call: s.CallExpr, scope: Scope) -> tuple[list[Slot], list[Node]]:
    """Each argument is passed in its own unit."""
    named = [
        (argument.name.rpartition(".")[2] if isinstance(argument, s.Name) else f"arg{place}", argument)
        for place, argument in enumerate(call.arguments, 1)
    ]
    named += [(keyword.name.name, keyword.value) for keyword in call.keywords]
    if not named:
        raise LocatedError(call.span, "a solver needs at least one argument")
    slots: list[Slot] = []
    nodes = []
    for place, (name, expression) in enumerate(named, 1):
        value = formulas.number(expression, scope).tidied()
        slots.append(Slot(f"arg{place}" if any(slot.name == name for slot in slots) else name, value.size))
        nodes.append(value.node)
    return slots, nodes


def read_source(formulas: Formulas, call: s.CallExpr, scope: Scope) -> PythonSource | CommandSource:
    """The solver that a `from` clause names. Raises LocatedError if the clause is wrong."""
    kind, folder = call.function.name.lower(), scope.module.folder
    if kind not in _OPTIONS:
        hint = did_you_mean(kind, _OPTIONS) or 'write python("file.py") or command("program")'
        raise LocatedError(call.function.span, f"'{call.function.name}' is not a kind of solver", hint)
    if len(call.arguments) != 1 or not isinstance(text := call.arguments[0], s.Text) or not text.value.strip():
        example = 'python("truss.py")' if kind == "python" else 'command("solver job.inp", template="job.inp")'
        raise LocatedError(call.span, f"{kind} takes one text, then named options", f"write {example}")
    options = {keyword.name.name: _option(formulas, kind, keyword, scope) for keyword in call.keywords}
    if kind == "python":
        return PythonSource(folder / text.value, options.get("vectorized", False))
    template = folder / options["template"] if "template" in options else None
    files = tuple(folder / name for name in options.get("files", ()))
    return CommandSource(text.value, folder, template, options.get("output"), options.get("timeout"), files)


def _option(formulas: Formulas, kind: str, keyword: s.Keyword, scope: Scope) -> Any:
    name, written, known = keyword.name.name, keyword.value, _OPTIONS[kind]
    if name not in known:
        hint = did_you_mean(name, known) or f"it takes {', '.join(known)}"
        raise LocatedError(keyword.name.span, f"{kind} has no option '{name}'", hint)
    wanted = known[name]
    if (wanted, type(written)) in ((bool, s.Truth), (str, s.Text)) and isinstance(written, s.Truth | s.Text):
        return written.value
    items = written.items if isinstance(written, s.Array) else (written,)
    if wanted is list and len(texts := [item.value for item in items if isinstance(item, s.Text)]) == len(items):
        return texts
    if wanted is float and not isinstance(written, s.Text | s.Truth):
        value = formulas.number(written, scope)
        if value.unit.named:
            value = value.declared_in(unit_of(s.UnitText(written.span, "s", (("s", 1),))), written.span, name)
        seconds = formulas.context.built_in(value, written.span, name)
        if value.size is None and seconds[0] > 0:
            return float(seconds[0])
    raise LocatedError(written.span, f"{name} must be {_KIND_WORDS[wanted]}")
