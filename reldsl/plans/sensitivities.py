"""The derivatives of beta by every constant and design, and by each variable's mean and standard deviation."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.graph import apply, source
from reldsl.methods import sensitivity
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import design_points
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run
from reldsl.plans.settings import SENSITIVITY_STREAM

_SURFACE_WORK = 4e6
"""The variable values that sampling the limit surface may draw, within the two counts below."""
_FEWEST_SAMPLES, _MOST_SAMPLES = 20_000, 1_000_000
_SAME_INDEX = 0.01
"""A design point this near the true index explains it, so its derivatives will do."""


class Sensitivities:
    """The model again, with a parameter (zero for now) added to each of those values."""

    def __init__(self, model: BoundModel) -> None:
        constants = model.of_kind(d.Constant)
        self._labels = {found.name: found.labels for found in (*constants, *model.of_kind(d.DesignVariable))}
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
    ) -> dict[str, float]:
        """The derivative of beta by each parameter's label. `plain` is the limit state that gave the estimate."""
        labels = [(name, label) for name, own in self._labels.items() for label in own]
        values = np.full(len(labels), np.nan)
        if math.isfinite(estimate.beta) and labels:
            with contextlib.suppress(CallsExhausted):
                values = self._derivatives(label, method, plain, estimate, run)
        pairs = zip(labels, values.tolist(), strict=False)
        return {label: math.nan if name in self._undefined else value for (name, label), value in pairs}

    def _derivatives(
        self, label: str, method: Method, plain: CompiledLimitState, estimate: Estimate, run: Run
    ) -> Floats:
        expensive, point, held = plain.expensive, estimate.design_point, plain.parameters
        free = (*self._labels, *plain.compiled.space.free)
        compiled = compile_targets(self._model, [label], free, method.style, method.split)
        problem = run.bind(compiled, plain.budget if expensive else Budget())
        problem = problem.with_parameters(np.append(problem.parameters[: len(problem.parameters) - len(held)], held))
        rng = run.settings.generator(SENSITIVITY_STREAM)
        if method.style != "exact":
            return sensitivity.by_differences(
                problem, lambda moved: method.function(moved, run.options(expensive), run.settings.generator()).beta
            )
        is_one_mode = isinstance(problem.event, int)
        is_plane = isinstance(plain.event, int) and plain.structure.is_plane(plain.event)
        first_order = (
            expensive
            or is_plane
            or problem.dimension == 1 == problem.mode_count
            or (method.at_design_point and (is_one_mode or not problem.is_system))
        )
        same_layout = (problem.dimension, problem.event) == (plain.dimension, plain.event)
        if first_order and not (point and same_layout) and not expensive:
            point = next(iter(design_points(problem, rng)), None)
        if (
            first_order
            and point is not None
            and (expensive or method.at_design_point or abs(point.beta - estimate.beta) < _SAME_INDEX)
        ):
            return sensitivity.at_design_point(problem, point)
        if expensive:
            return np.full(len(problem.parameters), np.nan)
        samples = int(
            min(max(_SURFACE_WORK / max(problem.dimension, problem.mode_count), _FEWEST_SAMPLES), _MOST_SAMPLES)
        )
        return sensitivity.over_the_surface(problem, estimate.beta, rng, samples)
