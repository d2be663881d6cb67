"""One run of subset simulation that chooses its own levels: a rough pf, and points spread over the failure region."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.sampling.chains import Faces, Kernel, Margin, Population, Tuner, grow
from reldsl.methods.sampling.tally import Tally

LONGEST_CHAIN = 100
"""States from one seed. A longer chain adds little but correlated points, at one call of the margin a step."""
_FIRST_SPREAD = 0.7
"""Where the tuning of the step starts. The first level is wide, and takes long steps."""


@dataclass(frozen=True)
class SubsetLevel:
    """`share` is the level's probability, given the level before."""

    kernel: Kernel
    share: float


@dataclass(frozen=True)
class SubsetRun:
    """Where failure was not `reached`, `pf` is the probability of the last level, and so an estimate from above.

    `failures` (K, n) follow the normal law within the failure region, with repeats; a NaN margin counts as failed.
    `relative_error` is the standard error over pf. `stalled` says that the margin was flat over the last level.
    """

    pf: float
    reached: bool
    failures: Floats
    relative_error: float
    levels: tuple[SubsetLevel, ...] = ()
    stalled: bool = False


def run_levels(
    margin: Margin,
    dimension: int,
    rng: np.random.Generator,
    count: int,
    level_probability: float = 0.1,
    *,
    smallest: float = 1e-50,
    patience: int = 10,
    faces: Faces | None = None,
) -> SubsetRun:
    """Spends about `count` calls a level, and up to `patience` times that to find a way off a plateau.

    It ends at failure, at a level less likely than `smallest`, on a plateau, or where the calls run out.
    `faces`, where the failure region is known to have several, help the chains to mix.
    """
    levels: list[SubsetLevel] = []
    probability, tries = 1.0, 1
    with suppress(CallsExhausted):
        points = Population.drawn(margin, dimension, rng, count)
        while probability > smallest and tries <= patience:
            threshold = _next_threshold(points.values, level_probability)
            if threshold is None:
                tries += 1
                if levels:
                    points = levels[-1].kernel.move(margin, points, rng)[0]
                else:
                    points = Population.drawn(margin, dimension, rng, count)
                continue
            seeds = points.below(threshold)
            share = len(seeds) / (len(points) * tries)
            if threshold == 0:
                return _ended(seeds, probability * share, count, levels)
            spread = levels[-1].kernel.spread if levels else _FIRST_SPREAD
            tuner = Tuner(Kernel.fitted(points, threshold, spread, faces), seeds)
            try:
                points = grow(margin, tuner, seeds, min(count / len(seeds), LONGEST_CHAIN), rng)
            except CallsExhausted:
                if len(failed := points.below(0)):
                    return _ended(failed, probability * share * len(failed) / len(seeds), count, levels)
                raise
            levels.append(SubsetLevel(tuner.kernel, share))
            probability, tries = probability * share, 1
    return SubsetRun(probability, False, np.zeros((0, dimension)), math.inf, tuple(levels), tries > patience)


def _ended(failed: Population, pf: float, count: int, levels: list[SubsetLevel]) -> SubsetRun:
    error = Tally.of(np.bincount(failed.roots, minlength=count).astype(float)).relative_error
    return SubsetRun(pf, True, failed.u, error, tuple(levels))


def _next_threshold(values: Floats, level_probability: float) -> float | None:
    """0 for the last level; None where the values are all alike and safe."""
    rank = max(round(level_probability * len(values)), 1) - 1
    threshold = float(np.partition(values, rank)[rank])
    if np.mean(values <= threshold) > (1 + level_probability) / 2 and (values < threshold).any():
        # The quantile lies on a plateau, and the level is what lies below it.
        threshold = 0.0 if values[values < threshold].max() <= 0 else math.nextafter(threshold, -math.inf)
    if threshold <= 0:
        return 0.0
    return None if (values <= threshold).all() else threshold
