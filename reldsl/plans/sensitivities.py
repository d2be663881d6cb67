"""The derivatives of beta by every constant and design, and by each variable's mean and standard deviation."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.targets import compile_targets
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.graph.node import apply, source
from reldsl.methods import sensitivity
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import design_points
from reldsl.model import declarations as d
from reldsl.model.checker import check
from reldsl.plans.run import Run
from reldsl.plans.target import TargetAnalysis
from reldsl.results.frame import Frame

_SURFACE_WORK = 4e6
_STREAM = 1 << 20


class Sensitivities:
    """The model again, with a parameter (zero for now) added to each of those values."""

    def __init__(self, model: d.CheckedModel, held: tuple[str, ...] = ()) -> None:
        """`held` names further inputs, which come last among the parameters and whose values the caller gives."""
        constants = [found.name for found in model.of_kind(d.Constant)]
        self._model = nudged = check(model.files, model.overrides, nudged=constants)
        labels = {found.name: found.labels for found in nudged.of_kind(d.Constant) + nudged.of_kind(d.DesignVariable)}
        # A size or an index has no derivative.
        self._undefined = set(nudged.frozen_into.get("shape", ()))
        for variable in nudged.of_kind(d.RandomVariable):
            labels |= {f"{variable.name}.{m}": [f"{label}.{m}" for label in variable.labels] for m in ("mean", "std")}
            self._nudge(variable)
        self._labels, self._free = labels, (*labels, *held)

    def _nudge(self, variable: d.RandomVariable) -> None:
        """The variable stays in its family. A truncated one, or an extreme of many, moves by its parent's moments."""
        distribution, names = variable.distribution, [f"{variable.name}.mean", f"{variable.name}.std"]
        self._model.nominal |= {name: np.zeros((variable.node.rows, 1)) for name in names}
        moments = distribution.family.moments(distribution.parameters)
        if any(moment.is_constant and not np.isfinite(moment.value).all() for moment in moments):
            self._undefined.update(names)
            return
        mean, std = (moment + source(name, variable.size) for moment, name in zip(moments, names, strict=True))
        parameters = distribution.family.matching(mean, apply("guard", std, std), distribution.parameters)
        self._model.declared[variable.name] = replace(
            variable, distribution=replace(distribution, parameters=parameters)
        )

    def frame(
        self, label: str, analysis: TargetAnalysis, estimate: Estimate, run: Run, held: Floats | None = None
    ) -> Frame:
        labels = [each for own in self._labels.values() for each in own]
        values = np.full(len(labels), np.nan)
        if math.isfinite(estimate.beta) and labels:
            with contextlib.suppress(CallsExhausted):
                values = self._derivatives(label, analysis, estimate, run, held)[: len(labels)]
        undefined = [name in self._undefined for name, own in self._labels.items() for _ in own]
        frame = Frame({"parameter": labels})
        frame.put("dbeta", "parameter", np.where(undefined, np.nan, values))
        return frame

    def _derivatives(
        self, label: str, analysis: TargetAnalysis, estimate: Estimate, run: Run, held: Floats | None
    ) -> Floats:
        method, expensive, point = analysis.method, analysis.problem.expensive, estimate.design_point
        compiled = compile_targets(self._model, [label], self._free, method.style, method.split)
        problem = run.bind(compiled, analysis.problem.budget if expensive else Budget())
        if held is not None and len(held):
            problem = problem.with_parameters(np.concatenate([problem.parameters[: -len(held)], held]))
        rng = run.settings.generator(_STREAM)
        if method.style != "exact":
            return sensitivity.by_differences(
                problem, lambda moved: method.function(moved, analysis.options, run.settings.generator()).beta
            )
        is_one_mode = isinstance(problem.event, int)
        is_plane = isinstance(analysis.problem.event, int) and analysis.problem.is_plane(analysis.problem.event)
        first_order = (
            expensive
            or is_plane
            or problem.dimension == 1 == problem.mode_count
            or (method.local and (is_one_mode or not problem.is_system))
        )
        same_layout = (problem.dimension, problem.event) == (analysis.problem.dimension, analysis.problem.event)
        if first_order and not (point and same_layout) and not expensive:
            point = next(iter(design_points(problem, rng)), None)
        if first_order and point is not None and (expensive or method.local or abs(point.beta - estimate.beta) < 0.01):
            return sensitivity.at_design_point(problem, point)
        if expensive:
            return np.full(len(problem.parameters), np.nan)
        samples = int(min(max(_SURFACE_WORK / max(problem.dimension, problem.mode_count), 20_000), 1_000_000))
        return sensitivity.over_the_surface(problem, estimate.beta, rng, samples)
