"""The Python interface: `load`, `loads` and `Model`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import networkx as nx

from reldsl.arrays import Floats
from reldsl.errors import UsageError, did_you_mean
from reldsl.execution.solver import Solver
from reldsl.execution.solver_spec import SolverSpec
from reldsl.model import files as model_files
from reldsl.model.checker import check
from reldsl.model.declarations import CheckedModel
from reldsl.plans.calls import Names, plan_call, plans_of_file, vet
from reldsl.plans.method_table import DESIGN_METHODS
from reldsl.plans.plan import Plan, run_plan
from reldsl.plans.run import SolverAccess
from reldsl.plans.values import overridden, refuse_repeats
from reldsl.results.dataset import build_tree
from reldsl.results.frame import Frame

if TYPE_CHECKING:
    import xarray as xr

Functions = Mapping[str, Callable[..., Any]]


class Model:
    """A checked model, from `load` or `loads`. It never changes, can be pickled, and can be shared by threads."""

    __slots__ = ("_access", "_checked")

    def __init__(self, files: model_files.ModelFiles, values: Mapping[str, Floats], access: SolverAccess) -> None:
        self._checked, self._access = check(files, values, vet=vet), access

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._checked.files, self._checked.overrides, self._access)

    def __repr__(self) -> str:
        name = self.title or self._checked.files.main.label
        return f"<reldsl.Model {name!r}: {len(self._checked.declared)} declarations>"

    def _repr_html_(self) -> str:
        from reldsl.report.views import model_view

        return model_view(self._checked)

    @property
    def title(self) -> str:
        return self._checked.title

    @property
    def targets(self) -> list[str]:
        """Every limit and system, a family by its elements."""
        return list(self._checked.targets)

    @property
    def graph(self) -> nx.DiGraph[str]:
        """A copy of the dependency graph: a node a declaration, and an edge from what is used to its user."""
        return nx.DiGraph(self._checked.graph)

    def with_values(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Model:
        """A new model with constants or designs replaced, in their declared units."""
        if values is not None and not hasattr(values, "keys"):
            raise UsageError('with_values takes names and values, as in with_values(P=5) or with_values({"d[2]": 4})')
        named = {} if values is None else dict(values)
        refuse_repeats(self._checked, [*named, *more], "set")
        return Model(self._checked.files, overridden(self._checked, named | more), self._access)

    def plan(self, targets: Names = None, method: str = "auto", **options: Any) -> Plan:
        """What `analyze` would do; for a design method, what `optimize` would."""
        optimises = isinstance(method, str) and method.lower() in DESIGN_METHODS.keys() - {"auto"}
        return plan_call(self._checked, self._access, "optimize" if optimises else "analyze", targets, method, options)

    def analyze(self, targets: Names = None, method: str = "auto", **options: Any) -> xr.Dataset:
        """The failure probability of the named limits and systems, or of all."""
        return plan_call(self._checked, self._access, "analyze", targets, method, options).run()

    def propagate(self, responses: Names = None, **options: Any) -> xr.Dataset:
        """The distribution or range of the named responses and variables, or of every response."""
        return plan_call(self._checked, self._access, "propagate", responses, "", options).run()

    def optimize(self, method: str = "auto", **options: Any) -> xr.Dataset:
        """The design that meets every requirement with the best objective."""
        return plan_call(self._checked, self._access, "optimize", None, method, options).run()

    def run(self, targets: Names = None, method: str | None = None, **options: Any) -> xr.DataTree:
        """What `reldsl run` does, with one child an analysis.

        If an error or Ctrl-C stops it, the exception's `finished` is the tree of the analyses before, or None.
        """
        plans: dict[str, Plan] = {}
        finished: dict[str, Frame] = {}
        try:
            plans = file_plans(self, targets, method, options)
            run_plans(plans, finished)
        except BaseException as error:
            vars(error)["finished"] = build_tree(finished, self._checked, asked=plans) if finished else None
            if finished:
                error.add_note(f"This exception's attribute 'finished' holds the results of {', '.join(finished)}.")
            raise
        return build_tree(finished, self._checked)


def checked_model(model: Model) -> CheckedModel:
    """For the command line and reports; not part of the public interface."""
    return model._checked


def file_plans(model: Model, targets: Names, method: str | None, options: Mapping[str, Any]) -> dict[str, Plan]:
    """The plans that `Model.run` runs, by name."""
    if not isinstance(method, str | None):
        raise UsageError(f'a method is named by a text, such as "form", but got {method!r}')
    return plans_of_file(model._checked, model._access, targets, method, options)


def run_plans(plans: Mapping[str, Plan], finished: dict[str, Frame]) -> None:
    """Runs plans that share their solvers' calls. Each result goes into `finished` at once, so an error loses none."""
    solvers: dict[SolverSpec, Solver] = {}
    try:
        for name, plan in plans.items():
            finished[name] = run_plan(plan, solvers)
    finally:
        for solver in solvers.values():
            solver.close()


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
    model = Model(files, {}, SolverAccess(dict(functions or {}), allow_external is True))
    solvers = checked_model(model).solvers
    unsupplied = [spec.name for spec in solvers if spec.source is None and spec.name not in (functions or {})]
    for name, function in (functions or {}).items():
        if not callable(function):
            raise UsageError(f"functions['{name}'] must be a function, but is {function!r}")
        if all(spec.name != name for spec in solvers) and (hint := did_you_mean(name, unsupplied)):
            raise UsageError(f"the model has no solver '{name}'; {hint}")
    return model
