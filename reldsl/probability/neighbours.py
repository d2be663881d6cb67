"""Multinormal integrals over planes that differ little from case to case, as along a sweep.

`normals` are (cases, m, n) and `betas` (cases, m). Neighbours share one order of conditioning and one tilt, which
leave every estimate unbiased. Each case still has its own error, and is NaN where that is too large.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from reldsl.arrays import Floats
from reldsl.probability.multinormal import (
    SETTLED,
    WANTED_ERROR,
    correlations,
    mean_and_error,
    pair_probability,
    parts_of_union,
    scrambled_points,
)
from reldsl.probability.polyhedron import Polyhedron, is_empty

_MOST_NEIGHBOURS = 50
_NEAR_BETA, _NEAR_NORMAL = 0.4, 0.1
_POINT_COUNTS = (64, 512)
_FINE_COUNT, _FEWEST_CORRECTED = 1024, 5
_RESOLVED = 0.2
"""A relative error under which a region has been hit often enough to believe that error."""


def neighbourhoods(normals: Floats, betas: Floats) -> Iterator[slice]:
    """Runs of consecutive cases whose planes stay near those of the first."""
    first = 0
    while first < len(betas):
        ahead = slice(first, first + _MOST_NEIGHBOURS)
        moved = np.abs(betas[ahead] - betas[first]) > _NEAR_BETA
        turned = np.linalg.norm(normals[ahead] - normals[first], axis=2) > _NEAR_NORMAL
        length = int((moved | turned).any(axis=1).argmax()) or len(moved)
        yield slice(first, first + length)
        first += length


def intersections(normals: Floats, betas: Floats, seed: int, tolerances: Floats | float = 0.0) -> Floats:
    """As `intersection_probability` for two or more planes, without the error."""
    if betas.shape[1] == 2:
        return pair_probability(betas[:, 0], betas[:, 1], correlations(normals)[:, 0, 1])
    found, middle = np.full(len(betas), np.nan), len(betas) // 2
    if (pattern := Polyhedron.of(normals[middle], betas[middle])) is None:
        return np.where(list(map(is_empty, normals, betas)), 0.0, np.nan)
    open_, allowed = np.arange(len(betas)), np.broadcast_to(tolerances, len(betas))
    for count in _POINT_COUNTS:
        regions, fits = pattern.moved(normals[open_], betas[open_])
        if not (open_ := open_[fits]).size:
            break
        estimates = _replicates(regions, seed, count)
        found[open_] = _where_accurate(estimates, allowed[open_])
        if count < _POINT_COUNTS[-1] and (left := np.isnan(found[open_])).sum() >= _FEWEST_CORRECTED:
            # On the same points the cases err alike, so a fine integral of the middle one corrects them all.
            with np.errstate(all="ignore"):
                correction = _replicates(pattern, seed + 1, _FINE_COUNT) / _replicates(pattern, seed, count)
                found[open_[left]] = _where_accurate(estimates[left] * correction, allowed[open_[left]])
        if not (open_ := open_[np.isnan(found[open_])]).size:
            break
    return found


def _replicates(regions: Polyhedron, seed: int, count: int) -> Floats:
    weights = regions.weights(scrambled_points(seed, regions.rank, count))
    return np.asarray(weights.reshape(*weights.shape[:-1], -1, count).mean(axis=-1))


def _where_accurate(replicates: Floats, tolerances: Floats) -> Floats:
    pf, error = mean_and_error(replicates)
    is_tolerated = (error < _RESOLVED) & (pf * np.minimum(error, 1) < tolerances)
    return np.where((error <= WANTED_ERROR) | is_tolerated, pf, np.nan)


def unions(normals: Floats, betas: Floats, rng: np.random.Generator) -> Floats:
    """As `union_probability` for a few planes with positive betas, without the error."""
    order = np.argsort(betas[len(betas) // 2], kind="stable")
    normals, betas = normals[:, order], betas[:, order]
    low, high = parts_of_union(correlations(normals), betas)
    settled = high - low <= SETTLED * high[:, :1]
    pf = ((low + high) * settled).sum(axis=1) / 2
    for safe in range(1, len(order)):
        seed, open_ = int(rng.integers(1 << 62)), ~settled[:, safe] & ~np.isnan(pf)
        if open_.any():
            signs = np.append(-np.ones(safe), 1.0)
            planes = signs[:, None] * normals[open_, : safe + 1], signs * betas[open_, : safe + 1]
            pf[open_] += intersections(*planes, seed, pf[open_] * WANTED_ERROR / 3)
    return np.asarray(np.minimum(pf, 1.0))
