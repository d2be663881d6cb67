"""Many small convolutions at once: separable functions of standard normal variables held inside boxes.

A function is constant on each cell of a box's side and is rounded to whole lattice steps. The convolution is exact
for the rounded function, so sampling that same function can correct it with no error left over.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from reldsl.arrays import Floats, Ints
from reldsl.probability.normal import normal_mass

CELLS, NODES = 32, 256
"""Of a box's side, and of the lattice, whose nodes fit in a byte. Fewer leave more for sampling to correct."""


def cell_edges(lower: Floats, upper: Floats) -> Floats:
    """(..., n, CELLS + 1) for boxes (..., n)."""
    return np.asarray(lower[..., None] + (upper - lower)[..., None] * np.linspace(0, 1, CELLS + 1))


def cell_shares(lower: Floats, upper: Floats) -> Floats:
    """(..., n, CELLS) each cell's probability, given that the variable is in the box."""
    edges = cell_edges(lower, upper)
    masses = normal_mass(edges[..., :-1], edges[..., 1:])
    return np.asarray(masses / masses.sum(axis=-1, keepdims=True))


def normal_between(lower: Floats, upper: Floats, fractions: Floats) -> Floats:
    """The quantiles of a standard normal variable held between `lower` and `upper`, counted from the outer end."""
    side = np.where(lower > 0, -1.0, 1.0)
    outer = special.ndtr(np.minimum(side * lower, side * upper))
    return np.asarray(np.clip(side * special.ndtri(outer + fractions * normal_mass(lower, upper)), lower, upper))


def rounded(terms: Floats) -> tuple[Ints, Floats, Floats]:
    """Terms (..., n, CELLS) as whole nodes, and `least` and `step` such that the sum is `least + step * nodes`."""
    least = terms.min(axis=-1, keepdims=True)
    rises = terms - least
    step = np.maximum(rises.max(axis=-1).sum(axis=-1) / (NODES - terms.shape[-2]), 1e-200)
    return np.rint(rises / step[..., None, None]).astype(np.uint8), least.sum(axis=(-1, -2)), step


def tilted(nodes: Ints, shares: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """The cells' shares weighted by `exp(-theta nodes)` and normalised, and the logarithm of the factor removed."""
    weighted = shares * np.exp(-theta[..., None, None] * nodes)
    sums = weighted.sum(axis=-1)
    return weighted / sums[..., None], np.log(sums).sum(axis=-1)


def tilt_towards(nodes: Ints, shares: Floats, target: Floats) -> Floats:
    """The theta, up to 1, that brings the mean of the sum near `target`, by bisection of its logarithm."""
    log_theta = np.full(target.shape, -4.0)
    for change in 2.0 ** np.arange(1, -5, -1):
        mean = (tilted(nodes, shares, np.exp(log_theta))[0] * nodes).sum(axis=(-1, -2))
        log_theta += np.where(mean > target, change, -change)
    return np.asarray(np.exp(log_theta))


def blended(nodes: Ints, shares: Floats, theta: Floats, limits: Ints) -> tuple[Ints, Ints]:
    """One function and its limit, which holds wherever k functions (..., k, n, CELLS) are all within their `limits`.

    It is their weighted sum. The weights start at `theta` and move, one at a time, to tighten Chernoff's bound.
    """
    weights = theta / theta.shape[-1]
    total = (weights[..., None, None] * nodes).sum(axis=-3)
    for member in list(range(theta.shape[-1])) * 4:
        own, weight = nodes[..., member, :, :], weights[..., member]
        masses = shares * np.exp(total.min(axis=-1, keepdims=True) - total)
        masses /= masses.sum(axis=-1, keepdims=True)
        means = (masses * own).sum(axis=-1, keepdims=True)
        variance = (masses * (own - means) ** 2).sum(axis=(-1, -2)) + 1
        change = np.clip((means.sum(axis=(-1, -2)) - limits[..., member]) / variance, -weight, weight + 0.05)
        weights[..., member] += change
        total += change[..., None, None] * own
    joint, least, step = rounded(total)
    limit = np.clip(((weights * limits).sum(axis=-1) - least) / step + 2, -1, NODES)
    return joint, np.where(weights.sum(axis=-1) > 0, np.floor(limit), NODES).astype(int)


def probabilities_up_to(nodes: Ints, shares: Floats, theta: Floats, limits: Ints) -> Floats:
    """P(sum of nodes <= limit) for `limits` (..., L), accurate at and below the sum that `theta` aims at."""
    masses, log_scale = tilted(nodes, shares, theta)
    rows = np.arange(nodes.size // CELLS).reshape(*nodes.shape[:-1], 1)
    laws = np.bincount((rows * NODES + nodes).ravel(), masses.ravel(), rows.size * NODES)
    law = fft.irfft(fft.rfft(laws.reshape(*nodes.shape[:-1], NODES)).prod(axis=-2), NODES)
    sums = (law * np.exp(log_scale[..., None] + theta[..., None] * np.arange(NODES))).cumsum(axis=-1)
    inside = np.clip(np.take_along_axis(sums, np.clip(limits, 0, NODES - 1), axis=-1), 0.0, 1.0)
    return np.where(limits < 0, 0.0, np.where(limits >= NODES - 1, 1.0, inside))
