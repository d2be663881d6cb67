"""The multi-point approximation: TANA2 models blended by distance (Xu and Grandhi 1999)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.surrogates.powers import LARGEST_EXPONENT, PowerFrame, power
from reldsl.surrogates.tana import Observation, Tana, tangent

Blending = Literal["inverse", "logarithmic", "exponential"]
_AT_THE_POINT = 1e-30
_SAME_POINT = 1e-3
_SLOPE_WEIGHT = 0.2


@dataclass(frozen=True)
class MultiPoint:
    """A weighted mean of local models, which has each one's value and gradient at its anchor.

    With h the squared distance from an anchor in units of `scale`, raised to `order`,
    a model's weight is 1 / h, 1 / ln(1 + h) or 1 / (exp(h) - 1).
    """

    models: tuple[Tana, ...]
    scale: Floats
    blending: Blending
    order: int

    def values(self, points: Floats) -> Floats:
        weights, _ = self._weights(points)
        total = np.zeros((len(points), len(self.models[0].epsilon)))
        for model, weight in zip(self.models, weights, strict=True):
            total += weight[:, None] * model.values(points)
        return total

    def jacobians(self, points: Floats) -> Floats:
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
        squares = np.maximum(squares, _AT_THE_POINT ** (1 / self.order))
        h = squares**self.order
        if self.blending == "inverse":
            logs, slopes = -np.log(h), -1 / h
        elif self.blending == "logarithmic":
            logs, slopes = -np.log(np.log1p(h)), -1 / ((1 + h) * np.log1p(h))
        else:
            logs, slopes = -h - np.log(-np.expm1(-h)), 1 / np.expm1(-h)
        return special.softmax(logs, axis=0), slopes * self.order * h / squares


def fit_multipoint(
    observations: Sequence[Observation],
    frame: PowerFrame,
    scale: Floats,
    blending: Blending = "inverse",
    order: int = 4,
) -> MultiPoint:
    """Builds a model of TANA2's form at each observation.

    Xu and Grandhi match each to its nearest neighbour alone. That reads every interaction between inputs as
    a power, and extrapolates wildly. Here epsilon is 0 and the exponents fit all the others, the nearer the more.
    """
    return MultiPoint(
        tuple(_local(anchor, observations, frame, scale) for anchor in observations), scale, blending, order
    )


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
