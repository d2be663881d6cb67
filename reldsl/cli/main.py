"""The commands and their options. Each imports its work only when it runs, so that `--help` is quick."""

import gc
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from reldsl.cli import inputs, output
from reldsl.errors import AnalysisError, RelError, UsageError
from reldsl.version import __version__

Command = TypeVar("Command", bound=Callable[..., Any])
_EXIT_STATUS = (
    "Exit status: 0 done and every require holds; 1 a require does not hold; 2 a wrong model or call; "
    "3 an analysis failed."
)
_PATH = click.Path(path_type=Path, readable=False)
_files = click.argument("files", nargs=-1, required=True, metavar="FILE...")


class _Commands(click.Group):
    """A command returns its exit status, and no error of ours shows a traceback."""

    def invoke(self, ctx: click.Context) -> None:
        try:
            status = super().invoke(ctx)
        except RelError as error:
            status = output.print_error(error)
        except MemoryError:
            problem = "the run needs more memory than there is; use fewer samples or smaller arrays"
            status = output.print_error(AnalysisError(problem))
        # Click would exit with 1, which here means that a requirement does not hold.
        except KeyboardInterrupt:
            status = output.INTERRUPTED
        ctx.exit(status)


def _plan_options(command: Command) -> Command:
    for option in (
        click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="Any option, such as rtol=0.05."),
        click.option("--set", "values", multiple=True, metavar="NAME=VALUE", help="Replace a const or design."),
        click.option("--target", "targets", multiple=True, metavar="NAME", help="Only this limit or system."),
        click.option("--method", metavar="NAME", help="Use this method, in place of the file's analyses."),
    ):
        command = option(command)
    return command


@click.group(cls=_Commands, epilog=_EXIT_STATUS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="reldsl %(version)s")
def app() -> None:
    """Structural reliability from a .rel model."""


@app.command(epilog=_EXIT_STATUS)
@_files
@_plan_options
@click.option("--seed", type=int, help="The random seed; 0 by default.")
@click.option("--json", "as_json", is_flag=True, help="Print strict JSON in place of tables.")
@click.option("-o", "--output", "netcdf", type=_PATH, help="Also save the results as NetCDF.")
@click.option("--report", type=_PATH, help="Also write a self-contained HTML report.")
@click.option("--workers", type=int, help="Threads, or solver calls side by side.")
@click.option("--scheduler", metavar="ADDRESS", help="Spread the work over this Dask cluster.")
@click.option("--journal", type=_PATH, help="Keep every solver call in this file, and reuse them.")
@click.option("--allow-external", is_flag=True, help="Let the model run the solvers that it names.")
def run(files: list[str], as_json: bool, netcdf: Path | None, report: Path | None, **flags: Any) -> int:
    """Run a model's analyses and judge its requirements.

    FILE may be a folder of models. --target, --set and --option can be repeated.
    """
    from reldsl.cli.run import read_request, run_files
    from reldsl.cli.storing import Outputs

    scheduler = flags.pop("scheduler")
    return run_files(list(files), read_request(flags), Outputs(as_json, netcdf, report), scheduler)


@app.command()
@_files
def check(files: list[str]) -> int:
    """Report every error in the models. Runs nothing."""
    from reldsl.cli.check import check_file

    return output.for_each_file(inputs.model_paths(list(files)), check_file)


@app.command()
@click.argument("file")
@_plan_options
@click.option("--graph", type=_PATH, help="Also draw the dependency graph, as SVG.")
def explain(file: str, graph: Path | None, **flags: Any) -> int:
    """Show the plan and why it was chosen, without running it."""
    from reldsl.cli.run import explain_file, read_request

    return explain_file(file, read_request(flags), graph)


@app.command()
@_files
@click.option("--check", "only_check", is_flag=True, help="Change nothing; exit 1 if a file would change.")
def fmt(files: list[str], only_check: bool) -> int:
    """Rewrite models in the one canonical layout."""
    from reldsl.cli.fmt import format_file

    return output.for_each_file(inputs.model_paths(list(files)), lambda path: format_file(path, only_check))


@app.command()
@click.argument("name", required=False)
@click.argument("destination", type=_PATH, required=False)
def examples(name: str | None, destination: Path | None) -> int:
    """List the library's models, or copy one out."""
    from reldsl.cli.examples import copy_example, list_examples

    return list_examples() if name is None else copy_example(name, destination)


@app.command()
@click.option("--stdio", is_flag=True, hidden=True, expose_value=False)
def lsp() -> int:
    """Serve an editor over standard input and output."""
    try:
        import pygls.lsp.server  # noqa: F401 (absent before pygls 2)
    except ImportError:
        raise UsageError("the language server needs pygls 2 or later; run: pip install 'reldsl[editor]'") from None
    from reldsl.editor.server import language_server

    language_server().start_io()
    return output.HOLDS


def main() -> None:
    """The program `reldsl`. It ends the process with the command's exit status."""
    # Imports make many objects and free none; collecting among them, also at exit, would be a fifth of a short run.
    gc.set_threshold(200_000, 20, 20)
    with output.guarded_streams():
        try:
            app(prog_name="reldsl")
        except Exception:
            # A fault in reldsl itself is no verdict either, and Python would exit with 1.
            traceback.print_exc()
            sys.exit(output.FAILED)
        finally:
            gc.freeze()
