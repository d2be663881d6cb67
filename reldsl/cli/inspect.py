"""`reldsl check` and `reldsl explain`. Neither runs a model's solver."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from reldsl.api import checked_model, file_plans, load
from reldsl.cli import output
from reldsl.cli.inputs import model_paths
from reldsl.errors import RelError, printable

if TYPE_CHECKING:
    from reldsl.cli.run import Request


def check_files(given: list[str]) -> int:
    status = output.HOLDS
    for path in model_paths(given):
        try:
            load(path)
            print(f"{printable(path)}: no errors")
        except RelError as error:
            status = output.complain(error)
    return status


def explain_file(path: str, request: Request, graph: Path | None) -> int:
    model = request.model(path)
    if graph is not None:
        from reldsl.results.graph_svg import graph_svg

        output.check_writable(graph, [Path(path)])
        output.write_atomically(
            graph, lambda draft: draft.write_text(graph_svg(checked_model(model)), encoding="utf-8")
        )
    print(printable(model.title or path))
    plans = file_plans(model, request.targets, request.method, request.options)
    for name, plan in plans.items():
        print(
            f"\nanalysis {name}" * bool(checked_model(model).analyses)
            + "\n"
            + "\n".join(map(printable, str(plan).splitlines()))
        )
    return output.HOLDS
