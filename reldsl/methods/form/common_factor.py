"""Events over planes that are independent given one common variable (Dunnett and Sobel 1955), or a few.

    pf = E[ P(event | t) ],  where plane i fails with probability Phi((l_i . t - beta_i) / sqrt(1 - |l_i|^2))

and l_i are its loadings on the standard normal factors t. That covers independent members, equal correlation, and
members with their own strengths under common loads.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.event import Event, chance_of, is_read_once
from reldsl.methods.sampling.mixture import Mixture, Spheres
from reldsl.methods.sampling.tally import Tally
from reldsl.probability.normal import Z95, normal_density

_SAME_CORRELATION = 1e-7
"""Closer correlations count as equal, since the alphas come from searches that are no more accurate."""
_LEAST_OWN_VARIANCE = 1e-4
"""With less, a member fails as a step in the factor, which quadrature resolves too slowly."""
_WANTED_ERROR, _HALVINGS = 1e-8, 9
"""The trapezoidal rule's relative error, and enough halvings of its step to resolve the steepest member allowed."""
_MOST_FACTORS = 10
"""In more dimensions a mixture of spheres fits too poorly."""
_ADAPTING_ROUNDS, _COUNTED_ROUNDS, _ROUND_POINTS = 5, 8, 4000
"""They give about 1 % on the test problems. Fewer adapting rounds may not reach a far peak."""
_CENTRES = 300
"""Of the adapted mixture. More follow the peaks better, and make each weight dearer."""
_FEWEST_HITS = 300
"""With fewer effective hits the sample's own error is not believed."""


def common_factor_probability(event: Event, alphas: Floats, betas: Floats) -> tuple[float, float] | None:
    """pf and its relative error, for an event that uses every plane; None where there is no such factor."""
    loadings = _loadings(alphas) if is_read_once(event) else None
    if loadings is None:
        return None
    spreads = np.sqrt(1 - loadings**2)

    def integrand(factor: Floats) -> Floats:
        given = _conditional(event, factor[None], loadings[:, None], betas, spreads)
        return np.asarray(given * normal_density(factor))

    step = 0.25
    nodes = np.arange(-39, 39.1, step)
    values = integrand(nodes)
    if not values.any():
        return None
    felt = nodes[values >= 1e-18 * values.max()]
    area, error = step * values.sum(), math.inf
    for _ in range(_HALVINGS):
        finer = (area + step * integrand(np.arange(felt[0] - 0.25 + step / 2, felt[-1] + 0.25, step)).sum()) / 2
        area, error, step = finer, abs(finer - area) / finer, step / 2
        # A member's rise must be resolved before two sums that agree are believed.
        if error < _WANTED_ERROR and step < spreads.min():
            return min(float(area), 1.0), _WANTED_ERROR
    return None


def few_factor_probability(
    event: Event, alphas: Floats, betas: Floats, rng: np.random.Generator
) -> tuple[float, float] | None:
    """As `common_factor_probability`, by adaptive importance sampling of several factors."""
    loadings = _several_loadings(alphas) if is_read_once(event) else None
    if loadings is None:
        return None
    spreads, dimension = np.sqrt(1 - (loadings**2).sum(axis=1)), loadings.shape[1]
    wide = Spheres(np.zeros((1, dimension)), 4.0)
    mixture, tally = Mixture.of([(wide, 1.0)]), Tally()
    for round_ in range(_ADAPTING_ROUNDS + _COUNTED_ROUNDS):
        factors = mixture.draw(rng, dimension, _ROUND_POINTS)
        scores = _conditional(event, factors, loadings, betas, spreads) * mixture.importance(factors)
        if round_ >= _ADAPTING_ROUNDS:
            tally += Tally.of(scores)
        elif scores.any():
            # Flattened weights keep the lesser peaks alive.
            chances = np.sqrt(scores) / np.sqrt(scores).sum()
            centres = factors.T[rng.choice(_ROUND_POINTS, _CENTRES, p=chances)]
            mixture = Mixture.of([(Spheres(centres, 0.8), 0.9 / _CENTRES), (wide, 0.1)])
    return (min(tally.mean, 1.0), Z95 * tally.relative_error) if tally.effective_hits > _FEWEST_HITS else None


def _conditional(event: Event, factors: Floats, loadings: Floats, betas: Floats, spreads: Floats) -> Floats:
    """(N,) the event's probability given the factors (q, N), on which the planes have `loadings` (m, q)."""
    return chance_of(
        event, lambda rows: special.ndtr((loadings[rows] @ factors - betas[rows, None]) / spreads[rows, None])
    )


def _several_loadings(alphas: Floats) -> Floats | None:
    """(m, q) from the variables that planes share, or else from the correlations' eigenvalues above the least."""
    shared = alphas[:, np.count_nonzero(alphas, axis=0) > 1]
    values, vectors = np.linalg.eigh(shared @ shared.T)
    if (shared**2).sum(axis=1).max() > 1 - _LEAST_OWN_VARIANCE:
        values, vectors = np.linalg.eigh(alphas @ alphas.T)
        values = values - values[0]
    kept = values > _SAME_CORRELATION
    loadings = vectors[:, kept] * np.sqrt(values[kept])
    usable = 0 < kept.sum() <= _MOST_FACTORS and (loadings**2).sum(axis=1).max() < 1 - _LEAST_OWN_VARIANCE
    return loadings if usable else None


def _loadings(alphas: Floats) -> Floats | None:
    """The vector whose outer product gives the correlations off the diagonal, found without forming them all."""
    probes = np.cos(np.outer(np.arange(1, len(alphas) + 1) ** 2, [1.0, math.sqrt(2), math.e]))
    images = alphas @ (alphas.T @ probes) - probes
    first = int(np.abs(images).sum(axis=1).argmax())
    row = alphas @ alphas[first]
    row[first] = 0
    third, second = np.argsort(np.abs(row))[-2:]
    loadings = np.zeros(len(alphas))
    if abs(row[second]) > _SAME_CORRELATION:
        between = alphas[second] @ alphas[third]
        square = row[second] * row[third] / between if abs(between) > _SAME_CORRELATION else abs(row[second])
        if square <= 0:
            return None
        loadings = row / math.sqrt(square)
        loadings[first] = math.sqrt(square)
    expected = np.outer(loadings, loadings @ probes) - loadings[:, None] ** 2 * probes
    fits = np.abs(images - expected).max() < _SAME_CORRELATION and (loadings**2).max() < 1 - _LEAST_OWN_VARIANCE
    return loadings if fits else None
