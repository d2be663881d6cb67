"""P(y_1(u_1) + ... + y_n(u_n) <= t) for independent standard normal u, with its error, from refinement."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.probability.lattice import Lattice, lattice_probabilities
from reldsl.probability.term_cells import Cells, pair_probabilities
from reldsl.probability.term_table import Terms, TermTable

_REACHES = (9.0, 14.0, 22.0, 37.5)
_NEGLIGIBLE = 0.005  # the share of the tolerance that dropped tails may take
_MOST_NODES = 1 << 20
_MOST_WORK = 500_000_000
_SHARED_LEVELS = 5
_MOST_LEVELS = 16


@dataclass(frozen=True)
class SumProbability:
    """The probabilities that the sum is `below` (<=) and `above` a threshold, and that it is `undefined`.

    The smaller of the first two is computed directly, so `error`, which applies to both, is small beside it.
    """

    below: float
    above: float
    error: float
    undefined: float = 0.0
    undefined_point: Floats | None = None


@dataclass(frozen=True)
class _Level:
    """The answer on one grid. `errors` leaves out what the comparison of levels will show."""

    probabilities: Floats
    errors: Floats
    dropped: float
    open_cells: Ints
    theta: float = 0.0
    step: float = 0.0


class TermSum:
    """A sum of `count` terms; `terms` maps K values of u to an array (count, K).

    The terms are only ever sampled: `landmarks` are values of u at features that a coarse grid could step over.
    `evaluated` counts the values of u asked for.
    """

    def __init__(self, terms: Terms, count: int, landmarks: Floats | None = None) -> None:
        self._terms, self._count = terms, count
        self._landmarks = np.zeros(0) if landmarks is None else landmarks
        self._surveys: dict[float, TermTable] = {}
        self.evaluated = 0

    def probability(self, threshold: float, rtol: float) -> SumProbability:
        return self.probabilities([threshold], rtol)[0]

    def probabilities(self, thresholds: Sequence[float] | Floats, rtol: float) -> list[SumProbability]:
        """One convolution serves all the thresholds that it can; the rest are tilted for again."""
        distinct, places = np.unique(np.clip(thresholds, -1e150, 1e150), return_inverse=True)
        found = dict(self._solve(distinct, 1.0, rtol, may_turn=True))
        return [found[float(distinct[place])] for place in places]

    def _solve(
        self, thresholds: Floats, sign: float, rtol: float, may_turn: bool
    ) -> Iterator[tuple[float, SumProbability]]:
        """Works on the lower tail of `sign` times the sum, and turns to the other tail where that is smaller."""
        if not thresholds.size:
            return
        alone = len(thresholds) == 1
        for depth, (table, values, errors) in enumerate(self._refinements(thresholds, sign, rtol)):
            met = errors <= rtol * values
            turned = (values - errors > 0.5) | (met & (values > 0.5)) if may_turn else np.zeros_like(met)
            if (met | turned).all() or (not alone and depth + 1 >= _SHARED_LEVELS):
                break
        undefined, point = table.undefined()
        done = (met | alone) & ~turned
        for threshold, value, error in zip(thresholds[done], values[done], errors[done], strict=True):
            below, above = (float(value), max(1 - undefined - float(value), 0.0))[:: int(sign)]
            yield float(threshold), SumProbability(below, above, float(error), undefined, point)
        for threshold, other in self._solve(thresholds[turned], -sign, rtol, may_turn=False):
            at = np.searchsorted(thresholds, threshold)
            own = SumProbability(
                float(values[at]), max(1 - undefined - float(values[at]), 0.0), float(errors[at]), undefined, point
            )
            yield threshold, other if other.error <= max(own.error, rtol * other.above) else own
        for half in np.array_split(thresholds[~done & ~turned], 2):
            yield from self._solve(half, sign, rtol, may_turn)

    def _refinements(self, thresholds: Floats, sign: float, rtol: float) -> Iterator[tuple[TermTable, Floats, Floats]]:
        """Probabilities and their errors on ever finer grids, for as long as memory and time allow."""
        # A tie counts as below. What a slightly larger shift would change is decided by rounding, and so is error.
        tie = 4 * np.finfo(float).eps * np.abs(thresholds)
        limits = np.concatenate([sign * (thresholds + tie), sign * (thresholds + 16 * tie)])
        if sign < 0:
            limits = np.nextafter(limits, -np.inf)
        reach, theta, expected = _REACHES[0], 0.0, 0.0
        table, nodes = self._survey(reach), 512 * math.ceil(math.sqrt(self._count) / 3)
        history: list[_Level] = []
        for _ in range(_MOST_LEVELS):
            level = _level(Cells.of(table, sign), limits, nodes, theta, _NEGLIGIBLE * rtol * expected)
            theta, expected = level.theta, float(level.probabilities.min())
            comparable = history and level.step <= 0.75 * history[-1].step
            history = [*history[-2:], level] if comparable else [level]
            values, errors = (np.split(both, 2) for both in _extrapolated(history))
            beyond = self._beyond(reach)
            error = errors[0] + np.abs(values[1] - values[0]) + level.dropped + beyond + 1e-9 * values[0]
            yield table, values[0], np.minimum(error, 1.0)

            if beyond > _NEGLIGIBLE * rtol * expected and reach < _REACHES[-1]:
                enough = (r for r in _REACHES if self._beyond(r) <= _NEGLIGIBLE * rtol * expected)
                reach = next(enough, _REACHES[-1]) if expected else _REACHES[_REACHES.index(reach) + 1]
                table, history = self._survey(reach), []
                continue
            # Where few cells are open they are cut finer than in half, so that the grid closes in on them.
            parts = max(2, min(256, table.most_points // 16) // max(len(level.open_cells), 1))
            nodes *= 2
            too_large = nodes > _MOST_NODES or nodes * len(table.values) > _MOST_WORK
            if too_large or len(table.points) + (parts - 1) * len(level.open_cells) > table.most_points:
                return
            table = table.split(level.open_cells, parts)

    def _beyond(self, reach: float) -> float:
        return 2 * self._count * float(special.ndtr(-reach))

    def _survey(self, reach: float) -> TermTable:
        if reach not in self._surveys:
            cells = max(128 if self._count > 2000 else 256, 8192 // self._count**2)
            # An irrational step keeps periodic terms from looking flat.
            step = 2 * _REACHES[0] / (cells + math.sqrt(2))
            points = np.append(np.arange(-reach, reach - step / 2, step), reach)
            table = TermTable.empty(self._counted, self._count)
            self._surveys[reach] = table.with_points(
                np.concatenate([points, self._landmarks[np.abs(self._landmarks) < reach]])
            ).graded()
        return self._surveys[reach]

    def _counted(self, points: Floats) -> Floats:
        self.evaluated += len(points)
        return self._terms(points)


def _level(cells: Cells, limits: Floats, nodes: int, theta: float, allowance: float) -> _Level:
    first, middle, last = float(limits.min()), float(np.median(limits)), float(limits.max())
    cells, certain, cut = cells.settled(first, last)
    dropped = 0.0
    if allowance and not cells.is_empty:
        weights = cells.mass
        if cells.varying_terms > 2:
            # Chernoff's bound: a cell adds at most its tilted mass times the normalising factor.
            tilt = cells.tilted(middle, theta)
            exponent = tilt.log_scale + tilt.theta * (last - cells.counts @ cells.least)
            theta, weights = tilt.theta, np.minimum(weights, math.exp(min(exponent, 600.0)) * tilt.masses)
        cells, dropped = cells.trimmed(weights, allowance)
    for _ in range(2):
        cells, found, also_cut = cells.settled(first, last)
        certain, cut = certain + found, np.concatenate([cut, also_cut])
    open_cells = np.union1d(cut, cells.columns)
    if cells.is_empty:
        return _Level(np.full(len(limits), certain), np.zeros(len(limits)), dropped, open_cells)
    if cells.varying_terms <= 2:
        values, errors = pair_probabilities(cells, limits)
        return _Level(certain + values, errors, dropped, open_cells)
    tilt = cells.tilted(middle, theta)
    lattice = Lattice.covering(cells, tilt, nodes)
    values, errors = lattice_probabilities(cells, tilt, lattice, limits)
    return _Level(certain + values, errors, dropped, open_cells, tilt.theta, lattice.step)


def _extrapolated(history: list[_Level]) -> tuple[Floats, Floats]:
    """The best values and their errors. It takes three levels, as two can agree by chance."""
    fine = history[-1]
    if len(history) < 3:
        return np.minimum(fine.probabilities, 1.0), np.ones_like(fine.errors)
    earlier, change = np.diff([level.probabilities for level in history], axis=0)
    # Changes that fall fourfold are of second order, and Richardson's correction removes them.
    second_order = (np.abs(earlier - 4 * change) < np.abs(change)) & (np.abs(change) < 0.1 * fine.probabilities)
    errors = np.where(second_order, np.abs(change) / 2, np.maximum(2 * np.abs(change), np.abs(earlier) / 2))
    return np.minimum(fine.probabilities + np.where(second_order, change / 3, 0.0), 1.0), errors + fine.errors
