"""P(y_1(u_1) + ... + y_n(u_n) <= t) for independent standard normal u, with its error, from refinement."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.probability.lattice import Lattice, lattice_probabilities
from reldsl.probability.term_cells import TermCells, pair_probabilities
from reldsl.probability.term_table import Enclosure, Terms, TermTable

_REACHES = (9.0, 14.0, 22.0, 37.5)
"""How far the grid runs in u, widened in turn until the tails beyond are negligible beside the answer."""
_NEGLIGIBLE = 0.005
"""The share of the tolerance that dropped tails may take."""
_TIE = 4 * float(np.finfo(float).eps)
"""Relative. A sum this close to the threshold equals it, but for rounding."""
_MOST_NODES, _MOST_WORK = 1 << 20, 20_000_000
"""Refinement ends at these nodes, or nodes times the root of the table's rows, to bound memory and time."""
_MOST_SCALES, _MOST_CORE_ROWS = 40, 100
"""Nested lattices for heavy tails. Each is a convolution more, so their depth and rows are bounded."""
_SHARED_LEVELS, _MOST_LEVELS = 6, 16
"""Refinements for thresholds that share one tilt, before they are split up, and for a single threshold."""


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
class _SumRequest:
    """P(sum <= limit) for each limit. `sign` is -1 where the sum was negated, so that a tie does not count."""

    limits: Floats
    sign: float
    rtol: float
    nodes: int

    @property
    def span(self) -> tuple[float, float]:
        return float(self.limits.min()), float(self.limits.max())

    @property
    def middle(self) -> float:
        return float(np.median(self.limits))


@dataclass(frozen=True)
class _GridResult:
    """The answer on one grid. `errors` leaves out what the comparison of levels will show."""

    probabilities: Floats
    errors: Floats
    open_cells: Ints
    theta: float = 0.0
    step: float = 0.0
    dropped: float = 0.0


class TermSum:
    """A sum of `count` terms; `terms` maps K values of u to an array (count, K).

    With an `enclosure`, the error holds all that the terms could do between the grid's points. Without one, the
    caller vouches that the grid sees their shape.
    `evaluated` counts the values of u asked for.
    """

    def __init__(self, terms: Terms, count: int, enclosure: Enclosure | None = None) -> None:
        self._terms, self._count, self._enclosure = terms, count, enclosure
        self._monotone: dict[float, bool] = {}
        self._surveys: dict[float, TermTable] = {}
        self.evaluated = 0

    @property
    def has_atoms(self) -> bool:
        """Whether the sum takes some single value with a probability above rounding, as every term must then."""
        return bool((TermCells.of(self._survey(_REACHES[0]), 1.0).atoms.totals > 1e-9).all())

    def probability(self, threshold: float, rtol: float) -> SumProbability:
        """The probabilities on both sides of one threshold, refined towards the relative error `rtol`."""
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
        for level in islice(self._refinements(thresholds, sign, rtol), _MOST_LEVELS if alone else _SHARED_LEVELS):
            table, values, errors = level
            met = errors <= rtol * values
            turned = may_turn & (values - np.where(met, 0.0, errors) > 0.5)
            if (met | turned).all():
                break
        undefined, point = table.undefined()
        found = {}
        for threshold, value, error in zip(thresholds.tolist(), values.tolist(), errors.tolist(), strict=True):
            below, above = (value, max(1 - undefined - value, 0.0))[:: int(sign)]
            found[threshold] = SumProbability(below, above, error, undefined, point)
        done = (met | alone) & ~turned
        yield from ((threshold, found[threshold]) for threshold in thresholds[done].tolist())
        for threshold, other in self._solve(thresholds[turned], -sign, rtol, may_turn=False):
            is_better = other.error <= max(found[threshold].error, rtol * other.above)
            yield threshold, other if is_better else found[threshold]
        for half in np.array_split(thresholds[~done & ~turned], 2):
            yield from self._solve(half, sign, rtol, may_turn)

    def _refinements(self, thresholds: Floats, sign: float, rtol: float) -> Iterator[tuple[TermTable, Floats, Floats]]:
        """Probabilities and their errors on ever finer grids, for as long as memory and time allow."""
        reach, theta, expected = _REACHES[0], 0.0, 0.0
        table, nodes = self._survey(reach), 512 * math.ceil(math.sqrt(self._count) / 3)
        limits = _limits(table, thresholds, sign)
        history: list[_GridResult] = []
        while True:
            request = _SumRequest(limits, sign, rtol, nodes)
            solve = partial(_level, request=request, theta=theta, expected=expected)
            level = solve(TermCells.of(table, sign))
            theta, expected = level.theta, float(level.probabilities.min())
            comparable = history and level.step <= 0.75 * history[-1].step
            history = [*history[-2:], level] if comparable else [level]
            values, errors = (np.split(both, 2) for both in _extrapolated(history))
            beyond = self._beyond(reach)
            error = errors[0] + np.abs(values[1] - values[0]) + level.dropped + beyond + 1e-9 * values[0]
            open_cells, look_between = level.open_cells, partial(self._unseen, table, reach, request, level, solve)
            if has_looked := len(history) == 3:
                unseen, loose = look_between()
                error, open_cells = error + unseen, np.union1d(open_cells, loose)
            yield table, values[0], np.minimum(error, 1.0)

            if beyond > _NEGLIGIBLE * rtol * expected and reach < _REACHES[-1]:
                enough = (r for r in _REACHES if self._beyond(r) <= _NEGLIGIBLE * rtol * expected)
                reach = next(enough, _REACHES[-1]) if expected else _REACHES[_REACHES.index(reach) + 1]
                table, history = self._survey(reach), []
                continue
            # Where few cells are open they are cut finer than in half, so that the grid closes in on them.
            parts = max(2, min(256, table.most_points // 16) // max(len(open_cells), 1))
            nodes *= 2
            too_large = nodes > _MOST_NODES or nodes * math.sqrt(len(table.values)) > _MOST_WORK
            if too_large or len(table.points) + (parts - 1) * len(open_cells) > table.most_points:
                if not has_looked:
                    yield table, values[0], np.minimum(error + look_between()[0], 1.0)
                return
            table = table.split(open_cells, parts)

    def _unseen(
        self,
        table: TermTable,
        reach: float,
        request: _SumRequest,
        level: _GridResult,
        solve: Callable[[TermCells], _GridResult],
    ) -> tuple[Floats | float, Ints]:
        """How far what the terms do between the points could move a level's probabilities, and the cells to cut.

        The cells in which a term overshoots are put wholly at their least values, and then at their greatest, unless
        their probability is negligible anyway.
        """
        if self._enclosure is None or self._monotone[reach]:
            return 0.0, level.open_cells[:0]
        cells, (below, above) = (
            TermCells.of(table, request.sign),
            table.overshoots(self._enclosure)[:: int(request.sign)],
        )
        at_stake = cells.counts @ (cells.mass * (below + above > 0))
        allowance = _NEGLIGIBLE * request.rtol * level.probabilities.min()
        if at_stake.sum() <= allowance:
            return float(at_stake.sum()), level.open_cells[:0]
        moves = [
            np.abs(extreme.probabilities - level.probabilities) + (extreme.errors - level.errors).clip(0)
            for extreme in (solve(cells.pushed(-below)), solve(cells.pushed(above)))
        ]
        unseen = np.minimum(np.max(moves, axis=0), at_stake.sum())
        loose = (at_stake > allowance / len(at_stake)) & (unseen.max() > allowance)
        return np.split(unseen, 2)[0], np.flatnonzero(loose)

    def _beyond(self, reach: float) -> float:
        return 2 * self._count * float(special.ndtr(-reach))

    def _survey(self, reach: float) -> TermTable:
        if reach not in self._surveys:
            cells = max(128 if self._count > 2000 else 256, 8192 // self._count**2)
            # An irrational step keeps periodic terms from looking flat.
            step = 2 * _REACHES[0] / (cells + math.sqrt(2))
            points = np.append(np.arange(-reach, reach - step / 2, step), reach)
            table = TermTable.empty(self._counted, self._count).with_points(points)
            if self._enclosure:
                self._monotone[reach] = not self._enclosure(points[:1], points[-1:])[2].any()
                if not self._monotone[reach]:
                    table = table.resolved(self._enclosure)
            self._surveys[reach] = table.graded()
        return self._surveys[reach]

    def _counted(self, points: Floats) -> Floats:
        self.evaluated += len(points)
        return self._terms(points)


def _limits(table: TermTable, thresholds: Floats, sign: float) -> Floats:
    """Each threshold moved so that a tie counts as below; then each moved further, to show what rounding decides."""
    offsets = table.counts @ np.nan_to_num(np.fmin.reduce(np.abs(table.values), axis=1))
    tie = _TIE * (np.abs(thresholds) + offsets)
    ranges = np.fmax.reduce(table.values, axis=1) - np.fmin.reduce(table.values, axis=1)
    # Where rounding could swallow a whole term, what looks like a tie may be none.
    swallows = 1000 * tie > ranges.min(where=ranges > 0, initial=np.inf)
    limits = sign * np.concatenate([thresholds + tie, thresholds + np.where(swallows, -16, 16) * tie])
    return np.asarray(limits if sign > 0 else np.nextafter(limits, -np.inf))


def _level(cells: TermCells, request: _SumRequest, theta: float, expected: float) -> _GridResult:
    """Drops the tails that are negligible beside the `expected` probability, and convolves the rest."""
    cells, certain, cut = cells.settled(*request.span)
    dropped = 0.0
    if expected and not cells.is_empty:
        weights = cells.mass
        if cells.varying_terms > 2:
            # Chernoff's bound: a cell adds at most its tilted mass times the normalising factor.
            tilt = cells.tilted(request.middle, theta)
            exponent = tilt.log_scale + tilt.theta * (request.limits.max() - cells.counts @ cells.least)
            theta, weights = tilt.theta, np.minimum(weights, math.exp(min(exponent, 600.0)) * tilt.masses)
        cells, dropped = cells.trimmed(weights, _NEGLIGIBLE * request.rtol * expected)
    level = _convolved(cells, request, theta)
    return replace(
        level,
        probabilities=certain + level.probabilities,
        dropped=dropped,
        open_cells=np.union1d(cut, level.open_cells),
    )


def _convolved(cells: TermCells, request: _SumRequest, theta: float, depth: int = 0) -> _GridResult:
    cells, found, cut = cells.settled(*request.span)
    cells, also_found, also_cut = cells.settled(*request.span)
    certain, open_cells = found + also_found, np.concatenate([cut, also_cut, cells.columns])
    limits, rtol = request.limits, request.rtol
    if cells.is_empty:
        return _GridResult(np.full(len(limits), certain), np.zeros(len(limits)), open_cells)
    if not cells.atoms.is_empty:
        limits = limits + request.sign * _TIE * (cells.counts @ np.maximum(-cells.atoms.least, cells.atoms.most))
    if cells.varying_terms <= 2:
        values, errors = pair_probabilities(cells, limits)
        return _GridResult(certain + values, errors, open_cells)
    tilt = cells.tilted(request.middle, theta)
    lattice = Lattice.covering(cells, tilt, request.nodes)
    values, errors = lattice_probabilities(cells, tilt.theta, lattice, limits)
    worst = int((errors - rtol * values).argmax())
    if errors[worst] > rtol / 2 * values[worst] and depth < _MOST_SCALES and len(cells.counts) <= _MOST_CORE_ROWS:
        # Heavy tails stretch the lattice until the bulk sits on a few nodes. The bulk then gets a lattice of its own.
        core = cells.core()
        outer, outer_errors = lattice_probabilities(cells, tilt.theta, lattice, limits, without=core)
        if outer_errors[worst] < errors[worst] / 2:
            inner = _convolved(core, request, tilt.theta, depth + 1)
            values, errors = outer + inner.probabilities, outer_errors + inner.errors
    return _GridResult(certain + values, errors, open_cells, tilt.theta, lattice.step)


def _extrapolated(history: list[_GridResult]) -> tuple[Floats, Floats]:
    """The best values and their errors. It takes three levels, as two can agree by chance."""
    fine = history[-1]
    if len(history) < 3:
        return np.minimum(fine.probabilities, 1.0), np.ones_like(fine.errors)
    earlier, change = np.diff([level.probabilities for level in history], axis=0)
    # Changes that fall fourfold are of second order, and Richardson's correction removes them.
    second_order = (np.abs(earlier - 4 * change) < np.abs(change)) & (np.abs(change) < 0.1 * fine.probabilities)
    errors = np.where(second_order, np.abs(change) / 2, np.maximum(2 * np.abs(change), np.abs(earlier) / 2))
    return np.minimum(fine.probabilities + np.where(second_order, change / 3, 0.0), 1.0), errors + fine.errors
