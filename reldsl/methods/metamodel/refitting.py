"""FORM on surfaces that are fitted again and again, each time nearer a design point.

Each design point that matters is followed on its own. Its modes are then replaced by their tangent planes there,
so that no fit is trusted far from its experiments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.form.corner import find_corners
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.form.search import design_points, mode_points
from reldsl.methods.form.system import system_form
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.probes import better_method, probed
from reldsl.methods.metamodel.subjects import FitBreakdown
from reldsl.methods.options import Options
from reldsl.methods.structure import KnownDegrees, Structure
from reldsl.probability.normal import LARGEST_BETA

_MOST_PASSES = 12
"""Two to eight are usual. A search that needs more is going round in circles."""
_NEGLIGIBLE = 20.0
"""A design point whose squared index is this much above the least has under 1e-4 of its probability."""
_FORM_FACTOR = 1.5
"""By which test calls may put pf off. With less, FORM's usual error would give a warning."""
_LONGEST_GUESS = 8.0
"""In standard deviations. A tangent plane that points further is too flat to trust."""


@dataclass(frozen=True)
class Refit:
    """A fitted problem and its design point. `settled` says that a further fit would not move it."""

    fit: LimitState
    point: DesignPoint
    settled: bool = False
    remark: str = ""


Follower = Callable[[Refit], Iterator[Refit]]
"""From a design point of the first fit, ever better passes, without end."""


def relocate(fit: LimitState, centre: Floats, point: DesignPoint) -> Refit:
    """The design point of a new fit about `centre` that corresponds to `point`.

    A fit may level off before it reaches zero. Its tangent planes then show the way, as in an HL-RF step.
    """
    if (found := _design_point(fit, point)) is not None:
        return Refit(fit, found)
    planes = _Tangents(fit, [(fit, centre, point.modes)])
    if (found := _design_point(planes, point)) is not None and np.linalg.norm(found.u - centre) <= _LONGEST_GUESS:
        return Refit(planes, found)
    raise FitBreakdown(f"a fitted surface has no design point for {_names(fit, point)}")


def _design_point(fit: LimitState, point: DesignPoint) -> DesignPoint | None:
    origin_fails, origin = point.beta < 0, np.zeros_like(point.u)
    for start in (point.u, origin):
        if len(point.modes) > 1:
            if (corner := find_corners(fit, point.modes, start[None], -1.0 if origin_fails else 1.0)[0]) is not None:
                return DesignPoint.at(corner[0], origin_fails, point.modes)
            continue
        ended = descend(fit, start[None], np.array(point.modes))
        if ended.converged[0]:
            alpha = -ended.gradients[0] / row_norms(ended.gradients)[0]
            beta = float(alpha @ ended.u[0])
            # The far side of a bounded region is stationary too, but faces the other way.
            if abs(beta) < LARGEST_BETA and (beta * point.beta >= 0 or abs(beta - point.beta) < 0.1):
                return DesignPoint(ended.u[0], beta, alpha, point.modes)
    return None


def form_by_refitting(
    method: str,
    problem: LimitState,
    first_fit: Callable[[], LimitState],
    follow: Follower,
    options: Options,
    rng: np.random.Generator,
) -> Estimate:
    """FORM for `problem`, from `first_fit` and the refits that `follow` makes. With a solver, new calls test it."""
    try:
        model, points, ends, doubts = _follow_all(problem, first_fit(), follow, options, rng)
    except CallsExhausted:
        return Estimate.failure(method, "max_calls left no room for a first fit; raise it")
    except FitBreakdown as cause:
        return Estimate.failure(method, f"{cause}; {better_method(problem)}")
    if isinstance(problem.event, int):
        estimate = Estimate.from_beta(method, points[0].beta, points[0])
    else:
        estimate = replace(system_form(model, options, rng), method=method)
    if ends[0].remark:
        estimate = estimate.noting(ends[0].remark)
    for doubt in doubts:
        estimate = estimate.doubting(doubt)
    if problem.expensive and estimate.status == "ok":
        return probed(estimate, problem, model, points, rng, _FORM_FACTOR)
    return estimate


def _follow_all(
    problem: LimitState, rough: LimitState, follow: Follower, options: Options, rng: np.random.Generator
) -> tuple[LimitState, list[DesignPoint], list[Refit], list[str]]:
    """The final model, its design points, the last pass at each point followed, and the reasons for doubt."""
    rough = _with_guesses(rough, problem.variables.mean_point(), rng)
    points = design_points(rough, rng)
    first, model, followed = rough, rough, set[int]()
    ends: list[Refit] = []
    doubts: list[str] = []
    while points:
        # A fit at the mean can put a design point twice as far out as it is.
        reach = 2 * abs(points[0].beta) + 2
        point = next((p for p in points if abs(p.beta) <= reach and not followed.issuperset(p.modes)), None)
        if point is None:
            return model, points, ends, doubts
        nearest = min((abs(end.point.beta) for end in ends), default=np.inf)
        end = Refit(first, point)
        try:
            for count, end in enumerate(follow(Refit(first, point)), start=1):
                options.runner.report(f"{_names(problem, point)}: beta {end.point.beta:.4f}")
                if end.settled or (count > 1 and end.point.beta**2 > nearest**2 + _NEGLIGIBLE):
                    break
                if count == _MOST_PASSES:
                    raise FitBreakdown(f"the design point of {_names(problem, point)} did not settle in {count} fits")
        except CallsExhausted:
            doubts.append(f"stopped by max_calls before the design point of {_names(problem, point)} settled; raise it")
        except FitBreakdown as cause:
            if not ends:
                raise
            doubts.append(f"{cause}; {better_method(problem)}")
            end = Refit(first, point)
        if not ends and not isinstance(problem.event, int) and (problem.event.gates or not problem.event.is_series):
            rough = end.fit  # the other members of a parallel part matter here, not at the mean
        ends.append(end)
        model = _Tangents(rough, [(end.fit, end.point.u, end.point.modes) for end in ends])
        followed.update(point.modes)
        points = design_points(model, rng)
    raise FitBreakdown("a fitted surface has no design point")


def _with_guesses(fit: LimitState, centre: Floats, rng: np.random.Generator) -> LimitState:
    """The fit, with tangent planes for modes that have a slope but no design point on the side that it points to.

    A parabola that turns back may cross zero on the wrong side alone, further out than its tangent does.
    """
    guessed = []
    for mode, points in mode_points(fit, rng).items():
        (value,), (gradient,) = fit.mode_gradients(centre[None], np.array([mode]))
        slope = row_norms(gradient[None])[0]
        turned = bool(points) and points[0].alpha @ gradient > 0 and abs(value) < abs(points[0].beta) * slope
        if turned or (not points and slope > 0):
            guessed.append(mode)
    return _Tangents(fit, [(fit, centre, guessed)]) if guessed else fit


def _names(problem: LimitState, point: DesignPoint) -> str:
    return " and ".join(dict.fromkeys(problem.mode_names[mode] for mode in point.modes))


class _Tangents(LimitState):
    """`rough`, but for planes. Each of `tangents` is a fit, a point and the modes to linearise; the first one wins."""

    def __init__(self, rough: LimitState, tangents: Sequence[tuple[LimitState, Floats, Sequence[int]]]) -> None:
        self.dimension, self.event, self.budget = rough.dimension, rough.event, Budget()
        self.mode_names, self.is_system, self._rough = rough.mode_names, rough.is_system, rough
        self._flat, self._constants = np.zeros(self.mode_count, dtype=bool), np.zeros(self.mode_count)
        self._slopes = np.zeros((self.mode_count, self.dimension))
        for fit, u, listed in reversed(tangents):
            modes = np.array(listed)
            values, self._slopes[modes] = fit.mode_gradients(np.tile(u, (len(modes), 1)), modes)
            self._flat[modes], self._constants[modes] = True, values - self._slopes[modes] @ u

    @property
    def structure(self) -> Structure:
        return KnownDegrees(lambda mode: 1 if self._flat[mode] else self._rough.structure.degree(mode))

    def modes(self, u: Floats) -> Floats:
        planes = self._constants + u @ self._slopes.T
        return np.asarray(planes if self._flat.all() else np.where(self._flat, planes, self._rough.modes(u)))

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        slopes, curved = self._slopes[which], ~self._flat[which]
        values = self._constants[which] + np.vecdot(slopes, u)
        if curved.any():
            values[curved], slopes[curved] = self._rough.mode_gradients(u[curved], which[curved])
        return values, slopes
