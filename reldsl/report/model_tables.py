"""What a model declares, as tables of text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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
_Z_OF_95_PERCENT = 1.6448536269514722
_STATISTICS = ("mean", "std", "5 %", "95 %")
_Written = tuple[d.Declared, s.Statement, Module]


def model_tables(model: BoundModel, most_rows: int) -> list[Table]:
    """Random variables; other inputs; and what is computed from them. An empty table is left out."""
    written = list(_declarations(model))
    random = [row for row in written if isinstance(row[0], d.RandomVariable)]
    given = [row for row in written if isinstance(row[0], d.Constant | d.DesignVariable | d.ImpreciseVariable)]
    computed = [row for row in written if isinstance(row[1], s.Let | s.External | s.Limit | s.System)]
    correlations = [
        module.source.excerpt(statement.span)
        for module in model.files.modules
        for statement in module.parsed.statements
        if isinstance(statement, s.Correlate)
    ]
    tables = [
        _table(
            "Random variables",
            ["name", "unit", "definition", *_STATISTICS],
            [[*_named(row[0]), _definition(*row), *_statistics(row[0])] for row in random[:most_rows]],
            len(random),
            [_cut(text) for text in correlations[:most_rows]],
        ),
        _table(
            "Constants and ranges",
            ["name", "unit", "kind", "definition", "value", "note"],
            [[*_named(row[0]), _kind(row[1]), _definition(*row), *_value(row[0], model)] for row in given[:most_rows]],
            len(given),
        ),
        _table(
            "Responses and limits",
            ["name", "unit", "kind", "definition"],
            [[*_named(row[0]), _kind(row[1]), _definition(*row)] for row in computed[:most_rows]],
            len(computed),
        ),
    ]
    return [table for table in tables if table.rows]


def _table(title: str, header: list[str], rows: list[list[str]], count: int, notes: Sequence[str] = ()) -> Table:
    kept = [column for column in range(len(header)) if any(row[column] for row in rows)]
    more = [f"{count - len(rows):,} more are in the model's text"] * (count > len(rows))
    cells = [[row[column] for column in kept] for row in rows]
    return Table(title, [header[column] for column in kept], cells, frozenset([*_STATISTICS, "value"]), [*more, *notes])


def _declarations(model: BoundModel) -> Iterator[_Written]:
    for module in model.files.modules:
        for statement in module.parsed.statements:
            for head in () if isinstance(statement, s.Analysis | s.Import) else s.declared_heads(statement):
                yield model.declared[module.prefix + head.name], statement, module


def unit_text(found: d.Declared) -> str:
    """Only the sign of a margin counts, so a unit that the formula merely implies is left out."""
    return found.unit.written if isinstance(found, d.Limit) else str(getattr(found, "unit", ""))


def _named(found: d.Declared) -> tuple[str, str]:
    return found.name + f"[1..{found.size}]" * (found.size is not None), unit_text(found)


def _kind(statement: s.Statement) -> str:
    return type(statement).__name__.lower()


def _definition(found: d.Declared, statement: s.Statement, module: Module) -> str:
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


def _statistics(found: d.Declared) -> list[str]:
    """None where the distribution follows another variable, and so is not one distribution."""
    assert isinstance(found, d.RandomVariable)
    distribution = found.distribution
    if inputs_of(distribution.nodes):
        return ["-"] * len(_STATISTICS)
    tails = [distribution.table(np.array([side * _Z_OF_95_PERCENT]), distribution.size or 1) for side in (-1, 1)]
    return [_spread(values) for values in Program([*distribution.moments(), *tails]).run({})]


def _value(found: d.Declared, model: BoundModel) -> tuple[str, str]:
    if isinstance(found, d.ImpreciseVariable):
        return _stated(np.array(found.cut(0))), ""
    values = found.value if isinstance(found, d.Constant) else model.nominal[found.name]
    notes = ["start"] * isinstance(found, d.DesignVariable) + ["set for this run"] * (found.name in model.overrides)
    return _stated(values), ", ".join(notes)
