"""The method table. A new method is one module and one row here."""

from __future__ import annotations

import importlib
import inspect
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from reldsl.compile.space import Style
from reldsl.errors import UsageError, did_you_mean


@dataclass(frozen=True)
class Method:
    """`path` is `module:function` under reldsl.methods; it is imported when first used.

    `style` and `split` say how the method needs its problem compiled. One that is `local` answers from a
    design point, so that is where its sensitivities come from too. One that is `partial` has an interval
    that covers only the regions which it finds, so its answer is audited.
    """

    name: str
    path: str
    summary: str
    style: Style = "exact"
    split: bool = True
    local: bool = False
    partial: bool = False

    @property
    def function(self) -> Callable[..., Any]:
        return _imported(self.path)

    @property
    def options(self) -> Mapping[str, Any]:
        """The method's own options, with their annotations."""
        return _keyword_types(self.path)


@cache
def _imported(path: str) -> Callable[..., Any]:
    module, _, name = path.partition(":")
    function: Callable[..., Any] = getattr(importlib.import_module(f"reldsl.methods.{module}"), name)
    return function


@cache
def _keyword_types(path: str) -> dict[str, Any]:
    function = _imported(path)
    hints = typing.get_type_hints(function)
    return {name: hints[name] for name, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY}


ANALYSIS_METHODS = {
    method.name: method
    for method in (
        Method("auto", "auto.auto:auto", "chooses by the structure of the model"),
        Method("mvfosm", "form.mvfosm:mvfosm", "linearise at the mean", style="moments", split=False),
        Method("form", "form.form:form", "a plane at the design point", local=True),
        Method("sorm", "form.sorm:sorm", "a paraboloid at the design point"),
        Method(
            "inverse_form", "form.inverse:inverse_form", "the least margin at a given index", split=False, local=True
        ),
        Method("monte_carlo", "simulation.monte_carlo:monte_carlo", "count failures among random points"),
        Method("importance", "simulation.importance:importance", "sample around all design points", partial=True),
        Method("subset", "simulation.subset:subset", "Markov chains through ever rarer levels", partial=True),
        Method("directional", "simulation.directional:directional", "integrate along random rays", partial=True),
        Method("line", "simulation.line:line", "integrate along lines towards the design points", partial=True),
        Method("fft", "integration.fft:fft", "convolve a separable margin, or region by region"),
        Method("quadratic", "integration.quadratic:quadratic", "the probability of a quadratic margin"),
        Method("bounds", "integration.bounds:bounds", "bound a system from its members' probabilities", partial=True),
        Method(
            "response_surface", "metamodel.response_surface:response_surface", "FORM on fitted quadratics", local=True
        ),
        Method("tana", "metamodel.tana:tana", "FORM on two-point adaptive fits", local=True),
        Method("mpa_fft", "metamodel.mpa_fft:mpa_fft", "convolve a blend of two-point fits"),
        Method("load_strength", "metamodel.load_strength:load_strength", "a fitted load against an exact strength"),
        Method("kriging", "metamodel.kriging:kriging", "learn the solver's outputs where they decide"),
    )
}
DESIGN_METHODS = {
    method.name: method
    for method in (
        Method("auto", "rbdo.auto:auto", "corrects its targets until the true requirements hold"),
        Method("deterministic", "rbdo.deterministic:deterministic", "no failure at the means", "means", split=False),
        Method("ria", "rbdo.double_loop:ria", "a FORM index for each requirement, at every step"),
        Method("pma", "rbdo.double_loop:pma", "an inverse FORM margin for each requirement, at every step"),
        Method("sora", "rbdo.sora:sora", "deterministic steps with shifted limits"),
        Method("sla", "rbdo.single_loop:sla", "one loop, with lagging design points"),
        Method("rds", "rbdo.single_loop:rds", "one deterministic problem in the reliable design space"),
        Method("slp", "rbdo.slp:slp", "linear steps on second-order indices"),
        Method("rssl", "rbdo.rssl:rssl", "quadratic surfaces and their probabilities"),
        Method("cap", "rbdo.cap:cap", "sequential approximation of a solver in a moving region"),
        Method("eod", "rbdo.eod:eod", "solver experiments on demand"),
    )
}


def find_method(name: object, table: Mapping[str, Method]) -> Method:
    if isinstance(name, str) and name.lower() in table:
        return table[name.lower()]
    spelt, is_design = str(name).lower(), table is DESIGN_METHODS
    if spelt in (ANALYSIS_METHODS if is_design else DESIGN_METHODS):
        raise UsageError(
            f"'{name}' is a method of {'analyze' if is_design else 'optimize'}; choose from {', '.join(table)}"
        )
    raise UsageError(f"'{name}' is not a method; {did_you_mean(spelt, table) or 'choose from ' + ', '.join(table)}")
