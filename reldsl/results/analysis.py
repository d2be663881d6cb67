"""What `analyze` gives: each target's estimate and design point, the verdicts, and their layout in a dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.model.declarations import split_label
from reldsl.model.groups import Groups
from reldsl.results.bounds import BoundedResult
from reldsl.results.frame import Frame, stack
from reldsl.results.verdicts import Verdict, verdict_frame

ROUTE_SEPARATOR = " > "
_HISTORY = ("history_calls", "history_pf", "history_pf_low", "history_pf_high")
_UNUSED_VARIABLE = {"u_star": 0.0, "alpha": 0.0, "own_alpha": 0.0, "importance": 0.0}


class DesignValues(NamedTuple):
    """A design point in terms of the variables: each array of `columns` has a value for each of `labels`."""

    labels: Sequence[str]
    columns: Mapping[str, Floats]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, point: DesignPoint, problem: CompiledLimitState) -> DesignValues:
        programs, parameters = problem.compiled.variables, problem.parameters
        x, median = problem.variables.physical(np.array([point.u, 0 * point.u]))
        mean, reference = problem.variables.references()
        # With correlation, alpha depends on the order of the variables; the slope in their own normals does not.
        slopes = programs.unmixed(point.alpha, parameters, transposed=True)
        is_load = (np.abs(x) > np.abs(median)) == (point.beta >= 0)

        def partial_factor(reference: Floats) -> Floats:
            """What a load is multiplied by, or a resistance divided by, to reach its design value."""
            factor = np.where(is_load, x / reference, reference / x)
            return np.where((factor > 0) & (factor < np.inf), factor, np.nan)

        columns = {
            "design_point": x,
            "u_star": point.u,
            "alpha": point.alpha,
            "own_alpha": programs.mixed(point.alpha, parameters),
            "importance": slopes**2 / (slopes @ slopes or 1.0),
            "partial_factor": partial_factor(reference),
            "partial_factor_mean": partial_factor(mean),
            "reference_value": reference,
            "median": median,
        }
        return cls(programs.labels, columns)


class Derivative(NamedTuple):
    """Of beta by one parameter: `error` is the half-width of its 95 % interval, and `status` ok or doubtful."""

    value: float
    error: float
    status: str


@dataclass(frozen=True)
class TargetResult:
    """One limit or system. `slopes` holds the derivative of beta by each parameter's label, if they were asked for."""

    estimate: Estimate
    calls: int
    margin_unit: str
    design_values: DesignValues | None
    slopes: Mapping[str, Derivative] | None = None

    @classmethod
    def of(cls, estimate: Estimate, problem: CompiledLimitState, calls: int) -> TargetResult:
        """`problem` is the limit state at the parameter values of the estimate."""
        values = DesignValues.of(estimate.design_point, problem) if estimate.design_point else None
        return cls(estimate, calls, problem.compiled.unit, values)

    def frame(self) -> Frame:
        frame, found = Frame(), self.estimate
        numbers = {"pf": found.pf, "beta": found.beta, "pf_low": found.low, "pf_high": found.high, **found.extras}
        words = {"method": found.method, "basis": found.rests_on, "status": found.status, "message": found.message}
        for name, value in ({name: float(number) for name, number in numbers.items()} | words).items():
            frame.put(name, (), value)
        frame.put("calls", (), self.calls)
        frame.put("route", (), ROUTE_SEPARATOR.join(found.route))
        if "margin" in found.extras and self.margin_unit:
            frame.units["margin"] = self.margin_unit
        if len(found.history) > 1:
            frame.labels["step"] = range(1, len(found.history) + 1)
            for name, column in zip(_HISTORY, np.array(found.history, dtype=float).T, strict=True):
                frame.put(name, "step", column)
        if found.design_point and self.design_values:
            frame.labels["variable"] = self.design_values.labels
            frame.put("distance", (), float(found.design_point.beta))
            for name, column in self.design_values.columns.items():
                frame.put(name, "variable", column)
        if self.slopes is not None:
            frame.labels["parameter"] = list(self.slopes)
            frame.put("dbeta", "parameter", np.array([each.value for each in self.slopes.values()], dtype=float))
            frame.put("dbeta_error", "parameter", np.array([each.error for each in self.slopes.values()], dtype=float))
            frame.put("dbeta_status", "parameter", np.array([each.status for each in self.slopes.values()], dtype=str))
        return frame


AnyTargetResult = TargetResult | BoundedResult[TargetResult]


def estimates_of(result: AnyTargetResult) -> list[Estimate]:
    """A target's one estimate, or those of all its bounds."""
    return [result.estimate] if isinstance(result, TargetResult) else [each.result.estimate for each in result.bounds]


@dataclass(frozen=True)
class AnalysisResult:
    """Each target's result by label, the verdicts, and the groups of variables whose importance is summed."""

    targets: Mapping[str, AnyTargetResult]
    verdicts: Sequence[Verdict]
    groups: Groups

    def frame(self) -> Frame:
        frame = _joined([own.frame() for own in self.targets.values()], list(self.targets), self.groups)
        frame.update(verdict_frame(self.verdicts))
        return frame


def _joined(frames: Sequence[Frame], labels: Sequence[str], groups: Groups) -> Frame:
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
    rank, names = {name: place for place, name in enumerate(groups.label_of)}, joined.labels["variable"]
    keys = [(rank[name], row or 0) for name, row in map(split_label, names)]
    if keys != sorted(keys):
        order = sorted(range(len(names)), key=keys.__getitem__)
        joined.labels["variable"] = [names[place] for place in order]
        for name, (own, values) in joined.columns.items():
            if "variable" in own:
                joined.put(name, own, values.take(order, axis=own.index("variable")))
    _add_group_importance(joined, groups)
    return joined


def _add_group_importance(frame: Frame, groups: Groups) -> None:
    """The sum of alpha squared over each group that an analysed target reads."""
    dims, alpha = frame.columns["alpha"]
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
