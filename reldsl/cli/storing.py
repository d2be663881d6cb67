"""The files that `reldsl run` writes: which names are safe, and what may replace an earlier result."""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from reldsl.cli import output
from reldsl.errors import RelError, UsageError, printable
from reldsl.execution.command_line import resolve_command
from reldsl.execution.solver_spec import CommandSource, PythonSource
from reldsl.model.binding import BoundModel
from reldsl.plans.plan import Plan
from reldsl.results.dataset import build_tree, netcdf_bytes
from reldsl.results.frame import Frame

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Outputs:
    """What --json, -o and --report ask for."""

    as_json: bool
    netcdf: Path | None
    report: Path | None

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.netcdf, self.report) if path is not None]


def check_outputs(paths: list[Path], model: BoundModel, journal: object = None) -> None:
    """Before a run, so that no result is lost to a wrong path and no input to a result."""
    for place, path in enumerate(paths):
        output.check_writable(path)
        earlier = [(other, "the file of -o") for other in paths[:place]]
        for other, role in [*_files_in_use(model, journal), *earlier]:
            if _is_same_file(path, other):
                raise UsageError(f"writing to '{path}' would replace {role}; choose another name")
        if path.suffix.lower() == ".rel":
            raise UsageError(f"writing to '{path}' would replace a model; choose another name")


def _files_in_use(model: BoundModel, journal: object) -> Iterator[tuple[Path, str]]:
    yield from ((module.path, "a model") for module in model.files.modules if module.path)
    if isinstance(journal, str | Path):
        yield Path(journal), "the journal"
    for solver in model.solvers:
        if isinstance(solver.source, PythonSource):
            yield solver.source.path, "a solver's file"
        elif isinstance(solver.source, CommandSource):
            yield solver.source.folder / f"{solver.name}.journal", "the journal"
            # A wrong command is reported by the analysis that needs it.
            with suppress(UsageError):
                line = resolve_command(solver.source)
                yield from ((path, "a solver's file") for path in (*line.scripts, *line.copies.values()))


def _is_same_file(path: Path, other: Path) -> bool:
    """By any spelling or link, whether it exists yet or not. A device such as /dev/null is never replaced."""
    try:
        return os.path.samefile(path, other) and os.path.isfile(path)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)
    except ValueError:
        return False


def store(model: BoundModel, plans: Mapping[str, Plan], results: Mapping[str, Frame], outputs: Outputs) -> int:
    """Writes the results of those `plans` that finished. Gives an exit status: one file's failure spares the other."""
    has_number = any((result["status"] != "failed").any() for result in results.values())
    status = output.HOLDS
    for path in outputs.files:
        if not has_number and os.path.isfile(path) and os.path.getsize(path):
            print(f"note: this run gave no number, so '{printable(str(path))}' is left as it was", file=sys.stderr)
        elif results:
            try:
                tree = build_tree(results, model, asked=plans)
                content = netcdf_bytes(tree) if path is outputs.netcdf else _report(model, plans, tree)
                output.write_atomically(path, content)
            except RelError as error:
                status = max(status, output.print_error(error))
    return status


def _report(model: BoundModel, plans: Mapping[str, Plan], tree: xr.DataTree) -> bytes:
    from reldsl.editor.lexer import RelLexer
    from reldsl.report.html import render_report

    texts = {name: str(plan) if name in tree.children else f"{name} did not finish" for name, plan in plans.items()}
    page = render_report(model, tree, texts, RelLexer(), shlex.join(["reldsl", *sys.argv[1:]]))
    return page.encode("utf-8", "replace")
