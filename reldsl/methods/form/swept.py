"""FORM at all points of a sweep at once.

One search finds the design points: each mode at each set of parameters counts as a mode of its own. A system is
integrated for neighbouring points together where it is plain: every cut set has settled design points.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import Event, combine, cut_sets, modes_of, parallel, series
from reldsl.methods.form.planes import neighbouring_probabilities
from reldsl.methods.form.search import MOST_CUT_SETS, corner_points, has_few_corners, mode_points, nearness
from reldsl.methods.form.system import DistinctPlanes, tangent_planes
from reldsl.methods.limit_state import LimitState, Searched
from reldsl.methods.structure import KnownDegrees, Structure
from reldsl.probability.multinormal import FEW_PLANES

_FARTHEST = 20.0
"""A row with a larger beta goes alone, where planes that never or always fail are taken out first."""

_CutSetPoints = list[tuple[tuple[int, ...], DesignPoint]]
"""Design points, each with the cut set that it belongs to."""


class _StackedModes(LimitState):
    def __init__(self, problem: LimitState, values: Floats) -> None:
        self._problem, self._values, self._each = problem, values, problem.mode_count
        self.dimension, self.budget = problem.dimension, problem.budget
        self.mode_names = [*problem.mode_names] * len(values)

    @property
    def structure(self) -> Structure:
        return KnownDegrees(lambda mode: self._problem.structure.degree(mode % self._each))

    def modes(self, u: Floats) -> Floats:
        everywhere = self._problem.with_parameters(np.tile(self._values, (len(u), 1)))
        return everywhere.modes(np.repeat(u.T, len(self._values), axis=1).T).reshape(len(u), -1)

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self._problem.with_parameters(self._values[which // self._each]).mode_gradients(u, which % self._each)


def searched_at(problem: LimitState, values: Floats, rng: np.random.Generator) -> list[Searched]:
    """At each row of parameter values. Where an event has many corners, they are left to each row's own search."""
    at_origin = problem.with_parameters(values).modes(np.zeros((len(values), problem.dimension)))
    found = [Searched({}, {}, margins) for margins in at_origin]
    wanted = problem.mode_count * np.arange(len(values))[:, None] + modes_of(problem.event)
    for number, points in mode_points(_StackedModes(problem, values), rng, wanted.ravel().tolist()).items():
        row, mode = divmod(number, problem.mode_count)
        found[row].modes[mode] = [replace(point, modes=(mode,)) for point in points]
    sets = cut_sets(problem.event, MOST_CUT_SETS) or []
    if not (problem.dimension and has_few_corners(problem, sets) and any(len(modes) > 1 for modes in sets)):
        return found
    rows = np.flatnonzero(combine(problem.event, at_origin) > 0)
    for modes in (modes for modes in sets if len(modes) > 1 and rows.size):
        own = [[point for mode in modes for point in found[row].modes[mode] if point.beta >= 0] for row in rows]
        corners = corner_points(problem.with_parameters(values[rows]), modes, own, 1.0, rng)
        for row, points in zip(rows.tolist(), corners, strict=True):
            found[row].corners[modes] = points
    return found


def swept_form(
    problem: LimitState, values: Floats, searched: list[Searched], rng: np.random.Generator
) -> dict[int, Estimate]:
    """By row of parameter values. A row that is left out needs `system_form`, which also finds what to doubt."""
    if not problem.is_system or isinstance(problem.event, int) or not (sets := cut_sets(problem.event, FEW_PLANES)):
        return {}
    points = {row: own for row, found in enumerate(searched) if (own := _plain_points(found, sets))}
    estimates = {}
    for event, by_row in _linearised(problem, values, points).items():
        alphas, betas = (np.array(part) for part in zip(*((p.alphas, p.betas) for p in by_row.values()), strict=True))
        for row, pf in zip(by_row, neighbouring_probabilities(event, alphas, betas, rng).tolist(), strict=True):
            if 0 < pf < 0.5:
                nearest = min((point for _, point in points[row]), key=nearness)
                estimates[row] = Estimate("form", pf, design_point=nearest)
    return estimates


def _linearised(
    problem: LimitState, values: Floats, points: dict[int, _CutSetPoints]
) -> dict[Event, dict[int, DistinctPlanes]]:
    """Each row's planes, grouped by the event that they form. One call linearises the modes at all corners."""
    joint = [(row, p.u, mode) for row, own in points.items() for modes, p in own if len(modes) > 1 for mode in modes]
    tangents: Iterator[tuple[Floats, float]] = iter([])
    if joint:
        rows, u, which = (np.array(part) for part in zip(*joint, strict=True))
        tangents = zip(*tangent_planes(problem.with_parameters(values[rows]), u, which), strict=True)
    alike: dict[Event, dict[int, DistinctPlanes]] = defaultdict(dict)
    for row, own in points.items():
        planes = DistinctPlanes()
        parts = [[next(tangents) for _ in modes] if len(modes) > 1 else [(p.alpha, p.beta)] for modes, p in own]
        if all(abs(beta) < _FARTHEST for part in parts for _, beta in part):
            event = series(parallel(planes.add(*plane) for plane in part) for part in parts)
            if len(planes.betas) <= FEW_PLANES:
                alike[event][row] = planes
    return alike


def _plain_points(found: Searched, sets: list[tuple[int, ...]]) -> _CutSetPoints | None:
    """Each cut set's design points; None unless all have some, and the origin is safe."""
    if not all(point.converged for points in found.modes.values() for point in points):
        return None
    if not all(found.at_origin[modes[0]] > 0 for modes in sets if len(modes) == 1):
        return None
    points = {modes: found.modes[modes[0]] if len(modes) == 1 else found.corners.get(modes, []) for modes in sets}
    is_plain = all(own and all(0 < point.beta < _FARTHEST for point in own) for own in points.values())
    return [(modes, point) for modes, own in points.items() for point in own] if is_plain else None
