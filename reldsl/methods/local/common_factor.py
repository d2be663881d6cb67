"""Events over planes that are independent given one common variable, by a single integral (Dunnett and Sobel 1955).

That covers independent members, equal correlation, and members with their own strengths under one load.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.event import Event

_SAME_CORRELATION = 1e-7
_LEAST_OWN_VARIANCE = 1e-4
_WANTED_ERROR = 1e-8
_HALVINGS = 9


def common_factor_probability(event: Event, alphas: Floats, betas: Floats) -> tuple[float, float] | None:
    """pf and its relative error, for an event that uses every plane; None where there is no such factor."""
    loadings = _loadings(alphas) if _leaf_count(event) == len(betas) else None
    if loadings is None:
        return None
    spreads = np.sqrt(1 - loadings**2)

    def conditional(part: Event, factor: Floats) -> Floats:
        if isinstance(part, int):
            return np.asarray(special.ndtr((loadings[part] * factor - betas[part]) / spreads[part]))
        if part.is_parallel:
            return np.asarray(math.prod(conditional(member, factor) for member in part.members))
        # Row j is the chance that j or more of the members so far fail.
        reached = np.vstack([np.ones_like(factor), np.zeros((part.k, len(factor)))])
        for member in part.members:
            reached[1:] += (reached[:-1] - reached[1:]) * conditional(member, factor)
        return np.asarray(reached[-1])

    def integrand(factor: Floats) -> Floats:
        return np.asarray(conditional(event, factor) * np.exp(-(factor**2) / 2) / math.sqrt(2 * math.pi))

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


def _leaf_count(event: Event) -> int:
    return 1 if isinstance(event, int) else sum(map(_leaf_count, event.members))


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
