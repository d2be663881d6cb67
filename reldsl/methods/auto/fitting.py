"""Fits a sampling density to the failures seen so far."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.auto.marginals import Marginals, fit_marginals
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.sampling.failure_sample import FailureSample, reference_pf
from reldsl.methods.sampling.mixture import (
    Ellipsoid,
    Mixture,
    Part,
    Spheres,
    around_design_points,
    defensive,
)

_MOST_ELLIPSOIDS = 10
_MOST_NEW_CENTRES = 8
_MOST_FULL_DIMENSIONS = 250
_LEAST_DEFENCE = 0.025
_POOL_VALUES = 2_000_000
_NEGLECTED = 30.0
"""A point is neglected where one sample there would score this many times pf."""


def first_guess(points: Sequence[DesignPoint], dimension: int, beta: float) -> Mixture:
    return Mixture.of(
        [
            *(around_design_points(points).parts(3) if points else ()),
            *defensive(dimension, (0.0, 0.7 * beta, 1.2 * beta)),
        ]
    )


def pooled(samples: Sequence[FailureSample], rng: np.random.Generator) -> tuple[Floats, Floats, float]:
    """All failed points (n, K), weights that sum to 1, and the part of each weight's worth that chains leave."""
    useful, pf = [seen for seen in samples if seen.pf], reference_pf(samples)
    parts = []
    for seen in useful:
        # A few huge weights would leave nothing to fit a shape to.
        cap = np.sort(seen.weights)[-max(min(len(seen.weights) // 4, int(math.sqrt(len(seen.weights)))), 1)]
        weights = np.minimum(seen.weights, max(cap, seen.pf / 50))
        parts.append(weights / weights.sum() * min(seen.pf / pf, 1.0) ** 0.5 * max(seen.effective_size, 3))
    points, weights = np.hstack([seen.u.T for seen in useful]), np.concatenate(parts)
    worth = sum(seen.effective_size for seen in useful)
    if len(weights) > (most := max(min(_POOL_VALUES // len(points), 5 * len(points) + 2500 * len(useful)), 100)):
        # Thinned by weight, keeping every heavy point.
        chance = np.minimum(weights / weights.sum() * most, 1.0)
        kept = rng.random(len(weights)) < chance
        points, weights = points[:, kept], weights[kept] / chance[kept]
    weights = weights / weights.sum()
    return points, weights, min(worth * (weights @ weights), 1.0)


def neglected(mixture: Mixture, samples: Sequence[FailureSample], most: int) -> Floats:
    """(n, K) failed points that the mixture seldom reaches, the costliest first."""
    pf = reference_pf(samples)
    points, weights = np.hstack([seen.u.T for seen in samples]), np.concatenate([seen.weights for seen in samples])
    scores = mixture.importance(points) / pf
    costs, first = np.unique(
        np.where(scores > _NEGLECTED, -weights / pf * np.minimum(scores, 1e100), 0.0), return_index=True
    )
    return points[:, first[costs < -0.3][:most]]


def refit(
    samples: Sequence[FailureSample],
    anchors: Sequence[DesignPoint],
    strays: Floats,
    beta: float,
    rng: np.random.Generator,
) -> Mixture:
    """A density for each cluster of failures, beside those at the design points and a wide defensive part.

    Clusters form around the design points, and around `strays` (n, K) that lie apart from all of them.
    """
    points, weights, worth = pooled(samples, rng)
    n = len(points)
    centres = _spread_out(np.array([anchor.u for anchor in anchors]).reshape(-1, n), strays.T, points @ weights)
    owners = _clustered(points, weights, centres, fixed=len(anchors))
    shares = np.bincount(owners, weights, len(centres))
    parts: list[Part] = []
    small = []
    for rank, cluster in enumerate(np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]):
        own, mass = points[:, owners == cluster], weights[owners == cluster] / shares[cluster]
        count, hint = worth / (mass @ mass), centres[cluster] if cluster < len(anchors) else None
        if rank < _MOST_ELLIPSOIDS and count >= 12 and shares[cluster] > 0.01:
            tight, loose = _ellipsoids(own, mass, count, hint)
            parts += [(tight, 0.7 * shares[cluster]), (loose, 0.3 * shares[cluster])]
        else:
            small.append((_shrunk(own @ mass, count, hint), shares[cluster]))
    if small:
        parts.append((Spheres(np.array([centre for centre, _ in small])), np.array([share for _, share in small])))
    count = worth / (weights @ weights)
    whole: list[Part] = [(fit, 0.6) for fit in fit_marginals(points, weights, count)]
    if len(centres) > 1:
        whole += zip(_ellipsoids(points, weights, count, None), (0.35, 0.15), strict=True)
    return Mixture.of([*whole, *parts, *first_guess(anchors, n, beta).parts(0.3)])


def reweighted(mixture: Mixture, pilot: FailureSample) -> Mixture:
    """The mixture with the weights that suit a pilot drawn from it, by expectation-maximisation.

    Only fresh points can judge the parts: each fits the points that it was made from too well.
    Every part keeps some weight, except fitted ones that prove useless and would only cost time.
    """
    most = max(_POOL_VALUES * 2 // len(mixture.weights), 1)
    kept = slice(None, None, math.ceil(len(pilot.weights) / most))
    ratios, weights = mixture.ratios(pilot.u.T[:, kept]), np.minimum(pilot.weights[kept] / pilot.pf, 0.05)
    ratios /= np.maximum(ratios.max(axis=0), 1e-300)
    shares = mixture.weights
    for _ in range(8):
        shares = shares * (ratios @ (weights / np.maximum(shares @ ratios, 1e-300)))
        shares = shares / shares.sum()
    learnt, before, trust = (
        Mixture(mixture.groups, shares).parts(),
        mixture.parts(),
        0.8 * pilot.effective_size / (pilot.effective_size + 20),
    )
    parts: list[Part] = []
    for (group, share), (_, prior) in zip(learnt, before, strict=True):
        # Within a group of many, a pilot has too few points for each member.
        within = pilot.effective_size * share + 3 * len(group) * prior / prior.sum()
        is_defence = isinstance(group, Spheres) and not group.centres.any()
        least = _LEAST_DEFENCE * is_defence
        if is_defence or pilot.effective_size < 100 or share.sum() > (0.1 if isinstance(group, Marginals) else 0.003):
            parts.append((group, max(trust * share.sum() + (1 - trust) * prior.sum(), least) * within / within.sum()))
    return Mixture.of(parts)


def _spread_out(centres: Floats, strays: Floats, mean: Floats) -> Floats:
    """Adds each stray that points well away from every centre so far."""
    known = len(centres)
    for stray in strays:
        if len(centres) - known == _MOST_NEW_CENTRES:
            break
        # In many dimensions a point is mostly noise, so it is judged by its reach along each centre.
        reaches = centres @ stray / np.maximum((centres**2).sum(axis=1), 1e-12)
        is_far = ((centres - stray) ** 2).sum(axis=1) > 4 + 1.5 * len(stray)
        if ((reaches < 0.6) | is_far).all():
            centres = np.vstack([centres, stray])
    return centres if len(centres) else mean[None]


def _clustered(points: Floats, weights: Floats, centres: Floats, fixed: int) -> Ints:
    """k-means, in which the first `fixed` centres stay where they are."""
    centres = centres.copy()
    for _ in range(6 if len(centres) > max(fixed, 1) else 1):
        owners = (centres @ points - (centres**2).sum(axis=1)[:, None] / 2).argmax(axis=0)
        for cluster in range(fixed, len(centres)):
            if (own := np.where(owners == cluster, weights, 0.0)).any():
                centres[cluster] = _shrunk(points @ own / own.sum(), own.sum() ** 2 / (own @ own), None)
    return np.asarray(owners)


def _shrunk(mean: Floats, count: float, hint: Floats | None) -> Floats:
    """A sample mean with its noise taken out: drawn towards the design point's line, or with none made sparse."""
    n = len(mean)
    if hint is None or not hint.any():
        large = np.abs(mean) > math.sqrt(2 * math.log(n + 1) / count)
        sure = np.where(large, mean, 0.0) if n > 10 else mean
    else:
        sure = hint * (hint @ mean) / (hint @ hint) if count >= 12 else hint
    rest = mean - sure
    return np.asarray(sure + rest * max(1 - n / count / max(rest @ rest, 1e-300), 0.0))


def _ellipsoids(points: Floats, weights: Floats, count: float, hint: Floats | None) -> tuple[Ellipsoid, Ellipsoid]:
    """One that fits the cluster, and one that is nowhere narrow, to bound the weights in its tails.

    An axis is kept only where its variance stands out of the sampling noise (the Marchenko-Pastur band).
    """
    n, centre = len(points), _shrunk(points @ weights, count, hint)
    offsets = (points - centre[:, None]) * np.sqrt(weights)
    total = float(np.einsum("ij,ij->", offsets, offsets))
    if n <= _MOST_FULL_DIMENSIONS and count > 3 * n:
        variances, vectors = np.linalg.eigh(offsets @ offsets.T)
        noise, typical = 1.3 * math.sqrt(n / count), np.median(variances) if n > 4 else 1.0
        apart = (variances > typical * (1 + noise) ** 2) | (variances < typical * (1 - noise) ** 2)
        axes, variances = vectors.T[apart], variances[apart]
    else:
        axes = centre[None] / np.linalg.norm(centre) if centre @ centre > 0.1 else np.zeros((0, n))
        variances = ((axes @ offsets) ** 2).sum(axis=1)
    others = n - len(axes)
    rest = math.sqrt(max(total - variances.sum(), 1e-12) / others) if others else 1.0
    spreads, room = (
        (1.1 + min(math.sqrt(min(n, 20) / count), 0.6)) * np.sqrt(np.maximum(variances, 1e-16)),
        1 + 0.15 / math.sqrt(max(others, 1)),
    )
    tight = Ellipsoid(centre, axes, spreads, rest * room)
    return tight, Ellipsoid(centre, axes, np.maximum(1.3 * spreads, np.minimum(4 * spreads, 1.0)), rest * room**3)


def relative_variance(mixture: Mixture, samples: Sequence[FailureSample]) -> float:
    """The variance of one draw's score over pf squared, by the sample that is least kind to the mixture.

    Points found in other ways show the regions that the mixture itself would seldom reach.
    """
    pf = reference_pf(samples)
    moments = [np.minimum(seen.weights / pf, 0.1) @ (mixture.importance(seen.u.T) / pf) for seen in samples if seen.pf]
    return max(float(max(moments, default=math.inf)) - 1, 0.05)
