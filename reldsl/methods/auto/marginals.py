"""A sampling density that reshapes each variable on its own.

It suits failures that need some of many variables to be extreme, or all of them, which no normal density fits.
With b(u) the bin of a value, and p_ib the share of failures whose variable i lies in bin b,

    h(u) / phi(u) = prod_i p_ib(u_i) / P(a standard normal lies in b(u_i)).

Each histogram is blended with a fitted normal, by how far it stands out of its noise. The numbers are working values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.probability.normal import normal_mass

_BIN_WIDTH = 0.4
"""In standard deviations. Narrower bins hold too few points each, and wider ones blur the edge of the region."""
_BEYOND_POINTS, _FARTHEST_EDGE = 0.5, 30
"""The bins reach a little past the farthest point, but not to where their normal probability underflows."""
_NOISE_MISFIT = 1.5
"""A misfit up to this is taken as noise, and the normal is used alone. Noise gives 1 on average."""
_FEWEST_ALIKE, _ALIKE_MISFIT = 6, 2
"""Fewer variables gain little from one shared histogram. They share it up to this multiple of the median misfit,
plus a term for the largest of n by chance; a higher one would average a dominant variable away."""
_MOST_FLOOR, _FLOOR_IN_ALL = 0.04, 0.3
"""The normal's least share in each variable and summed over all. It fills empty bins, but its waste multiplies."""


@dataclass(frozen=True)
class Marginals:
    """Variable i falls in bin b with probability `shares[i, b]`, and is standard normal within it."""

    shares: Floats

    def __len__(self) -> int:
        return 1

    @cached_property
    def _edges(self) -> Floats:
        return _edges(self.shares.shape[1])

    @cached_property
    def _log_ratios(self) -> Floats:
        return np.asarray(np.log(self.shares / normal_mass(self._edges[:-1], self._edges[1:])))

    def move(self, u: Floats, counts: Ints, rng: np.random.Generator) -> None:
        """Overwrites u (n, K) with points of this density."""
        # Bins above zero are mirrored, so that their tail probabilities keep their digits.
        sign = np.where(self._edges[:-1] >= 0, -1.0, 1.0)
        start, end = np.sort([special.ndtr(sign * self._edges[:-1]), special.ndtr(sign * self._edges[1:])], axis=0)
        numbers = np.tile(np.arange(len(sign)), len(u))
        bins = rng.permuted(
            np.repeat(numbers, rng.multinomial(u.shape[1], self.shares).ravel()).reshape(u.shape), axis=1
        )
        u[:] = sign[bins] * special.ndtri(end[bins] - (end - start)[bins] * rng.random(u.shape))

    def ratios(self, u: Floats) -> Floats:
        """(1, K) this density over the standard normal one, at the points u (n, K)."""
        return np.asarray(np.exp(self._log_ratios.ravel()[_cells(u, self.shares.shape[1])].sum(axis=0))[None])


def _edges(bins: int) -> Floats:
    return np.concatenate([[-np.inf], (np.arange(1, bins) - bins / 2) * _BIN_WIDTH, [np.inf]])


def _cells(u: Floats, bins: int) -> Ints:
    """Each value's bin, counted through all variables."""
    own = np.clip(u / _BIN_WIDTH + bins / 2, 0, bins - 1).astype(np.intp)
    return np.asarray(own + bins * np.arange(len(u))[:, None])


def fit_marginals(points: Floats, weights: Floats, count: float) -> list[Marginals]:
    """From weighted points (n, K) that are worth `count` independent ones: each variable with its own histogram and,
    where there are many, one histogram for all that seem to play the same part, which is far less noisy.
    """
    n, bins = len(points), 2 * math.ceil(min(np.abs(points).max() + _BEYOND_POINTS, _FARTHEST_EDGE) / _BIN_WIDTH)
    seen = np.bincount(_cells(points, bins).ravel(), np.tile(weights, n), n * bins).reshape(n, bins)
    edges, mean = _edges(bins), (points @ weights)[:, None]
    spread = np.sqrt(np.maximum((points - mean) ** 2 @ weights, 1.0))[:, None]
    smooth = normal_mass((edges[:-1] - mean) / spread, (edges[1:] - mean) / spread)

    def misfit(model: Floats) -> Floats:
        """Chi-square over its degrees of freedom: near 1 where the difference is noise."""
        terms = count * (seen - model) ** 2 / (model + 1 / count)
        return np.asarray(terms.sum(axis=1) / np.maximum((model * count / (model * count + 1)).sum(axis=-1), 1))

    own = np.clip(1 - _NOISE_MISFIT / misfit(smooth), 0, count / (count + bins))[:, None]
    fits = [own * seen + (1 - own) * smooth] if count > n / 2 else []
    if n >= _FEWEST_ALIKE:
        apart = misfit(seen.mean(axis=0))
        alike = apart <= (_ALIKE_MISFIT + math.log(n) / 2) * np.median(apart)
        fits.append(np.where(alike[:, None], seen[alike].mean(axis=0), own * seen + (1 - own) * smooth))
    floor = min(_MOST_FLOOR, _FLOOR_IN_ALL / n)
    shares = [(1 - floor) * fit + floor * smooth + 1e-12 for fit in fits]
    return [Marginals(share / share.sum(axis=1, keepdims=True)) for share in shares]
