"""The scales on which a Gaussian process sees a solver's inputs and outputs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats

_LARGEST_EXPONENT = 200.0


def keeps_sign(data: Floats) -> Floats:
    """For each column, whether a logarithm applies."""
    return np.asarray((data > 0).all(axis=0) | (data < 0).all(axis=0))


@dataclass(frozen=True)
class Axes:
    """A rising map of each column to numbers of order 1, linear or logarithmic.

    A logarithmic column goes on as a straight line from its `knee`, half the value nearest zero, so it is defined
    everywhere and an output that has kept its sign so far may still be predicted to change it.
    A `knee` of 0 marks a linear column.
    """

    knee: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, data: Floats, logarithmic: bool, least_spread: Floats | float = 0.0) -> Axes:
        """For data (N, k) or (N,). The unit is their spread, but no less than `least_spread` in their own units."""
        knee = np.where(logarithmic & keeps_sign(data), np.sign(data[0]) * np.abs(data).min(axis=0) / 2, 0.0)
        bare = cls(knee, np.zeros_like(knee), np.ones_like(knee))
        mapped = bare.forward(data)
        spread = np.maximum(mapped.std(axis=0), least_spread * bare.slope(np.median(data, axis=0)))
        spread = np.maximum(spread, 1e-12 * np.abs(mapped).max(axis=0))
        return replace(bare, centre=mapped.mean(axis=0), scale=np.where(spread > 0, spread, 1.0))

    def forward(self, values: Floats) -> Floats:
        if self.knee.any():
            ratio = values / self._divisor
            bent = np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1)
            values = np.where(self.knee == 0, values, self.knee * bent)
        return np.asarray((values - self.centre) / self.scale)

    def backward(self, mapped: Floats) -> Floats:
        values = mapped * self.scale + self.centre
        if self.knee.any():
            bent = values / self._divisor
            ratio = np.where(bent > 1, np.exp(np.clip(bent - 1, 0, _LARGEST_EXPONENT)), bent)
            values = np.where(self.knee == 0, values, self.knee * ratio)
        return np.asarray(values)

    def slope(self, values: Floats) -> Floats:
        """The derivative of `forward`."""
        return np.asarray(1 / (self.scale * np.where(self.knee == 0, 1, np.maximum(values / self._divisor, 1))))

    @property
    def _divisor(self) -> Floats:
        return np.where(self.knee == 0, 1.0, self.knee)
