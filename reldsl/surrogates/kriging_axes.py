"""The scales on which a Gaussian process sees a solver's inputs and outputs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats

_LARGEST_EXPONENT = 200.0
"""Keeps a prediction, and its square, within the range of a float."""


def keeps_sign(data: Floats) -> Floats:
    """For each column, whether a logarithm applies."""
    return np.asarray((data > 0).all(axis=0) | (data < 0).all(axis=0))


@dataclass(frozen=True)
class Axes:
    """A rising map of each column to numbers of order 1, linear or logarithmic.

    A logarithmic column is measured from `origin`. It goes on as a straight line from its `knee`, halfway from
    there to the nearest datum, so it is defined everywhere and an output may still be predicted to pass the origin.
    A `knee` of 0 marks a linear column.
    """

    origin: Floats
    knee: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, data: Floats, origin: Floats | float, least_spread: Floats | float = 0.0) -> Axes:
        """For data (N, k) or (N,). A column is logarithmic where it lies to one side of `origin`, which may be NaN.

        The unit is the data's spread, but no less than `least_spread` in their own units.
        """
        offsets = data - origin
        logarithmic = keeps_sign(offsets)
        knee = np.where(logarithmic, np.sign(offsets[0]) * np.abs(offsets).min(axis=0) / 2, 0.0)
        bare = cls(np.where(logarithmic, origin, 0.0), knee, np.zeros_like(knee), np.ones_like(knee))
        mapped = bare.forward(data)
        spread = np.maximum(mapped.std(axis=0), least_spread * bare.slope(np.median(data, axis=0)))
        spread = np.maximum(spread, 1e-12 * np.abs(mapped).max(axis=0))
        return replace(bare, centre=mapped.mean(axis=0), scale=np.where(spread > 0, spread, 1.0))

    def forward(self, values: Floats) -> Floats:
        """From the data's units to the scaled ones."""
        ratio = (values - self.origin) / self._divisor
        bent = np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1)
        return np.asarray((np.where(self.knee == 0, values, self.knee * bent) - self.centre) / self.scale)

    def backward(self, mapped: Floats) -> Floats:
        """The inverse of `forward`."""
        values = mapped * self.scale + self.centre
        bent = values / self._divisor
        ratio = np.where(bent > 1, np.exp(np.clip(bent - 1, 0, _LARGEST_EXPONENT)), bent)
        return np.asarray(np.where(self.knee == 0, values, self.origin + self.knee * ratio))

    def slope(self, values: Floats) -> Floats:
        """The derivative of `forward`."""
        ratio = np.where(self.knee == 0, 1, (values - self.origin) / self._divisor)
        return np.asarray(1 / (self.scale * np.maximum(ratio, 1)))

    @property
    def _divisor(self) -> Floats:
        return np.where(self.knee == 0, 1.0, self.knee)
