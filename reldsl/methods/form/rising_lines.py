"""Any event over planes that face roughly one way, for many neighbouring cases at once.

Along a direction in which every plane is crossed from safe to failed, the event sets in once, at the order statistic
of the crossings that its gates give. That leaves a continuous integrand across the lines, however nearly planes
coincide. It is integrated finely for the middle case, and each case's ratio to that one on far fewer of the same lines.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.event import Event, combine, cut_sets
from reldsl.probability.multinormal import FEW_PLANES, REPLICATES, WANTED_ERROR, mean_and_error, scrambled_points
from reldsl.probability.polyhedron import nearest_point_multipliers

_LEAST_RISE = 0.2
"""The least cosine between the lines and a normal. A plane met at a flatter angle makes the integrand steep."""
_UNFELT = 1e-7
"""A direction in which the planes tilt by less than this is not integrated over."""
_WIDTH = 1.05
"""Of the normals from which lines are drawn: a little over 1, so that the weighted integrand dies away."""
_FINE_COUNTS, _COARSE_COUNTS = (256, 1024, 4096, 16_384), (32, 128, 512, 2048)
"""Lines of a replicate, tried in turn. Sobol points balance at powers of two."""
_FINE_ERROR = 0.7 * WANTED_ERROR
"""Leaves as much again, in squares, for the ratios."""
_MOST_VALUES, _LINES_A_BLOCK = 1 << 22, 1 << 15
"""They bound the memory of the arrays."""


def along_rising_lines(event: Event, alphas: Floats, betas: Floats, seed: int) -> Floats:
    """`alphas` are (cases, m, n). NaN where the planes face apart, or a case's own error is too large."""
    found, middle = np.full(len(betas), np.nan), len(betas) // 2
    if (lines := _RisingLines.of(event, alphas, betas, middle)) is None:
        return found
    for count in lines.affordable(_FINE_COUNTS):
        fine = lines.replicates([middle], seed, count)[0]
        if (error := mean_and_error(fine)[1]) <= _FINE_ERROR:
            break
    if not error <= WANTED_ERROR:
        return found
    for count in lines.affordable(_COARSE_COUNTS):
        if not (open_ := np.flatnonzero(np.isnan(found)).tolist()):
            break
        coarse = lines.replicates([middle, *open_], seed + 1, count)
        pf, errors = mean_and_error(fine * coarse[1:] / coarse[0])
        found[open_] = np.where(errors <= WANTED_ERROR, pf, np.nan)
    return found


@dataclass(frozen=True)
class _RisingLines:
    """The line through `v` crosses the planes of a case at `crossings - tilts @ v`. `centres` are rows of such v."""

    event: Event
    crossings: Floats
    tilts: Floats
    centres: Floats

    @classmethod
    def of(cls, event: Event, alphas: Floats, betas: Floats, middle: int) -> _RisingLines | None:
        direction = _nearest_point(alphas[middle], np.ones(betas.shape[1]))
        direction /= np.linalg.norm(direction)
        rises, sets = alphas @ direction, cut_sets(event, FEW_PLANES)
        if not (sets and (rises > _LEAST_RISE).all()):
            return None
        across = alphas - rises[..., None] * direction
        _, sizes, axes = np.linalg.svd(across.reshape(-1, len(direction)), full_matrices=False)
        axes = axes[: max(np.count_nonzero(sizes > _UNFELT), 1)]
        points = np.array([_nearest_point(alphas[middle, modes], betas[middle, modes]) for modes in map(list, sets)])
        points -= np.outer(points @ direction, direction)
        return cls(event, betas / rises, across @ axes.T / rises[..., None], points @ axes.T)

    def affordable(self, counts: tuple[int, ...]) -> list[int]:
        """Those whose arrays stay small."""
        values = REPLICATES * len(self.centres) * max(*self.tilts.shape[1:], len(self.centres))
        return [count for count in counts if count == counts[0] or count * values <= _MOST_VALUES]

    def replicates(self, cases: list[int], seed: int, count: int) -> Floats:
        """(cases, replicates) estimates of pf, each from `count` lines around every centre."""
        dimension = self.centres.shape[1]
        spread = _WIDTH * special.ndtri(scrambled_points(seed, dimension, count))
        v = (spread[:, :, None] + self.centres.T[:, None]).reshape(dimension, -1)
        squares = (v * v).sum(axis=0)
        apart = squares - 2 * self.centres @ v + (self.centres**2).sum(axis=1)[:, None]
        weights = _WIDTH**dimension / np.exp((squares - apart / _WIDTH**2) / 2).sum(axis=0) / count
        estimates, step = [], max(_LINES_A_BLOCK // len(weights), 1)
        for first in range(0, len(cases), step):
            some = cases[first : first + step]
            crossings = self.crossings[some].T[..., None] - self.tilts[some].swapaxes(0, 1) @ v
            onsets = combine(self.event, crossings.reshape(len(crossings), -1).T).reshape(len(some), -1)
            estimates.append((special.ndtr(-onsets) * weights).reshape(len(some), REPLICATES, -1).sum(axis=2))
        return np.concatenate(estimates)


def _nearest_point(normals: Floats, offsets: Floats) -> Floats:
    return np.asarray(nearest_point_multipliers(normals[None], offsets[None])[0] @ normals)
