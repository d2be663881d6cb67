"""The terms of a sum, tabulated on one grid of standard normal values. Identical terms share a row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats, Ints

Terms = Callable[[Floats], Floats]

_CHUNK_VALUES = 1 << 20
_HUGE = 1e100  # stands for infinity, and can still be summed and squared
_MOST_POINTS = 1 << 18
_MOST_STORED = 5_000_000
_MOST_EVALUATED = 150_000_000
_GRADING_ROUNDS = 7
_GRADING_PARTS = 12


def normal_mass(lower: Floats, upper: Floats) -> Floats:
    """P(lower < u < upper), accurate in both tails."""
    side = np.where(lower > 0, -1.0, 1.0)
    return np.asarray(np.abs(special.ndtr(side * upper) - special.ndtr(side * lower)))


@dataclass(frozen=True)
class TermTable:
    """Term i has the values `values[rows[i]]` at `points`. A cell lies between two neighbouring points."""

    terms: Terms
    points: Floats
    values: Floats
    rows: Ints

    @classmethod
    def empty(cls, terms: Terms, count: int) -> TermTable:
        return cls(terms, np.zeros(0), np.zeros((1, 0)), np.zeros(count, dtype=int))

    @property
    def counts(self) -> Ints:
        """How many terms share each row."""
        return np.bincount(self.rows)

    @property
    def most_points(self) -> int:
        return min(_MOST_POINTS, _MOST_STORED // len(self.values), _MOST_EVALUATED // len(self.rows))

    def with_points(self, added: Floats) -> TermTable:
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
        left, right = self.points[cells, None], self.points[cells + 1, None]
        return self.with_points((left + (right - left) * (np.arange(1, parts) / parts)).ravel())

    def graded(self) -> TermTable:
        """With cells that shrink towards each jump, kink, turning point and edge of an undefined stretch."""
        table = self
        for _ in range(_GRADING_ROUNDS):
            rough = np.flatnonzero(table._rough_cells())
            if not rough.size or len(table.points) + rough.size * _GRADING_PARTS > table.most_points // 16:
                break
            table = table.split(rough, _GRADING_PARTS)
        return table

    def _rough_cells(self) -> Bools:
        rises, widths = np.diff(self.values), np.diff(self.points)
        slopes = rises / widths
        bent = 2 * np.abs(np.diff(slopes)) > np.maximum(np.abs(slopes[:, 1:]), np.abs(slopes[:, :-1]))
        above_rounding = np.abs(rises[:, 1:]) + np.abs(rises[:, :-1]) > 1e-12 * np.abs(self.values[:, 1:-1])
        corners = (bent & above_rounding).any(axis=0)
        rough = np.asarray(np.diff(np.isnan(self.values)).any(axis=0))
        rough[1:] |= corners
        rough[:-1] |= corners
        return np.asarray(rough & (widths > 1e-11))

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
