"""Three correlated standard normals: the chance that the third alone passes its limit."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.probability.bivariate import bivariate_overlap

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_MOST_PANELS = 64
_DECAY = 26.0
"""The integral ends where the density has fallen by this power of e."""
_ERROR = 1e-8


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
    t = start + np.multiply.outer((np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel(), length / panels)
    h, k = ((limits[..., i] - rho[i] * t) / spreads[i] for i in (0, 1))
    density = np.exp(-t * t / 2) * (length / panels / 2 / math.sqrt(2 * math.pi))
    part = np.tensordot(np.tile(_WEIGHTS, panels), bivariate_overlap(-h, -k, given) * density, 1)
    doubt = np.where(is_smooth, _ERROR * special.ndtr(-start), np.nan)
    return np.maximum(part - doubt, 0.0), np.maximum(part, 0.0) + doubt
