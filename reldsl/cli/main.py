"""The commands and their options. Each imports its work only when it runs, so that `--help` is quick."""

import gc
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from reldsl.cli import inputs, output
from reldsl.errors import RelError
from reldsl.version import __version__

app = typer.Typer(
    help="Structural reliability from a .rel model.",
    epilog="Exit status: 0 done and every require holds; 1 a require does not hold; 2 a wrong model or call; "
    "3 an analysis failed.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Files = Annotated[list[str], typer.Argument(metavar="FILE...", help="Model files, or folders of them.")]
Method = Annotated[str | None, typer.Option(metavar="NAME", help="Use this method, in place of the file's analyses.")]
Targets = Annotated[
    list[str] | None, typer.Option("--target", metavar="NAME", help="Only this limit or system; repeatable.")
]
Values = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Replace a const or design; repeatable.")
]
Options = Annotated[
    list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="Any option, such as rtol=0.05; repeatable.")
]


def _finish(command: Callable[[], int]) -> None:
    try:
        status = command()
    except RelError as error:
        status = output.complain(error)
    except MemoryError:
        print("error: the run needs more memory than there is; use fewer samples or smaller arrays", file=sys.stderr)
        status = output.FAILED
    raise typer.Exit(status)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"reldsl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    files: Files,
    method: Method = None,
    targets: Targets = None,
    values: Values = None,
    options: Options = None,
    seed: Annotated[int | None, typer.Option(help="The random seed; 0 by default.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print strict JSON in place of tables.")] = False,
    netcdf: Annotated[Path | None, typer.Option("-o", "--output", help="Also save the results as NetCDF.")] = None,
    report: Annotated[Path | None, typer.Option(help="Also write a self-contained HTML report.")] = None,
    workers: Annotated[int | None, typer.Option(help="Threads, or solver calls side by side.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")
    ] = None,
    journal: Annotated[Path | None, typer.Option(help="Keep every solver call in this file, and reuse them.")] = None,
    allow_external: Annotated[
        bool, typer.Option("--allow-external", help="Let the model run the solvers it names.")
    ] = False,
) -> None:
    """Run a model's analyses and judge its requirements."""
    from reldsl.cli.run import Outputs, Request, run_files

    def command() -> int:
        flags = {
            name: value
            for name, value in (("seed", seed), ("workers", workers), ("journal", journal))
            if value is not None
        }
        given = inputs.read_options(options or []) | flags
        request = Request(targets or None, method, inputs.read_values(values or []), given, allow_external)
        return run_files(files, request, Outputs(as_json, netcdf, report), scheduler)

    _finish(command)


@app.command()
def check(files: Files) -> None:
    """Report every error in the models. Runs nothing."""
    from reldsl.cli.inspect import check_files

    _finish(lambda: check_files(files))


@app.command()
def explain(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A model file.")],
    method: Method = None,
    targets: Targets = None,
    values: Values = None,
    options: Options = None,
    graph: Annotated[Path | None, typer.Option(help="Also draw the dependency graph, as SVG.")] = None,
) -> None:
    """Show the plan and why it was chosen, without running it."""
    from reldsl.cli.inspect import explain_file
    from reldsl.cli.run import Request

    def command() -> int:
        request = Request(targets or None, method, inputs.read_values(values or []), inputs.read_options(options or []))
        return explain_file(file, request, graph)

    _finish(command)


@app.command()
def fmt(
    files: Files,
    only_check: Annotated[bool, typer.Option("--check", help="Change nothing; exit 1 if a file would change.")] = False,
) -> None:
    """Rewrite models in the one canonical layout."""
    from reldsl.cli.fmt import format_files

    _finish(lambda: format_files(files, only_check))


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="The model to copy; with none, list them all.")] = None,
    destination: Annotated[Path | None, typer.Argument(help="A file or folder; by default the working folder.")] = None,
) -> None:
    """List the library's models, or copy one out."""
    from reldsl.cli.examples import copy_example, list_examples

    _finish(lambda: list_examples() if name is None else copy_example(name, destination))


@app.command()
def lsp(stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True) -> None:
    """Serve an editor over standard input and output."""
    from reldsl.cli.lsp import serve

    _finish(serve)


def main() -> None:
    # Imports make many objects and free none; collecting among them would be a tenth of a short run.
    gc.set_threshold(200_000, 20, 20)
    for stream in (sys.stdout, sys.stderr):
        # A name such as σ_y must not stop a terminal that cannot show it.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="reldsl")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
