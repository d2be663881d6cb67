"""A factor F of a correlation matrix C, so that F u has the correlation C = F F' for independent normals u.

F is the Cholesky factor wherever that is stable. A smooth random field has a matrix that is singular to rounding, and
there F is the symmetric square root, turned so that it goes over into the Cholesky factor as C becomes regular.
So F is one smooth function of C, and can be differenced by the parameters that C depends on.
"""

from __future__ import annotations

import math

import numpy as np

from reldsl.arrays import Floats

_REGULAR = 1e-6
"""Below this least eigenvalue, rounding shows in the differences of a Cholesky factor."""
_FADED = 1e-11
"""Eigenvalues fade out around this size, since the square root would magnify their rounding."""
_ROUNDING = 1e-13
"""A column of the factor below this is zero, but for rounding."""
_INDEFINITE = -1e-9
"""An eigenvalue below this is not rounding: the matrix is impossible."""
_MISFIT = 1e-8
"""The most by which an entry of F F' may miss C; it covers an eigenvalue of `_INDEFINITE`."""
_FARTHEST_MEAN = 3.0
"""In standard deviations along one axis of a singular matrix."""
_MOST_ROUNDS, _ROUNDS_WORK = 100, 5e8
"""A round of the search for the nearest matrix costs n^3; these keep the whole search under about a second."""


class ImpossibleMatrix(ValueError):
    """No set of variables has these correlations together."""


def correlation_factor(correlation: Floats) -> Floats:
    """(n, n), checked against the matrix. Raises `ImpossibleMatrix` for one that is not positive semi-definite."""
    if not np.isfinite(correlation).all():
        raise ImpossibleMatrix
    try:
        np.linalg.cholesky(correlation - _REGULAR * np.eye(len(correlation)))
        factor: Floats = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        exact = _with_zero_columns(correlation)
        factor = _turned_root(correlation) if exact is None else exact
    if not _misfit(factor, correlation) <= _MISFIT:
        raise ImpossibleMatrix
    return factor


def _misfit(factor: Floats, correlation: Floats) -> float:
    return float(np.abs(factor @ factor.T - correlation).max())


def _with_zero_columns(correlation: Floats) -> Floats | None:
    """The Cholesky factor where some variables follow exactly from earlier ones, as at a correlation of 1."""
    factor = np.zeros_like(correlation)
    for j in range(len(correlation)):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > _REGULAR:
            factor[j:, j] = column / math.sqrt(column[0])
        elif np.abs(column).max() > _ROUNDING:
            return None
    return None if factor.diagonal().all() else factor


def _turned_root(correlation: Floats) -> Floats:
    """C^(1/2) Q, with the rotation Q that turns the root of C + ridge I into its Cholesky factor."""
    variances, axes = np.linalg.eigh(correlation)
    if variances[0] < _INDEFINITE:
        raise ImpossibleMatrix
    ridge = _REGULAR * max(1 - variances[0] / _REGULAR, 0) ** 2
    triangle = np.linalg.cholesky(correlation + ridge * np.eye(len(correlation)))
    kept = np.maximum(variances, 0)
    scales = np.sqrt(kept / (variances + ridge)) * kept**2 / (kept**2 + _FADED**2)
    return np.asarray((axes * scales) @ (axes.T @ triangle))


def solve_factor(factor: Floats, z: Floats, transposed: bool = False) -> Floats:
    """The u with F u = z; with `transposed`, F' u = z.

    A singular matrix has axes along which the variables do not scatter, and those are left out: the answer is the
    shortest that fits along the others. Without `transposed`, so is an axis along which z is out of reach.
    """
    if factor.diagonal().all() and not np.triu(factor, 1).any():
        return np.asarray(np.linalg.solve(factor.T if transposed else factor, z), dtype=float)
    variances, axes = np.linalg.eigh(factor @ factor.T)
    variances, axes = variances[variances > _REGULAR], axes[:, variances > _REGULAR]
    if transposed:
        return np.asarray(axes @ (axes.T @ (factor @ z) / variances))
    along = axes.T @ z
    along[np.abs(along) > _FARTHEST_MEAN * np.sqrt(variances)] = 0
    return np.asarray(factor.T @ (axes @ (along / variances)))


def nearest_correlation(matrix: Floats) -> Floats:
    """The valid correlation matrix that is nearest in least squares; for hundreds of rows, one close to that.

    It is `matrix` with a shifted diagonal and its negative eigenvalues cut (Higham 2002). The shifts are found by
    steps with momentum. Their number depends on the size alone, so the answer has no jumps as `matrix` changes.
    """
    shifts = ahead = np.zeros(len(matrix))
    for step in range(min(int(_ROUNDS_WORK / len(matrix) ** 3), _MOST_ROUNDS)):
        moved = ahead + 1 - (_cut_root(matrix + np.diag(ahead)) ** 2).sum(axis=1)
        shifts, ahead = moved, moved + step / (step + 3) * (moved - shifts)
    root = _cut_root(matrix + np.diag(shifts))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def _cut_root(matrix: Floats) -> Floats:
    variances, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0)))
