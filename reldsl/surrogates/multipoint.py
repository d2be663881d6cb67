"""The multi-point approximation: TANA2 models blended by distance (Xu and Grandhi 1999)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.surrogates.powers import LARGEST_EXPONENT, PowerFrame, power
from reldsl.surrogates.tana import Observation, Tana, tangent

_ORDER = 4
"""Weights fall as this power of the squared distance. With less, far models leak into near ones."""
_AT_THE_POINT = 1e-30
"""Keeps the weight at an anchor finite."""
_SAME_POINT = 1e-3
"""In units of `scale`. A nearer observation says nothing about an exponent."""
_SLOPE_WEIGHT = 0.2
"""Of a miss in slope beside one in value. Slopes carry the interactions, which no power can match."""


@dataclass(frozen=True)
class MultiPoint:
    """A weighted mean of local models, which has each one's value and gradient at its anchor.

    A model's weight is 1 / h^4, where h is the squared distance from its anchor in units of `scale`.
    """

    models: tuple[Tana, ...]
    scale: Floats

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""
        weights, _ = self._weights(points)
        total = np.zeros((len(points), len(self.models[0].epsilon)))
        for model, weight in zip(self.models, weights, strict=True):
            total += weight[:, None] * model.values(points)
        return total

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""
        blended = self.values(points)
        total = np.zeros((*blended.shape, points.shape[1]))
        for model, weight, decay in zip(self.models, *self._weights(points), strict=True):
            log_weight_slope = 2 * decay[:, None] * (points - model.anchor.point) / self.scale**2
            pull = (model.values(points) - blended)[:, :, None] * log_weight_slope[:, None]
            total += weight[:, None, None] * (model.jacobians(points) + pull)
        return total

    def _weights(self, points: Floats) -> tuple[Floats, Floats]:
        """(K, N) the weights, and the derivatives of their logarithms by the squared distance."""
        squares = np.array([np.square((points - model.anchor.point) / self.scale).sum(axis=1) for model in self.models])
        squares = np.maximum(squares, _AT_THE_POINT ** (1 / _ORDER))
        return special.softmax(-_ORDER * np.log(squares), axis=0), -_ORDER / squares


def fit_multipoint(observations: Sequence[Observation], frame: PowerFrame, scale: Floats) -> MultiPoint:
    """Builds a model of TANA2's form at each observation.

    Xu and Grandhi match each to its nearest neighbour alone. That reads every interaction between inputs as
    a power, and extrapolates wildly. Here epsilon is 0 and the exponents fit all the others, the nearer the more.
    """
    return MultiPoint(tuple(_local(anchor, observations, frame, scale) for anchor in observations), scale)


def _local(anchor: Observation, observations: Sequence[Observation], frame: PowerFrame, scale: Floats) -> Tana:
    from scipy.optimize import least_squares

    plane = tangent(anchor, frame)
    others = [other for other in observations if np.abs((other.point - anchor.point) / scale).max() > _SAME_POINT]
    if not others:
        return plane
    points = np.array([other.point for other in others])
    v, distances = frame(anchor.point), np.linalg.norm((points - anchor.point) / scale, axis=1)
    ratios, ratio_per_scale = frame(points) / v, scale / (v * frame.unit)

    def misses(exponents: Floats, own_slopes: Floats, rises: Floats, slopes: Floats) -> Floats:
        # A wrong model's errors grow as these powers of the distance.
        powers, derivatives = power(ratios, exponents)
        in_slope = (own_slopes * derivatives - slopes) / distances[:, None] ** 2
        return np.append((powers @ (own_slopes / ratio_per_scale) - rises) / distances**3, _SLOPE_WEIGHT * in_slope)

    exponents = plane.exponents.copy()
    for output, own_slopes in enumerate(anchor.jacobian * scale):
        if steepest := np.abs(own_slopes).max():
            rises = np.array([other.values[output] for other in others]) - anchor.values[output]
            slopes = np.array([other.jacobian[output] for other in others]) * scale
            exponents[output] = least_squares(
                misses,
                exponents[output],
                args=(own_slopes / steepest, rises / steepest, slopes / steepest),
                bounds=(-LARGEST_EXPONENT, LARGEST_EXPONENT),
                ftol=1e-3,
                gtol=1e-12,
                max_nfev=20,
            ).x
    return replace(plane, exponents=exponents)
