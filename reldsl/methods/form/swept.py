"""System FORM at all points of a sweep at once, where it is plain: every cut set has settled design points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import cut_sets, parallel, series
from reldsl.methods.form.hlrf import row_dots, row_norms
from reldsl.methods.form.planes import neighbouring_probabilities
from reldsl.methods.limit_state import LimitState, Searched
from reldsl.probability.multinormal import FEW_PLANES

_FARTHEST = 20.0
_SAME_PLANE = 1e-6

_CutSet = tuple[int, ...]


def swept_form(
    problem: LimitState, values: Floats, searched: list[Searched], rng: np.random.Generator
) -> dict[int, Estimate]:
    """By row of parameter values. A row that is left out needs `system_form`, which also finds what to doubt."""
    if not problem.is_system or isinstance(problem.event, int) or not (sets := cut_sets(problem.event, FEW_PLANES)):
        return {}
    alike: dict[tuple[_CutSet, ...], dict[int, list[DesignPoint]]] = defaultdict(dict)
    for row, found in enumerate(searched):
        if (points := _plain_points(found, sets)) is not None:
            owners = tuple(modes for modes, own in zip(sets, points, strict=True) for _ in own)
            alike[owners][row] = [point for own in points for point in own]
    estimates = {}
    for owners, by_row in alike.items():
        if 1 < sum(map(len, owners)) <= FEW_PLANES:
            alphas, betas = _planes(problem, values[list(by_row)], owners, list(by_row.values()))
            pfs = _probabilities(owners, alphas, betas, rng)
            for row, pf, index in zip(by_row, pfs.tolist(), (-special.ndtri(pfs)).tolist(), strict=True):
                if 0 < pf < 0.5:
                    nearest = min(by_row[row], key=lambda point: round(point.beta, 7))
                    estimates[row] = Estimate("form", pf, design_point=nearest, index=index)
    return estimates


def _plain_points(found: Searched, sets: list[_CutSet]) -> list[list[DesignPoint]] | None:
    """Each cut set's design points; None unless all have some, and the origin is safe."""
    if not all(point.converged for points in found.modes.values() for point in points):
        return None
    if not all(found.at_origin[modes[0]] > 0 for modes in sets if len(modes) == 1):
        return None
    points = [found.modes[modes[0]] if len(modes) == 1 else found.corners.get(modes, []) for modes in sets]
    return points if all(own and all(0 < point.beta < _FARTHEST for point in own) for own in points) else None


def _planes(
    problem: LimitState, values: Floats, owners: tuple[_CutSet, ...], points: list[list[DesignPoint]]
) -> tuple[Floats, Floats]:
    """Alphas (rows, m, n) and betas (rows, m): the modes of each point's cut set, linearised there."""
    alphas, betas = [], []
    for modes, own in zip(owners, zip(*points, strict=True), strict=True):
        if len(modes) == 1:
            alphas.append(np.array([[point.alpha] for point in own]))
            betas.append(np.array([[point.beta] for point in own]))
            continue
        u = np.repeat([corner.u for corner in own], len(modes), axis=0)
        each = problem.with_parameters(np.repeat(values, len(modes), axis=0))
        margins, gradients = each.mode_gradients(u, np.tile(modes, len(own)))
        with np.errstate(all="ignore"):
            slopes = row_norms(gradients)
            alphas.append((-gradients / slopes[:, None]).reshape(len(own), len(modes), -1))
            betas.append(((margins - row_dots(gradients, u)) / slopes).reshape(len(own), -1))
    return np.concatenate(alphas, axis=1), np.concatenate(betas, axis=1)


def _probabilities(owners: tuple[_CutSet, ...], alphas: Floats, betas: Floats, rng: np.random.Generator) -> Floats:
    pfs = np.full(len(betas), np.nan)
    for rows, firsts in _by_coinciding_planes(alphas, betas):
        distinct, numbers = np.unique(firsts, return_inverse=True)
        event = series(parallel(part.tolist()) for part in np.split(numbers, np.cumsum(list(map(len, owners)))[:-1]))
        pfs[rows] = neighbouring_probabilities(event, alphas[rows][:, distinct], betas[rows][:, distinct], rng)
    return pfs


def _by_coinciding_planes(alphas: Floats, betas: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Groups of usable rows, and for each plane the first that equals it there: cut sets often share a plane."""
    usable = np.flatnonzero((np.abs(betas) < _FARTHEST).all(axis=1) & np.isfinite(alphas).all(axis=(1, 2)))
    planes = np.concatenate([alphas[usable], betas[usable, :, None]], axis=2)
    firsts = (np.abs(planes[:, :, None] - planes[:, None]).max(axis=3) < _SAME_PLANE).argmax(axis=2)
    for pattern in np.unique(firsts, axis=0):
        yield usable[(firsts == pattern).all(axis=1)], pattern
