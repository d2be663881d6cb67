"""The multi-point approximation: TANA2 models blended by distance (Xu and Grandhi 1999)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.surrogates.powers import Frame
from reldsl.surrogates.tana import Observation, Tana, fit_tana2

Blending = Literal["inverse", "logarithmic", "exponential"]
_AT_THE_POINT = 1e-30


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
    observations: Sequence[Observation], frame: Frame, scale: Floats, blending: Blending = "inverse", order: int = 2
) -> MultiPoint:
    """Builds a TANA2 model at each of two or more observations, with its nearest neighbour as the earlier point."""
    points = np.array([observation.point for observation in observations]) / scale
    models = []
    for observation, point in zip(observations, points, strict=True):
        squares = np.square(points - point).sum(axis=1)
        neighbour = observations[int(np.where(squares > 0, squares, np.inf).argmin())]
        models.append(fit_tana2(observation, neighbour, frame))
    return MultiPoint(tuple(models), scale, blending, order)
