"""Experiment designs. Each gives offsets (N, k) from a centre, within [-1, 1], for the caller to scale."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats


def axial(size: int) -> Floats:
    """The centre, then a step up each axis, then a step down each: 2k + 1 points fix a separable quadratic."""
    return np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])


def axial_with_pairs(size: int) -> Floats:
    """`axial`, then a step up each pair of axes: (k + 1)(k + 2) / 2 points fix a full quadratic."""
    first, second = np.triu_indices(size, 1)
    return np.vstack([axial(size), np.eye(size)[first] + np.eye(size)[second]])


def axial_with_halves(size: int) -> Floats:
    """`axial`, then its steps halved: five levels on each axis also fix an exponent."""
    return np.vstack([axial(size), axial(size)[1:] / 2])


def latin_hypercube(size: int, count: int, rng: np.random.Generator) -> Floats:
    """One point in each of `count` equal slices of every axis."""
    from scipy.stats import qmc

    return 2 * qmc.LatinHypercube(size, rng=rng).random(count) - 1
