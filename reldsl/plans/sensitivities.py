"""The derivatives of beta by every constant and design, and by each variable's mean and standard deviation."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.graph import apply, source
from reldsl.graph.rewrite import elements_in_use
from reldsl.methods.chords import TOLERANCE, Slopes, by_chords
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import design_points
from reldsl.methods.sensitivity import at_design_point, by_differences
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.plans.describing import listed
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run
from reldsl.plans.settings import SENSITIVITY_STREAM
from reldsl.results.analysis import Derivative

_SAME_INDEX = 0.05
"""Where the chords' sample gives an index further than this outside the result's interval, it has missed a region."""
_ROUGH = 0.15
"""A doubtful derivative by a mean or a standard deviation is marked, but up to this error the result stays ok."""


class Sensitivities:
    """The model again, with a parameter (zero for now) added to each of those values."""

    def __init__(self, model: BoundModel) -> None:
        constants = model.of_kind(d.Constant)
        self._labels = {found.name: found.labels for found in (*constants, *model.of_kind(d.DesignVariable))}
        self._values = set(self._labels)
        # A size, an index or the end of an interval has no derivative.
        ends = (found.corners for found in model.checked.of_kind(d.ImpreciseVariable))
        self._undefined = model.checked.constants_behind([*model.checked.structural, *ends])
        model = model.with_free([found.name for found in constants], as_offsets=True)
        variables, offsets = model.of_kind(d.RandomVariable), {}
        for variable in variables:
            for moment in ("mean", "std"):
                self._labels[f"{variable.name}.{moment}"] = [f"{label}.{moment}" for label in variable.labels]
                offsets[f"{variable.name}.{moment}"] = np.zeros(variable.node.rows)
        moved = {variable.name: self._with_offsets(variable) for variable in variables}
        self._model = replace(model, declared={**model.declared, **moved}).at(offsets)

    def _with_offsets(self, variable: d.RandomVariable) -> d.RandomVariable:
        """The variable stays in its family. A truncated one, or an extreme of many, moves by its parent's moments."""
        own, names = variable.distribution, [f"{variable.name}.mean", f"{variable.name}.std"]
        moments = own.family.moments(own.parameters)
        if any(moment.is_constant and not np.isfinite(moment.value).all() for moment in moments):
            self._undefined.update(names)
            return variable
        mean, std = (moment + source(name, variable.size) for moment, name in zip(moments, names, strict=True))
        parameters = own.family.matching(mean, apply("guard", std, std), own.parameters)
        return replace(variable, distribution=replace(own, parameters=parameters))

    def of(
        self, label: str, method: Method, plain: CompiledLimitState, estimate: Estimate, run: Run
    ) -> tuple[dict[str, Derivative], Estimate]:
        """The derivative of beta by each parameter's label, and the estimate with a finding on any doubtful ones.

        `plain` is the limit state that gave the estimate.
        """
        labels = [(name, label) for name, own in self._labels.items() for label in own]
        slopes = Slopes.plain(np.full(len(labels), np.nan), np.nan)
        if math.isfinite(estimate.beta) and labels:
            with contextlib.suppress(CallsExhausted):
                slopes = self._slopes(label, method, plain, estimate, run)
        found, doubted, grave = {}, [], []
        is_sharp, is_rough = slopes.within(TOLERANCE), slopes.within(_ROUGH)
        for place, (name, label) in enumerate(labels):
            if name in self._undefined or math.isnan(slopes.values[place]):
                found[label] = Derivative(math.nan, math.nan, "")
                continue
            status = "ok" if is_sharp[place] else "doubtful"
            found[label] = Derivative(slopes.values[place], slopes.errors[place], status)
            if not is_sharp[place]:
                doubted.append(label)
                if not (slopes.is_minor[place] or (is_rough[place] and name not in self._values)):
                    grave.append(label)
        if not doubted:
            return found, estimate
        if plain.expensive:
            return found, estimate.noting("dbeta is that of the first-order index, with an unknown error")
        text = f"dbeta by {listed(grave or doubted)} is not known within {TOLERANCE:.0%}"
        return found, estimate.doubting(f"{text}; sweep the value") if grave else estimate.noting(text)

    def _slopes(self, label: str, method: Method, plain: CompiledLimitState, estimate: Estimate, run: Run) -> Slopes:
        expensive, point, held = plain.expensive, estimate.design_point, plain.parameters
        free = (*self._labels, *plain.compiled.space.free)
        compiled = compile_targets(self._model, [label], free, method.style, method.split)
        problem = run.bind(compiled, plain.budget if expensive else Budget())
        problem = problem.with_parameters(np.append(problem.parameters[: len(problem.parameters) - len(held)], held))
        rng = run.settings.generator(SENSITIVITY_STREAM)
        if method.style != "exact":
            options = run.options(expensive)
            values = by_differences(
                problem, lambda moved: method.function(moved, options, run.settings.generator()).beta
            )
            return Slopes.plain(values, 0.0)
        is_plane = isinstance(plain.event, int) and plain.structure.is_plane(plain.event)
        is_own_index = is_plane or (
            method.at_design_point and (isinstance(problem.event, int) or not problem.is_system)
        )
        has_same_variables = problem.dimension == plain.dimension
        if is_own_index and not expensive and not (point and has_same_variables and problem.event == plain.event):
            point = next(iter(design_points(problem, rng)), None)
        if (is_own_index or expensive) and point is not None:
            return Slopes.plain(at_design_point(problem, point), 0.0 if is_own_index else np.nan)
        if expensive:
            return Slopes.plain(np.full(len(problem.parameters), np.nan), np.nan)
        slopes, beta = by_chords(problem, plain.with_budget(Budget()) if has_same_variables else problem, rng)
        low, high = estimate.beta_interval
        if not low - _SAME_INDEX <= beta <= high + _SAME_INDEX and not math.isnan(low):
            slopes = Slopes.plain(slopes.values, np.nan)
        graph = compiled.graph
        is_read = elements_in_use([graph.limits]).get(graph.parameters, False)
        return replace(slopes, errors=np.where(is_read, slopes.errors, 0.0))
