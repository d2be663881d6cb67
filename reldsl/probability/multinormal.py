"""Standard normal probabilities of intersections and unions of half-spaces `normals[i] @ u >= betas[i]`.

Normals are unit rows, and may be dependent or outnumber the variables. Each function returns the probability and the
half-width of its 95 % interval relative to it, an accuracy that holds in the far tail.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.probability.bivariate import BIVARIATE_ERROR, bivariate_overlap, bivariate_tail
from reldsl.probability.normal import LARGEST_BETA
from reldsl.probability.polyhedron import Polyhedron
from reldsl.probability.trivariate import third_alone

REPLICATES = 8
_STUDENT_95 = 2.365
_BITS = 30
_FIRST_POINTS = 512
_MOST_VALUES = 1 << 17
WANTED_ERROR = 1e-3
FEW_PLANES = 16
_NEGLIGIBLE = 1e-7
SETTLED = 1e-5
_UNION_BLOCK = 512
_UNION_BLOCKS = 128


def spanned(normals: Floats) -> Floats:
    """The same correlations in no more columns than there are rows."""
    normals = normals[:, normals.any(axis=0)]
    return np.asarray(np.linalg.qr(normals.T, mode="r")).T if normals.shape[1] > 2 * len(normals) else normals


def intersection_probability(
    normals: Floats, betas: Floats, rng: np.random.Generator, tolerance: float = 0.0
) -> tuple[float, float]:
    """All of the half-spaces. Points are added until the error is under 0.1 % or the absolute `tolerance`."""
    seed = int(rng.integers(1 << 62))  # always one draw, so that later ones do not depend on the work done here
    if (betas > LARGEST_BETA).any():
        return 0.0, 0.0
    normals, betas = normals[betas > -LARGEST_BETA], betas[betas > -LARGEST_BETA]
    if len(betas) < 2:
        return float(special.ndtr(-betas).prod()), 0.0
    if len(betas) == 2:
        return float(pair_probability(betas[0], betas[1], correlations(normals)[0, 1])), BIVARIATE_ERROR
    region = Polyhedron.of(spanned(normals), betas)
    if region is None:
        return 0.0, 0.0
    count = _FIRST_POINTS
    while True:
        weights = region.weights(scrambled_points(seed, region.rank, count))
        pf, error = map(float, mean_and_error(weights.reshape(REPLICATES, count).mean(axis=1)))
        count *= 4
        if error <= WANTED_ERROR or pf * min(error, 1e3) < tolerance or count * len(betas) > _MOST_VALUES:
            return pf, error


def scrambled_points(seed: int, dimension: int, count: int) -> Floats:
    """Columns of uniforms: `count` Sobol points for each replicate in turn."""
    scrambles = np.random.default_rng(seed).integers(1 << _BITS, size=(REPLICATES, dimension, 1))
    points = _sobol(dimension, count)[:, None] ^ scrambles.transpose(1, 0, 2)
    return np.asarray((points.reshape(dimension, -1) + 0.5) / 2**_BITS)


def pair_probability(h: Floats, k: Floats, rho: Floats) -> Floats:
    """As `bivariate_tail`. The quick formula keeps its digits where the overlap is a fair part of the larger tail."""
    is_proper = np.abs(rho) < 1 - 1e-9
    found = bivariate_overlap(h, k, rho * is_proper)
    if (slow := ~(is_proper & (found > 0.03 * special.ndtr(-np.minimum(h, k))))).any():
        found[slow] = bivariate_tail(h[slow], k[slow], rho[slow])
    return found


def correlations(normals: Floats) -> Floats:
    """(m, m), with parallel normals at exactly 1 or -1, where probabilities are most sensitive to rounding."""
    products = normals @ normals.swapaxes(-1, -2)
    return np.where(np.abs(products) > 1 - 2e-15, np.sign(products), products)


def disjoint_probability(
    regions: Iterable[tuple[Floats, Floats]], rng: np.random.Generator, known: float = 0.0
) -> tuple[float, float]:
    """`known` plus the intersections (normals, betas), which do not overlap. Quickest with the likeliest first."""
    total, spread = known, 0.0
    for normals, betas in regions:
        pf, error = intersection_probability(normals, betas, rng, total * WANTED_ERROR / 3)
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
    if kept > FEW_PLANES:
        rows = np.sort(order[:kept])
        pf, error = _union_of_many(spanned(normals[rows]), betas[rows], rng)
    else:
        pf, error = _union_of_few(normals[order[:kept]], betas[order[:kept]], rng)
    return pf, error + left_out / pf


def _union_of_few(normals: Floats, betas: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """The likeliest comes first. Each adds its part outside those before it, which the pairs alone may settle."""
    low, high = parts_of_union(correlations(normals), betas)
    settled = high - low <= SETTLED * high[0]
    pf, doubt = float((low + high) @ settled) / 2, float((high - low) @ settled) / 2
    if not settled.all():
        normals = spanned(normals)
        first_to_fail = (np.append(-np.ones(safe), 1.0) for safe in np.flatnonzero(~settled))
        regions = ((signs[:, None] * normals[: len(signs)], signs * betas[: len(signs)]) for signs in first_to_fail)
        pf, error = disjoint_probability(regions, rng, pf)
        doubt += pf * error
    return min(pf, 1.0), doubt / pf + BIVARIATE_ERROR * (len(betas) > 1)


def parts_of_union(rho: Floats, betas: Floats) -> tuple[Floats, Floats]:
    """Limits of the probability that each half-space holds a point and none before it does. Leading axes are cases.

    They come from the pairs (Ditlevsen 1979), and for the third half-space from quadrature.
    """
    tails, count = special.ndtr(-betas), betas.shape[-1]
    usable = np.tri(count, k=-1, dtype=bool) & (np.abs(rho) < 1 - 1e-9) & (betas[..., None, :] >= 0)
    *case, later, earlier = usable.nonzero()
    pairs = np.zeros(rho.shape)
    pairs[usable] = bivariate_overlap(betas[*case, later], betas[*case, earlier], rho[usable])
    low = np.maximum(tails - pairs.sum(axis=-1), 0) * (usable.sum(axis=-1) == np.arange(count))
    high = np.maximum(tails - pairs.max(axis=-1), 0)
    if count > 2 and (high[..., 2] - low[..., 2] > SETTLED * high[..., 0]).any():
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
    share, error = map(float, mean_and_error(shares / _UNION_BLOCKS, 2.0))
    # An overlap too rare to have been drawn is still possible.
    return min(float(ends[-1]) * share, 1.0), error + 2 / count


@np.errstate(invalid="ignore")
def mean_and_error(replicates: Floats, quantile: float = _STUDENT_95) -> tuple[Floats, Floats]:
    """Along the last axis. The error is relative, and infinite where the mean is 0."""
    mean = replicates.mean(axis=-1)
    spread = (replicates / mean[..., None]).std(axis=-1, ddof=1) / math.sqrt(replicates.shape[-1])
    return mean, np.where(mean != 0, quantile * spread + 1e-12, np.inf)


@lru_cache(maxsize=32)
def _sobol(dimension: int, count: int) -> Ints:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dimension, scramble=False, bits=_BITS).random(count).T * 2**_BITS, dtype=np.int64)
