"""The exact probability that a quadratic in independent standard normals is not positive.

The margin is `constant + sum(linear * u + eigenvalues * u**2)`. Its moment generating function is inverted
(Imhof 1961; Rice 1980) along a hyperbola through the saddle point, which keeps the relative accuracy in the tail.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from reldsl.arrays import Floats

_EPSILON = float(np.finfo(float).eps)
_STEP, _WANTED_ERROR, _HALVINGS = 0.05, 1e-8, 4
"""The trapezoidal rule converges geometrically here, so the first step mostly meets the error, and few halvings do."""
_PATH_END = 80.0
"""Of the hyperbola's parameter. The slowest integrand falls as exp(-v / 2), and is below rounding there."""
_NODES_A_BLOCK = 72
"""The path is followed in blocks until it dies away. A bell-shaped integrand needs only one."""


def quadratic_probability(constant: float, linear: Floats, eigenvalues: Floats) -> tuple[float, float]:
    """P(margin <= 0), and a bound on its relative error. Both are NaN if a coefficient is not finite."""
    log_tail, error, tail_fails = _tail(constant, linear, eigenvalues)
    if tail_fails:
        return math.exp(log_tail), error
    pf = -math.expm1(log_tail)
    return pf, error * (1 - pf) / pf if pf else math.inf


def quadratic_index(constant: float, linear: Floats, eigenvalues: Floats) -> float:
    """`-Phi_inv(pf)`, accurate also where pf rounds to 0 or 1."""
    log_tail, _, tail_fails = _tail(constant, linear, eigenvalues)
    return float(special.ndtri_exp(log_tail)) * (-1 if tail_fails else 1)


def diagonalise(linear: Floats, matrix: Floats | None) -> tuple[Floats, Floats]:
    """The `linear` and `eigenvalues` of `linear @ u + u @ matrix @ u`; `matrix` is symmetric, a diagonal, or None."""
    if matrix is None:
        return linear, np.zeros(len(linear))
    if matrix.ndim == 1:
        return linear, matrix
    eigenvalues, rotated = np.diag(matrix).astype(float), np.array(linear, dtype=float)
    coupled = np.flatnonzero(np.count_nonzero(matrix, axis=1) > (eigenvalues != 0))
    if coupled.size and np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix[np.ix_(coupled, coupled)])
        eigenvalues[coupled], rotated[coupled] = _without_noise(values), _without_noise(rotated[coupled] @ vectors)
    elif coupled.size:
        eigenvalues[coupled] = np.nan
    return rotated, eigenvalues


def _without_noise(values: Floats) -> Floats:
    # Rounding would give a perfect square a negative eigenvalue, and so a way to fail.
    return np.where(np.abs(values) <= 4 * len(values) * _EPSILON * np.abs(values).max(), 0.0, values)


def _tail(constant: float, linear: Floats, eigenvalues: Floats) -> tuple[float, float, bool]:
    """The log probability of the side of zero away from the mean, its error, and whether that side is failure."""
    linear, eigenvalues = np.asarray(linear, dtype=float), np.asarray(eigenvalues, dtype=float)
    scale = float(np.maximum(np.abs(linear), np.abs(eigenvalues)).max(initial=0.0))
    if not (math.isfinite(scale) and math.isfinite(constant)):
        return math.nan, math.nan, True
    if abs(constant) >= 1e100 * scale:
        return -math.inf, 0.0, bool(constant > 0)
    tail_fails = bool(constant + eigenvalues.sum() >= 0)
    scale = scale if tail_fails else -scale
    constant, squares, eigenvalues = float(constant) / scale, (linear / scale) ** 2, eigenvalues / scale
    if not eigenvalues.any():
        index = constant / math.sqrt(squares.sum())
        return float(special.log_ndtr(-index)), 8 * _EPSILON * (1 + index**2), tail_fails
    eigenvalues, group, counts = np.unique(eigenvalues, return_inverse=True, return_counts=True)
    with np.errstate(all="ignore"):
        return *_lower_tail(constant, np.bincount(group, squares), eigenvalues, counts), tail_fails


def _lower_tail(constant: float, squares: Floats, eigenvalues: Floats, counts: Floats) -> tuple[float, float]:
    curved = eigenvalues != 0
    if eigenvalues.min() >= 0 and not squares[~curved].any():
        least = constant - (squares[curved] / (4 * eigenvalues[curved])).sum()
        if least >= -4 * _EPSILON * abs(constant):
            return -math.inf, 0.0
    saddle, width = _saddle(constant, squares, eigenvalues, counts)
    stretch = 1 - 2 * eigenvalues * saddle
    terms = squares * saddle**2 / (2 * stretch) - counts * np.log(stretch) / 2
    log_peak = constant * saddle + terms.sum() - math.log(-saddle)
    if log_peak < -1e7:  # rounding hides the integral's share, and pf is 0 as a float
        return float(log_peak), 0.0
    rounding = 8 * _EPSILON * (1 + abs(constant * saddle) + np.abs(terms).sum() + counts.sum())

    # The tilted margin is again a quadratic, whose coefficients keep the path free of cancellation.
    drift = constant + (squares * saddle * (1 - eigenvalues * saddle) / stretch**2).sum()
    half_squares, doubled = squares / stretch**3 / 2, 2 * eigenvalues / stretch

    def integrand(offsets: Floats) -> Floats:
        shifts = width * offsets
        factors = 1 - shifts[:, None] * doubled
        exponent = shifts * (drift + shifts * ((1 / factors) @ half_squares)) - np.log(factors) @ counts / 2
        return np.asarray(np.exp(exponent) / (1 + shifts / saddle))

    area, error = _path_integral(integrand)
    return min(float(log_peak + np.log(width * area / math.pi)), 0.0), float(error + rounding)


def _saddle(constant: float, squares: Floats, eigenvalues: Floats, counts: Floats) -> tuple[float, float]:
    """The negative minimum of the log integrand on the real axis, and the peak's width. It need not be precise."""
    lowest = float(eigenvalues.min())
    left, right = (1 - 1e-12) / (2 * lowest) if lowest < 0 else -math.inf, 0.0
    weighted = counts * eigenvalues
    variance, mean = float(squares.sum() + 2 * weighted @ eigenvalues), constant + float(weighted.sum())
    t = max(-(mean + math.sqrt(mean**2 + 4 * variance)) / (2 * variance), 0.7 * left)
    for _ in range(300):
        inverse = 1 / (1 - 2 * t * eigenvalues)
        slope = constant + float(inverse @ (squares * (1 + inverse) * (t / 2) + weighted)) - 1 / t
        width = (float(inverse**2 @ (squares * inverse + 2 * weighted * eigenvalues)) + t**-2) ** -0.5
        left, right = (left, t) if slope > 0 else (t, right)
        ahead = t - slope * width**2
        ahead = ahead if left < ahead < right else (left + right) / 2
        if abs(slope) * width < 0.02 or abs(ahead - t) < 1e-14 * -t:
            break
        t = ahead
    return t, width


def _path_integral(integrand: Callable[[Floats], Floats]) -> tuple[float, float]:
    """The trapezoidal rule on whichever hyperbola cancels less, checked against twice the step."""
    step, area, error = _STEP, math.nan, math.inf
    for _ in range(_HALVINGS):
        terms = _path_terms(integrand, step, 0.5)
        size = np.nan_to_num(np.abs(terms).sum(), nan=np.inf)
        if not size < 3 * terms.imag.sum() or len(terms) > 2 * _NODES_A_BLOCK:
            other = _path_terms(integrand, step, -0.5)
            terms = other if np.abs(other).sum() < size else terms
        area = step * terms.imag.sum()
        spread = abs(area - 2 * step * terms.imag[::2].sum()) + abs(terms[-1]) + _EPSILON * np.abs(terms).sum()
        error = spread / abs(area)
        if error < _WANTED_ERROR:
            break
        step /= 2
    return area, error


def _path_terms(integrand: Callable[[Floats], Floats], step: float, bend: float) -> Floats:
    blocks = []
    for first in range(0, int(_PATH_END / step), _NODES_A_BLOCK):
        v = step * np.arange(first, first + _NODES_A_BLOCK)
        sinh, cosh = np.sinh(v), np.cosh(v)
        terms = integrand(1j * sinh + bend * (cosh - 1)) * (1j * cosh + bend * sinh)
        sizes = np.abs(terms)
        spent = sizes < 1e-16
        blocks.append(terms[: spent.argmax() + 1] if spent.any() else terms)
        if spent.any() or not sizes.max() < 1e8:
            break
    terms = np.concatenate(blocks)
    terms[0] /= 2
    return terms
