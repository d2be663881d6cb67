"""System FORM and SORM: every mode becomes a plane, and the event over the planes is a multinormal integral.

    pf = P(event over the half-spaces alpha_i . u >= beta_i)

Modes that must fail together are linearised at their joint design point (Hohenbichler, Gollwitzer, Kruse and Rackwitz
1987). SORM moves each plane to its second-order index.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import (
    CERTAIN,
    IMPOSSIBLE,
    Event,
    at_least,
    combine,
    complement,
    cut_sets,
    modes_of,
    substituted,
)
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.form.planes import PlaneProbability, event_probability
from reldsl.methods.form.search import MOST_CUT_SETS, OUTWEIGHED, event_points, mode_points, modes_at_origin, nearness
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.probability.normal import LARGEST_BETA

Refine = Callable[[DesignPoint], Estimate]

_SAME_PLANE_DECIMALS = 6
"""Planes that agree to these decimals are one: the searches are no more accurate."""
_TOLERATED_ERROR = 0.1
"""A larger error of the integral is no longer small beside FORM's own, and gives a warning."""
_MATTERS = 6.0
"""A cut set whose squared index is within this of the system's may hold 5 % of pf or more."""
_NAMES_SHOWN = 3
"""More names would bury the message."""


def system_form(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """The first-order estimate of a system, with its nearest design point."""
    return system_estimate("form", problem, rng)


def system_estimate(
    method: str, problem: LimitState, rng: np.random.Generator, refine: Refine | None = None, nearest_only: bool = False
) -> Estimate:
    """`refine` gives a design point a better index, to which its planes are moved.

    `nearest_only` takes one design point of each mode, not all.
    """
    # The integral has its own stream, so that it does not change with the length of the search.
    integral_seed = int(rng.integers(1 << 62))
    try:
        planes = _SystemLinearisation(problem, rng, refine, nearest_only)
        event = planes.linearised()
    except CallsExhausted:
        return Estimate.failure(method, "max_calls ended the search before it reached a design point; raise it")
    except _Unrefined as failure:
        return Estimate.failure(method, str(failure))
    exact = all(problem.structure.is_plane(mode) for mode in modes_of(problem.event))
    if not (planes.points or exact):
        return Estimate.failure(
            method, "no design point was found: the modes may be flat, or never fail together; use method auto"
        )
    found = planes.probability(event, np.random.default_rng(integral_seed))
    nearest = min(planes.points, key=nearness, default=None)
    estimate = Estimate(method, found.pf, design_point=nearest, index=found.index)
    if not found.error <= _TOLERATED_ERROR:
        estimate = estimate.doubting(f"the integral over the planes is uncertain by {found.error:.0%}; use method auto")
    for doubt in planes.doubts(found):
        estimate = estimate.doubting(doubt)
    return estimate


def unsettled_modes(problem: LimitState, modes: list[int], index: float) -> list[int]:
    """Those of the modes that are not proved to keep one sign wherever it could matter to a reliability `index`."""
    reach = np.full((1, problem.dimension), min(math.sqrt(index**2 + OUTWEIGHED), LARGEST_BETA))
    ranges = problem.ranges.of_modes(-reach, reach) if modes else None
    return [mode for mode in modes if ranges is None or not (ranges[0][0, mode] > 0 or ranges[1][0, mode] <= 0)]


@np.errstate(all="ignore")
def tangent_planes(problem: LimitState, u: Floats, which: Ints) -> tuple[Floats, Floats]:
    """The alphas (N, n) and betas (N,) of mode `which[i]` linearised at `u[i]`.

    A mode with no usable slope there gets an infinite beta, as one that always or never fails.
    """
    values, gradients = problem.mode_gradients(u, which)
    slopes = row_norms(gradients)
    betas = (values - np.vecdot(gradients, u)) / slopes
    is_usable = np.isfinite(betas) & np.isfinite(slopes)
    return -gradients / slopes[:, None], np.where(is_usable, betas, np.where(values <= 0, -np.inf, np.inf))


class DistinctPlanes:
    """Numbers planes. Cut sets often linearise a mode to the same one, and fewer planes make a simpler integral."""

    def __init__(self) -> None:
        self.alphas: list[Floats] = []
        self.betas: list[float] = []
        self._numbers: dict[bytes, int] = {}

    def add(self, alpha: Floats, beta: float) -> Event:
        """The event that `alpha @ u >= beta`: the plane's number, or a settled event where beta is infinite."""
        if math.isinf(beta):
            return CERTAIN if beta < 0 else IMPOSSIBLE
        key = (np.append(alpha, beta).round(_SAME_PLANE_DECIMALS) + 0.0).tobytes()
        if (number := self._numbers.setdefault(key, len(self.betas))) == len(self.betas):
            self.alphas.append(alpha)
            self.betas.append(beta)
        return number


class _Unrefined(Exception):
    """A design point has no second-order index."""


@dataclass
class _SystemLinearisation:
    """Collects the planes that stand for a problem's modes. Events that it returns count planes, not modes.

    Where the origin fails, the *sought* side is the safe one, and cut sets are those of the safe event.
    """

    problem: LimitState
    rng: np.random.Generator
    refine: Refine | None
    nearest_only: bool
    points: list[DesignPoint] = field(default_factory=list)
    _planes: DistinctPlanes = field(default_factory=DistinctPlanes)
    _own: dict[int, Event] = field(default_factory=dict)
    _cornerless: list[tuple[int, ...]] = field(default_factory=list)
    _warnings: dict[str, tuple[int, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._at_origin = modes_at_origin(self.problem)
        self._origin_fails = bool(combine(self.problem.event, self._at_origin[None])[0] <= 0)
        most = 1 if self.nearest_only else None
        self._of_modes = {mode: points[:most] for mode, points in mode_points(self.problem, self.rng).items()}
        if not all(point.converged for points in self._of_modes.values() for point in points):
            self._cut_short()

    def linearised(self) -> Event:
        event, sets = self.problem.event, None
        if not self._flat(modes_of(event)):
            sought = complement(event) if self._origin_fails else event
            sets = cut_sets(sought, max(MOST_CUT_SETS, self.problem.mode_count))
        if sets is None:
            return self._mode_by_mode()
        return self._any_sought([self._cut_set(modes) for modes in sorted(sets, key=self._least_distance)])

    def probability(self, event: Event, rng: np.random.Generator) -> PlaneProbability:
        alphas = np.reshape(self._planes.alphas, (len(self._planes.betas), self.problem.dimension))
        return event_probability(event, alphas, np.array(self._planes.betas), rng)

    def doubts(self, found: PlaneProbability) -> list[str]:
        doubts = [f"{self._names(modes)}: {text}" if modes else text for text, modes in self._warnings.items()]
        without_point = [mode for mode in sorted(self._own) if not (self._of_modes[mode] or self._flat([mode]))]
        if lost := unsettled_modes(self.problem, without_point, found.index):
            doubts.append(f"no design point was found for {self._names(lost)}, so pf may leave it out; use method auto")
        for modes in self._cornerless:
            apart = self.probability(self._all_sought([self._own[mode] for mode in modes]), self.rng).index
            if apart**2 < found.index**2 + _MATTERS:
                doubts.append(f"no joint design point was found for {self._names(modes)}; use method auto")
                break
        return doubts

    def _mode_by_mode(self) -> Event:
        """One plane for each mode, at the nearest corner that it is part of: for planes, or very many cut sets."""
        self.points = self._search(self.problem.event) or []
        tangents: dict[int, Event] = {}
        for point in self.points:
            new = [mode for mode in point.modes if mode not in tangents and not self.problem.structure.is_plane(mode)]
            if len(point.modes) > 1 and new:
                tangents.update(zip(new, self._tangents(point, new), strict=True))
        return substituted(self.problem.event, lambda mode: tangents[mode] if mode in tangents else self._mode(mode))

    def _cut_set(self, modes: tuple[int, ...]) -> Event:
        if len(modes) == 1:
            side = -1 if self._origin_fails else 1
            self.points += [point for point in self._of_modes[modes[0]] if side * point.beta >= 0]
            return self._mode(modes[0])
        nearest = min((abs(point.beta) for point in self.points), default=math.inf)
        if self._least_distance(modes) ** 2 > nearest**2 + OUTWEIGHED:
            return self._any_sought([])
        corners = self._search(self._all_sought(modes))
        self.points += corners or []
        if corners and not self._flat(modes):
            corners = corners[:1] if self.nearest_only else corners
            return self._any_sought([self._all_sought(self._tangents(corner, modes)) for corner in corners])
        apart = self._all_sought([self._mode(mode) for mode in modes])
        if corners is None or self._flat(modes):
            return apart
        self._cornerless.append(modes)
        return self._any_sought([])

    def _search(self, event: Event) -> list[DesignPoint] | None:
        """None where `max_calls` ends it."""
        try:
            return event_points(self.problem, event, self._of_modes, self.rng)
        except CallsExhausted:
            self._cut_short()
            self.points += [points[0] for points in self._of_modes.values() if points and not self.points]
            return None

    def _mode(self, mode: int) -> Event:
        """A mode by the planes at its own design points."""
        if mode not in self._own:
            points, fails = self._of_modes[mode], self._at_origin[mode] <= 0
            if points:
                planes = [self._planes.add(point.alpha, point.beta + self._shift(point)) for point in points]
                self._own[mode] = at_least(len(planes) if points[0].beta < 0 else 1, planes)
            else:
                self._own[mode] = CERTAIN if fails else IMPOSSIBLE
        return self._own[mode]

    def _tangents(self, corner: DesignPoint, modes: Sequence[int]) -> list[Event]:
        """The modes linearised at a joint design point, and moved together by its second-order correction."""
        try:
            alphas, betas = tangent_planes(self.problem, np.tile(corner.u, (len(modes), 1)), np.array(modes))
        except CallsExhausted:
            self._cut_short()
            return [self._mode(mode) for mode in modes]
        shifts = self._shift(corner) * np.nan_to_num(alphas @ corner.alpha, posinf=0, neginf=0)
        return list(map(self._planes.add, alphas, (betas + shifts).tolist()))

    def _shift(self, point: DesignPoint) -> float:
        if self.refine is None or self._flat(point.modes):
            return 0.0
        refined = self.refine(point)
        if refined.status == "ok":
            return refined.beta - point.beta
        nearest = min((abs(other.beta) for other in self.points), default=math.inf)
        if point.beta**2 <= nearest**2 + OUTWEIGHED or abs(refined.beta) < nearest + 1:
            if refined.status == "failed":
                raise _Unrefined(f"{self._names(point.modes)}: {refined.message}")
            if len(self._warnings) < _NAMES_SHOWN:
                self._warnings.setdefault(refined.message, point.modes)
        return 0.0 if refined.status == "failed" else refined.beta - point.beta

    def _cut_short(self) -> None:
        self._warnings["max_calls ended the search before every design point had settled; raise it"] = ()

    def _any_sought(self, parts: Sequence[Event]) -> Event:
        """The failure event under which at least one part is on the sought side."""
        return at_least(len(parts) if self._origin_fails else 1, parts)

    def _all_sought(self, parts: Sequence[Event]) -> Event:
        return at_least(1 if self._origin_fails else len(parts), parts)

    def _flat(self, modes: Sequence[int]) -> bool:
        return all(self.problem.structure.is_plane(mode) for mode in modes)

    def _least_distance(self, modes: Sequence[int]) -> float:
        ahead = [mode for mode in modes if (self._at_origin[mode] <= 0) == self._origin_fails]
        return max((abs(self._of_modes[mode][0].beta) for mode in ahead if self._of_modes[mode]), default=0.0)

    def _names(self, modes: Sequence[int]) -> str:
        names = [self.problem.mode_names[mode] for mode in modes[:_NAMES_SHOWN]]
        return ", ".join(names) + (f" and {len(modes) - len(names)} more" if len(modes) > len(names) else "")
