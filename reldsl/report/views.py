"""A model and a plan as pieces of HTML, for notebooks and the report."""

from __future__ import annotations

from reldsl.model.binding import BoundModel
from reldsl.report.graph_svg import graph_svg
from reldsl.report.markup import Markup, joined, svg_image, table_html, tag
from reldsl.report.model_tables import model_tables
from reldsl.report.wording import capped

_MOST_ROWS = 30
"""About a screen of a notebook."""
# No colours, so that a notebook's dark theme still reads.
_STYLE = Markup("""
.reldsl table { margin: 0 0 0.8em; table-layout: auto; border-collapse: collapse }
.reldsl caption { caption-side: top; text-align: left; font-weight: bold; white-space: nowrap; color: inherit }
.reldsl table td, .reldsl table th { text-align: left; padding: 0.2em 0.7em }
.reldsl table .number { text-align: right }
.reldsl td.formula { font-family: monospace }
.reldsl summary { cursor: pointer; display: list-item }
.reldsl img { max-width: 100% }
""")


def _in_notebook(*parts: str) -> Markup:
    """Jupyter would typeset whatever stands between two dollar signs."""
    return tag("div", tag("style", _STYLE), *parts, class_="reldsl tex2jax_ignore mathjax_ignore")


def requirement_texts(model: BoundModel) -> list[str]:
    """The label of each of the model's requirements, once."""
    texts = [each.text for each in model.reliability_requirements] + [each.text for each in model.plain_requirements]
    return list(dict.fromkeys(texts))


def model_view(model: BoundModel) -> str:
    """A model's declarations, goals and graph as HTML for a notebook."""
    goals = [f"require {text}" for text in requirement_texts(model)]
    if (objective := model.objective) is not None:
        goals.insert(0, f"{'maximize' if objective.maximize else 'minimize'} {objective.text}")
    return _in_notebook(
        tag("p", tag("strong", model.title or "reldsl model")),
        *map(table_html, model_tables(model, _MOST_ROWS)),
        *(tag("div", tag("code", goal)) for goal in capped(goals, _MOST_ROWS)),
        tag("details", tag("summary", "Dependency graph"), svg_image(graph_svg(model), "The dependency graph")),
    )


def plan_view(plan: str) -> str:
    """A plan's text as HTML for a notebook."""
    return _in_notebook(plan_outline(plan))


def plan_outline(plan: str) -> Markup:
    """A plan's lines, with each indented run as a list under the line before it."""
    return joined(joined([tag("p", tag("strong", line)), _listed(inner)]) for line, inner in _runs(plan.splitlines()))


def _listed(lines: list[str]) -> Markup:
    return tag("ul", *(tag("li", line, _listed(inner)) for line, inner in _runs(lines))) if lines else Markup()


def _runs(lines: list[str]) -> list[tuple[str, list[str]]]:
    runs: list[tuple[str, list[str]]] = []
    for line in filter(str.strip, lines):
        if line.startswith("  ") and runs:
            runs[-1][1].append(line[2:])
        else:
            runs.append((line.strip(), []))
    return runs
