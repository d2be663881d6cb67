"""Least-squares response surfaces. Each maps points (N, k) to outputs (N, q), with Jacobians (N, q, k)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.surrogates.powers import LARGEST_EXPONENT, PowerFrame, power

_GOOD_ENOUGH = 1 - 1e-8
"""The R squared at which a plain quadratic is exact but for rounding, and exponents would be arbitrary."""
_RANK_TOLERANCE = 1e-10
"""Smaller singular values are rounding, in directions that the points leave open."""


@dataclass(frozen=True)
class Polynomial:
    """Output j is `constant[j] + linear[j] @ z + z @ matrix[j] @ z`, where `z = (x - centre) / scale`.

    `matrix` is symmetric (q, k, k), or holds the diagonals (q, k) of a surface without cross terms.
    """

    centre: Floats
    scale: Floats
    constant: Floats
    linear: Floats
    matrix: Floats

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""
        z = (points - self.centre) / self.scale
        curved = z**2 @ self.matrix.T if self.matrix.ndim == 2 else ((z @ self.matrix) * z).sum(axis=2).T
        return np.asarray(self.constant + z @ self.linear.T + curved)

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""
        z = (points - self.centre) / self.scale
        curved = z[:, None] * self.matrix if self.matrix.ndim == 2 else (z @ self.matrix).swapaxes(0, 1)
        return np.asarray((self.linear + 2 * curved) / self.scale)


def fit_polynomial(
    points: Floats, values: Floats, centre: Floats, scale: Floats, terms: Literal["squares", "cross"] = "squares"
) -> Polynomial:
    """Fits outputs (N, q) at points (N, k). Coefficients that the points leave open are the smallest that fit."""
    z, size = (points - centre) / scale, points.shape[1]
    first, second = np.triu_indices(size) if terms == "cross" else (np.arange(size), np.arange(size))
    basis = np.hstack([z, z[:, first] * z[:, second]])
    # Taking out the means keeps the constant clear of that choice of the smallest.
    offsets, level = basis.mean(axis=0), values.mean(axis=0)
    weights = np.linalg.lstsq(basis - offsets, values - level, rcond=_RANK_TOLERANCE)[0].T
    matrix = weights[:, size:]
    if terms == "cross":
        halves = np.zeros((len(weights), size, size))
        halves[:, first, second] = matrix / 2
        matrix = halves + halves.swapaxes(1, 2)
    return Polynomial(centre, scale, level - weights @ offsets, weights[:, :size], matrix)


def r_squared(values: Floats, fitted: Floats) -> Floats:
    """(q,) the share of each output's variation about its mean that a fit explains; 1 where nothing varies."""
    total = np.square(values - values.mean(axis=0)).sum(axis=0)
    return np.asarray(1 - np.square(values - fitted).sum(axis=0) / np.where(total > 0, total, np.inf))


@dataclass(frozen=True)
class InterveningSurface:
    """Output j is a separable quadratic in the powers `exponents[j]` of the coordinates in `frame` (Li 2000)."""

    frame: PowerFrame
    exponents: Floats
    quadratics: tuple[Polynomial, ...]

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""
        pairs = zip(self.exponents, self.quadratics, strict=True)
        return np.hstack([quadratic.values(power(self.frame(points), p)[0]) for p, quadratic in pairs])

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""
        rows = []
        for exponents, quadratic in zip(self.exponents, self.quadratics, strict=True):
            powers, slopes = power(self.frame(points), exponents)
            rows.append(quadratic.jacobians(powers)[:, 0] * slopes / self.frame.unit)
        return np.stack(rows, axis=1)


def fit_intervening(points: Floats, values: Floats, frame: PowerFrame) -> InterveningSurface:
    """Keeps exponents of 1 where they fit, and otherwise seeks those with the least residual.

    The surface is then moved to pass through the first point, the centre of a design.
    """
    ratios = frame(points)
    exponents = np.array([_best_exponents(ratios, column[:, None]) for column in values.T])
    quadratics = []
    for column, own in zip(values.T, exponents, strict=True):
        quadratic, fitted = _fit_powers(ratios, column[:, None], own)
        quadratics.append(replace(quadratic, constant=quadratic.constant + column[0] - fitted[0]))
    return InterveningSurface(frame, exponents, tuple(quadratics))


def _fit_powers(ratios: Floats, column: Floats, exponents: Floats) -> tuple[Polynomial, Floats]:
    powers = power(ratios, exponents)[0]
    widths = np.ptp(powers, axis=0)
    quadratic = fit_polynomial(powers, column, powers.mean(axis=0), np.where(widths > 0, widths, 1.0))
    return quadratic, quadratic.values(powers)


def _best_exponents(ratios: Floats, column: Floats) -> Floats:
    from scipy.optimize import least_squares

    ones = np.ones(ratios.shape[1])
    if r_squared(column, _fit_powers(ratios, column, ones)[1])[0] >= _GOOD_ENOUGH:
        return ones

    def residuals(exponents: Floats) -> Floats:
        return np.asarray((_fit_powers(ratios, column, exponents)[1] - column)[:, 0] / column.std())

    bounds = (-LARGEST_EXPONENT, LARGEST_EXPONENT)
    found = [least_squares(residuals, start, bounds=bounds, gtol=1e-14, max_nfev=30) for start in (ones, -ones)]
    return np.asarray(min(found, key=lambda result: result.cost).x)
