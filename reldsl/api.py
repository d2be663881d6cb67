"""The Python interface: `load`, `loads` and `Model`."""

from __future__ import annotations

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args, overload

import networkx as nx

from reldsl.errors import UsageError, did_you_mean
from reldsl.model import files as model_files
from reldsl.model.binding import BoundModel, bind
from reldsl.model.checker import check
from reldsl.plans.calls import Names, plan_call, plans_of_file, vet
from reldsl.plans.method_table import ANALYSIS_METHODS, DESIGN_METHODS
from reldsl.plans.plan import FilePlan, Plan
from reldsl.plans.run import SolverAccess
from reldsl.plans.values import overridden, refuse_repeats

if TYPE_CHECKING:
    import xarray as xr

Functions = Mapping[str, Callable[..., Any]]
Call = Literal["analyze", "propagate", "optimize"]
_Method = TypeVar("_Method", bound=Callable[..., Any])
_SHARED_OPTIONS = """
    rtol: the half-width of the 95 % interval to reach, relative to the smaller of pf and 1 - pf.
        By default 0.01, or 0.05 with a solver.
    seed: of the random numbers, 0 by default. The same seed gives the same result.
    samples: a fixed number of samples, in place of `rtol`.
    max_calls: the most evaluations of the model, or calls of its solvers.
    sweep: {"k": [1, 1.2]} repeats the run for each value of a const or design. Several names make a grid.
    levels: the membership levels at which fuzzy variables are cut; by default 0, 0.1, ..., 1.
    workers: threads for sampling, or solver calls at a time.
    client: a dask.distributed.Client to run on.
    journal: the file that keeps a solver's finished calls, or False for none.
    retries: how often a failed solver call is tried again; 0 by default.
    progress: a function that is told a text and the fraction done."""


def _with_shared_options(method: _Method) -> _Method:
    """Completes a call's help with the names of the methods and the options that all calls share."""
    tables = {"analysis_methods": ANALYSIS_METHODS, "design_methods": DESIGN_METHODS}
    names = {
        key: "\n" + textwrap.indent(textwrap.fill(", ".join(list(table)[1:]), 100), "    ")
        for key, table in tables.items()
    }
    method.__doc__ = inspect.cleandoc(method.__doc__ or "").format_map(names) + _SHARED_OPTIONS
    return method


class Model:
    """A checked model, from `load` or `loads`. It never changes, can be pickled, and can be shared by threads."""

    __slots__ = ("_access", "_bound")

    def __init__(self, bound: BoundModel, access: SolverAccess) -> None:
        self._bound, self._access = bound, access

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._bound, self._access)

    def __repr__(self) -> str:
        name = self.title or self._bound.files.main.label
        return f"<reldsl.Model {name!r}: {len(self._bound.declared)} declarations>"

    def _repr_html_(self) -> str:
        from reldsl.report.views import model_view

        return model_view(self._bound)

    @property
    def title(self) -> str:
        return self._bound.title

    @property
    def targets(self) -> list[str]:
        """Every limit and system, a family by its elements."""
        return list(self._bound.targets)

    @property
    def graph(self) -> nx.DiGraph[str]:
        """A copy of the dependency graph: a node a declaration, and an edge from what is used to its user."""
        return nx.DiGraph(self._bound.graph)

    def with_values(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Model:
        """A new model with constants or designs replaced, in their declared units."""
        if values is not None and not hasattr(values, "keys"):
            raise UsageError('with_values takes names and values, as in with_values(P=5) or with_values({"d[2]": 4})')
        named = {} if values is None else dict(values)
        refuse_repeats(self._bound, [*named, *more], "set")
        return Model(self._bound.with_values(overridden(self._bound, named | more)), self._access)

    @overload
    def plan(
        self, targets: Names = None, method: str | None = None, *, call: Literal["run"], **options: Any
    ) -> FilePlan: ...

    @overload
    def plan(
        self, targets: Names = None, method: str | None = None, *, call: Call | None = None, **options: Any
    ) -> Plan: ...

    def plan(
        self, targets: Names = None, method: str | None = None, *, call: str | None = None, **options: Any
    ) -> Plan | FilePlan:
        """What a call would do with these arguments. Print the plan to read it; its `run()` gives the call's result.

        `call` is "analyze", "propagate", "optimize" or "run". By default it is "analyze", or "optimize" for a method
        that only designs. `targets` are the responses for "propagate".
        """
        if call == "run":
            return FilePlan(self._bound, file_plans(self, targets, method, options))
        if call is None:
            call = "optimize" if str(method).lower() in DESIGN_METHODS.keys() - ANALYSIS_METHODS.keys() else "analyze"
        if call not in get_args(Call):
            raise UsageError(f"call must be one of {', '.join(get_args(Call))} or run, but is {call!r}")
        if call == "propagate" and method is not None:
            raise UsageError("propagate takes no method")
        return plan_call(self._bound, self._access, call, targets, "auto" if method is None else method, options)

    @_with_shared_options
    def analyze(self, targets: Names = None, method: str = "auto", **options: Any) -> xr.Dataset:
        """The failure probability of the named limits and systems, or of all.

        `method` is "auto", which chooses by the structure of the model, or one of:{analysis_methods}.
        The dataset has `pf`, `beta`, the 95 % interval `pf_low` to `pf_high`, `status` and `message` for each
        `target`, the design point, and a `verdict` for each requirement.

        Options, besides those of the method itself:
            check: whether an independent sample checks an answer that has no interval, or could miss a region.
                By default it does, unless the model calls a solver.
            sensitivities: True adds `dbeta`, the derivative of beta by each constant, design, mean and std.
        """
        return plan_call(self._bound, self._access, "analyze", targets, method, options).run()

    @_with_shared_options
    def propagate(self, responses: Names = None, **options: Any) -> xr.Dataset:
        """The distribution or range of the named responses and variables, or of every response.

        The dataset has `mean`, `std`, `quantile` and `pdf` for each `response`, or `value` where nothing is random.

        Options:
            probabilities: those of the quantiles, from 0 to 1. One far in a tail is computed as a rare event.
        """
        return plan_call(self._bound, self._access, "propagate", responses, "", options).run()

    @_with_shared_options
    def optimize(self, method: str = "auto", **options: Any) -> xr.Dataset:
        """The design that meets every requirement with the best objective.

        `method` is "auto", which meets the true probabilities, or one of:{design_methods}.
        The dataset has `optimum`, `objective`, `status`, each target's `beta` and a `verdict` for each requirement.

        Options, besides those of the method itself:
            verify: whether each target is analysed afresh at the optimum. By default, unless it calls a solver.
        """
        return plan_call(self._bound, self._access, "optimize", None, method, options).run()

    def run(self, targets: Names = None, method: str | None = None, **options: Any) -> xr.DataTree:
        """What `reldsl run` does: the file's analyses, or else the one call that fits, with one child each.

        It takes the options of those calls. If an error or Ctrl-C stops it, the exception's `finished` is the tree
        of the analyses before, or None.
        """
        return self.plan(targets, method, call="run", **options).run()


def bound_model(model: Model) -> BoundModel:
    """For the command line and reports; not part of the public interface."""
    return model._bound


def file_plans(model: Model, targets: Names, method: str | None, options: Mapping[str, Any]) -> dict[str, Plan]:
    """The plans that `Model.run` runs, by name."""
    if not isinstance(method, str | None):
        raise UsageError(f'a method is named by a text, such as "form", but got {method!r}')
    return plans_of_file(model._bound, model._access, targets, method, options)


def load(path: str | os.PathLike[str], functions: Functions | None = None, allow_external: bool = False) -> Model:
    """Reads a `.rel` file. `functions` supplies its solvers; `allow_external` lets its `from` clauses run."""
    if not isinstance(path, str | os.PathLike) or "\n" in os.fsdecode(path):
        raise UsageError("load takes the path of a file; for a model's text, use loads")
    return _model(model_files.from_path(path), functions, allow_external)


def loads(text: str, functions: Functions | None = None, allow_external: bool = False) -> Model:
    """As `load`, for a model's text. Its imports are relative to the working folder."""
    if not isinstance(text, str):
        raise UsageError("loads takes a model's text as a str; for a file, use load")
    return _model(model_files.from_text(text), functions, allow_external)


def _model(files: model_files.ModelFiles, functions: Functions | None, allow_external: bool) -> Model:
    if not isinstance(functions, Mapping | None) or not all(isinstance(name, str) for name in functions or ()):
        raise UsageError('functions maps names to functions, as in functions={"solve": f}')
    model = Model(bind(check(files, vet=vet)), SolverAccess(dict(functions or {}), allow_external is True))
    solvers = bound_model(model).solvers
    unsupplied = [spec.name for spec in solvers if spec.source is None and spec.name not in (functions or {})]
    for name, function in (functions or {}).items():
        if not callable(function):
            raise UsageError(f"functions['{name}'] must be a function, but is {function!r}")
        if all(spec.name != name for spec in solvers) and (hint := did_you_mean(name, unsupplied)):
            raise UsageError(f"the model has no solver '{name}'; {hint}")
    return model
