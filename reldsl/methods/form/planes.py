"""The probability of an event whose modes are planes: mode i fails where `alphas[i] @ u >= betas[i]`.

This module chooses the route: `_probability` for one case, and `_of_neighbours` for the cases of a sweep.
docs/methods/systems.md gives each route's source and accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.methods.event import CERTAIN, IMPOSSIBLE, Event, Gate, combine, complement, cut_sets, modes_of, substituted
from reldsl.methods.form.common_factor import common_factor_probability, few_factor_probability
from reldsl.methods.form.rising_lines import along_rising_lines
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.probability.multinormal import (
    disjoint_probability,
    intersection_probability,
    intersections,
    spanned,
    union_probability,
    unions,
)
from reldsl.probability.normal import LARGEST_BETA, Z95
from reldsl.probability.polyhedron import Polyhedron

_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 3, 50
"""Cases integrated together. Fewer gain nothing from it, and more make the arrays large."""
_NEAR_BETA, _NEAR_NORMAL = 0.4, 0.1
"""How far a neighbour's planes may move and turn. Farther off, the middle case's tilt fits it poorly."""
_MOST_PATHS, _MOST_PATH_MODES = 64, 24
"""Each disjoint path is an integral of its own, so beyond these sampling the cut sets is quicker."""
_MOST_CUT_SETS = 2000
"""Each needs its own tilt and pilot, and every point is tested against them all."""
_CUT_SET_POINTS, _CUT_SET_BLOCK, _PILOT_POINTS = 60_000, 4096, 32
"""Points in all (for an error of about 1 %), in one block of arrays, and to share them among the cut sets."""
_SUBSET_ERROR, _SUBSET_POINTS, _SUBSET_VALUES = 0.03, 2_000_000, 100_000_000
"""Subset simulation ends at this error, or at these points or points times planes, which take a few seconds."""
_SUBSET_LEVELS, _FEWEST_IN_A_LEVEL = 100, 500
"""The points are shared among this many levels in all. Smaller levels would bias each run."""
_GOOD_ERROR = 0.003
"""Well within the default rtol, so that no other route is worth trying."""
_MOST_DIGITS_LOST = 1 - 1e-9
"""Above this, rounding spoils the complement of a probability."""


@dataclass(frozen=True)
class PlaneProbability:
    """`error` is the half-width of the 95 % interval relative to the smaller of pf and 1 - pf.

    `index` stays accurate where pf is near 1.
    """

    pf: float
    error: float
    index: float


def event_probability(event: Event, alphas: Floats, betas: Floats, rng: np.random.Generator) -> PlaneProbability:
    """`alphas` (m, n) are unit rows. An infinite beta stands for a mode that never, or always, fails."""
    settled = {int(mode): bool(betas[mode] < 0) for mode in np.flatnonzero(np.abs(betas) > LARGEST_BETA)}
    event = _given(event, settled)
    if event in (CERTAIN, IMPOSSIBLE):
        return PlaneProbability(1.0, 0.0, -math.inf) if event == CERTAIN else PlaneProbability(0.0, 0.0, math.inf)
    if isinstance(event, int):
        return PlaneProbability(float(special.ndtr(-betas[event])), 0.0, float(betas[event]))
    used = modes_of(event)
    if len(used) < len(betas):
        event = substituted(event, {mode: row for row, mode in enumerate(used)}.__getitem__)
        alphas, betas = alphas[used], betas[used]
    # The side that the origin is not on is the rarer, except among very many planes.
    is_turned = bool(combine(event, betas[None])[0] < 0)
    sides = {False: (event, alphas, betas), True: (complement(event), -alphas, -betas)}
    chance, error = _probability(*sides[is_turned], rng)
    if chance > 0.5:
        error = error * chance / (1 - chance) if chance < 1 else math.inf
        if error > _GOOD_ERROR or chance > _MOST_DIGITS_LOST:
            other, other_error = _probability(*sides[not is_turned], rng)
            if other <= 0.5 and (other_error < error or chance > _MOST_DIGITS_LOST):
                is_turned, chance, error = not is_turned, other, other_error
    index = float(special.ndtri(chance))
    return PlaneProbability(1 - chance, error, index) if is_turned else PlaneProbability(chance, error, -index)


def neighbouring_probabilities(event: Event, alphas: Floats, betas: Floats, rng: np.random.Generator) -> Floats:
    """Of one event over a few planes, case by case along the first axis. NaN where a case must go alone."""
    if isinstance(event, int):
        return np.asarray(special.ndtr(-betas[:, event]))
    seed, found = int(rng.integers(1 << 62)), np.full(len(betas), np.nan)
    for run in neighbourhoods(alphas, betas):
        if run.stop - run.start >= _FEWEST_NEIGHBOURS:
            found[run] = _of_neighbours(event, alphas[run], betas[run], seed)
    return found


def neighbourhoods(alphas: Floats, betas: Floats) -> Iterator[slice]:
    """Runs of consecutive cases whose planes stay near those of the first."""
    first = 0
    while first < len(betas):
        ahead = slice(first, first + _MOST_NEIGHBOURS)
        moved = np.abs(betas[ahead] - betas[first]) > _NEAR_BETA
        turned = np.linalg.norm(alphas[ahead] - alphas[first], axis=2) > _NEAR_NORMAL
        length = int((moved | turned).any(axis=1).argmax()) or len(moved)
        yield slice(first, first + length)
        first += length


def _of_neighbours(event: Gate, alphas: Floats, betas: Floats, seed: int) -> Floats:
    # Only for a pair or a series of three do the general routes match the accuracy of a common factor.
    if betas.shape[1] > (3 if event.is_series and not event.gates else 2):
        by_factor = list(takewhile(bool, map(partial(common_factor_probability, event), alphas, betas)))
        if by_factor:
            return np.append(np.array(by_factor)[:, 0], np.full(len(betas) - len(by_factor), np.nan))
    if not _is_plain(event):
        return along_rising_lines(event, alphas, betas, seed)
    pfs, errors = (unions if event.is_series else intersections)(alphas, betas, np.random.default_rng(seed))
    return np.where(errors <= _GOOD_ERROR, pfs, np.nan)


def _is_plain(gate: Gate) -> bool:
    return not gate.gates and (gate.is_series or gate.is_parallel)


def _given(event: Event, failed: dict[int, bool]) -> Event:
    """The event once it is known whether some modes fail."""
    return substituted(event, lambda mode: mode if mode not in failed else CERTAIN if failed[mode] else IMPOSSIBLE)


def _probability(event: Event, alphas: Floats, betas: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """By the most accurate route that the event's size and correlations allow."""
    if len(betas) > 2 and (found := common_factor_probability(event, alphas, betas)) is not None:
        return found
    if isinstance(event, Gate) and _is_plain(event):
        return (union_probability if event.is_series else intersection_probability)(alphas, betas, rng)
    normals = spanned(alphas)
    if len(betas) <= _MOST_PATH_MODES and (paths := _disjoint_paths(event, betas)) is not None:
        signs = [(list(path), np.where(list(path.values()), 1.0, -1.0)) for path in paths]
        return disjoint_probability(((sign[:, None] * normals[rows], sign * betas[rows]) for rows, sign in signs), rng)
    if (sets := cut_sets(event, _MOST_CUT_SETS)) is not None:
        return _union_of_cut_sets([np.array(modes) for modes in sets], normals, betas, rng)
    return few_factor_probability(event, alphas, betas, rng) or _by_subset_simulation(event, normals, betas, rng)


def _disjoint_paths(event: Event, betas: Floats) -> list[dict[int, bool]] | None:
    """Exclusive states of some modes that together make up the event; None where there are too many."""
    paths: list[dict[int, bool]] = []
    pending: list[tuple[Event, dict[int, bool]]] = [(event, {})]
    while pending:
        rest, path = pending.pop()
        if rest == CERTAIN:
            paths.append(path)
            if len(paths) > _MOST_PATHS:
                return None
        elif rest != IMPOSSIBLE:
            mode = _next_mode(rest, betas)
            pending += [(_given(rest, {mode: fails}), {**path, mode: fails}) for fails in (False, True)]
    return paths


def _next_mode(event: Event, betas: Floats) -> int:
    """Settling one member before the next keeps the paths few."""
    if isinstance(event, int):
        return event
    return min(event.leaves, key=lambda mode: betas[mode]) if event.leaves else _next_mode(event.gates[0], betas)


def _union_of_cut_sets(
    sets: list[Ints], alphas: Floats, betas: Floats, rng: np.random.Generator
) -> tuple[float, float]:
    """Each point is drawn inside one cut set and shared among all that hold it."""
    from scipy import sparse

    regions = [region for modes in sets if (region := Polyhedron.of(alphas[modes], betas[modes])) is not None]
    sizes = np.array([len(modes) for modes in sets])
    membership = sparse.csr_array((np.ones(sizes.sum(), np.int32), np.concatenate(sets), np.append(0, sizes.cumsum())))
    pilots = np.array([region.draw(rng, _PILOT_POINTS)[1].mean() for region in regions])
    if not pilots.any():
        return 0.0, 0.0
    scale, total, variance = float(pilots.sum()), 0.0, 0.0
    points = _CUT_SET_POINTS / max(1, alphas.size / 100_000)
    for region, pilot in zip(regions, pilots, strict=True):
        scores = []
        count = int(points * pilot / scale) + 8
        for done in range(0, count, _CUT_SET_BLOCK):
            y, weights = region.draw(rng, min(_CUT_SET_BLOCK, count - done))
            u = rng.standard_normal((alphas.shape[1], len(weights)))
            u += region.axes.T @ (y - region.axes @ u)
            failed = (alphas @ u >= betas[:, None] - 1e-9)[: membership.shape[1]]
            holders = np.count_nonzero(membership @ failed == sizes[:, None], axis=0)
            scores.append(weights / scale / np.maximum(holders, 1))
        total += float(np.concatenate(scores).mean())
        variance += float(np.concatenate(scores).var(ddof=1)) / count
    return min(total * scale, 1.0), Z95 * math.sqrt(variance) / total + 2 / points


def _by_subset_simulation(event: Event, alphas: Floats, betas: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """The mean of independent runs, added until it is accurate or the points are spent."""
    points = min(_SUBSET_POINTS, _SUBSET_VALUES // max(alphas.shape))
    count, pfs, spread, error = max(points // _SUBSET_LEVELS, _FEWEST_IN_A_LEVEL), [], 0.0, math.inf
    while points > 0 and error > _SUBSET_ERROR:
        run = run_levels(lambda u: combine(event, betas - u @ alphas.T), alphas.shape[1], rng, count)
        if not run.reached:
            return 0.0, math.inf
        pfs.append(run.pf)
        spread, points = math.hypot(spread, run.pf * run.relative_error), points - count * (len(run.levels) + 1)
        error = math.expm1(Z95 * spread / sum(pfs))
    return float(np.mean(pfs)), error
