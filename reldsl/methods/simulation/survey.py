"""What is learnt of a problem before sampling: its design points, and a margin in which no mode hides another."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import Gate, combine, deciding_modes, modes_of
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.form.search import event_points, mode_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.chains import Faces
from reldsl.probability.normal import LARGEST_BETA

_MOST_POINTS = 500
"""Design points to sample about. Each one more costs a density at every sample."""
_MOST_FACES = 200
"""Faces for the chains' axial moves, each of which costs a product at every step."""
_MOST_WEIGHED_GATES = 8
"""Parallel parts of a series whose distance is measured. Each takes a search for its design point."""
_PROFILE = np.linspace(0, 1, 13)[1:] ** 1.5
"""Where a mode's margin is tabulated, as shares of the way from its surface; closer together near the surface."""
_FAR, _NEVER = 12.0, 1e6
"""The distances given to what has no design point: beyond any usual pf, and out of reach where it cannot fail."""


@contextmanager
def rationed(budget: Budget, share: float) -> Iterator[None]:
    """Lets the block spend a share of the calls that remain, and ends it quietly where it would spend more."""
    cap = budget.cap
    if cap is not None:
        budget.cap = budget.spent + int(share * budget.remaining)
    try:
        with suppress(CallsExhausted):
            yield
    finally:
        budget.cap = cap


@dataclass(frozen=True)
class Guide:
    """The event's margin with each mode restated as a distance to its surface. Signs, and so the event, are kept.

    A mode is divided by its entry of `scales`, or, where it is safe, read from its entry of `profiles`: margins
    against distances. `parts` are the members of a series with a factor for each.
    """

    scales: Floats | None = None
    profiles: tuple[tuple[int, Floats, Floats], ...] = ()
    parts: tuple[tuple[Gate, float], ...] = ()

    def margin(self, problem: LimitState, u: Floats) -> Floats:
        """(N,) the restated margin at `u` (N, n)."""
        if self.scales is None:
            return problem.margin(u)
        distances = self.distances(problem.modes(u))
        if not self.parts:
            return combine(problem.event, distances)
        members = np.column_stack([factor * combine(part, distances) for part, factor in self.parts])
        return combine(Gate(1, tuple(range(len(self.parts)))), members)

    def deciding(self, problem: LimitState, u: Floats) -> Ints:
        """(N,) the mode that sets the event's margin at each point."""
        distances = problem.modes(u) if self.scales is None else self.distances(problem.modes(u))
        return deciding_modes(problem.event, distances)

    def distances(self, modes: Floats) -> Floats:
        """(N, m) the modes' margins (N, m) as distances."""
        with np.errstate(over="ignore"):
            distances = modes / self.scales
        for mode, margins, lengths in self.profiles:
            inside = (modes[:, mode] > 0) & (modes[:, mode] < margins[-1])
            distances[inside, mode] = np.interp(modes[inside, mode], margins, lengths)
        return np.asarray(distances)


@dataclass(frozen=True)
class DesignPointSurvey:
    """`points` are the event's design points, nearest first."""

    points: list[DesignPoint]
    guide: Guide
    faces: Faces | None

    @classmethod
    def of(cls, problem: LimitState, rng: np.random.Generator) -> DesignPointSurvey:
        """Searches with at most a quarter of the calls that remain, and keeps what it has when they run out."""
        points, guide, faces = [], Guide(), None
        with rationed(problem.budget, 0.25):
            of_modes = mode_points(problem, rng)
            if isinstance(problem.event, int):
                points = of_modes[problem.event]
            else:
                guide = _scaled(problem, of_modes, rng)
                points = event_points(problem, problem.event, of_modes, rng)
                guide = _weighed(problem, problem.event, guide, of_modes, rng)
            faces = _faces(problem, [point for point in points if point.beta > 0])
        return cls(points, guide, faces)

    @property
    def ahead(self) -> list[DesignPoint]:
        """The design points, unless the origin fails."""
        return [point for point in self.points if point.beta > 0][:_MOST_POINTS]

    def completing(self, estimate: Estimate) -> Estimate:
        """The estimate with the nearest design point, if its search converged."""
        found = self.points and self.points[0].converged
        return replace(estimate, design_point=self.points[0]) if found else estimate


def _faces(problem: LimitState, points: list[DesignPoint]) -> Faces | None:
    pairs = [(owner, mode) for owner, point in enumerate(points) for mode in point.modes][:_MOST_FACES]
    if len(pairs) < 2:
        return None
    owners, modes = np.array(pairs).T
    u = np.array([point.u for point in points[: owners[-1] + 1]])
    normals, corners = np.array([points[owner].alpha for owner in owners]), np.bincount(owners)[owners] > 1
    if corners.any():
        normals[corners] = -problem.mode_gradients(u[owners[corners]], modes[corners])[1]
    lengths = row_norms(normals)
    return Faces(u, normals / lengths[:, None], owners) if (np.isfinite(lengths) & (lengths > 0)).all() else None


def _scaled(problem: LimitState, of_modes: dict[int, list[DesignPoint]], rng: np.random.Generator) -> Guide:
    """Each mode is measured along the line through its design point; one that has none, by its scatter."""
    scales, profiles = np.ones(problem.mode_count), []
    lost = [mode for mode, points in of_modes.items() if not points]
    if lost:
        values = problem.modes(rng.standard_normal((10 if problem.expensive else 200, problem.dimension)))[:, lost]
        values = np.nan_to_num(values, nan=0.0, posinf=1e100, neginf=-1e100).clip(-1e100, 1e100)
        scatter = np.maximum(values.std(axis=0), np.abs(np.median(values, axis=0)) / _FAR)
        scales[lost] = np.where(scatter > 0, scatter, 1.0)
        box = np.full((1, problem.dimension), LARGEST_BETA)
        if (ranges := problem.ranges.of_modes(-box, box)) is not None:
            # A mode that comes near zero but cannot fail would lead the levels astray.
            least = ranges[0][0, lost]
            scales[lost] = np.where(least > 1e-100, np.minimum(least / LARGEST_BETA, scales[lost]), scales[lost])
    for mode, points in of_modes.items():
        if not points:
            continue
        point = points[0]
        steps = _PROFILE[-1:] if problem.structure.is_plane(mode) else _PROFILE[3::4] if problem.expensive else _PROFILE
        lengths = np.concatenate([[0], (max(point.beta, 0) + 2) * steps])
        margins = problem.mode_values(point.u - lengths[1:, None] * point.alpha, np.full(len(steps), mode))
        margins = np.concatenate([[0], np.nan_to_num(margins, nan=0.0, posinf=0.0)])
        rising = np.concatenate([[True], np.diff(np.maximum.accumulate(margins)) > 0])
        margins, lengths = margins[rising], lengths[rising]
        if len(margins) > 1:
            scales[mode] = margins[-1] / lengths[-1]
        if len(margins) > 2:
            profiles.append((mode, margins, lengths))
    return Guide(scales, tuple(profiles))


def _weighed(
    problem: LimitState, event: Gate, guide: Guide, of_modes: dict[int, list[DesignPoint]], rng: np.random.Generator
) -> Guide:
    """In a series, a parallel part may be much farther than any of its modes, and would lead the levels astray."""
    if problem.expensive or not (event.is_series and 0 < len(event.gates) <= _MOST_WEIGHED_GATES):
        return guide
    at_origin = guide.distances(problem.modes(np.zeros((1, problem.dimension))))
    parts = [(Gate(1, tuple(event.leaves)), 1.0)] if event.leaves else []
    for gate in event.gates:
        seeming, points = float(combine(gate, at_origin)[0]), event_points(problem, gate, of_modes, rng)
        # Among planes the search cannot miss, so a part with no design point cannot fail.
        if_none = _NEVER if all(map(problem.structure.is_plane, modes_of(gate))) else _FAR
        distance = points[0].beta if points else if_none
        parts.append((gate, max(distance / seeming, 1.0) if seeming > 0.01 else 1.0))
    return replace(guide, parts=tuple(parts))
