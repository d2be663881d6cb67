"""Standard normal probabilities of intersections and unions of half-spaces `normals[i] @ u >= betas[i]`.

Normals are unit rows, and may be dependent or outnumber the variables. The integrals return the probability and the
half-width of its 95 % interval relative to it, an accuracy that holds in the far tail.

An intersection is the mean weight of scrambled Sobol points drawn inside it (see `polyhedron`). A union of a few is

    sum over i of P(half-space i, and none before it)
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.probability.bivariate import BIVARIATE_ERROR, bivariate_tail, third_alone
from reldsl.probability.normal import LARGEST_BETA, Z95
from reldsl.probability.polyhedron import Polyhedron

REPLICATES = 8
"""Independent scrambles, whose scatter gives the error. More would leave each too few points to gain from Sobol."""
_BITS = 30
"""Of a Sobol coordinate, as in SciPy's default."""
_FIRST_POINTS, _MOST_VALUES = 512, 1 << 17
"""Points of a replicate at first, and the points times planes at which refinement stops, to bound its time."""
WANTED_ERROR = 1e-3
"""Relative. It is far below the error of the linearisation that gave the planes."""
FEW_PLANES = 16
"""A union takes an integral for each plane, so beyond this many sampling is quicker."""
_NEGLIGIBLE = 1e-7
"""Half-spaces that together hold less than this share of the likeliest are left out, and added to the error."""
_SETTLED = 1e-5
"""A part whose bounds agree to this share of the likeliest half-space needs no integral."""
_UNION_BLOCK, _UNION_BLOCKS = 512, 128
"""Points in a block, and blocks, for a long union. They give an error of 0.2 to 2 %."""
_ERROR_OF_A_PART = WANTED_ERROR / 3
"""As a share of the sum so far. Nine such parts add up, in squares, to the wanted error."""
_NEIGHBOUR_POINTS, _FINE_POINTS, _FEWEST_CORRECTED = (64, 512), 1024, 5
"""Points of a replicate for neighbours in turn, for the middle case, and the open cases that repay the latter."""
_RESOLVED = 0.2
"""A relative error under which a region has been hit often enough to believe that error."""


def spanned(normals: Floats) -> Floats:
    """The same correlations in no more columns than there are rows."""
    normals = normals[:, normals.any(axis=0)]
    return np.asarray(np.linalg.qr(normals.T, mode="r")).T if normals.shape[1] > 2 * len(normals) else normals


def intersection_probability(
    normals: Floats, betas: Floats, rng: np.random.Generator, tolerance: float = 0.0
) -> tuple[float, float]:
    """All of the half-spaces. Points are added until the error is under 0.1 % or the absolute `tolerance`."""
    if (betas > LARGEST_BETA).any():
        return 0.0, 0.0
    felt = betas > -LARGEST_BETA
    pf, error = intersections(spanned(normals[felt])[None], betas[None, felt], rng, tolerance)
    return float(pf[0]), float(error[0])


def intersections(
    normals: Floats, betas: Floats, rng: np.random.Generator, tolerances: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """As `intersection_probability`, for the neighbouring cases `normals` (cases, m, n) and `betas` (cases, m).

    They share the middle case's order of conditioning and tilt, which leave every estimate unbiased. A single case
    gets its best estimate. Among several, one that is not accurate on few points is NaN, and must go alone.
    """
    seed = int(rng.integers(1 << 62))  # always one draw, so that later ones do not depend on the work done here
    cases, planes = betas.shape
    if planes < 2:
        return special.ndtr(-betas).prod(axis=1), np.zeros(cases)
    if planes == 2:
        rho = correlations(normals)[:, 0, 1]
        return bivariate_tail(betas[:, 0], betas[:, 1], rho), np.full(cases, BIVARIATE_ERROR)
    if (middle := Polyhedron.of(normals[cases // 2], betas[cases // 2])) is None:
        return np.where([region is None for region in map(Polyhedron.of, normals, betas)], 0.0, np.nan), np.zeros(cases)
    if cases > 1:
        return _near(middle, normals, betas, seed, np.broadcast_to(tolerances, cases))
    count = _FIRST_POINTS
    while True:
        pf, error = mean_and_error(_replicates(middle, seed, count)[None])
        count *= 4
        if error <= WANTED_ERROR or pf * np.minimum(error, 1e3) < tolerances or count * planes > _MOST_VALUES:
            return pf, error


def _near(middle: Polyhedron, normals: Floats, betas: Floats, seed: int, tolerances: Floats) -> tuple[Floats, Floats]:
    pfs, errors, open_ = np.full(len(betas), np.nan), np.full(len(betas), np.nan), np.arange(len(betas))

    def keep_accurate(cases: Ints, replicates: Floats) -> None:
        pf, error = mean_and_error(replicates)
        good = (error <= WANTED_ERROR) | ((error < _RESOLVED) & (pf * np.minimum(error, 1) < tolerances[cases]))
        pfs[cases[good]], errors[cases[good]] = pf[good], error[good]

    for count in _NEIGHBOUR_POINTS:
        regions, fits = middle.moved(normals[open_], betas[open_])
        if not (open_ := open_[fits]).size:
            break
        keep_accurate(open_, replicates := _replicates(regions, seed, count))
        if count < _NEIGHBOUR_POINTS[-1] and (left := np.isnan(pfs[open_])).sum() >= _FEWEST_CORRECTED:
            # On the same points the cases err alike, so a fine integral of the middle one corrects them all.
            with np.errstate(all="ignore"):
                correction = _replicates(middle, seed + 1, _FINE_POINTS) / _replicates(middle, seed, count)
                keep_accurate(open_[left], replicates[left] * correction)
        if not (open_ := open_[np.isnan(pfs[open_])]).size:
            break
    return pfs, errors


def _replicates(regions: Polyhedron, seed: int, count: int) -> Floats:
    weights = regions.weights(scrambled_points(seed, regions.rank, count))
    return np.asarray(weights.reshape(*weights.shape[:-1], -1, count).mean(axis=-1))


def scrambled_points(seed: int, dimension: int, count: int) -> Floats:
    """Columns of uniforms: `count` Sobol points for each replicate in turn."""
    scrambles = np.random.default_rng(seed).integers(1 << _BITS, size=(REPLICATES, dimension, 1))
    points = _sobol(dimension, count)[:, None] ^ scrambles.transpose(1, 0, 2)
    return np.asarray((points.reshape(dimension, -1) + 0.5) / 2**_BITS)


def correlations(normals: Floats) -> Floats:
    """(m, m), with parallel normals at exactly 1 or -1, where probabilities are most sensitive to rounding."""
    products = normals @ normals.swapaxes(-1, -2)
    return np.where(np.abs(products) > 1 - 2e-15, np.sign(products), products)


def disjoint_probability(regions: Iterable[tuple[Floats, Floats]], rng: np.random.Generator) -> tuple[float, float]:
    """The sum of intersections (normals, betas) that do not overlap. Quickest with the likeliest first."""
    total = spread = 0.0
    for normals, betas in regions:
        pf, error = intersection_probability(normals, betas, rng, total * _ERROR_OF_A_PART)
        total, spread = total + pf, math.hypot(spread, pf * error if pf else 0.0)
    return min(total, 1.0), spread / total if total else 0.0


def union_probability(normals: Floats, betas: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """Any of the half-spaces. The work grows in proportion to their number."""
    tails = special.ndtr(-betas)
    if not tails.any() or tails.max() == 1:
        return float(tails.any()), 0.0
    order = np.argsort(betas, kind="stable")
    kept = int(np.count_nonzero(np.cumsum(tails[order[::-1]]) > _NEGLIGIBLE * tails.max()))
    left_out = float(tails[order[kept:]].sum())
    rows = np.sort(order[:kept])
    if kept > FEW_PLANES:
        pf, error = _union_of_many(spanned(normals[rows]), betas[rows], rng)
    else:
        pf, error = (float(one[0]) for one in unions(spanned(normals[rows])[None], betas[None, rows], rng))
    return pf, error + left_out / pf


def unions(normals: Floats, betas: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """As `union_probability` for a few half-spaces, and for neighbouring cases as in `intersections`.

    The likeliest comes first. Each adds its part outside those before it, which the pairs alone may settle.
    """
    order = np.argsort(betas[len(betas) // 2], kind="stable")
    normals, betas = normals[:, order], betas[:, order]
    low, high = _parts_of_union(correlations(normals), betas)
    settled = high - low <= _SETTLED * high[:, :1]
    pf, gap = ((high + low) / 2).sum(axis=1, where=settled), ((high - low) / 2).sum(axis=1, where=settled)
    spread = np.zeros(len(pf))
    for safe in range(1, len(order)):
        if (open_ := ~settled[:, safe] & ~np.isnan(pf)).any():
            signs = np.append(-np.ones(safe), 1.0)
            planes = signs[:, None] * normals[open_, : safe + 1], signs * betas[open_, : safe + 1]
            part, error = intersections(*planes, rng, pf[open_] * _ERROR_OF_A_PART)
            pf[open_] += part
            spread[open_] = np.hypot(spread[open_], part * np.where(part > 0, error, 0.0))
    return np.minimum(pf, 1.0), (gap + spread) / pf + (BIVARIATE_ERROR if len(order) > 1 else 0.0)


def _parts_of_union(rho: Floats, betas: Floats) -> tuple[Floats, Floats]:
    """Limits of the probability that each half-space holds a point and none before it does. Leading axes are cases.

    They come from the pairs (Ditlevsen 1979), and for the third half-space from quadrature.
    """
    tails, count = special.ndtr(-betas), betas.shape[-1]
    usable = np.tri(count, k=-1, dtype=bool) & (betas[..., None, :] >= 0)
    *case, later, earlier = usable.nonzero()
    pairs = np.zeros(rho.shape)
    pairs[usable] = bivariate_tail(betas[*case, later], betas[*case, earlier], rho[usable])
    low = np.where(usable.sum(axis=-1) == np.arange(count), np.maximum(tails - pairs.sum(axis=-1), 0), 0.0)
    high = np.maximum(tails - pairs.max(axis=-1), 0)
    if count > 2 and (high[..., 2] - low[..., 2] > _SETTLED * high[..., 0]).any():
        for limits, closer in zip((low, high), third_alone(rho[..., :3, :3], betas[..., :3]), strict=True):
            limits[..., 2] = np.where(np.isnan(closer), limits[..., 2], closer)
    return low, high


def _union_of_many(normals: Floats, betas: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """Each point is drawn inside one half-space and shared among all that hold it (Owen, Maximov and Chertkov 2019)."""
    tails = special.ndtr(-betas)
    ends, count = np.cumsum(tails), _UNION_BLOCK * _UNION_BLOCKS
    # Projecting fresh points costs a factor of the dimension more than moving them, so they serve several blocks.
    reuse = math.ceil(normals.shape[1] / 16)
    shares = np.zeros(_UNION_BLOCK)
    for block in range(_UNION_BLOCKS):
        if block % reuse == 0:
            free = rng.standard_normal((_UNION_BLOCK, normals.shape[1])) @ normals.T - betas
        strata = block * _UNION_BLOCK + rng.permutation(_UNION_BLOCK) + rng.random(_UNION_BLOCK)
        chosen = np.searchsorted(ends[:-1], strata / count * ends[-1], side="right")
        depth = -special.ndtri_exp(np.log(tails[chosen]) + np.log1p(-rng.random(_UNION_BLOCK)))
        distinct, rows = np.unique(chosen, return_inverse=True)
        excess = (normals[distinct] @ normals.T)[rows]
        excess *= (depth - betas[chosen] - free[np.arange(_UNION_BLOCK), chosen])[:, None]
        excess += free
        shares += 1 / np.maximum(np.count_nonzero(excess >= 0, axis=1), 1)
    share, error = map(float, mean_and_error(shares / _UNION_BLOCKS))
    # An overlap too rare to have been drawn is still possible.
    return min(float(ends[-1]) * share, 1.0), error + 2 / count


@np.errstate(invalid="ignore")
def mean_and_error(replicates: Floats) -> tuple[Floats, Floats]:
    """Along the last axis. The error is relative, and infinite where the mean is 0."""
    mean = replicates.mean(axis=-1)
    spread = (replicates / mean[..., None]).std(axis=-1, ddof=1) / math.sqrt(replicates.shape[-1])
    student = special.stdtrit(replicates.shape[-1] - 1, special.ndtr(Z95))
    return mean, np.where(mean != 0, student * spread + 1e-12, np.inf)


@lru_cache(maxsize=32)
def _sobol(dimension: int, count: int) -> Ints:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dimension, scramble=False, bits=_BITS).random(count).T * 2**_BITS, dtype=np.int64)
