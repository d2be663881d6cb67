"""Closed forms for the probability of a quadratic margin (Mansour and Olsson 2014; Konishi, Niki and Gupta 1988)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.probability.normal import normal_density

TRUSTED_CORRECTION = 0.2
"""The series is an expansion in the correction term, and fails once that is no longer small."""


@dataclass(frozen=True)
class ClosedForm:
    """`pf` is as the formula gives it, and may lie outside [0, 1].

    `correction` is the size of the skewness or kurtosis term at the failure threshold. Above
    `TRUSTED_CORRECTION`, pf can be wrong by orders of magnitude.
    """

    pf: float
    correction: float

    @property
    def trusted(self) -> bool:
        return self.correction <= TRUSTED_CORRECTION and 0 <= self.pf <= 1


def edgeworth_probability(z: float, skew: float, kurtosis: float) -> float:
    """The Edgeworth distribution function at `z`; `kurtosis` is the excess."""
    series = special.eval_hermitenorm([2, 3, 5], z) @ [skew / 6, kurtosis / 24, skew**2 / 72]
    return float(special.ndtr(z) - normal_density(z) * series)


def mansour_olsson(constant: float, linear: Floats, eigenvalues: Floats) -> ClosedForm:
    """P(constant + sum(linear * u + eigenvalues * u**2) <= 0), by a power transform or by Edgeworth's series."""
    linear, eigenvalues = np.asarray(linear, dtype=float), np.asarray(eigenvalues, dtype=float)
    used = (linear != 0) | (eigenvalues != 0)
    if not used.any():
        return ClosedForm(float(constant <= 0), 0.0)
    scale = max(np.abs(linear).max(), np.abs(eigenvalues).max())
    squares, eigenvalues = (linear[used] / scale) ** 2, eigenvalues[used] / scale
    m2, m3, m4 = (float((eigenvalues**r + r / 4 * eigenvalues ** (r - 2) * squares).sum()) for r in (2, 3, 4))
    mean, std = float(constant / scale + eigenvalues.sum()), math.sqrt(2 * m2)
    skew, kurtosis, index = 8 * m3 / std**3, 48 * m4 / std**4, min(abs(mean / std), 1e30)
    correction = max(abs(skew) * index**3 / 6, kurtosis * index**4 / 24)
    if not (eigenvalues.min() > 1e-100 or eigenvalues.max() < -1e-100):
        return ClosedForm(edgeworth_probability(math.copysign(index, -mean), skew, kurtosis), correction)
    m1 = float((eigenvalues + squares / (4 * eigenvalues)).sum())
    if mean / m1 >= 1:
        return ClosedForm(float(m1 < 0), 0.0)
    power, v, w = 1 - 2 * m1 * m3 / (3 * m2**2), m3**2 / m2**3, m3 / (m1 * m2)
    log_ratio = math.log1p(-mean / m1)
    z = m1 / std * (log_ratio * float(special.exprel(power * log_ratio)) - (power - 1) * m2 / m1**2)
    z = min(max(z, -1e30), 1e30)
    series = (z**3 - 3 * z) * (m4 / (2 * m2**2) - 20 * v / 27 + 2 * w / 9) + 2 * z * (w - v) / 3
    return ClosedForm(float(special.ndtr(z)) - normal_density(z) * series, correction)
