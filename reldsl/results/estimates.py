"""An estimate's numbers under the names that every method shares."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.responses.statistics import Summary
from reldsl.model.declarations import CheckedModel, split_label
from reldsl.model.groups import groups_of
from reldsl.results.frame import Frame, stack

_HISTORY = ("history_calls", "history_pf", "history_pf_low", "history_pf_high")
_BY_VARIABLE = (
    "design_point",
    "u_star",
    "alpha",
    "own_alpha",
    "importance",
    "partial_factor",
    "partial_factor_mean",
    "reference_value",
    "median",
)
_UNUSED_VARIABLE = {"u_star": 0.0, "alpha": 0.0, "own_alpha": 0.0, "importance": 0.0}


def estimate_frame(estimate: Estimate, calls: int, problem: CompiledLimitState) -> Frame:
    """One target's, with no `target` dimension yet."""
    frame = Frame()
    columns = frame.columns
    numbers = {"pf": estimate.pf, "beta": estimate.beta, "pf_low": estimate.low, "pf_high": estimate.high}
    for name, number in (*numbers.items(), *estimate.extras.items()):
        columns[name] = (), np.array(float(number))
    for name, word in ("method", estimate.method), ("status", estimate.status), ("message", estimate.message):
        columns[name] = (), np.array(word)
    columns["calls"] = (), np.array(calls)
    if "margin" in estimate.extras and problem.compiled.unit:
        frame.units["margin"] = problem.compiled.unit
    if len(estimate.history) > 1:
        frame.labels["step"] = range(1, len(estimate.history) + 1)
        for name, column in zip(_HISTORY, np.array(estimate.history, dtype=float).T, strict=True):
            frame.put(name, "step", column)
    if estimate.design_point is not None:
        _add_design_point(frame, estimate.design_point, problem)
    return frame


def _add_design_point(frame: Frame, point: DesignPoint, problem: CompiledLimitState) -> None:
    # In plain floats: most models have so few variables that NumPy's calls would cost more than the arithmetic.
    variables, u, alpha = problem.compiled.variables, point.u.tolist(), point.alpha.tolist()
    # With correlation, alpha depends on the order of the variables; the slope in their own normals does not.
    slopes = variables.unmixed(point.alpha, problem.parameters, transposed=True).tolist()
    total, is_safe = math.hypot(*slopes) ** 2 or 1.0, point.beta >= 0
    cells: list[float] = []
    for x, coordinate, cosine, own, slope, (median, mean, reference) in zip(
        problem.physical_point(u), u, alpha, _own_alpha(point, problem), slopes, problem.typical_values(), strict=True
    ):
        is_load = (abs(x) > abs(median)) == is_safe
        factors = _partial_factor(x, reference, is_load), _partial_factor(x, mean, is_load)
        cells += x, coordinate, cosine, own, slope * slope / total, *factors, reference, median
    frame.labels["variable"] = variables.labels
    frame.columns["distance"] = (), np.array(float(point.beta))
    table = np.array(cells)
    for place, name in enumerate(_BY_VARIABLE):
        frame.columns[name] = ("variable",), table[place :: len(_BY_VARIABLE)]


def _own_alpha(point: DesignPoint, problem: CompiledLimitState) -> list[float]:
    """Each variable's own standard normal value at the design point, over beta: alpha with the correlation put in."""
    own = point.alpha.copy()
    for nataf_group in problem.compiled.space.nataf_groups:
        own[nataf_group.columns] = nataf_group.factors[False].at(problem.parameters) @ point.alpha[nataf_group.columns]
    return list(own.tolist())


def _partial_factor(x: float, reference: float, is_load: bool) -> float:
    """What a load is multiplied by, or a resistance divided by, to reach its design value."""
    factor = (x / reference if is_load else reference / x) if x and reference else 0.0
    return factor if 0 < factor < math.inf else math.nan


def targets_frame(frames: Sequence[Frame], labels: Sequence[str], model: CheckedModel) -> Frame:
    """A variable that a target does not read stands at its median there, with no importance."""
    joined = stack(frames, "target", labels, fills=_UNUSED_VARIABLE)
    if "variable" not in joined.labels:
        return joined
    dims, medians = joined.columns.pop("median")
    if len(frames) > 1:
        pointless = np.expand_dims(np.isnan(joined["distance"]), dims.index("variable"))
        unread = np.isnan(medians) & ~pointless
        joined.put("design_point", dims, np.where(unread, np.fmax.reduce(medians, axis=0), joined["design_point"]))
        for name in _UNUSED_VARIABLE:
            joined.put(name, dims, np.where(pointless, np.nan, joined[name]))
    rank, names = model.written_rank, joined.labels["variable"]
    keys = [(rank.get(name, len(rank)), name, row or 0) for name, row in map(split_label, names)]
    if keys != sorted(keys):
        order = sorted(range(len(names)), key=keys.__getitem__)
        joined.labels["variable"] = [names[place] for place in order]
        for name, (own, values) in joined.columns.items():
            if "variable" in own:
                joined.put(name, own, values.take(order, axis=own.index("variable")))
    _add_group_importance(joined, model)
    return joined


def _add_group_importance(frame: Frame, model: CheckedModel) -> None:
    """The sum of alpha squared over each group that an analysed target reads."""
    groups, (dims, alpha) = groups_of(model), frame.columns["alpha"]
    places: dict[str, int] = {}
    rows = [places.setdefault(groups.label_of[split_label(name)[0]], len(places)) for name in frame.labels["variable"]]
    axis, shares = dims.index("variable"), alpha * alpha
    if len(places) < len(rows):
        order = np.argsort(rows, kind="stable")
        shares = np.add.reduceat(shares.take(order, axis), np.searchsorted(np.sort(rows), range(len(places))), axis)
    frame.labels["group"] = list(places)
    frame.put("group_importance", (*dims[:axis], "group", *dims[axis + 1 :]), shares)
    if groups.correlated:
        frame.attrs["correlated_groups"] = " ".join(groups.correlated)


def summary_frame(summary: Summary, probabilities: Floats, calls: int) -> Frame:
    """One response's, with no `response` dimension yet."""
    frame = Frame({"probability": list(probabilities), "point": range(1, len(summary.pdf) + 1)})
    for name in ("mean", "mean_error", "std", "status", "message"):
        frame.put(name, (), getattr(summary, name))
    frame.put("quantile", "probability", summary.quantiles)
    frame.put("pdf", "point", summary.pdf)
    frame.put("pdf_at", "point", summary.pdf_at)
    frame.put("calls", (), calls)
    return frame
