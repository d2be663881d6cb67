"""The laws of a sum's terms as masses spread evenly over cells, and their reduction to the part that matters."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.probability.normal import normal_mass
from reldsl.probability.term_table import TermTable

_CORE_FRACTION = 32
"""The widest term's width over the core's. With more, the core holds too little; with less, it gains little."""
_SLACK = 1e-13
"""Relative, and above the rounding of a sum."""


@dataclass(frozen=True)
class Tilt:
    """The laws weighted by `exp(-theta y)`, each normalised."""

    theta: float
    masses: Floats
    log_scale: float
    """ln E exp(-theta (sum - its least value))."""
    means: Floats
    variance: float


@dataclass(frozen=True)
class TermCells:
    """Row i is the law of `counts[i]` terms: `mass[i, k]` lies evenly on `[low[i, k], high[i, k]]`.

    A row's masses add up to less than 1 once cells are taken out. `columns` are the cells' places in the table.
    """

    low: Floats
    high: Floats
    mass: Floats
    counts: Ints
    columns: Ints

    @classmethod
    def of(cls, table: TermTable, sign: float) -> TermCells:
        """The defined cells of `sign` times each term."""
        left, right = sign * table.values[:, :-1], sign * table.values[:, 1:]
        low, high = np.minimum(left, right), np.maximum(left, right)
        undefined = np.isnan(low)
        low[undefined] = high[undefined] = 0.0
        mass = np.where(undefined, 0.0, normal_mass(table.points[:-1], table.points[1:]))
        return cls(low, high, mass, table.counts, np.arange(mass.shape[1]))

    @cached_property
    def totals(self) -> Floats:
        """(rows,) each law's mass."""
        return np.asarray(self.mass.sum(axis=1))

    @cached_property
    def least(self) -> Floats:
        """(rows,) each law's least value."""
        return np.asarray(self.low.min(axis=1, where=self.mass > 0, initial=np.inf))

    @cached_property
    def most(self) -> Floats:
        """(rows,) each law's greatest value."""
        return np.asarray(self.high.max(axis=1, where=self.mass > 0, initial=-np.inf))

    @cached_property
    def atoms(self) -> TermCells:
        """The cells of no width alone."""
        return replace(self, mass=np.where(self.low == self.high, self.mass, 0.0))

    @property
    def is_empty(self) -> bool:
        """Whether some term has no mass left, and so the sum has none."""
        return not self.totals.all()

    @property
    def varying_terms(self) -> int:
        """How many terms take more than one value."""
        return 0 if self.is_empty else int(self.counts[self.most > self.least].sum())

    def settled(self, first: float, last: float) -> tuple[TermCells, float, Ints]:
        """Takes out the values that decide `sum <= t`, for all t in [first, last], whatever the other terms do.

        Gives what is left, the probability found to be below, and the columns that were cut through.
        """
        if self.is_empty:
            return self, 0.0, self.columns[:0]
        # The slack leaves ties open, so that rounding here does not decide them.
        floor = first - self._others(self.most + _SLACK * np.abs(self.most))
        ceiling = last - self._others(self.least - _SLACK * np.abs(self.least))
        if (floor < self.least).all() and (ceiling >= self.most).all():
            return self, 0.0, self.columns[:0]
        floor, ceiling = floor[:, None], ceiling[:, None]
        below, not_above = self._share_up_to(floor), self._share_up_to(ceiling)
        shares = np.minimum((below * self.mass).sum(axis=1) / self.totals, 1.0)
        found = np.prod(self.totals**self.counts) * -np.expm1(special.xlog1py(self.counts, -shares).sum())
        cut = (((below > 0) & (below < 1)) | ((not_above > 0) & (not_above < 1))).any(axis=0)
        rest = replace(self, low=np.clip(self.low, floor, ceiling), high=np.clip(self.high, floor, ceiling))
        return rest._with_mass(self.mass * (not_above - below)), float(found), self.columns[cut]

    def trimmed(self, weights: Floats, allowance: float) -> tuple[TermCells, float]:
        """Without the end cells whose `weights` add up to at most `allowance`, and the weight dropped."""
        each = allowance / (2 * self.counts.sum())
        dropped = (weights.cumsum(axis=1) <= each) | (weights[:, ::-1].cumsum(axis=1)[:, ::-1] <= each)
        lost = float(self.counts @ weights.sum(axis=1, where=dropped))
        return self._with_mass(np.where(dropped, 0.0, self.mass)), lost

    def pushed(self, by: Floats) -> TermCells:
        """With each cell's whole mass at `by` below its low end (by < 0) or above its high end (by > 0)."""
        place = np.where(by < 0, self.low, self.high) + by
        return replace(self, low=np.where(by == 0, self.low, place), high=np.where(by == 0, self.high, place))

    def core(self) -> TermCells:
        """Each term's most probable stretch, a small fraction as wide as the widest term."""
        width = float((self.most - self.least).max()) / _CORE_FRACTION
        kept = np.zeros(self.mass.shape, dtype=bool)
        for row, (low, high, mass) in enumerate(zip(self.low, self.high, self.mass, strict=True)):
            bins = np.clip(((low + high) / 2 - self.least[row]) / width, 0, _CORE_FRACTION).astype(int)
            centre = self.least[row] + (np.bincount(bins, mass).argmax() + 0.5) * width
            kept[row] = (low >= centre - width) & (high <= centre + width)
        return self._with_mass(np.where(kept, self.mass, 0.0))

    def tilted(self, threshold: float, start: float) -> Tilt:
        """The tilt, theta >= 0, that brings the mean of the sum near `threshold`: bracketed Newton from `start`."""
        rise, span = np.maximum(self.low - self.least[:, None], 0.0), self.high - self.low
        wanted = threshold - self.counts @ self.least
        with np.errstate(divide="ignore"):
            log_mass = np.log(self.mass)
        theta, under, over = start, -1.0, math.inf
        for _ in range(40):
            steepness = theta * span
            exponents = log_mass - theta * rise
            peaks = exponents.max(axis=1)
            masses = np.exp(exponents - peaks[:, None]) * special.exprel(-steepness)
            sums = masses.sum(axis=1)
            masses /= sums[:, None]
            # Within a cell, the mean passes from the middle to 1 / theta above the low end as the tilt steepens.
            inset = span / np.hypot(2, steepness)
            means = (masses * (rise + inset)).sum(axis=1)
            variance = float(self.counts @ (masses * ((rise + inset - means[:, None]) ** 2 + inset**2 / 3)).sum(axis=1))
            tilt = Tilt(theta, masses, float(self.counts @ (peaks + np.log(sums))), means + self.least, variance)
            excess = float(self.counts @ means - wanted)
            if not variance or excess**2 <= 0.04 * variance or (excess < 0 and not theta):
                break
            under, over = (theta, over) if excess > 0 else (under, theta)
            theta = max(theta + excess / variance, 0.0)
            if not under < theta < over:
                theta = math.sqrt(under * over) if under > 0 else over / 8
        return tilt

    def _others(self, values: Floats) -> Floats:
        """For each row, the sum over all terms but one of that row. No subtraction, as one value may be huge."""
        parts = np.concatenate([[0.0], self.counts * values, [0.0]])
        return np.asarray(parts.cumsum()[:-2] + parts[::-1].cumsum()[::-1][2:] + (self.counts - 1) * values)

    def _share_up_to(self, limit: Floats) -> Floats:
        inside = (np.clip(limit, self.low, self.high) - self.low) / np.maximum(self.high - self.low, 5e-324)
        return np.where(self.high <= limit, 1.0, inside)

    def _with_mass(self, mass: Floats) -> TermCells:
        kept = np.flatnonzero(mass.any(axis=0))
        low, high, mass = (values.take(kept, axis=1) for values in (self.low, self.high, mass))
        return TermCells(low, high, mass, self.counts, self.columns[kept])


def expand(sizes: Ints) -> tuple[Ints, Ints]:
    """All pairs (i, j) with j < sizes[i]."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) - (sizes.cumsum() - sizes)[owners]


def pair_probabilities(cells: TermCells, thresholds: Floats) -> tuple[Floats, Floats]:
    """P(sum <= t) and its quadrature error where at most two terms vary. With no lattice, no scale is too wide."""
    fixed = cells.most == cells.least
    factor = np.prod(cells.totals[fixed] ** cells.counts[fixed])
    limits = thresholds - cells.counts[fixed] @ cells.least[fixed]
    laws = [
        tuple(values[row, cells.mass[row] > 0] for values in (cells.low, cells.high, cells.mass))
        for row in np.repeat(np.flatnonzero(~fixed), cells.counts[~fixed])
    ]
    laws += [(np.zeros(1), np.zeros(1), np.ones(1))] * (2 - len(laws))
    # The rule is exact on flat cells, so the term with more of them is the one to sum over.
    inner, (low, high, mass) = sorted(laws, key=lambda law: law[2][law[0] == law[1]].sum())
    nodes = np.array([low, (low + high) / 2, high])
    probabilities, errors = [], []
    for limit in limits:
        at_low, at_middle, at_high = _distribution(inner, (limit - nodes).ravel()).reshape(3, -1)
        bend = at_low - 2 * at_middle + at_high
        probabilities.append(mass @ (at_middle + bend / 6))
        errors.append(mass @ np.abs(bend) / 3)
    return factor * np.array(probabilities), factor * np.array(errors)


def _distribution(law: tuple[Floats, ...], at: Floats) -> Floats:
    """One term's distribution function, as a sum of positive parts so that it stays accurate in the tail."""
    low, high, mass = law
    order = np.argsort(at, kind="stable")
    ordered = at[order]
    first, past = np.searchsorted(ordered, low), np.searchsorted(ordered, high)
    values = np.bincount(past, mass, len(at) + 1)[:-1].cumsum()
    # A term that oscillates has each point in many cells, so the pairs are made a block at a time.
    for block in np.array_split(np.arange(len(mass)), 1 + (past - first).sum() // 2_000_000):
        owners, offsets = expand((past - first)[block])
        cell = block[owners]
        inside = first[cell] + offsets
        values += np.bincount(inside, mass[cell] * ((ordered[inside] - low[cell]) / (high - low)[cell]), len(at))
    result = np.empty_like(values)
    result[order] = values
    return result
