"""Turns calls and `analysis` statements into plans."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from reldsl.errors import LocatedError, UsageError
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.plans.analyze import Analyze
from reldsl.plans.method_table import ANALYSIS_METHODS, DESIGN_METHODS, Method, find_method
from reldsl.plans.plan import Plan
from reldsl.plans.propagate import Propagate
from reldsl.plans.run import SolverAccess
from reldsl.plans.settings import OptionError, Settings, read_settings
from reldsl.plans.step import ModelStep
from reldsl.plans.sweep import SweepStep
from reldsl.plans.values import read_sweep

Names = str | Iterable[str] | None


def _names(given: Names) -> tuple[str, ...] | None:
    if given is None or isinstance(given, str):
        return None if given is None else (str(given),)
    names = tuple(given) if np.iterable(given) else (given,)
    if not names or not all(isinstance(name, str) for name in names):
        raise UsageError(f"expected a name or a list of names, but got {given!r}")
    return tuple(map(str, names))


def _method_and_settings(call: str, method: object, options: Mapping[str, Any]) -> tuple[Method | None, Settings]:
    if call == "propagate":
        return None, read_settings(call, call, {}, options)
    found = find_method(method, DESIGN_METHODS if call == "optimize" else ANALYSIS_METHODS)
    # Naming no option of its own spares importing the method until it runs.
    return found, read_settings(call, found.name, found.options if options else {}, options)


def _refuse_targets(call: str, names: Names) -> None:
    if call == "optimize" and names:
        raise UsageError("an optimisation takes no targets: its 'require' statements name them")


def plan_call(
    model: BoundModel, access: SolverAccess, call: str, names: Names, method: object, options: Mapping[str, Any]
) -> Plan:
    """`call` is analyze, propagate or optimize; `options` may hold a `sweep`."""
    found, settings = _method_and_settings(call, method, {k: value for k, value in options.items() if k != "sweep"})
    _refuse_targets(call, names := _names(names))
    step: ModelStep[Any]
    if found is None:
        step = Propagate(model, names)
    elif call == "analyze":
        step = Analyze(model, names, found)
    else:
        from reldsl.plans.optimize import Optimize

        step = Optimize(model, found)
    step.refuse_if_empty()
    axes = {} if options.get("sweep") is None else read_sweep(model, options["sweep"])
    return Plan(SweepStep(step, axes) if axes else step, settings, access)


def call_of(request: d.AnalysisRequest) -> tuple[str, str, dict[str, Any]]:
    """The call that an `analysis` statement means, its method and its options."""
    options, word = dict(request.options), request.method
    if word in ("analyze", "analyse", "optimize", "optimise"):
        return word.replace("se", "ze"), options.pop("method", "auto"), options
    if word == "propagate":
        return word, "", options
    return "optimize" if word in DESIGN_METHODS and word != "auto" else "analyze", word, options


def vet(request: d.AnalysisRequest) -> None:
    """Finds a wrong method or option when the model is checked, so that it has a position."""
    call, method, options = call_of(request)
    try:
        _method_and_settings(call, method, options)
        _refuse_targets(call, request.targets)
    except UsageError as error:
        span = request.spans.get(error.option if isinstance(error, OptionError) else "method", request.spans[""])
        problem, _, hint = str(error).partition("; ")
        raise LocatedError(span, problem, hint) from None


def plans_of_file(
    model: BoundModel, access: SolverAccess, targets: Names, method: str | None, options: Mapping[str, Any]
) -> dict[str, Plan]:
    """The file's analyses. With none, or with a method or targets named, the one call that fits."""
    if model.analyses and method is None and targets is None:
        return _written_plans(model, access, options)
    spelt = (method or "auto").lower()
    optimises = spelt in DESIGN_METHODS and (spelt != "auto" or (model.objective is not None and targets is None))
    if spelt == "propagate" or (
        method is None and not optimises and not model.targets and targets is None and _has_responses(model)
    ):
        return {"propagate": plan_call(model, access, "propagate", targets, "", options)}
    call = "optimize" if optimises else "analyze"
    return {call: plan_call(model, access, call, targets, spelt, options)}


def _has_responses(model: BoundModel) -> bool:
    return any(type(found) is d.Quantity for found in model.declared.values())


def _written_plans(model: BoundModel, access: SolverAccess, options: Mapping[str, Any]) -> dict[str, Plan]:
    plans, unjudged, any_verdict = {}, dict.fromkeys(wanted.target for wanted in model.reliability_requirements), False
    for request in model.analyses:
        call, method, written = call_of(request)
        given = (
            written
            | {"sweep": {name: values.value for name, values in request.sweep.items()}}
            | {name: value for name, value in options.items() if value is not None}
        )
        plans[request.name] = plan_call(model, access, call, request.targets or None, method, given)
        if call == "optimize" or (call == "analyze" and not find_method(method, ANALYSIS_METHODS).gives_margin):
            any_verdict = True
            unjudged = {target: None for target in unjudged if request.targets and target not in request.targets}
    # A requirement that no analysis covers must not pass unseen.
    if unjudged or (model.plain_requirements and not any_verdict and model.targets):
        name = "requirements_" if "requirements" in plans else "requirements"
        plans[name] = plan_call(model, access, "analyze", list(unjudged) or None, "auto", options)
    return plans
