"""System FORM at all points of a sweep at once, where it is plain: a series or parallel with a plane a mode."""

from __future__ import annotations

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import Gate
from reldsl.methods.local.descent import row_dots, row_norms
from reldsl.methods.local.planes import neighbouring_probabilities
from reldsl.methods.problem import Problem, Searched
from reldsl.probability.multinormal import FEW_PLANES

_FARTHEST = 20.0

_Planes = tuple[list[int], list[DesignPoint], Floats, Floats]
"""The rows that are plain, the nearest point of each, and their alphas (rows, m, n) and betas (rows, m)."""


def swept_form(
    problem: Problem, values: Floats, searched: list[Searched], rng: np.random.Generator
) -> dict[int, Estimate]:
    """By row of parameter values. A row that is left out needs `system_form`, which also finds what to doubt."""
    event = problem.event
    if not (problem.is_system and isinstance(event, Gate) and not event.gates and 1 < len(event.leaves) <= FEW_PLANES):
        return {}
    if not (event.is_series or event.is_parallel):
        return {}
    modes = sorted(event.leaves)
    planes = _own_planes(searched, modes) if event.is_series else _corner_planes(problem, values, searched, modes)
    if planes is None:
        return {}
    rows, points, alphas, betas = planes
    pfs = neighbouring_probabilities(event.is_series, alphas, betas, rng)
    return {
        row: Estimate("form", pf, design_point=point, index=index)
        for row, point, pf, index in zip(rows, points, pfs.tolist(), (-special.ndtri(pfs)).tolist(), strict=True)
        if 0 < pf < 0.5
    }


def _is_lone(points: list[DesignPoint]) -> bool:
    return len(points) == 1 and points[0].converged and 0 < points[0].beta < _FARTHEST


def _own_planes(searched: list[Searched], modes: list[int]) -> _Planes | None:
    own = {
        row: [found.modes[mode][0] for mode in modes]
        for row, found in enumerate(searched)
        if all(_is_lone(found.modes[mode]) and found.at_origin[mode] > 0 for mode in modes)
    }
    if not own:
        return None
    nearest = [min(points, key=lambda point: round(point.beta, 7)) for points in own.values()]
    alphas = np.array([[point.alpha for point in points] for points in own.values()])
    return list(own), nearest, alphas, np.array([[point.beta for point in points] for points in own.values()])


def _corner_planes(problem: Problem, values: Floats, searched: list[Searched], modes: list[int]) -> _Planes | None:
    """Every mode linearised at the one joint design point."""
    rows = [
        row
        for row, found in enumerate(searched)
        if _is_lone(found.corners.get(tuple(modes), []))
        and all(point.converged for mode in modes for point in found.modes[mode])
    ]
    if not rows:
        return None
    corners = [searched[row].corners[tuple(modes)][0] for row in rows]
    u = np.repeat([corner.u for corner in corners], len(modes), axis=0)
    each = problem.with_parameters(np.repeat(values[rows], len(modes), axis=0))
    margins, gradients = each.mode_gradients(u, np.tile(modes, len(rows)))
    with np.errstate(all="ignore"):
        slopes = row_norms(gradients)
        alphas = (-gradients / slopes[:, None]).reshape(len(rows), len(modes), -1)
        betas = ((margins - row_dots(gradients, u)) / slopes).reshape(len(rows), -1)
    kept = np.flatnonzero((np.abs(betas) < _FARTHEST).all(axis=1) & np.isfinite(alphas).all(axis=(1, 2)))
    return [rows[at] for at in kept], [corners[at] for at in kept], alphas[kept], betas[kept]
