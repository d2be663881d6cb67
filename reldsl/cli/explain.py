"""`reldsl explain`. It never runs a model's solver."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from reldsl.api import bound_model, file_plans
from reldsl.cli import output
from reldsl.cli.storing import check_outputs
from reldsl.errors import printable

if TYPE_CHECKING:
    from reldsl.cli.run import Request


def explain_file(path: str, request: Request, graph: Path | None) -> int:
    model = request.model(path)
    if graph is not None:
        from reldsl.report.graph_svg import graph_svg

        check_outputs([graph], bound_model(model), request.options.get("journal"))
        output.write_atomically(graph, graph_svg(bound_model(model)).encode("utf-8", "replace"))
    print(printable(model.title or path))
    plans = file_plans(model, request.targets, request.method, request.options)
    for name, plan in plans.items():
        print(
            f"\nanalysis {name}" * bool(bound_model(model).analyses)
            + "\n"
            + "\n".join(map(printable, str(plan).splitlines()))
        )
    return output.HOLDS
