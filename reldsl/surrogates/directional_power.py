"""Surrogates about one point: a plane, and a power law along the plane's slope (a reconstruction)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats
from reldsl.surrogates.powers import LARGEST_EXPONENT, power

_MOST_POINTS = 20
"""The nearest experiments that are fitted to. The weights of the others are slight."""


@dataclass(frozen=True)
class Plane:
    """The outputs `value` (q,) at `centre` (k,), with `slopes` (q, k)."""

    centre: Floats
    value: Floats
    slopes: Floats

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""
        return np.asarray(self.value + (points - self.centre) @ self.slopes.T)

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""
        return np.broadcast_to(self.slopes, (len(points), *self.slopes.shape))


@dataclass(frozen=True)
class DirectionalPower:
    """Output j is `value + B (s^p - 1) / p`, where `s - 1` is the plane's rise over B, and p is `exponents[j]`.

    B is `sizes[j]`: the sum of the absolute `centre * slopes`, with the sign of their plain sum.
    """

    plane: Plane
    sizes: Floats
    exponents: Floats

    @classmethod
    def fitted(cls, plane: Plane, points: Floats, values: Floats, unit: Floats) -> DirectionalPower:
        """To earlier experiments, (N, k) and (N, q); the nearer, in `unit` (k,), weigh more. With none, p is 1."""
        terms = plane.centre * plane.slopes
        sizes = np.where(terms.sum(axis=1) < 0, -1, 1) * np.abs(terms).sum(axis=1)
        curved, exponents = sizes != 0, np.ones(len(sizes))
        sizes = np.where(curved, sizes, 1.0)
        weights = (1 + np.square((points - plane.centre) / unit).sum(axis=1)) ** -2
        near = np.argsort(-weights, kind="stable")[:_MOST_POINTS]
        ratios, wanted = 1 + (plane.values(points[near]) - plane.value) / sizes, (values[near] - plane.value) / sizes
        # Each grid is searched from its middle outwards, so that a tie leaves the exponent as it is.
        for spacing, reach in ((1.0, 6), (0.25, 3), (0.05, 3), (0.01, 3)):
            offsets = spacing * np.array(sorted(range(-reach, reach + 1), key=abs))
            trials = np.clip(exponents + offsets[:, None] * curved, -LARGEST_EXPONENT, LARGEST_EXPONENT)
            misfits = np.array([weights[near] @ np.square(power(ratios, trial)[0] - wanted) for trial in trials])
            exponents = trials[misfits.argmin(axis=0), np.arange(len(sizes))]
        return cls(plane, sizes, exponents)

    def _powers(self, points: Floats) -> tuple[Floats, Floats]:
        return power(1 + (points - self.plane.centre) @ self.plane.slopes.T / self.sizes, self.exponents)

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""
        return np.asarray(self.plane.value + self.sizes * self._powers(points)[0])

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""
        return np.asarray(self._powers(points)[1][:, :, None] * self.plane.slopes)
