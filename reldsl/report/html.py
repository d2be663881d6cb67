"""The report: one HTML file, with no script and nothing to fetch, for a checking engineer to read and print."""

from __future__ import annotations

import base64
import hashlib
import io
import json
import platform
import warnings
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure
from pygments.lexer import Lexer
from pygments.token import Comment, Keyword, Literal, Name, Operator, String, Token

from reldsl.errors import UsageError
from reldsl.model.binding import BoundModel
from reldsl.model.declarations import DesignVariable
from reldsl.report.graph_svg import graph_svg
from reldsl.report.markup import Markup, joined, svg_image, table_html, tag
from reldsl.report.model_tables import model_tables, unit_text
from reldsl.report.plots.choice import report_plots
from reldsl.report.plots.selection import SUBJECTS
from reldsl.report.tables import tables_of
from reldsl.report.verdicts import headlines, judgements, verdict_table
from reldsl.report.views import plan_outline
from reldsl.report.wording import TONES, capped, labelled
from reldsl.results.analysis import ROUTE_SEPARATOR
from reldsl.results.dataset import frame_of
from reldsl.version import __version__

Results = Mapping[str, xr.Dataset]
_MOST_DECLARATIONS = 200
"""Rows of each table of variables: a few printed pages. The listing has the rest."""
_MOST_LISTED = 10
"""Warnings or targets named in one place; more would bury the verdicts."""
_LIBRARIES = ("numpy", "scipy", "pint")
_PLOT_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "reldsl", "font.size": 10, "figure.figsize": (5.0, 3.7)}
_LONGEST_HIGHLIGHTED = 200_000
"""Characters. Colouring more would make the page slow to write and to open."""
_CLASSES = (
    (Comment, "comment"),
    (Keyword.Type, "unit"),
    (Keyword, "keyword"),
    (Operator.Word, "keyword"),
    (String, "string"),
    (Literal, "literal"),
    (Name.Builtin, "builtin"),
    (Name.Class, "builtin"),
)


def render_report(
    model: BoundModel, tree: xr.DataTree, plans: Mapping[str, str], lexer: Lexer | None = None, command: str = ""
) -> str:
    """`plans` holds each analysis's plan as text, `lexer` highlights the model, and `command` made the results."""
    results = {name: child.to_dataset() for name, child in tree.children.items()}
    sections = {
        "Verdicts": _verdicts(model, results, tree.attrs.get("unfinished", "")),
        "Results": _results(results),
        "Variables": map(table_html, model_tables(model, _MOST_DECLARATIONS)),
        "Model": _model(model, lexer),
        "Plan": (
            joined([_heading(name, results), plan_outline(plan), *_routes(results.get(name))])
            for name, plan in plans.items()
        ),
        "Repeating the run": _repetition(model, results, command),
    }
    anchors = {heading: heading.split()[0].lower() for heading in sections}
    title, short_hash = model.title or model.files.main.label, model.files.sha256[:12]
    made = f"{model.files.main.label} · model {short_hash} · {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    body = [
        tag("h1", title),
        tag("p", f"Reliability report · {made} · reldsl {__version__}", class_="subtitle"),
        tag("nav", *(tag("a", heading, href=f"#{anchor}") for heading, anchor in anchors.items())),
        *(tag("section", tag("h2", heading), *parts, id=anchors[heading]) for heading, parts in sections.items()),
    ]
    page = tag("html", _head(title, short_hash), tag("body", Markup("\n".join(body))), lang="en")
    return f"<!DOCTYPE html>\n{page}\n"


def _head(title: str, short_hash: str) -> Markup:
    style = resources.files("reldsl.report").joinpath("report.css").read_text(encoding="utf-8")
    # Every printed sheet names the model that it belongs to.
    style += f'@page {{ @bottom-left {{ content: "model {short_hash}"; font: 8pt sans-serif }} }}\n'
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(style)),
    )


def _is_one_unnamed(results: Results) -> bool:
    return len(results) == 1 and all(name == result.attrs["kind"] for name, result in results.items())


def _heading(name: str, results: Results) -> str:
    return "" if _is_one_unnamed(results) else tag("h3", f"Analysis {name}")


def _verdicts(model: BoundModel, results: Results, unfinished: str) -> Iterator[str]:
    judged = judgements(model, results)
    stopped = [("failed", f"The run stopped early. These analyses did not finish: {unfinished}.")]
    for word, text in stopped if unfinished else headlines(judged, results):
        yield tag("p", text, class_=f"headline {TONES.get(word, '')}")
    if judged:
        yield table_html(verdict_table(judged, with_analysis=not _is_one_unnamed(results)))
    if any(row.is_swept for row in judged):
        yield tag("p", "A sweep decides only a requirement that no other analysis judges.", class_="note")
    if judged and model.of_kind(DesignVariable):
        where = "An optimisation is judged at the design that it found, and any other analysis at the start values."
        yield tag("p", where, class_="note")
    if model.overrides:
        yield tag("p", tag("strong", "Set for this run, in place of the model's values: "), tag("code", _values(model)))
    if messages := capped(list(dict.fromkeys(_warning_messages(results))), _MOST_LISTED):
        yield joined([tag("h3", "Warnings"), tag("ul", *(tag("li", text) for text in messages))])


def _routes(result: xr.Dataset | None) -> Iterator[str]:
    """The routes that the run really took, each with the targets that took it at any swept point or bound."""
    if result is None or "route" not in result:
        return
    taken: dict[str, list[str]] = {}
    for target, routes in zip(result["target"].values, result["route"].transpose("target", ...).values, strict=True):
        for route in filter(None, dict.fromkeys(np.ravel(routes).tolist())):
            taken.setdefault(route, []).append(str(target))
    for route, targets in taken.items():
        more = f" and {len(targets) - _MOST_LISTED:,} more" if len(targets) > _MOST_LISTED else ""
        yield tag("p", tag("strong", f"Route taken for {', '.join(targets[:_MOST_LISTED])}{more}"))
        yield tag("ol", *(tag("li", step) for step in route.split(ROUTE_SEPARATOR)))


def _warning_messages(results: Results) -> Iterator[str]:
    """Each message of a result that is not ok, with the first place that has it."""
    for name, result in results.items():
        statuses, seen = result["status"], set()
        for place in zip(*(statuses.values != "ok").reshape(statuses.shape or 1).nonzero(), strict=True):
            at = dict(zip(statuses.dims, place, strict=False))
            if (message := result["message"].isel(at).item()) not in seen:
                seen.add(message)
                labels = {dim: result[dim].values[row] for dim, row in at.items()}
                where = [] if _is_one_unnamed(results) else [name]
                where += [label if dim in SUBJECTS else f"{dim} = {label}" for dim, label in labels.items()]
                yield labelled(", ".join(where), statuses.isel(at).item(), message)


def _results(results: Results) -> Iterator[str]:
    for name, result in results.items():
        yield _heading(name, results)
        tables = tables_of(frame_of(result))
        # The verdicts come last, and stand above already unless they vary over a sweep.
        yield from map(table_html, tables[:-1] if "verdict" in result and "swept" not in result.attrs else tables)
        yield tag("div", *_figures(result), class_="figures")
    if any(result.attrs["kind"] == "analyze" for result in results.values()):
        meaning = (
            "The 95 % interval covers the numerical error of the method, not errors in the model; "
            "a method that cannot know its error has none."
        )
        yield tag("p", meaning, class_="note")


def _model(model: BoundModel, lexer: Lexer | None) -> Iterator[str]:
    for module in model.files.modules:
        yield tag("h3", f"{module.label}, imported as {module.prefix[:-1]}" if module.prefix else module.label)
        yield _listing(module.source.text, lexer)
    yield tag("h3", "Dependencies")
    yield svg_image(graph_svg(model), "An arrow leads from each declaration to those that use it", class_="graph")


def _values(model: BoundModel) -> str:
    units = {name: unit_text(model.declared[name]) for name in model.overrides}
    return "; ".join(f"{name} = {value.tolist()} {units[name]}".rstrip() for name, value in model.overrides.items())


def _repetition(model: BoundModel, results: Results, command: str) -> Iterator[str]:
    facts = ([("Command", command)] if command else []) + [("Values set", _values(model) or "none")]
    for name, result in results.items():
        options = {key: value for key, value in json.loads(result.attrs["options"]).items() if value is not None}
        call = ", ".join(f"{key}={value!r}" for key, value in options.items())
        facts.append(("Call" if _is_one_unnamed(results) else f"Analysis {name}", f"{result.attrs['kind']}({call})"))
    libraries = (f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    facts += [
        ("Model SHA-256", model.files.sha256),
        ("Versions", ", ".join([f"reldsl {__version__}", f"Python {platform.python_version()}", *libraries])),
        ("System", f"{platform.system()} {platform.machine()}"),
    ]
    yield tag("dl", *(joined([tag("dt", name), tag("dd", tag("code", text))]) for name, text in facts))
    solvers = ", ".join(dict.fromkeys(spec.name for spec in model.solvers))
    left = f", but not the solvers ({solvers})" if solvers else ""
    covers = f"The hash covers the text of the model and its imports{left}."
    yield tag("p", f"{covers} An option that is not listed has its default.", class_="note")


def _figures(result: xr.Dataset) -> list[Markup]:
    """The result's plots as SVG, drawn with no screen and whatever the user's matplotlib style.

    A plot that does not apply, such as the limit surface of a solver model, is left out.
    """
    images = []
    with style.context(["default", _PLOT_STYLE]), warnings.catch_warnings():
        # The browser draws the text, and has fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for plot, part in report_plots(result):
            figure, svg = Figure(layout="constrained"), io.StringIO()
            try:
                ax = plot(part, figure.subplots())
            except UsageError:
                continue
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
            images.append(svg_image(svg.getvalue(), ax.get_title()))
    return images


def _listing(text: str, lexer: Lexer | None) -> Markup:
    """A model file as HTML. The style sheet numbers the lines, so that a copy from the page is the model alone."""
    text = text.expandtabs(4).removesuffix("\n")
    tokens: Iterable[tuple[int, Any, str]] = [(0, Token, text)]
    if lexer is not None and len(text) <= _LONGEST_HIGHLIGHTED:
        # Unlike get_tokens, this leaves blank lines at the ends alone.
        tokens = lexer.get_tokens_unprocessed(text)
    lines: list[list[str]] = [[]]
    for _, kind, word in tokens:
        look = next((name for family, name in _CLASSES if kind in family), "")
        for place, piece in enumerate(word.split("\n")):
            if place:
                lines.append([])
            lines[-1].append(tag("span", piece, class_=look) if look and piece else piece)
    return tag("pre", *(tag("span", *line, Markup("\n"), class_="line") for line in lines), class_="listing")
