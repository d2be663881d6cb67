"""What an editor shows for a name. It is plain text, so nothing in a model is taken for markup."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterable

import networkx as nx
import numpy as np

from reldsl.arrays import Floats
from reldsl.distributions.family import Family
from reldsl.editor.draft import Draft, Target
from reldsl.errors import printable
from reldsl.graph import Node, constant
from reldsl.graph.program import Program
from reldsl.graph.rewrite import inputs_of
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.model.distributions import spellings
from reldsl.model.files import Module
from reldsl.model.names import Symbol
from reldsl.report.model_tables import Z_OF_95_PERCENT

_MOST_ROWS = 10
"""Elements or names listed; a longer box would hide the text."""
_LONGEST_SUMMARY = 160
"""Characters: about two lines of a hover box."""
_LARGEST_PARENT = 10_000
"""The means of a truncated or extreme array take a quadrature each, which for more would hold up a hover."""
Inputs = dict[Hashable, Floats]


def hover_text(draft: Draft, target: Target) -> str:
    """The lines to show for a declaration, an import or a distribution."""
    if isinstance(target, Family):
        return "\n".join(family_forms(target))
    if isinstance(target, Module):
        return printable(target.label)
    lines = [summary(draft, target)]
    if target.module is not draft.files.main:
        lines.append(f"from {target.module.label}, line {target.head.span.line}")
    if isinstance(found := draft.model.declared.get(target.name), d.Quantity):
        lines += [f"unit: {found.unit}"] if str(found.unit) else []
        with np.errstate(all="ignore"):
            lines += _figures(draft.model, found)
    return "\n".join(map(printable, lines))


def summary(draft: Draft, symbol: Symbol) -> str:
    """Its declaration, on one short line."""
    span = symbol.statement.span.to(symbol.head.span) if symbol.kind == "broken" else symbol.statement.span
    return textwrap.shorten(draft.files.excerpt(span)[: 6 * _LONGEST_SUMMARY], _LONGEST_SUMMARY, placeholder=" ...")


def family_forms(family: Family) -> list[str]:
    """Each way to write a family, such as `Normal(mean, std)`."""
    return [f"{family.name}({', '.join(names)})" for names in spellings(family)]


def _figures(model: BoundModel, found: d.Quantity) -> list[str]:
    if isinstance(found, d.Constant):
        return _rows(found, {"value": found.value})
    if isinstance(found, d.DesignVariable):
        return _rows(found, {"lower": found.lower, "upper": found.upper, "start": found.start})
    if isinstance(found, d.ImpreciseVariable):
        ends = dict(zip(("lower", "upper"), found.cut(0), strict=True))
        core = dict(zip(("membership 1 from", "to"), found.cut(1), strict=True))
        return _rows(found, ends | core if found.is_fuzzy else ends)
    if isinstance(found, d.Flag):
        return []
    if isinstance(found, d.RandomVariable):
        distribution = found.distribution.of_elements(np.arange(min(found.node.rows, _MOST_ROWS)))
        low, high = (distribution.from_normal(constant(z)) for z in (-Z_OF_95_PERCENT, Z_OF_95_PERCENT))
        nodes = {"mean": distribution.moments()[0], "5 %": low, "95 %": high}
    else:
        nodes = {"margin" if isinstance(found, d.Limit) else "value": found.node}
    ancestors = nx.ancestors(model.graph, found.name)
    parents = [parent for name, parent in model.declared.items() if name in ancestors]
    if (values := _evaluated(nodes.values(), _central_inputs(model, parents))) is None:
        return []
    return [*_conditions(parents), *_rows(found, dict(zip(nodes, values, strict=True)))]


def _evaluated(nodes: Iterable[Node], inputs: Inputs) -> list[Floats] | None:
    """None where they need a solver, or a variable whose statement is wrong."""
    outputs = list(nodes)
    if any(needed.data not in inputs for needed in inputs_of(outputs)):
        return None
    return [values[:, 0] for values in Program(outputs).run(inputs)]


def _central_inputs(model: BoundModel, parents: list[d.Declared]) -> Inputs:
    inputs = dict(model.nominal)
    for parent in parents:
        if isinstance(parent, d.RandomVariable) and (
            parent.distribution.is_plain or (parent.distribution.size or 1) <= _LARGEST_PARENT
        ):
            mean = _evaluated(parent.distribution.moments()[:1], inputs)
            if mean is not None and np.isfinite(mean[0]).all():
                inputs[parent.name] = np.broadcast_to(mean[0], parent.node.rows)[:, None]
    return inputs


def _conditions(parents: list[d.Declared]) -> list[str]:
    """Says what the figures assume, because they are not those of the whole model."""
    held = []
    for kind, where in ((d.RandomVariable, "mean"), (d.DesignVariable, "start"), (d.ImpreciseVariable, "middle")):
        if names := [parent.name for parent in parents if isinstance(parent, kind)]:
            held.append(f"{', '.join(names[:_MOST_ROWS])}{', ...' if len(names) > _MOST_ROWS else ''} at the {where}")
    return [f"given {'; '.join(held)}:"] if held else []


def _rows(found: d.Quantity, columns: dict[str, Floats]) -> list[str]:
    def shown(label: str, number: float) -> str:
        is_undefined = np.isnan(number) or (label == "mean" and np.isinf(number))
        return f"{label} undefined" if is_undefined else f"{label} {number:.6g} {found.unit}".rstrip()

    def row(index: int) -> str:
        return ", ".join(shown(label, values[min(index, len(values) - 1)]) for label, values in columns.items())

    if found.size is None:
        return [row(0)]
    if found.size > 1 and all(len(values) == 1 for values in columns.values()):
        return [f"each of {found.size} elements: {row(0)}"]
    rows = [f"[{index + 1}] {row(index)}" for index in range(min(found.size, _MOST_ROWS))]
    return [*rows, f"and {found.size - _MOST_ROWS} more"] if found.size > _MOST_ROWS else rows
