"""Probabilities of two and three correlated standard normals by quadrature, accurate in relative terms.

P(X >= h, Y >= k; rho) = P(h <= X <= -k) + integral from -1 to rho of phi2(h, k; r) dr    (Plackett 1954)
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from reldsl.arrays import Floats
from reldsl.probability.normal import log_normal_between

BIVARIATE_ERROR = 1e-9
"""A bound on the relative error of `bivariate_tail`."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NEGLIGIBLE = 40.0
"""The integrand is cut where it has fallen by this power of e, which is below rounding."""
_FARTHEST = 40.0
"""Limits are clipped here, where the tail is already 0 as a float, so that infinite ones need no special case."""
_PAIRS_A_BLOCK = 2048
"""It bounds the memory of one block of arrays."""
_THIRD_NODES, _THIRD_WEIGHTS = np.polynomial.legendre.leggauss(10)
_THIRD_ERROR, _DECAY = 1e-8, 26.0
"""The error of `third_alone` over the third tail, and the power of e by which the density falls over its range."""
_MOST_PANELS = 64
"""An integrand that needs more is nearly a step, and is left to sampling."""


def bivariate_tail(first: ArrayLike, second: ArrayLike, correlation: ArrayLike) -> Floats:
    """P(X >= first and Y >= second) for standard normals, element by element.

    The derivative by the correlation is the density (Plackett 1954). It is integrated up from -1, so that
    every term is positive.
    """
    h, k, rho = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in (first, second, correlation)))
    shape = h.shape
    h, k = (np.clip(limit.ravel(), -_FARTHEST, _FARTHEST) for limit in (h, k))
    rho = np.clip(rho.ravel(), -1, 1)
    tail = np.where(rho == 1, special.ndtr(-np.maximum(h, k)), np.exp(log_normal_between(h, -k)))
    tail[np.isnan(h + k + rho)] = np.nan
    inner = np.flatnonzero((np.abs(rho) < 1) & ~np.isnan(tail))
    for start in range(0, len(inner), _PAIRS_A_BLOCK):
        rows = inner[start : start + _PAIRS_A_BLOCK]
        tail[rows] += _density_integral(h[rows], k[rows], rho[rows])
    return np.asarray(np.minimum(tail, 1).reshape(shape))


def _density_integral(h: Floats, k: Floats, rho: Floats) -> Floats:
    # With rho = tanh(s) the integrand is exp(-a exp(-2s) - b exp(2s)) / cosh(s): one smooth hump.
    a, b = (h + k) ** 2 / 8 + 1e-100, (h - k) ** 2 / 8 + 1e-100
    end = np.arctanh(rho)
    peak = np.exp(2 * np.minimum(end, np.log(a / b) / 4))
    level = a / peak + b * peak + _NEGLIGIBLE
    root = level + np.sqrt(level**2 - 4 * a * b)
    upper = np.minimum(np.log(root / (2 * b)) / 2, end)
    lower = np.maximum(np.log(2 * a / root) / 2, np.minimum(upper, 0) - _NEGLIGIBLE)
    panel_counts = 2 ** np.ceil(np.log2(np.maximum(upper - lower, 4))).astype(int)
    integral = np.zeros(len(h))
    for panels in np.unique(panel_counts):
        rows = np.flatnonzero(panel_counts == panels)
        width = (upper - lower)[rows] / panels
        places = (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel()
        grown = np.exp(lower[rows, None] + width[:, None] * places)
        exponent = a[rows, None] / grown**2 + b[rows, None] * grown**2 + (h[rows, None] ** 2 + k[rows, None] ** 2) / 4
        integral[rows] = (np.exp(-exponent) / (grown + 1 / grown)) @ np.tile(_WEIGHTS, panels) * width
    return integral / (2 * math.pi)


@np.errstate(all="ignore")
def third_alone(correlations: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Bounds of P(X1 < h1, X2 < h2, X3 >= h3), close beside P(X3 >= h3), by quadrature over X3. Leading axes are cases.

    NaN where h3 is negative, or the three are so nearly dependent that the integrand has a step or a kink.
    """
    start, rho = limits[..., 2], np.moveaxis(correlations[..., :2, 2], -1, 0)
    spreads = np.sqrt(1 - rho**2)
    given = (correlations[..., 0, 1] - rho[0] * rho[1]) / (spreads[0] * spreads[1])
    first, second = rho / spreads
    # A panel is about as wide as the density's decay, either limit's passage, and the passage of one over the other.
    paces = np.abs([start, first, second, (first - np.copysign(second, second * given)) / np.sqrt(1 - given**2)])
    length = np.sqrt(start**2 + 2 * _DECAY) - start
    needed = length * paces.max(axis=0, initial=1.5) / 2.5
    is_smooth = (start >= 0) & (np.abs([*rho, given]).max(axis=0) <= 1 - 1e-6) & (needed <= _MOST_PANELS)
    panels = math.ceil(np.max(needed, where=is_smooth, initial=1))
    t = start + np.multiply.outer((np.arange(panels)[:, None] + (_THIRD_NODES + 1) / 2).ravel(), length / panels)
    h, k = ((limits[..., i] - rho[i] * t) / spreads[i] for i in (0, 1))
    density = np.exp(-t * t / 2) * (length / panels / 2 / math.sqrt(2 * math.pi))
    part = np.tensordot(np.tile(_THIRD_WEIGHTS, panels), bivariate_tail(-h, -k, given) * density, 1)
    doubt = np.where(is_smooth, _THIRD_ERROR * special.ndtr(-start), np.nan)
    return np.maximum(part - doubt, 0.0), np.maximum(part, 0.0) + doubt
