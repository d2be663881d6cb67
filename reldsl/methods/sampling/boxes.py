"""Boxes with sides along the axes: of interval variables, or of standard normal space."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.tally import Tally
from reldsl.probability.normal import normal_mass


@dataclass(frozen=True)
class Boxes:
    """The corners (B, n) of B boxes, or (n,) of one. A subclass may add fields that have a row for each box."""

    lower: Floats
    upper: Floats

    def __getitem__(self, chosen: Ints | Bools) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    @property
    def centre(self) -> Floats:
        """The midpoints, shaped as the corners."""
        return np.asarray((self.lower + self.upper) / 2)

    def holds(self, points: Floats) -> Bools:
        """Whether each point lies in its box or on its boundary; points and boxes broadcast."""
        return np.asarray(((self.lower <= points) & (points <= self.upper)).all(axis=-1))

    def split(self, axes: Ints, at: Floats | None = None) -> tuple[Floats, Floats]:
        """The corners (2B, n) of each box cut across its entry of `axes`, at its entry of `at` or in the middle."""
        along, cuts = np.arange(self.lower.shape[1]) == axes[:, None], self.centre if at is None else at[:, None]
        return (
            np.vstack([self.lower, np.where(along, cuts, self.lower)]),
            np.vstack([np.where(along, cuts, self.upper), self.upper]),
        )


@dataclass(frozen=True)
class NormalBoxes(Boxes):
    """Boxes of standard normal space, with their probabilities."""

    @cached_property
    def mass(self) -> Floats:
        """(B,) each box's probability."""
        return np.asarray(normal_mass(self.lower, self.upper).prod(axis=1))

    @cached_property
    def total(self) -> float:
        """The probability of all the boxes, which must not overlap."""
        return float(self.mass.sum())

    @cached_property
    def _tails(self) -> tuple[Floats, Floats, Floats]:
        """Mirrored into the lower tail, where probabilities keep their digits: (n, B) signs, starts and widths."""
        sign = np.where(self.lower + self.upper > 0, -1.0, 1.0)
        start, end = np.sort([special.ndtr(sign * self.lower), special.ndtr(sign * self.upper)], axis=0)
        return sign.T.copy(), start.T.copy(), (end - start).T.copy()

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """(n, count) standard normal points, given that they lie in these boxes."""
        return self.draw_in(rng, np.repeat(np.arange(len(self.mass)), rng.multinomial(count, self.mass / self.total)))

    def draw_in(self, rng: np.random.Generator, boxes: Ints) -> Floats:
        """As `draw`, one point in each of the numbered boxes."""
        sign, start, width = (part.take(boxes, axis=1) for part in self._tails)
        return np.asarray(sign * special.ndtri(np.maximum(start + width * rng.random(sign.shape), 5e-324)))

    def score(self, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        """A block for the sampling engine: the failures among `count` points in these boxes."""
        return Tally.counted(problem, self.draw(rng, count).T)
