"""System FORM at all points of a sweep at once, where it is plain: every cut set has settled design points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import Event, cut_sets, parallel, series
from reldsl.methods.form.planes import neighbouring_probabilities
from reldsl.methods.form.search import nearness
from reldsl.methods.form.system import DistinctPlanes, tangent_planes
from reldsl.methods.limit_state import LimitState, Searched
from reldsl.probability.multinormal import FEW_PLANES

_FARTHEST = 20.0
"""A row with a larger beta goes alone, where planes that never or always fail are taken out first."""

_CutSetPoints = list[tuple[tuple[int, ...], DesignPoint]]
"""Design points, each with the cut set that it belongs to."""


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
