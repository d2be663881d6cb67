"""Derivatives of the true reliability index, with their errors, from chords through the failure region.

A parameter moves the limit surface, and pf changes by the probability that the surface sweeps. Through each sampled
failure goes a line with direction d. Its chord runs from s1 to s2, and gives

    d ln pf = E[(phi(s2) ds2 - phi(s1) ds1) / (Phi(s2) - Phi(s1)) | failure],    ds = -dc / (grad c . d),

where c is the value that changes sign at that end: a mode, or the condition of a jump or a pole. No width is chosen,
so thin regions and counts are treated as any other. Half of the lines follow the failures' mean direction and half an
axis, and each end is weighted by the squared cosine between its line and the surface's normal. This package's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats
from reldsl.methods.auto.auto import failure_density
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.structure import BreakConditions
from reldsl.methods.survival import Survival, mostly_fails
from reldsl.probability.normal import LARGEST_BETA, Z95, normal_density, normal_mass

TOLERANCE = 0.05
"""The relative error beyond which a derivative is doubtful."""
_AIM = 0.6
"""Sampling goes on until the 95 % intervals are within this share of the tolerance."""
_MINOR = 0.25
"""A derivative is minor below this share of what it would be if the parameter moved all of the surface alike."""
_STEPS, _BISECTIONS = 0.01 * 1.6 ** np.arange(16), 14
"""Distances at which a chord's end is sought, and the halvings that then place it."""
_DRAWS, _BATCH_VALUES, _DRAWS_A_CHORD = 16_000, 2_000_000, 8
"""Points drawn at a time, and their coordinates at most. A chord costs far more, so only the heavier ones get one."""
_MOST_VALUES, _MOST_DRAWS, _FEWEST_DRAWS = 1.2e7, 500_000, 8000
"""Coordinates and points in all, some seconds of work; and the points that are drawn in any number of variables."""
_FEWEST_ENDS = 10
"""A derivative that rests on fewer chords has no known error."""


@dataclass(frozen=True)
class Slopes:
    """(p,) the derivatives of beta, and the half-widths of their 95 % intervals: NaN where those are not known.

    `is_minor` marks those that are small because their effects cancel, or reach little of the failure region.
    """

    values: Floats
    errors: Floats
    is_minor: Bools

    @classmethod
    def plain(cls, values: Floats, error: float) -> Slopes:
        """With one error for all: 0 or NaN."""
        return cls(values, np.full(len(values), error), np.zeros(len(values), dtype=bool))

    def within(self, tolerance: float) -> Bools:
        return self.errors <= tolerance * np.abs(self.values)


def by_chords(problem: LimitState, quick: LimitState, rng: np.random.Generator) -> tuple[Slopes, float]:
    """The slopes, and the index that their sample gives. `quick` has the same margin, and may lack the parameters."""
    count, n = problem.parameters.shape[-1], problem.dimension
    sign, rare = (-1, Survival(quick)) if mostly_fails(quick) else (1, quick)
    if (density := failure_density(rare, rng)) is None:
        return Slopes.plain(np.full(count, np.nan), np.nan), math.nan
    batch, conditions = min(_DRAWS, max(_BATCH_VALUES // max(n, count), 1)), problem.structure.conditions(LARGEST_BETA)
    pilot = FailureSample.drawn(rare, density, rng, batch)
    mean = pilot.weights @ pilot.u if pilot.pf else np.ones(n)
    mean, unit = mean / row_norms(mean[None])[0], pilot.pf or 1.0
    sums, weights, drawn = np.zeros((5, count)), np.zeros(4), 0
    while True:
        failures = FailureSample.drawn(rare, density, rng, batch).thinned(batch // _DRAWS_A_CHORD + 1, rng)
        drawn += batch
        w = failures.weights * batch / unit
        change, speeds, swept, lost = _chords(problem, rare, conditions, failures.u, mean, rng)
        sums += [w @ change, w**2 @ change**2, w**2 @ change, w @ speeds, np.count_nonzero(change, axis=0)]
        weights += [w.sum(), w @ w, w @ swept, w @ lost]
        with np.errstate(all="ignore"):
            pf, of_log = weights[0] * unit / drawn, sums[0] / weights[0]
            scatter = np.sqrt(np.maximum(sums[1] - 2 * of_log * sums[2] + of_log**2 * weights[1], 0)) / weights[0]
            alike = np.sqrt(sums[3] * weights[2]) / weights[0]
            beta = -float(special.ndtri(pf))
            # The error of pf itself reaches the factor below only by about 1 / (1 + beta^2).
            relative = Z95 * np.sqrt(weights[1]) / weights[0] / (1 + beta**2) + weights[3] / weights[2]
            errors = np.hypot(Z95 * scatter, of_log * relative)
            factor = pf * math.sqrt(2 * math.pi) * np.exp(beta**2 / 2)
        errors = np.where(sums[4] >= _FEWEST_ENDS, factor * errors, np.nan)
        slopes = Slopes(-sign * factor * of_log + 0.0, errors, np.abs(of_log) + Z95 * scatter <= _MINOR * alike)
        is_sharp = (slopes.within(_AIM * TOLERANCE) | slopes.is_minor).all()
        if drawn >= _FEWEST_DRAWS and (is_sharp or drawn * n >= _MOST_VALUES or drawn >= _MOST_DRAWS):
            return slopes, sign * beta


@np.errstate(all="ignore")
def _chords(
    problem: LimitState,
    rare: LimitState,
    conditions: BreakConditions | None,
    u: Floats,
    mean: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats, Floats]:
    """For a chord through each failure: (N, p) the change of ln pf and the squared speed of the surface, and (N,) the
    share of surface that it stands for, in all and where no value is found to change sign."""
    count, n = u.shape
    directions = np.zeros((count, n))
    directions[np.arange(count), rng.integers(n, size=count)] = 1
    directions[rng.random(count) < 0.5] = mean
    starts, outward = np.vstack([u, u]), np.vstack([directions, -directions])
    inner, outer = _ends(rare, starts, outward)
    s, ends = np.vecdot(starts, outward) + (inner + outer) / 2, np.flatnonzero(outer < np.inf)
    hazards = normal_density(s) / np.tile(normal_mass(-s[count:], s[:count]), 2)
    before, after = (starts[ends] + at[ends, None] * outward[ends] for at in (inner, outer))
    normals, speeds = _surface(problem, conditions, before, after)
    cosines = np.vecdot(normals, outward[ends])
    shares = np.nan_to_num(hazards[ends] * cosines / ((normals @ mean) ** 2 / 2 + 0.5 / n), posinf=0.0, neginf=0.0)
    change, squares = np.zeros((2, 2 * count, speeds.shape[1]))
    swept, lost = np.zeros((2, 2 * count))
    speeds = np.where(shares[:, None] != 0, speeds, 0.0)
    change[ends], squares[ends] = shares[:, None] * speeds, np.abs(shares[:, None]) * speeds**2
    swept[ends], lost[ends] = np.abs(shares), np.where(np.isnan(cosines), hazards[ends], 0.0)
    change, squares, swept, lost = (part[:count] + part[count:] for part in (change, squares, swept, lost))
    return change, squares, swept, lost


def _ends(rare: LimitState, starts: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """From failed points, two close distances (N,) between which each ray turns safe; the second may be infinite."""
    inner, outer = np.zeros(len(starts)), np.full(len(starts), np.inf)

    def narrow(rows: Bools, at: Floats) -> None:
        is_safe = rare.margin(starts[rows] + at[:, None] * directions[rows]) > 0
        inner[rows], outer[rows] = np.where(is_safe, inner[rows], at), np.where(is_safe, at, outer[rows])

    for step in _STEPS:
        narrow(rows := outer == np.inf, np.full(rows.sum(), step))
    for _ in range(_BISECTIONS):
        narrow(rows := outer < np.inf, (inner + outer)[rows] / 2)
    return inner, outer


def _surface(
    problem: LimitState, conditions: BreakConditions | None, before: Floats, after: Floats
) -> tuple[Floats, Floats]:
    """Between N pairs of points: the surface's unit normal (N, n), or NaN; and its speed (N, p) along that."""
    normals, speeds = np.full(before.shape, np.nan), np.zeros((len(before), problem.parameters.shape[-1]))
    # A jump within a mode changes that mode's sign too, so conditions come last and prevail.
    for values in (problem, *([conditions.together] if conditions else [])):
        flips = (values.modes(before) > 0) != (values.modes(after) > 0)
        if (rows := flips.any(axis=1)).any():
            _, by_u, by_parameters = values.parameter_gradients(before[rows], flips[rows].argmax(axis=1))
            lengths = row_norms(by_u)[:, None]
            normals[rows], speeds[rows] = by_u / lengths, -by_parameters / lengths
    return normals, speeds
