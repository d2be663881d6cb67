"""The method table. A new method is one module and one row here."""

from __future__ import annotations

import importlib
import inspect
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal

from reldsl.compile.space import Style
from reldsl.errors import UsageError, did_you_mean


@dataclass(frozen=True)
class Method:
    """One row. Plans ask what a method can do by these fields, and never by its name.

    A path is `module:function` under reldsl.methods, and is imported when first used.
    """

    name: str
    path: str
    summary: str
    style: Style = "exact"
    """What stands for each random variable: its distribution, a normal with its moments, or its mean."""
    split: bool = True
    """Whether limits are split into modes at their kinks."""
    error: Literal["unknown", "within its regions", "known"] = "unknown"
    """What its interval covers. Unless that is "known", an after-check follows it."""
    at_design_point: bool = False
    """Its answer comes from a design point, so its sensitivities do too."""
    gives_margin: bool = False
    """It answers with the margin at a given index, in place of a probability."""
    chooses: str = ""
    """For a method that chooses among others: the path of `f(problem, options)`, which lists its routes in words."""
    learns_solvers: bool = False
    """It works on kriging surrogates of solvers, so one surrogate can serve every bound."""
    sweeps: Literal["point by point", "with one search", "with one integral"] = "point by point"
    """Whether a sweep's design points can be searched together, and a system's first-order integrals taken so too."""
    shifts_threshold: bool = False
    """One convolution gives its answer for every constant that is added to the margin."""
    is_accurate: bool = False
    """A design method that claims the true probabilities, and is held to them when it is verified."""

    @property
    def function(self) -> Callable[..., Any]:
        return _imported(self.path)

    @property
    def options(self) -> Mapping[str, Any]:
        """The method's own options, with their annotations."""
        hints, parameters = typing.get_type_hints(self.function), inspect.signature(self.function).parameters
        return {name: hints[name] for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY}

    def steps(self, *arguments: Any) -> list[str]:
        """What it would do with these arguments, in words."""
        return list(_imported(self.chooses)(*arguments)) if self.chooses else [f"{self.name}: {self.summary}"]


@cache
def _imported(path: str) -> Callable[..., Any]:
    module, _, name = path.partition(":")
    function: Callable[..., Any] = getattr(importlib.import_module(f"reldsl.methods.{module}"), name)
    return function


_regional = partial(Method, error="within its regions")
_first_order = partial(Method, at_design_point=True)
ANALYSIS_METHODS = {
    method.name: method
    for method in (
        Method(
            "auto",
            "auto.auto:auto",
            "chooses by the structure of the model",
            error="known",
            chooses="auto.auto:describe",
            learns_solvers=True,
        ),
        Method("mvfosm", "form.mvfosm:mvfosm", "linearise at the mean", style="moments", split=False),
        _first_order("form", "form.form:form", "a plane at the design point", sweeps="with one integral"),
        Method("sorm", "form.sorm:sorm", "a paraboloid at the design point", sweeps="with one search"),
        _first_order(
            "inverse_form",
            "form.inverse:inverse_form",
            "the least margin at a given index",
            split=False,
            gives_margin=True,
        ),
        Method(
            "monte_carlo", "simulation.monte_carlo:monte_carlo", "count failures among random points", error="known"
        ),
        _regional("importance", "simulation.importance:importance", "sample around all design points"),
        _regional("subset", "simulation.subset:subset", "Markov chains through ever rarer levels"),
        _regional("directional", "simulation.directional:directional", "integrate along random rays"),
        _regional("line", "simulation.line:line", "integrate along lines towards the design points"),
        Method("fft", "integration.fft:fft", "convolve a separable margin, or region by region", shifts_threshold=True),
        Method("quadratic", "integration.quadratic:quadratic", "the probability of a quadratic margin"),
        _regional("bounds", "integration.bounds:bounds", "bound a system from its members' probabilities"),
        _first_order("response_surface", "metamodel.response_surface:response_surface", "FORM on fitted quadratics"),
        _first_order("tana", "metamodel.tana:tana", "FORM on two-point adaptive fits"),
        Method("mpa_fft", "metamodel.mpa_fft:mpa_fft", "convolve a blend of two-point fits"),
        Method("load_strength", "metamodel.load_strength:load_strength", "a fitted load against an exact strength"),
        Method(
            "kriging", "metamodel.kriging:kriging", "learn the solver's outputs where they decide", learns_solvers=True
        ),
    )
}
DESIGN_METHODS = {
    method.name: method
    for method in (
        Method(
            "auto",
            "rbdo.auto:auto",
            "corrects its targets until the true requirements hold",
            chooses="rbdo.auto:describe",
            is_accurate=True,
        ),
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
    """The table's row for a name in any letter case. Raises UsageError, with a hint, if there is none."""
    if isinstance(name, str) and name.lower() in table:
        return table[name.lower()]
    spelt, is_design = str(name).lower(), table is DESIGN_METHODS
    if spelt in (ANALYSIS_METHODS if is_design else DESIGN_METHODS):
        raise UsageError(
            f"'{name}' is a method of {'analyze' if is_design else 'optimize'}; choose from {', '.join(table)}"
        )
    raise UsageError(f"'{name}' is not a method; {did_you_mean(spelt, table) or 'choose from ' + ', '.join(table)}")
