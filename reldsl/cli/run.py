"""`reldsl run`, and `reldsl explain`, which prints the same plans and never runs a model's solver."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from reldsl.api import Model, bound_model, file_plans, load
from reldsl.cli import output
from reldsl.cli.inputs import model_paths, read_options, read_values
from reldsl.cli.storing import Outputs, check_outputs, store
from reldsl.errors import AnalysisError, RelError, RelWarning, UsageError, printable
from reldsl.model.declarations import Limit, System
from reldsl.plans.plan import Plan, run_plans
from reldsl.plans.values import refuse_set_and_swept
from reldsl.report.tables import tables_of
from reldsl.report.verdict_lines import final_verdicts
from reldsl.results.dataset import build_dataset
from reldsl.results.frame import Frame

_CONNECT_SECONDS = 15
"""Enough for a scheduler across a network, and short enough that a wrong address is soon reported."""


@dataclass(frozen=True)
class RunRequest:
    """What `run` and `explain` are asked to do with each file."""

    targets: list[str] | None
    method: str | None
    values: dict[str, Any]
    options: dict[str, Any]
    allow_external: bool = False

    def model(self, path: str) -> Model:
        """The model in this file, with the values that were set."""
        model = load(path, allow_external=self.allow_external)
        if self.values and (sweep := self.options.get("sweep")) is not None:
            refuse_set_and_swept(bound_model(model), self.values, sweep)
        return model.with_values(self.values) if self.values else model


def read_request(flags: dict[str, Any]) -> RunRequest:
    """The request that a command's flags make. A flag such as --seed, where it is given, is an option by its name."""
    targets, method, values = list(flags.pop("targets")) or None, flags.pop("method"), flags.pop("values")
    options, allow_external = read_options(flags.pop("options")), flags.pop("allow_external", False)
    options |= {name: value for name, value in flags.items() if value is not None}
    return RunRequest(targets, method, read_values(values), options, allow_external)


def explain_file(path: str, request: RunRequest, graph: Path | None) -> int:
    """Prints each analysis's plan, and writes the dependency graph to `graph` if given. Gives the exit status."""
    model = request.model(path)
    if graph is not None:
        from reldsl.report.graph_svg import graph_svg

        check_outputs([graph], bound_model(model), request.options.get("journal"))
        output.write_atomically(graph, graph_svg(bound_model(model)).encode("utf-8", "replace"))
    print(printable(model.title or path))
    for name, plan in file_plans(model, request.targets, request.method, request.options).items():
        print(f"\nanalysis {name}" if bound_model(model).analyses else "")
        print("\n".join(map(printable, str(plan).splitlines())))
    return output.HOLDS


def run_files(given: list[str], request: RunRequest, outputs: Outputs, scheduler: str | None) -> int:
    """The exit status is the gravest of all files'."""
    paths = model_paths(given)
    several = paths != given or len(paths) > 1
    if outputs.files and len(paths) > 1:
        raise UsageError("-o and --report take one model at a time")
    statuses: list[int] = []
    documents: dict[str, Any] = {}

    def show(path: str, model: Model, results: dict[str, Frame]) -> None:
        if outputs.as_json:
            documents[path] = {name: output.strict(build_dataset(frame).to_dict()) for name, frame in results.items()}
        else:
            _print(path, model, results, several, first=not statuses)

    with _client(scheduler) as client:
        try:
            for path in paths:
                try:
                    model = request.model(path)
                    if several and _is_only_parts(model):
                        print(f"{printable(path)}: nothing to run", file=sys.stderr)
                        continue
                    statuses.append(_run_model(model, request, outputs, client, partial(show, path, model)))
                except RelError as error:
                    if several and not hasattr(error, "diagnostics"):
                        print(f"{printable(path)}:", end=" ", file=sys.stderr)
                    statuses.append(output.print_error(error))
        finally:
            if outputs.as_json and (several or documents):
                print(json.dumps(documents if several else documents[paths[0]], allow_nan=False))
    if several:
        print(f"\n{statuses.count(output.HOLDS)} of {len(statuses)} models ran and hold", file=sys.stderr)
    return max(statuses, default=output.HOLDS)


def _run_model(
    model: Model, request: RunRequest, outputs: Outputs, client: Any, show: Callable[[dict[str, Frame]], None]
) -> int:
    """Whatever stops the run, the analyses that finished are stored, and then shown even if storing fails."""
    check_outputs(outputs.files, bound_model(model), request.options.get("journal"))
    plans: dict[str, Plan] = {}
    results: dict[str, Frame] = {}
    try:
        with _messages_on_stderr(), output.progress_display() as progress:
            options = {**request.options, "client": client, "progress": progress}
            plans = file_plans(model, request.targets, request.method, options)
            run_plans(plans, results)
    finally:
        try:
            stored = store(bound_model(model), plans, results, outputs) if plans else output.HOLDS
        finally:
            if results:
                show(results)
        if results and (unfinished := [name for name in plans if name not in results]):
            print(f"note: the run stopped in analysis {unfinished[0]}; those before it are kept", file=sys.stderr)
    return max(stored, exit_status(results))


def _is_only_parts(model: Model) -> bool:
    checked = bound_model(model)
    has_targets = any(isinstance(found, Limit | System) for found in checked.declared.values())
    return not (has_targets or checked.analyses or checked.objective or checked.plain_requirements)


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask; install reldsl with the extra 'dask'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except ValueError as error:
        raise UsageError(f"'{address}' is not a scheduler's address, such as tcp://HOST:8786: {error}") from None
    except OSError as error:
        raise AnalysisError(f"cannot reach the scheduler at {address}: {error}") from None
    with client:
        yield client


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    """Neither warnings nor what a Python solver prints must end up among the results."""
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
        warnings.simplefilter("always", RelWarning)
        try:
            yield
        finally:
            for warning in caught:
                print(f"warning: {printable(str(warning.message))}", file=sys.stderr)


def _print(path: str, model: Model, results: dict[str, Frame], several: bool, first: bool) -> None:
    title = f"{path}: {model.title}" if several and model.title else model.title or path
    for place, (name, result) in enumerate(results.items()):
        if place or not first:
            print()
        is_named = name != result.attrs["kind"] or len(results) > 1
        output.print_tables(f"{title}: {name}" if is_named else title, tables_of(result))


def exit_status(results: dict[str, Frame]) -> int:
    """FAILED if any analysis failed, and otherwise whether every requirement holds."""
    statuses = {str(status) for result in results.values() for status in result["status"].ravel()}
    if "failed" in statuses:
        return output.FAILED
    all_hold = set(final_verdicts(results.values()).values()) <= {"holds"} and "infeasible" not in statuses
    return output.HOLDS if all_hold else output.DOES_NOT_HOLD
