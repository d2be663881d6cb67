"""Fits an importance sampling density to the failures seen so far.

The ideal density is 1(g <= 0) phi / pf. A mixture h = sum_k a_k h_k approaches it: weighted k-means groups the
failed points, each cluster gets normal densities with its mean and covariance, and wide normals bound the weights
(defensive sampling, Hesterberg 1995). Expectation-maximisation on fresh points u_i with weights w_i then repeats

    a_k <- a_k sum_i w_i h_k(u_i) / h(u_i),    scaled to sum to 1.

The numbers are working values, not derived ones. They change the variance of an estimate, and not its mean.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.auto.marginals import Marginals, fit_marginals
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.sampling.failure_sample import FailureSample, reference_pf
from reldsl.methods.sampling.mixture import Ellipsoid, Mixture, Part, Spheres, around_design_points, defensive

USABLE_SIZE = 5
"""Effective failures from which a sample is a rough guide. With fewer, one point decides."""
_DESIGN_POINT_SHARE, _DEFENSIVE_BETAS = 3, (0.0, 0.7, 1.2)
"""The first guess: design points against a defence of weight 1, whose normals reach these multiples of beta.
More defence wastes samples where FORM is right, and less leaves other regions unseen."""
_MARGINALS_SHARE, _OVERALL_SHARES, _FIRST_GUESS_SHARE, _TIGHT_AND_LOOSE = 0.6, (0.35, 0.15), 0.3, (0.7, 0.3)
"""A refit's weights beside 1 for all clusters, and the split within one. Each gives the next pilot points to judge."""
_HEAVIEST_PART, _UNCUT_WEIGHT = 4, 50
"""At most one weight in so many is cut down, and none under pf over so many: more cutting would distort the shape."""
_LEAST_SIZE = 3
"""Effective points that any sample counts for in the pool, so that a region seen only once is not lost."""
_POOL_A_VARIABLE, _POOL_A_SAMPLE, _FEWEST_POOLED, _POOL_VALUES = 5, 2500, 100, 2_000_000
"""Points kept for a fit, and the most coordinates. More make the fit slow, and fewer make it noisy."""
NEGLECTED, _LEAST_COST = 30.0, 0.3
"""A point is neglected if a sample there scores so many times pf, and it adds so much to the relative variance.
Lower values would give clusters to the ordinary tail of a good density."""
_MOST_ELLIPSOIDS, _LEAST_CLUSTER_SHARE, _MOST_NEW_CENTRES = 10, 0.01, 8
"""Each density costs time at every sample, so small clusters get only a sphere, and a refit adds only a few."""
_FEWEST_FOR_A_SHAPE = 12
"""Effective points below which a cluster's mean and covariance are mostly noise."""
_EM_STEPS, _K_MEANS_STEPS = 8, 6
"""Both start near their answer, and further steps would fit the sample's noise."""
_HEAVIEST_IN_EM, _HEAVIEST_IN_VARIANCE = 0.05, 0.1
"""The largest share of pf that one point stands for, so that a single lucky point cannot decide."""
_MOST_TRUST, _HALF_TRUST_SIZE, _PRIOR_POINTS = 0.8, 20, 3
"""How far a pilot moves the weights, its size for half of that, and the points a member that the old weights count
as within a group. With more trust, a region that the pilot missed would lose its density."""
_LEAST_DEFENCE = 0.025
"""The least weight of a defensive normal. The plain one bounds every importance weight by about its inverse."""
_SIZE_TO_DROP, _USELESS_MARGINALS, _USELESS_NORMAL = 100, 0.1, 0.003
"""A pilot of this effective size may drop a part with less weight. Histograms cost more a sample, so must earn more."""
_OWN_REACH, _FAR_SQUARED, _FAR_SQUARED_A_VARIABLE = 0.6, 4, 1.5
"""A point belongs to a centre if it reaches this share of it and is not far off; scatter alone gives a squared
distance of 1 a variable. Stricter tests split one region, and looser ones merge two."""
_SPARSE_DIMENSIONS = 10
"""In more variables, the noise of a mean's many small coordinates outweighs what they tell."""
_MOST_FULL_DIMENSIONS, _POINTS_A_DIMENSION = 250, 3
"""A full covariance is too slow in more variables, and too noisy with fewer effective points for each."""
_NOISE_ROOM, _FEW_AXES = 1.3, 4
"""Widens the Marchenko-Pastur band, which is a large-sample limit. So few variances have no useful median."""
_LEAST_OFFSET = 0.1
"""The squared distance from the origin below which a centre gives no direction for an axis."""
_WIDENING, _MOST_FOR_NOISE, _NOISY_AXES, _REST_WIDENING = 1.1, 0.6, 20, 0.15
"""A fit is widened along its axes, more where points are few, and slightly across them, where the loss multiplies
over the variables. Too narrow a density has unbounded weights; too wide a one only wastes samples."""
_LOOSE_WIDENING, _MOST_LOOSE_WIDENING, _LOOSE_REST_POWER = 1.3, 4, 3
"""The same for the loose ellipsoid, which must cover the tight one's tails and still hit the region."""
_LEAST_VARIANCE = 0.05
"""A smaller relative variance is taken as the luck of the sample."""


def first_guess(points: Sequence[DesignPoint], dimension: int, beta: float) -> Mixture:
    """A density from the design points alone, if any, with wide normals for failure near the index `beta`."""
    near = around_design_points(points).parts(_DESIGN_POINT_SHARE) if points else []
    return Mixture.of([*near, *defensive(dimension, [multiple * beta for multiple in _DEFENSIVE_BETAS])])


def pooled(samples: Sequence[FailureSample], rng: np.random.Generator) -> tuple[Floats, Floats, float]:
    """All failed points (n, K), weights that sum to 1, and the share of their effective size that is independent."""
    useful, pf = [seen for seen in samples if seen.pf], reference_pf(samples)
    parts = []
    for seen in useful:
        # A few huge weights would leave nothing to fit a shape to.
        cap = np.sort(seen.weights)[
            -max(min(len(seen.weights) // _HEAVIEST_PART, int(math.sqrt(len(seen.weights)))), 1)
        ]
        weights = np.minimum(seen.weights, max(cap, seen.pf / _UNCUT_WEIGHT))
        parts.append(weights / weights.sum() * min(seen.pf / pf, 1.0) ** 0.5 * max(seen.effective_size, _LEAST_SIZE))
    points, weights = np.hstack([seen.u.T for seen in useful]), np.concatenate(parts)
    independent = sum(seen.effective_size for seen in useful)
    wanted = _POOL_A_VARIABLE * len(points) + _POOL_A_SAMPLE * len(useful)
    if len(weights) > (most := max(min(_POOL_VALUES // len(points), wanted), _FEWEST_POOLED)):
        # Thinned by weight, keeping every heavy point.
        chance = np.minimum(weights / weights.sum() * most, 1.0)
        kept = rng.random(len(weights)) < chance
        points, weights = points[:, kept], weights[kept] / chance[kept]
    weights = weights / weights.sum()
    return points, weights, min(independent * (weights @ weights), 1.0)


def neglected(mixture: Mixture, samples: Sequence[FailureSample], most: int) -> Floats:
    """(n, K) failed points that the mixture seldom reaches, the costliest first."""
    pf = reference_pf(samples)
    points, weights = np.hstack([seen.u.T for seen in samples]), np.concatenate([seen.weights for seen in samples])
    scores = mixture.importance(points) / pf
    costs = np.where(scores > NEGLECTED, weights / pf * np.minimum(scores, 1e100), 0.0)
    negated, first = np.unique(-costs, return_index=True)
    return points[:, first[-negated > _LEAST_COST][:most]]


def refit(
    samples: Sequence[FailureSample],
    design_points: Sequence[DesignPoint],
    outliers: Floats,
    beta: float,
    rng: np.random.Generator,
) -> Mixture:
    """A density for each cluster of failures, beside those at the design points and a wide defensive part.

    Clusters form around the design points, and around `outliers` (n, K) that lie apart from all of them.
    """
    points, weights, independent = pooled(samples, rng)
    n = len(points)
    centres = _with_new_centres(
        np.array([point.u for point in design_points]).reshape(-1, n), outliers.T, points @ weights
    )
    owners = _clustered(points, weights, centres, fixed=len(design_points))
    shares = np.bincount(owners, weights, len(centres))
    parts: list[Part] = []
    small = []
    for rank, cluster in enumerate(np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]):
        own, mass = points[:, owners == cluster], weights[owners == cluster] / shares[cluster]
        count, design_point = independent / (mass @ mass), centres[cluster] if cluster < len(design_points) else None
        if rank < _MOST_ELLIPSOIDS and count >= _FEWEST_FOR_A_SHAPE and shares[cluster] > _LEAST_CLUSTER_SHARE:
            parts += zip(
                _ellipsoids(own, mass, count, design_point), shares[cluster] * np.array(_TIGHT_AND_LOOSE), strict=True
            )
        else:
            small.append((_shrunk(own @ mass, count, design_point), shares[cluster]))
    if small:
        parts.append((Spheres(np.array([centre for centre, _ in small])), np.array([share for _, share in small])))
    count = independent / (weights @ weights)
    whole: list[Part] = [(fit, _MARGINALS_SHARE) for fit in fit_marginals(points, weights, count)]
    if len(centres) > 1:
        whole += zip(_ellipsoids(points, weights, count, None), _OVERALL_SHARES, strict=True)
    return Mixture.of([*whole, *parts, *first_guess(design_points, n, beta).parts(_FIRST_GUESS_SHARE)])


def reweighted(mixture: Mixture, pilot: FailureSample) -> Mixture:
    """The mixture with the weights that suit a pilot drawn from it, by expectation-maximisation.

    Only fresh points can judge the parts: each fits the points that it was made from too well.
    Every part keeps some weight, except fitted ones that prove useless and would only cost time.
    """
    most = max(_POOL_VALUES * 2 // len(mixture.weights), 1)
    kept = slice(None, None, math.ceil(len(pilot.weights) / most))
    ratios, weights = mixture.ratios(pilot.u.T[:, kept]), np.minimum(pilot.weights[kept] / pilot.pf, _HEAVIEST_IN_EM)
    ratios /= np.maximum(ratios.max(axis=0), 1e-300)
    shares = mixture.weights
    for _ in range(_EM_STEPS):
        shares = shares * (ratios @ (weights / np.maximum(shares @ ratios, 1e-300)))
        shares = shares / shares.sum()
    trust = _MOST_TRUST * pilot.effective_size / (pilot.effective_size + _HALF_TRUST_SIZE)
    parts: list[Part] = []
    for (group, share), (_, prior) in zip(Mixture(mixture.groups, shares).parts(), mixture.parts(), strict=True):
        # Within a group of many, a pilot has too few points for each member.
        within = pilot.effective_size * share + _PRIOR_POINTS * len(group) * prior / prior.sum()
        is_defence = isinstance(group, Spheres) and not group.centres.any()
        least = _LEAST_DEFENCE if is_defence else 0.0
        useless = _USELESS_MARGINALS if isinstance(group, Marginals) else _USELESS_NORMAL
        if is_defence or pilot.effective_size < _SIZE_TO_DROP or share.sum() > useless:
            parts.append((group, max(trust * share.sum() + (1 - trust) * prior.sum(), least) * within / within.sum()))
    return Mixture.of(parts)


def _with_new_centres(centres: Floats, outliers: Floats, mean: Floats) -> Floats:
    """Adds each outlier that points well away from every centre so far."""
    known = len(centres)
    for outlier in outliers:
        if len(centres) - known == _MOST_NEW_CENTRES:
            break
        # In many dimensions a point is mostly noise, so it is judged by its reach along each centre.
        reaches = centres @ outlier / np.maximum((centres**2).sum(axis=1), 1e-12)
        is_far = ((centres - outlier) ** 2).sum(axis=1) > _FAR_SQUARED + _FAR_SQUARED_A_VARIABLE * len(outlier)
        if ((reaches < _OWN_REACH) | is_far).all():
            centres = np.vstack([centres, outlier])
    return centres if len(centres) else mean[None]


def _clustered(points: Floats, weights: Floats, centres: Floats, fixed: int) -> Ints:
    """k-means, in which the first `fixed` centres stay where they are."""
    centres = centres.copy()
    for _ in range(_K_MEANS_STEPS if len(centres) > max(fixed, 1) else 1):
        owners = (centres @ points - (centres**2).sum(axis=1)[:, None] / 2).argmax(axis=0)
        for cluster in range(fixed, len(centres)):
            if (own := np.where(owners == cluster, weights, 0.0)).any():
                centres[cluster] = _shrunk(points @ own / own.sum(), own.sum() ** 2 / (own @ own), None)
    return np.asarray(owners)


def _shrunk(mean: Floats, count: float, design_point: Floats | None) -> Floats:
    """A sample mean with its noise taken out: drawn towards the design point's line, or with none made sparse."""
    n = len(mean)
    if design_point is None or not design_point.any():
        large = np.abs(mean) > math.sqrt(2 * math.log(n + 1) / count)
        sure = np.where(large, mean, 0.0) if n > _SPARSE_DIMENSIONS else mean
    else:
        sure = (
            design_point * (design_point @ mean) / (design_point @ design_point)
            if count >= _FEWEST_FOR_A_SHAPE
            else design_point
        )
    rest = mean - sure
    return np.asarray(sure + rest * max(1 - n / count / max(rest @ rest, 1e-300), 0.0))


def _ellipsoids(
    points: Floats, weights: Floats, count: float, design_point: Floats | None
) -> tuple[Ellipsoid, Ellipsoid]:
    """One that fits the cluster, and one that is nowhere narrow, to bound the weights in its tails.

    An axis is kept only where its variance stands out of the sampling noise (the Marchenko-Pastur band).
    """
    n, centre = len(points), _shrunk(points @ weights, count, design_point)
    offsets = (points - centre[:, None]) * np.sqrt(weights)
    total = float(np.einsum("ij,ij->", offsets, offsets))
    if n <= _MOST_FULL_DIMENSIONS and count > _POINTS_A_DIMENSION * n:
        variances, vectors = np.linalg.eigh(offsets @ offsets.T)
        noise, typical = _NOISE_ROOM * math.sqrt(n / count), np.median(variances) if n > _FEW_AXES else 1.0
        apart = (variances > typical * (1 + noise) ** 2) | (variances < typical * (1 - noise) ** 2)
        axes, variances = vectors.T[apart], variances[apart]
    else:
        axes = centre[None] / np.linalg.norm(centre) if centre @ centre > _LEAST_OFFSET else np.zeros((0, n))
        variances = ((axes @ offsets) ** 2).sum(axis=1)
    others = n - len(axes)
    rest = math.sqrt(max(total - variances.sum(), 1e-12) / others) if others else 1.0
    widening = _WIDENING + min(math.sqrt(min(n, _NOISY_AXES) / count), _MOST_FOR_NOISE)
    tight, room = widening * np.sqrt(np.maximum(variances, 1e-16)), 1 + _REST_WIDENING / math.sqrt(max(others, 1))
    loose = np.maximum(_LOOSE_WIDENING * tight, np.minimum(_MOST_LOOSE_WIDENING * tight, 1.0))
    return Ellipsoid(centre, axes, tight, rest * room), Ellipsoid(centre, axes, loose, rest * room**_LOOSE_REST_POWER)


def relative_variance(mixture: Mixture, samples: Sequence[FailureSample]) -> float:
    """The variance of one draw's score over pf squared, by the sample that is least kind to the mixture.

    Points found in other ways show the regions that the mixture itself would seldom reach.
    """
    pf, useful = reference_pf(samples), [seen for seen in samples if seen.pf]
    moments = [np.minimum(s.weights / pf, _HEAVIEST_IN_VARIANCE) @ (mixture.importance(s.u.T) / pf) for s in useful]
    return max(float(max(moments, default=math.inf)) - 1, _LEAST_VARIANCE)
