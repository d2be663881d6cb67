"""Plans around an inner plan, for targets that interval or fuzzy variables reach."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from reldsl.compile.carriers import ParameterStructure
from reldsl.compile.targets import compile_responses
from reldsl.execution.budget import CallsExhausted
from reldsl.graph.rewrite import inputs_of
from reldsl.methods.imprecise.box import distinct_configurations
from reldsl.model import declarations as d
from reldsl.plans.alpha_cuts import SIDES, Cuts, imprecise_variables
from reldsl.plans.bounds import FIRST_REACH, BoundedTarget
from reldsl.plans.describing import counted, listed
from reldsl.plans.method_table import Method
from reldsl.plans.requirements import compile_at_means, plain_outputs, plain_verdict
from reldsl.plans.response_bounds import range_frame, value_extremes
from reldsl.plans.run import Run
from reldsl.plans.target import compiled_target
from reldsl.results.frame import Frame
from reldsl.results.verdicts import Verdict


def reaches(model: d.CheckedModel, labels: Sequence[str]) -> bool:
    return bool(imprecise_variables(model, labels))


def _cuts(model: d.CheckedModel, labels: Sequence[str], run: Run) -> list[Cuts]:
    """One for each label. All have levels where a fuzzy variable reaches any."""
    levels = run.settings.levels if any(found.is_fuzzy for found in imprecise_variables(model, labels)) else None
    return [Cuts(imprecise_variables(model, [label]), levels) for label in labels]


def bounded_frames(model: d.CheckedModel, labels: Sequence[str], method: Method, run: Run) -> list[Frame]:
    pairs = zip(labels, _cuts(model, labels, run), strict=True)
    return [BoundedTarget(model, label, method, run, cuts).frame() for label, cuts in pairs]


def response_frames(model: d.CheckedModel, labels: Sequence[str], run: Run) -> list[Frame]:
    return [
        range_frame(run.bind(compile_responses(model, [label], cuts.names)), cuts, run)
        for label, cuts in zip(labels, _cuts(model, labels, run), strict=True)
    ]


def worst_plain_verdict(model: d.CheckedModel, requirement: d.PlainRequirement, run: Run) -> Verdict | None:
    """None where no interval or fuzzy variable reaches the requirement. A fuzzy one counts with its whole support."""
    names = [found.data for found in inputs_of([requirement.slack]) if found.data in model.declared]
    if not (cuts := Cuts(imprecise_variables(model, names), None)).variables:
        return None
    problem = run.bind(compile_at_means(model, plain_outputs(requirement), cuts.names))
    try:
        extremes = value_extremes(problem, range(requirement.slack.rows), cuts.boxes, run)
        points = np.array(distinct_configurations(extremes))
        values = problem.with_parameters(points).modes(np.zeros((len(points), problem.dimension)))
    except CallsExhausted:
        return Verdict(requirement.text, "unsure", math.nan)
    verdict = plain_verdict(requirement, values)
    deciding = extremes if requirement.relation == "==" else extremes[::2]
    return verdict._replace(word="unsure") if verdict.word == "holds" and any(e.doubt for e in deciding) else verdict


def describe(model: d.CheckedModel, label: str, run: Run) -> list[str]:
    (cuts,) = _cuts(model, [label], run)
    if not cuts.variables:
        return []
    compiled, box = compiled_target(model, label, cuts.names), cuts.boxes[0]
    structure, labels = ParameterStructure(compiled), [each for found in cuts.variables for each in found.labels]
    reach = math.inf if compiled.solvers else FIRST_REACH
    narrowed = [structure.narrowed(box, side, reach) for side in SIDES]
    searched = sorted({int(axis) for own in narrowed for axis in own.free})
    proved = [int(axis) for axis in box.free if axis not in searched]
    at_ends = [a for a in proved if all(own.low[a] in (box.low[a], box.high[a]) for own in narrowed)]
    guide = "one surrogate of the solver" if compiled.solvers else "a small fixed sample"
    groups = {
        "at their ends, as the formulas prove": at_ends,
        "at the extremes of the terms that hold them, by branch and bound": [a for a in proved if a not in at_ends],
        f"by a global search on {guide}": searched,
    }
    levels = f" at {counted(len(cuts.levels), 'level')}" if cuts.levels else ""
    return [
        f"lower and upper pf over {listed(cuts.names)}{levels}",
        *(f"  {listed([labels[axis] for axis in axes])}: {how}" for how, axes in groups.items() if axes),
    ]
