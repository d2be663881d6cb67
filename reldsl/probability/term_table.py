"""The terms of a sum, tabulated on one grid of standard normal values. Identical terms share a row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats, Ints
from reldsl.probability.normal import normal_mass

Terms = Callable[[Floats], Floats]
Enclosure = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
"""From the left and right ends (K,) of cells to three arrays (n, K): each term's least and greatest value there, NaN
where it may be undefined, and the most by which it can pass the values at both ends, which is 0 where it is monotone.
"""

_CHUNK_VALUES = 1 << 20
"""It bounds the memory of one block of arrays."""
_HUGE = 1e100
"""Stands for infinity, and can still be summed and squared."""
_MOST_POINTS, _MOST_STORED, _MOST_EVALUATED = 1 << 19, 5_000_000, 150_000_000
"""Points, points times rows, and points times terms. They bound memory and time."""
_MOST_GRADED = 1 << 14
"""A term that is rough everywhere would otherwise spend all the points on grading."""
_GRADING_ROUNDS, _GRADING_PARTS = 7, 12
"""They place a jump within about 1e-9 in u, in few calls of the terms."""
_RESOLVING_ROUNDS = 10
"""They cut a cell down to the narrowest."""
_NARROWEST = 1e-11
"""In u. Slopes over narrower cells are mostly rounding."""
_ROUNDING = 8 * float(np.finfo(float).eps)
"""Relative. A smaller overshoot is the enclosure's own rounding."""


@dataclass(frozen=True)
class TermTable:
    """Term i has the values `values[rows[i]]` at `points`. A cell lies between two neighbouring points."""

    terms: Terms
    points: Floats
    values: Floats
    rows: Ints

    @classmethod
    def empty(cls, terms: Terms, count: int) -> TermTable:
        """A table of `count` terms with no points yet."""
        return cls(terms, np.zeros(0), np.zeros((1, 0)), np.zeros(count, dtype=int))

    @property
    def counts(self) -> Ints:
        """How many terms share each row."""
        return np.bincount(self.rows)

    @property
    def most_points(self) -> int:
        """The size to which this grid may grow."""
        return min(_MOST_POINTS, _MOST_STORED // len(self.values), _MOST_EVALUATED // len(self.rows))

    def with_points(self, added: Floats) -> TermTable:
        """With the terms also evaluated at the `added` values of u."""
        rows, blocks = self.rows, [(self.rows, self.values)]
        size = max(1, _CHUNK_VALUES // len(rows))
        for start in range(0, len(added), size):
            with np.errstate(all="ignore"):
                values = np.clip(self.terms(added[start : start + size]), -_HUGE, _HUGE, dtype=float, order="C")
            rows = _told_apart(rows, values)
            blocks.append((rows, values[_first_of_each(rows)]))
        first = _first_of_each(rows)
        points, order = np.unique(np.concatenate([self.points, added]), return_index=True)
        merged = np.hstack([block[rows_then[first]] for rows_then, block in blocks])
        return TermTable(self.terms, points, merged.take(order, axis=1), rows)

    def split(self, cells: Ints, parts: int) -> TermTable:
        """With each of these cells cut into equal `parts`."""
        left, right = self.points[cells, None], self.points[cells + 1, None]
        return self.with_points((left + (right - left) * (np.arange(1, parts) / parts)).ravel())

    def graded(self) -> TermTable:
        """With cells that shrink towards each jump, kink, turning point and edge of an undefined stretch."""
        table = self
        for _ in range(_GRADING_ROUNDS):
            rough = np.flatnonzero(table._rough_cells())
            if not rough.size or not table._may_grade(rough):
                break
            table = table.split(rough, _GRADING_PARTS)
        return table

    def resolved(self, enclosure: Enclosure) -> TermTable:
        """With cells that close in on the spikes, notches, poles and waves that its points have stepped over."""
        table = self
        for _ in range(_RESOLVING_ROUNDS):
            # At a turning point that the grid follows, the neighbouring cells rise by more than the overshoot.
            rises = np.pad(np.abs(np.diff(table.values)), ((0, 0), (1, 1)))
            seen = np.fmax(rises[:, 1:-1], np.fmin(rises[:, :-2], rises[:, 2:]))
            beyond = table.overshoots(enclosure).max(axis=0) - table._negligible()
            # Once a term hides one crest from the grid, its other crests are not to be trusted either.
            hides = (beyond > 0) & (beyond > seen).any(axis=1, keepdims=True)
            cells = np.flatnonzero(hides.any(axis=0) & (np.diff(table.points) > _NARROWEST))
            if not cells.size or not table._may_grade(cells):
                break
            table = table.split(cells, _GRADING_PARTS)
        return table

    def _may_grade(self, cells: Ints) -> bool:
        """Whether cutting these cells leaves room to halve the whole grid at least four times."""
        return len(self.points) + cells.size * _GRADING_PARTS <= min(self.most_points // 16, _MOST_GRADED)

    def _negligible(self) -> Floats:
        """(rows, 1) a height not worth closing in on beforehand: a billionth of the term's change over u = -1 to 1."""
        central = self.values[:, np.abs(self.points) < 1]
        return np.asarray(1e-9 * np.nan_to_num(np.ptp(central, axis=1, keepdims=True)).clip(max=_HUGE**0.5))

    def overshoots(self, enclosure: Enclosure) -> Floats:
        """(2, rows, cells) how far a row's terms may go below, and above, the values at both ends of a cell.

        A term that may be undefined between two defined ends may go anywhere.
        """
        count, size = len(self.points) - 1, max(1, _CHUNK_VALUES // len(self.rows))
        found = np.zeros((2, len(self.values), count))
        order = np.argsort(self.rows, kind="stable")
        starts = np.searchsorted(self.rows[order], np.arange(len(self.values)))
        for start in range(0, count, size):
            cells = np.arange(start, min(start + size, count))
            low, high, turn = enclosure(self.points[cells], self.points[cells + 1])
            left, right = self.values[:, cells][self.rows], self.values[:, cells + 1][self.rows]
            least, most = np.minimum(left, right), np.maximum(left, right)
            beyond = np.fmin([least - low.clip(-_HUGE, _HUGE), high.clip(-_HUGE, _HUGE) - most], turn)
            beyond = np.where(beyond > _ROUNDING * np.abs([least, most]), np.minimum(beyond, _HUGE), 0.0)
            found[:, :, cells] = np.maximum.reduceat(beyond[:, order], starts, axis=1)
        return found

    def _rough_cells(self) -> Bools:
        rises, widths = np.diff(self.values), np.diff(self.points)
        slopes = rises / widths
        bent = 2 * np.abs(np.diff(slopes)) > np.maximum(np.abs(slopes[:, 1:]), np.abs(slopes[:, :-1]))
        above_rounding = np.abs(rises[:, 1:]) + np.abs(rises[:, :-1]) > 1e-12 * np.abs(self.values[:, 1:-1])
        corners = (bent & above_rounding).any(axis=0)
        rough = np.asarray(np.diff(np.isnan(self.values)).any(axis=0))
        rough[1:] |= corners
        rough[:-1] |= corners
        return np.asarray(rough & (widths > _NARROWEST))

    def undefined(self) -> tuple[float, Floats | None]:
        """The probability that some term is NaN, and the likeliest point (n,) at which one is."""
        missing = np.isnan(self.values)
        if not missing.any():
            return 0.0, None
        each = (missing[:, 1:] | missing[:, :-1]) @ normal_mass(self.points[:-1], self.points[1:])
        columns = np.flatnonzero(missing.any(axis=0))
        column = columns[np.abs(self.points[columns]).argmin()]
        point = np.zeros(len(self.rows))
        point[missing[self.rows, column].argmax()] = self.points[column]
        return float(-np.expm1(special.xlog1py(self.counts, -np.minimum(each, 1)).sum())), point


def _first_of_each(rows: Ints) -> Ints:
    return np.unique(rows, return_index=True)[1]


def _told_apart(rows: Ints, values: Floats) -> Ints:
    """Gives new rows to the terms whose `values` differ from those of the first term on their row."""
    bits, count = values.view(np.int64), int(rows.max()) + 1
    if count == len(rows):
        return rows
    new_rows: dict[tuple[int, bytes], int] = {}
    parted = rows.copy()
    for term in np.flatnonzero((bits != bits[_first_of_each(rows)[rows]]).any(axis=1)):
        parted[term] = new_rows.setdefault((int(rows[term]), bits[term].tobytes()), count + len(new_rows))
    return parted
