"""Sampling densities in standard normal space. Points are columns here: `u` has shape (n, N).

    q(u) = sum_k w_k q_k(u),    pf = E_q[ 1(g(u) <= 0) / sum_k w_k r_k(u) ],    r_k = q_k / phi

Each density gives its ratio r_k to the standard normal one, which keeps its digits where both would underflow.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.tally import Tally

_RATIO_VALUES = 1 << 18
"""Ratios computed at a time, 2 MB. More would leave the cache where a mixture has thousands of densities."""
_SPARSE_SIZE, _SPARSE_SHARE = 2000, 0.05
"""A sparse product repays its overhead only for a matrix of so many entries, of which no more are nonzero."""
_HALF_SPACES, _UNIT_NORMALS, _WIDER_NORMALS, _DEFENSIVE = 0.3, 0.45, 0.15, 0.1
"""Shares of a mixture about design points. Half-spaces are ideal for flat surfaces and miss what curves towards the
origin. Each later part reaches more of that, and wastes more samples.
"""
_FLATTENED = 0.3
"""The weight that goes by the roots of the first-order probabilities, which raises small ones: they can be far off."""


class Components(Protocol):
    """A group of K densities of one kind."""

    def __len__(self) -> int: ...

    def move(self, u: Floats, counts: Ints, rng: np.random.Generator) -> None:
        """Turns standard normal columns, in place, into `counts[k]` draws of each density in turn."""

    def ratios(self, u: Floats) -> Floats:
        """(K, N) each density over the standard normal one."""


Part = tuple[Components, Floats | float]
"""A group of densities, and the weight of each."""


def for_products(rows: Floats) -> Any:
    """The matrix, made sparse where it is large and mostly zero, as the design points of a long series are."""
    if rows.size < _SPARSE_SIZE or np.count_nonzero(rows) > _SPARSE_SHARE * rows.size:
        return rows
    from scipy import sparse

    return sparse.csr_array(rows)


@dataclass(frozen=True)
class Spheres:
    """Normal densities about `centres` (K, n), with one standard deviation `spread` in all directions."""

    centres: Floats
    spread: float = 1.0

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def _matrix(self) -> Any:
        return for_products(self.centres)

    @cached_property
    def _half_squares(self) -> Floats:
        return np.asarray((self.centres**2).sum(axis=1)[:, None] / 2)

    def move(self, u: Floats, counts: Ints, rng: np.random.Generator) -> None:
        """As `Components.move`."""
        u *= self.spread
        u += np.repeat(self.centres.T, counts, axis=1)

    def ratios(self, u: Floats) -> Floats:
        """As `Components.ratios`."""
        exponent = self._matrix @ u
        exponent -= self._half_squares
        if self.spread != 1:
            exponent /= self.spread**2
            exponent += np.einsum("ij,ij->j", u, u) * (1 - self.spread**-2) / 2 - len(u) * math.log(self.spread)
        return np.asarray(np.exp(exponent, out=exponent))


@dataclass(frozen=True)
class HalfSpaces:
    """The standard normal density beyond planes: `normals[k] @ u >= offsets[k]`."""

    normals: Floats
    offsets: Floats

    def __len__(self) -> int:
        return len(self.offsets)

    @cached_property
    def _matrix(self) -> Any:
        return for_products(self.normals)

    def move(self, u: Floats, counts: Ints, rng: np.random.Generator) -> None:
        """As `Components.move`."""
        normals = np.repeat(self.normals.T, counts, axis=1)
        tails = np.repeat(special.ndtr(-self.offsets), counts)
        depth = -special.ndtri(np.maximum(tails * (1 - rng.random(len(tails))), 5e-324))
        u += normals * (depth - np.einsum("ij,ij->j", normals, u))

    def ratios(self, u: Floats) -> Floats:
        """As `Components.ratios`."""
        beyond = self._matrix @ u >= self.offsets[:, None] - 1e-12
        return np.asarray(beyond / np.maximum(special.ndtr(-self.offsets), 1e-300)[:, None])


@dataclass(frozen=True)
class Ellipsoid:
    """One normal density: deviations `spreads` along the orthonormal rows of `axes`, and `rest` across them."""

    centre: Floats
    axes: Floats
    spreads: Floats
    rest: float = 1.0

    def __len__(self) -> int:
        return 1

    def move(self, u: Floats, counts: Ints, rng: np.random.Generator) -> None:
        """As `Components.move`."""
        along = (self.axes @ u) * (self.spreads - self.rest)[:, None]
        u *= self.rest
        u += self.axes.T @ along + self.centre[:, None]

    def ratios(self, u: Floats) -> Floats:
        """As `Components.ratios`."""
        offset = u - self.centre[:, None]
        distance = np.einsum("ij,ij->j", offset, offset) / self.rest**2
        distance += (self.spreads**-2.0 - self.rest**-2) @ (self.axes @ offset) ** 2
        volume = np.log(self.spreads).sum() + (len(u) - len(self.spreads)) * math.log(self.rest)
        return np.asarray(np.exp((np.einsum("ij,ij->j", u, u) - distance) / 2 - volume)[None])


@dataclass(frozen=True)
class Mixture:
    """`weights` has one entry for each density of each group, in order, and sums to 1."""

    groups: tuple[Components, ...]
    weights: Floats

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Mixture:
        """From groups and their densities' weights, in any scale."""
        weights = np.concatenate([np.full(len(group), weight) for group, weight in parts])
        return cls(tuple(group for group, _ in parts), weights / weights.sum())

    def parts(self, share: float = 1.0) -> list[tuple[Components, Floats]]:
        """The groups with their weights scaled to `share` in all, to build a larger mixture from."""
        ends = itertools.accumulate(map(len, self.groups))
        return [
            (group, share * self.weights[end - len(group) : end]) for group, end in zip(self.groups, ends, strict=True)
        ]

    def draw(self, rng: np.random.Generator, dimension: int, count: int) -> Floats:
        """(n, count), sorted by component."""
        u, counts = rng.standard_normal((dimension, count)), rng.multinomial(count, self.weights)
        first = column = 0
        for group in self.groups:
            own = counts[first : first + len(group)]
            if taken := int(own.sum()):
                group.move(u[:, column : column + taken], own, rng)
            first, column = first + len(group), column + taken
        return u

    def ratios(self, u: Floats) -> Floats:
        """(K, N) each density over the standard normal one, kept finite."""
        u = np.ascontiguousarray(u)
        with np.errstate(over="ignore"):
            ratios = np.vstack([group.ratios(u) for group in self.groups])
        return np.asarray(np.minimum(ratios, 1e300, out=ratios))

    def importance(self, u: Floats) -> Floats:
        """(N,) the standard normal density over the mixture's."""
        step = max(_RATIO_VALUES // len(self.weights), 64)
        densities = [self.weights @ self.ratios(u[:, at : at + step]) for at in range(0, u.shape[1], step)]
        return np.asarray(1 / np.maximum(np.concatenate([np.zeros(0), *densities]), 1e-300))

    def score(self, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        """A block for the sampling engine."""
        u = self.draw(rng, problem.dimension, count)
        margins = problem.margin(u.T)
        failed = np.flatnonzero(~(margins > 0))
        scores = np.zeros(count)
        scores[failed] = self.importance(u.take(failed, axis=1))
        return Tally.at(u.T, scores, scores * np.isnan(margins))


def widening(dimension: int, beta: float) -> float:
    """The spread that puts typical points at the radius of a failure `beta` away in any direction."""
    return math.sqrt(1 + beta**2 / dimension)


def defensive(dimension: int, betas: Sequence[float], share: float = 1.0) -> list[Part]:
    """The part of a mixture that covers what the others miss, with `share` of the weight in all.

    It has a normal density about the origin for each of `betas`, wide enough to reach a failure that far away in any
    direction. With 0 among them, no importance weight exceeds the inverse of that density's share.
    """
    origin = np.zeros((1, dimension))
    return [(Spheres(origin, widening(dimension, beta)), share / len(betas)) for beta in betas]


def around_design_points(points: Sequence[DesignPoint]) -> Mixture:
    """A density for each design point, weighted by its first-order probability, and a wide defensive part."""
    centres, betas = np.array([point.u for point in points]), np.array([point.beta for point in points])
    dimension = centres.shape[1]
    shares = special.softmax(special.log_ndtr(-betas))
    shares = (1 - _FLATTENED) * shares + _FLATTENED * np.sqrt(shares) / np.sqrt(shares).sum()
    return Mixture.of(
        [
            (HalfSpaces(np.array([point.alpha for point in points]), betas), _HALF_SPACES * shares),
            (Spheres(centres), _UNIT_NORMALS * shares),
            (Spheres(centres, widening(dimension, 2)), _WIDER_NORMALS * shares),
            *defensive(dimension, [betas.min()], _DEFENSIVE),
        ]
    )
