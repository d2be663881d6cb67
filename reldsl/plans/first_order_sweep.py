"""A long FORM or SORM sweep, compiled once with the swept values as parameters and searched all at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import ModelError
from reldsl.execution.blas import single_threaded_blas
from reldsl.graph.program import Program
from reldsl.methods.after_check import Glance
from reldsl.methods.form.stacked import searched_at
from reldsl.methods.form.swept import swept_form
from reldsl.model import declarations as d
from reldsl.model.checker import check
from reldsl.model.files import ModelFiles
from reldsl.plans.method_table import Method
from reldsl.plans.requirements import compile_at_means, plain_outputs, plain_verdict
from reldsl.plans.run import Run, SolverAccess
from reldsl.plans.settings import Settings
from reldsl.plans.target import TargetAnalysis, compiled_target
from reldsl.results.estimates import estimate_frame
from reldsl.results.frame import Frame
from reldsl.results.verdicts import Verdict

_FEWEST_POINTS = 24
_BATCH = 250
_MOST_CELLS = 400
_EXPLORED_EVERY = 125

Point = tuple[list[Frame], list[Verdict]]
"""At one swept point: each target's frame, and the verdicts of the deterministic requirements."""


def long_sweep(
    model: d.CheckedModel, labels: list[str], method: Method, points: Sequence[Mapping[str, float]], run: Run
) -> list[Point] | None:
    """None where each point must be a model of its own: a swept value sets a size, say, or is out of range."""
    settings, names = run.settings, list(points[0])
    if (
        method.name not in ("form", "sorm")
        or len(points) < _FEWEST_POINTS
        or settings.sensitivities
        or settings.max_calls
    ):
        return None
    values = np.array([list(point.values()) for point in points])
    if model.solvers or model.is_imprecise or not _can_be_free(model, names, values):
        return None
    sizes = (compiled_target(model, label) for label in labels)
    if any(compiled.space.dimension * len(compiled.mode_names) > _MOST_CELLS for compiled in sizes):
        return None
    alone = settings.for_a_worker()
    task = partial(_batch, model.files, model.overrides, names, labels, method, alone)
    batches = [values[at : at + _BATCH] for at in range(0, len(values), _BATCH)]
    if settings.client is not None:
        return [point for batch in run.runner.map(task, batches) for point in batch]
    done: list[Point] = []
    for batch in batches:
        run.runner.report(f"sweep point {len(done) + 1} of {len(points)}", len(done) / len(points))
        done += task(batch)
    return done


def _can_be_free(model: d.CheckedModel, names: list[str], values: Floats) -> bool:
    for name, column in zip(names, values.T, strict=True):
        found = model.declared.get(name)
        if found is None or found.size is not None or not np.isfinite(column).all():
            return False
        if isinstance(found, d.DesignVariable) and not found.lower[0] <= column.min() <= column.max() <= found.upper[0]:
            return False
    try:
        free = check(model.files, model.overrides, free=names)
    except ModelError:
        return False
    if any(name in used for purpose, used in free.frozen_into.items() if purpose != "analysis" for name in names):
        return False
    inputs = {**free.nominal, **{name: column[None] for name, column in zip(names, values.T, strict=True)}}
    terms = Program([wanted.condition.term for wanted in free.preconditions]).run(inputs)
    return all((term > 0).all() for term in terms)


def _batch(
    files: ModelFiles,
    overrides: Mapping[str, Floats],
    names: list[str],
    labels: list[str],
    method: Method,
    settings: Settings,
    values: Floats,
) -> list[Point]:
    model = check(files, overrides, free=names)
    with Run(settings, SolverAccess()) as run, single_threaded_blas():
        frames = [
            _target_frames(TargetAnalysis(model, label, method, run, names), values, settings) for label in labels
        ]
        verdicts = []
        for requirement in model.plain_requirements:
            problem = run.bind(compile_at_means(model, plain_outputs(requirement), names)).with_parameters(values)
            slacks = problem.modes(np.zeros((len(values), problem.dimension)))
            verdicts.append([plain_verdict(requirement, row[None]) for row in slacks])
    return [([own[row] for own in frames], [own[row] for own in verdicts]) for row in range(len(values))]


def _target_frames(analysis: TargetAnalysis, values: Floats, settings: Settings) -> list[Frame]:
    """Every point is checked near its design points; the whole space at a few, and at all if that tells."""
    problem, budget = analysis.problem, analysis.problem.budget
    searched = searched_at(problem, values, settings.generator())
    known = swept_form(problem, values, searched, settings.generator()) if analysis.method.name == "form" else {}
    share = budget.spent // len(values)

    def frame(row: int, glance: Glance | None = None) -> Frame:
        before = budget.spent
        estimate = analysis.estimate(values[row], searched=searched[row], known=known.get(row), glance=glance)
        return estimate_frame(estimate, share + budget.spent - before, problem.with_parameters(values[row]))

    shared = Glance()
    frames = [frame(row, shared) for row in range(len(values))]
    for row in sorted({*range(0, len(values), _EXPLORED_EVERY), len(values) - 1}):
        if "check_pf" in frames[row].columns and frame(row)["status"] != frames[row]["status"]:
            return [frame(row) for row in range(len(values))]
    return frames
