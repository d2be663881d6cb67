"""The global search for design points: of single modes, and of whole events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.event import Event, combine, complement, cut_sets, modes_of
from reldsl.methods.form.corner import find_corners
from reldsl.methods.form.hlrf import Descent, descend, of_rows, row_norms
from reldsl.methods.limit_state import LimitState

_RADII = np.array([0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7.5, 9.5, 12, 16, 24])
"""Where each ray is probed for a change of sign: closely at the usual indices, and sparsely beyond."""
MOST_CUT_SETS = 300
"""Each cut set takes a search of its own. Beyond this many, only the likeliest are searched."""
OUTWEIGHED = 40.0
"""A point adds nothing once its squared distance exceeds the nearest one's by this much."""
_FEW_CORNERS, _FEW_MODES = 6, 8
"""Up to these, each corner is searched from several starts, which multiplies its cost."""
_MOST_BARREN = 20
"""After so many cut sets with no corner, the farther ones are not searched: a failed search is the dearest."""
_SCOUTING_CALLS = 2000
"""With fewer calls left, probing the rays could leave too few for the search."""
_SAME_POINT = 0.05
"""Design points closer than this in u are one. It is above the scatter of a solver's searches at usual indices."""
_START_VALUES = 12_000
"""Modes times variables times starts. Large problems get fewer starts for each mode, to bound their time."""


def mode_points(
    problem: LimitState, rng: np.random.Generator, modes: Sequence[int] | None = None
) -> dict[int, list[DesignPoint]]:
    """Each mode's distinct design points, nearest first; an empty list where none was found.

    A formula is searched from many starts. A solver is searched from the origin alone, unless that fails.
    Where `max_calls` ends the search, a mode has its last iterate, with `converged` False.
    """
    if problem.searched is not None and modes is None:
        return problem.searched.modes
    wanted = np.asarray(modes_of(problem.event) if modes is None else modes, dtype=int)
    found: dict[int, list[DesignPoint]] = {int(mode): [] for mode in wanted}
    if not (problem.dimension and wanted.size):
        return found
    if (own := problem.structure.in_own_variables()) is not None:
        return {
            mode: [_widened(point, own[1][mode], problem.dimension) for point in points]
            for mode, points in mode_points(own[0], rng, list(wanted)).items()
        }
    origin = np.zeros((len(wanted), problem.dimension))
    curved = np.array([not problem.structure.is_plane(int(mode)) for mode in wanted])
    starts, which = origin, wanted
    if curved.any() and not problem.expensive and problem.budget.remaining > _SCOUTING_CALLS:
        more, their_modes = _scouted_starts(problem, wanted[curved], rng)
        starts, which = np.vstack([origin, more]), np.concatenate([wanted, their_modes])
    ended = descend(problem, starts, which)
    _collect(found, ended, which)

    lost = np.array([mode for mode, points in found.items() if not points], dtype=int)
    if ended.exhausted:
        for row, mode in enumerate(wanted):
            if mode in lost and np.isfinite(ended.values[row]) and ended.gradients[row].any():
                found[int(mode)] += _linearised(ended, np.array([row]), which, converged=False)
    elif lost.size and problem.budget.remaining > 4 * (problem.dimension + 1) * lost.size:
        again = np.repeat(lost, 1 if problem.expensive else 4)
        # One mode among many that is never reached is common, and not worth a long search.
        iterations = 40 if problem.expensive or len(lost) < len(wanted) else 300
        nudged = rng.standard_normal((len(again), problem.dimension))
        _collect(found, descend(problem, nudged, again, iterations), again)
    return found


def design_points(problem: LimitState, rng: np.random.Generator) -> list[DesignPoint]:
    """The design points of the whole event, nearest first, with the corners of parallel parts.

    Where the origin fails they are the nearest safe points, and have a negative beta.
    """
    of_modes = mode_points(problem, rng)
    if isinstance(problem.event, int):
        return of_modes[problem.event]
    return event_points(problem, problem.event, of_modes, rng)


def modes_at_origin(problem: LimitState) -> Floats:
    """(m,) every mode's margin at the medians."""
    return problem.searched.at_origin if problem.searched else problem.modes(np.zeros((1, problem.dimension)))[0]


def event_points(
    problem: LimitState, event: Event, of_modes: dict[int, list[DesignPoint]], rng: np.random.Generator
) -> list[DesignPoint]:
    """As `design_points`, for any event over the modes, given the result of `mode_points`."""
    if not problem.dimension or not modes_of(event):
        return []
    at_origin = modes_at_origin(problem)[None]
    origin_fails = bool(combine(event, at_origin)[0] <= 0)
    sign, sought = (-1.0, complement(event)) if origin_fails else (1.0, event)
    distances = np.array([_distance(of_modes.get(m, []), sign * g) for m, g in enumerate(at_origin[0])])
    sets = cut_sets(sought, max(MOST_CUT_SETS, problem.mode_count)) or _likely_cut_sets(sought, distances, rng)

    candidates: list[DesignPoint] = []
    barren, thorough = 0, rng if has_few_corners(problem, sets) else None
    known = problem.searched.corners if problem.searched is not None and not origin_fails else {}
    for modes in sorted(sets, key=lambda modes: distances[list(modes)].max()):
        nearest = min((abs(point.beta) for point in candidates), default=math.inf) if len(modes) > 1 else math.inf
        if distances[list(modes)].max() ** 2 > nearest**2 + OUTWEIGHED:
            continue
        own = [point for mode in modes for point in of_modes[mode] if sign * point.beta >= 0]
        if len(modes) == 1:
            candidates += own
        elif barren < _MOST_BARREN or not candidates:
            corners = known[modes] if modes in known else corner_points(problem, modes, [own], sign, thorough)[0]
            candidates += corners
            barren += 0 if corners else 1
    if not candidates:
        return []
    # A cut set's nearest point may lie inside another's region, and is then no design point of the event.
    inside = np.array([point.u for point in candidates]) * (1 - (1e-2 if problem.expensive else 1e-4))
    covered = np.zeros(len(inside), dtype=bool)
    if not problem.expensive and problem.budget.remaining >= len(inside):
        covered = sign * combine(event, problem.modes(inside)) < 0
    kept = [point for point, hidden in zip(candidates, covered, strict=True) if not hidden]
    return distinct_points(kept or candidates)


def _widened(point: DesignPoint, columns: Ints, dimension: int) -> DesignPoint:
    alpha = np.zeros(dimension)
    alpha[columns[columns >= 0]] = point.alpha[columns >= 0]
    return replace(point, u=point.beta * alpha, alpha=alpha)


def _distance(points: list[DesignPoint], value_at_origin: float) -> float:
    return 0.0 if value_at_origin <= 0 or not points else abs(points[0].beta)


def has_few_corners(problem: LimitState, sets: list[tuple[int, ...]]) -> bool:
    """Few enough to search each from several starts."""
    return sum(len(modes) > 1 for modes in sets) <= _FEW_CORNERS and problem.mode_count <= _FEW_MODES


def corner_points(
    problem: LimitState,
    modes: tuple[int, ...],
    own: list[list[DesignPoint]],
    sign: float,
    rng: np.random.Generator | None,
) -> list[list[DesignPoint]]:
    """The modes' joint design points at each row of parameters, given their `own` design points there.

    With `rng`, from several starts; without, from the farthest mode's own point, or else the origin.
    """
    origin = np.zeros(problem.dimension)
    if all(problem.structure.is_plane(mode) for mode in modes):
        starts = [[origin] for _ in own]
    elif rng is None:
        starts = [[*(p.u for p in sorted(points, key=lambda p: -abs(p.beta))[:1]), origin] for points in own]
    else:
        scattered = 2 * rng.standard_normal((2, problem.dimension))
        starts = [[origin, *(point.u for point in points[:4]), *scattered] for points in own]
    # A pair is searched from all its starts; other sets stop at their first corner.
    at_once = max(map(len, starts)) if rng is not None and len(modes) == 2 and not problem.expensive else 1
    found: list[list[DesignPoint]] = [[] for _ in own]
    for first in range(0, max(map(len, starts)), at_once):
        tried = [(row, u) for row, ours in enumerate(starts) if not found[row] for u in ours[first : first + at_once]]
        if not tried:
            break
        rows, points = (np.array(part) for part in zip(*tried, strict=True))
        for row, corner in zip(rows, find_corners(of_rows(problem, rows), modes, points, sign), strict=True):
            if corner is not None and corner[1]:
                found[row].append(_corner_point(problem, row, *corner, sign))
    return [distinct_points(corners) for corners in found]


def _corner_point(problem: LimitState, row: int, u: Floats, modes: tuple[int, ...], sign: float) -> DesignPoint:
    if u @ u > 1e-18:
        return DesignPoint.at(u, sign < 0, modes)
    gradient = of_rows(problem, np.array([row])).mode_gradients(u[None], np.array(modes[:1]))[1]
    return DesignPoint(u, 0.0, -gradient[0] / (row_norms(gradient)[0] or 1.0), modes)


def _likely_cut_sets(event: Event, distances: Floats, rng: np.random.Generator) -> list[tuple[int, ...]]:
    """Where cut sets are too many to list: the cheapest ones under jittered mode distances."""

    def cheapest(part: Event, costs: Floats) -> tuple[float, set[int]]:
        if isinstance(part, int):
            return float(costs[part]), {part}
        chosen = sorted((cheapest(member, costs) for member in part.members), key=lambda pair: pair[0])[: part.k]
        return sum(cost for cost, _ in chosen), set().union(*(modes for _, modes in chosen))

    jitters = np.vstack([np.zeros(len(distances)), rng.standard_normal((40, len(distances)))])
    return sorted({tuple(sorted(cheapest(event, distances**2 + jitter)[1])) for jitter in jitters})


def _scouted_starts(problem: LimitState, modes: Ints, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """For each mode, the nearest sign changes along axes and random rays, and one random point to leave saddles."""
    n = problem.dimension
    axes = np.eye(n) if n <= 24 else np.zeros((0, n))
    rays = np.concatenate([axes, rng.standard_normal((0 if n == 1 else 20 if n <= 1000 else 4, n))])
    rays /= np.sqrt(np.vecdot(rays, rays))[:, None]
    rays = np.concatenate([rays, -rays])
    points = (rays[:, None, :] * _RADII[:, None]).reshape(-1, n)
    values = problem.modes(np.concatenate([np.zeros((1, n)), points]))[:, modes]
    side = np.where(values[0] <= 0, -1.0, 1.0)
    along = np.fmin(values[1:] * side, np.inf).reshape(len(rays), len(_RADII), len(modes))
    crossed = along <= 0
    scores = np.where(crossed.any(axis=1), crossed.argmax(axis=1), len(_RADII))
    each = min(max(_START_VALUES // (len(modes) * n), 1), 8)
    near, best, radii = rays @ rays.T > 0.93, [], []
    for _ in range(each):
        best.append(scores.argmin(axis=0))
        radii.append(scores.min(axis=0))
        scores[near.take(best[-1], 1)] = len(_RADII)
    crosses = np.array(radii) < len(_RADII)
    on_rays = rays[np.array(best)[crosses]] * 0.95 * _RADII[np.array(radii)[crosses], None]
    # Where few rays cross, the lowest margin seen is the next best lead.
    few = ~crosses[-1]
    lowest = points[along.reshape(-1, len(modes))[:, few].argmin(axis=0)]
    u, which = np.concatenate([on_rays, lowest, np.zeros((len(modes), n))]), modes[crosses.nonzero()[1]]
    # Exact symmetry would hold an iteration on a saddle.
    return u + 0.1 * rng.standard_normal(u.shape) / math.sqrt(n), np.concatenate([which, modes[few], modes])


def _linearised(ended: Descent, rows: Ints, which: Ints, converged: bool) -> list[DesignPoint]:
    slopes = row_norms(ended.gradients[rows])
    alphas = -ended.gradients[rows] / slopes[:, None]
    betas = np.vecdot(alphas, ended.u[rows]) + ended.values[rows] / slopes
    parts = zip(betas[:, None] * alphas, betas.tolist(), alphas, which[rows].tolist(), strict=True)
    return [DesignPoint(u, beta, alpha, (mode,), converged) for u, beta, alpha, mode in parts]


def _collect(found: dict[int, list[DesignPoint]], ended: Descent, which: Ints) -> None:
    rows = np.flatnonzero(ended.converged)
    rows = rows[np.lexsort((row_norms(ended.u[rows]).round(7), which[rows]))]
    # Most starts of a mode end at its nearest point.
    leaders = rows[np.searchsorted(which[rows], which[rows])]
    rows = rows[(rows == leaders) | (row_norms(ended.u[rows] - ended.u[leaders]) > _SAME_POINT)]
    for point in _linearised(ended, rows, which, converged=True):
        found[point.modes[0]].append(point)
    for mode, points in found.items():
        if len(points) > 1:
            # The far side of a bounded region is stationary too, but faces the other way.
            points = distinct_points(points)
            found[mode] = [point for point in points if point.beta * points[0].beta >= 0]


def nearness(point: DesignPoint) -> float:
    """The key that sorts design points. It is rounded, so that equally near ones keep their order."""
    return round(abs(point.beta), 7)


def distinct_points(points: list[DesignPoint], apart: float = _SAME_POINT) -> list[DesignPoint]:
    """Nearest first, without those that repeat a nearer one."""
    ordered = sorted(points, key=nearness)
    if len(ordered) < 2:
        return ordered
    u = np.array([point.u for point in ordered])
    squares = (u**2).sum(axis=1)
    same = squares[:, None] + squares - 2 * u @ u.T < apart**2
    return [point for row, point in enumerate(ordered) if not same[row, :row].any()]


def mode_scales(problem: LimitState, points: list[DesignPoint], rng: np.random.Generator) -> Floats:
    """Each mode's slope where it matters, so that its margin reads as a distance."""
    where = np.tile(points[0].u if points else rng.standard_normal(problem.dimension), (problem.mode_count, 1))
    for point in reversed(points):
        where[list(point.modes)] = point.u
    slopes = row_norms(problem.mode_gradients(where, np.arange(problem.mode_count))[1])
    return np.where(np.isfinite(slopes) & (slopes > 0), slopes, 1.0)
