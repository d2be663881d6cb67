"""What a model declares, as tables of text."""

from __future__ import annotations

from collections import Counter

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph.program import Program
from reldsl.graph.rewrite import inputs_of
from reldsl.language import syntax as s
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.model.files import Module
from reldsl.report.numerals import distinct, number
from reldsl.report.tables import Table

_LONGEST_DEFINITION = 300
"""Characters: a few lines of a cell. The model's listing has the rest."""
Z_OF_95_PERCENT = 1.6448536269514722
"""The standard normal value with 95 % of the probability below it."""
_STATISTICS = ("mean", "std", "5 %", "95 %")
_RANDOM, _GIVEN, _COMPUTED = "Random variables", "Constants and ranges", "Responses and limits"
_COLUMNS = {
    _RANDOM: ["definition", *_STATISTICS],
    _GIVEN: ["kind", "definition", "value", "note"],
    _COMPUTED: ["kind", "definition"],
}
_TABLE_OF_KIND = {"random": _RANDOM} | dict.fromkeys(["const", "design", "interval", "fuzzy"], _GIVEN)
_TABLE_OF_KIND |= dict.fromkeys(["let", "external", "limit", "system"], _COMPUTED)


def model_tables(model: BoundModel, most_rows: int) -> list[Table]:
    """Random variables; other inputs; and what is computed from them. An empty table is left out."""
    rows: dict[str, list[list[str]]] = {title: [] for title in _COLUMNS}
    counts, correlations = Counter[str](), []
    for module in model.files.modules:
        for statement in module.parsed.statements:
            if isinstance(statement, s.Correlate):
                correlations.append(_cut(module.source.excerpt(statement.span)))
            for head in s.declared_heads(statement) if statement.kind in _TABLE_OF_KIND else ():
                found = model.declared[module.prefix + head.name]
                if isinstance(statement, s.Const) and not isinstance(found, d.Constant):  # it holds a condition
                    continue
                counts[title := _TABLE_OF_KIND[statement.kind]] += 1
                if counts[title] <= most_rows:
                    rows[title].append(_row(model, found, statement, module))
    tables = []
    for title, columns in _COLUMNS.items():
        notes = [f"{counts[title] - most_rows:,} more are in the model's text"] if counts[title] > most_rows else []
        notes += correlations[:most_rows] if title == _RANDOM else []
        tables.append(Table(title, ["name", "unit", *columns], rows[title], frozenset([*_STATISTICS, "value"]), notes))
    return [table.without_blank_columns() for table in tables if table.rows]


def _row(model: BoundModel, found: d.Declared, statement: s.Statement, module: Module) -> list[str]:
    name = found.name if found.size is None else f"{found.name}[1..{found.size}]"
    if isinstance(found, d.RandomVariable):
        return [name, unit_text(found), _definition(statement, module), *_statistics(found)]
    value = _value(found, model) if isinstance(found, d.Constant | d.RangedVariable) else ()
    return [name, unit_text(found), statement.kind, _definition(statement, module), *value]


def unit_text(found: d.Declared) -> str:
    """Only the sign of a margin counts, so a unit that the formula merely implies is left out."""
    return found.unit.written if isinstance(found, d.Limit) else str(getattr(found, "unit", ""))


def _definition(statement: s.Statement, module: Module) -> str:
    """The statement's own words, after the name, size and unit."""
    head = s.declared_heads(statement)[-1]
    last = next(part.span for part in (head.unit, head.size, head) if part is not None)
    rest = module.source.excerpt(statement.span._replace(line=last.end_line, column=last.end_column))
    return _cut(rest.lstrip(" )]=~"))


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_DEFINITION else f"{text[:_LONGEST_DEFINITION]} …"


def _spread(values: Floats) -> str:
    """One number, or the least and the greatest of an array."""
    return " .. ".join(dict.fromkeys(number(float(end), 4) for end in (np.min(values), np.max(values))))


def _stated(values: Floats) -> str:
    """As `_spread`, for values that the model states: these may be probabilities close to 1."""
    return " .. ".join(dict.fromkeys(distinct([float(np.min(values)), float(np.max(values))])))


def _statistics(found: d.RandomVariable) -> list[str]:
    """None where the distribution follows another variable, and so is not one distribution."""
    distribution = found.distribution
    if inputs_of(distribution.nodes):
        return ["-"] * len(_STATISTICS)
    tails = [distribution.table(np.array([side * Z_OF_95_PERCENT]), distribution.size or 1) for side in (-1, 1)]
    return [_spread(values) for values in Program([*distribution.moments(), *tails]).run({})]


def _value(found: d.Declared, model: BoundModel) -> tuple[str, str]:
    if isinstance(found, d.ImpreciseVariable):
        return _stated(np.array(found.cut(0))), ""
    values = found.value if isinstance(found, d.Constant) else model.nominal[found.name]
    notes = ["start"] if isinstance(found, d.DesignVariable) else []
    notes += ["set for this run"] if found.name in model.overrides else []
    return _stated(values), ", ".join(notes)
