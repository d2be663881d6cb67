"""The point nearest the origin with `normals @ u >= offsets`, for many small polyhedra at once."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats

_FARTHEST_SQUARED = 1e9
_FEWEST_PAIRS = 3


def multipliers_of(normals: Floats, offsets: Floats) -> Floats:
    """(N, k) the weights of the normals (N, k, n) that add up to each nearest point; NaN where there is none.

    A normal has length 1, or is zero with an offset that constrains nothing.
    """
    if offsets.shape[1] == 2 and len(offsets) >= _FEWEST_PAIRS:
        return _of_pairs(normals, offsets)
    return np.array([_by_least_squares(*one) for one in zip(normals, offsets, strict=True)]).reshape(offsets.shape)


def _by_least_squares(normals: Floats, offsets: Floats) -> Floats:
    """Least-distance programming through non-negative least squares (Lawson and Hanson)."""
    from scipy.optimize import nnls

    matrix = np.concatenate([normals.T, offsets[None]])
    wanted = np.zeros(len(matrix))
    wanted[-1] = 1
    try:
        weights, _ = nnls(matrix, wanted, maxiter=50 * len(offsets) + 100)
    except RuntimeError:
        return np.full(len(offsets), np.nan)
    slack = 1 - offsets @ weights
    return np.asarray(weights / (slack if slack * _FARTHEST_SQUARED > 1 else np.nan))


@np.errstate(all="ignore")
def _of_pairs(normals: Floats, offsets: Floats) -> Floats:
    """The farther plane's own nearest point if the other allows it, or else the nearest point of their edge."""
    cosine, other = np.vecdot(normals[:, 0], normals[:, 1])[:, None], offsets[:, ::-1]
    alone = np.maximum(offsets, 0) * (offsets.argmax(axis=1)[:, None] == (0, 1))
    is_allowed = (alone[:, ::-1] * cosine + alone >= offsets - 1e-12).all(axis=1, keepdims=True)
    weights = np.where(is_allowed, alone, (offsets - cosine * other) / np.maximum(1 - cosine**2, 0))
    return np.where(np.abs(np.vecdot(weights, offsets))[:, None] < _FARTHEST_SQUARED, weights, np.nan)
