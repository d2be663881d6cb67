"""Interval arithmetic over cells of the box, at the points of a sample. It sees a ridge however narrow that is.

With importance weights w_i, every configuration t of a cell has a sampled pf between

    sum_i w_i [max_t g(u_i, t) <= 0]    and    sum_i w_i [min_t g(u_i, t) <= 0]

The cells that could reach furthest are halved again and again. What comes out is only a proposal for a true estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.imprecise.box import UPPER, Box
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.boxes import Boxes
from reldsl.methods.sampling.mixture import Mixture, Spheres
from reldsl.probability.normal import LARGEST_BETA

Enclose = Callable[[Boxes, Boxes], tuple[Floats, Floats]]
"""From N boxes of u and N of configurations, to the margin's two ends (N,). NaN where nothing is known."""

_POINTS, _FEWEST_POINTS, _MOST_VALUES = 2048, 256, 1.2e4
"""The sample's size, which shrinks where it would hold more values than the last number."""
_FIRST_HALVINGS, _HALVINGS = 6, 24
"""Those before any cell is dropped, and those along each axis at most: down to 6e-8 of its width."""
_MOST_HALVINGS = 100
"""In all, which limits the cost with many intervals."""
_KEPT = 12
"""Cells that are halved in each round. Keeping all that are not ruled out would never get deep along a ridge."""
_MOST_CELLS = 512
"""The same, where a cell costs one enclosure and not a sample's."""
_CLOSE = 0.02
"""A cell that could beat the best centre by less than this share is dropped."""


class EnclosedSample:
    """A sample of all the `mixtures` and of plain and widened normals. `beta` is the index of the extreme so far."""

    def __init__(
        self, problem: LimitState, enclose: Enclose, mixtures: Sequence[Mixture], beta: float, rng: np.random.Generator
    ) -> None:
        n, self._problem, self._enclose = problem.dimension, problem, enclose
        # The widest reaches the index within one and a half of its standard deviations.
        spreads = (1.0, 2.0, max(min(abs(beta), LARGEST_BETA) / 1.5, 3.0))
        parts = [*mixtures, *(Mixture.of([(Spheres(np.zeros((1, n)), spread), 1.0)]) for spread in spreads)]
        each = int(np.clip(_MOST_VALUES / max(n, problem.mode_count), _FEWEST_POINTS, _POINTS)) // len(parts)
        u = np.hstack([part.draw(rng, n, each) for part in parts])
        with np.errstate(divide="ignore", over="ignore"):
            self._weights = 1 / (each * np.sum([1 / part.importance(u) for part in parts], axis=0))
        self._u, self._counts_failures = u.T, beta >= 0

    def proposals(self, box: Box, side: int) -> Floats:
        """(K, p) configurations that the sample puts at that `side` of pf, the furthest first."""
        cells, best, found = _first_cells(box), -np.inf, []
        for depth in range(_FIRST_HALVINGS, min(_HALVINGS * len(box.free), _MOST_HALVINGS)):
            reach = self._furthest(cells, side)
            rows = np.argsort(-reach, kind="stable")[:_KEPT]
            centres = cells.centre[rows]
            if (values := self._furthest(Boxes(centres, centres), side)).max() > best:
                best = float(values.max())
                found.append(centres[values.argmax()])
            if not (rows := rows[reach[rows] > best + _CLOSE * abs(best)]).size:
                break
            cells = _halved(cells[rows], box, depth)
        return np.array(found[::-1]).reshape(-1, len(box.lower))

    def _furthest(self, cells: Boxes, side: int) -> Floats:
        """(B,) the most that `side` times the sampled pf can be in each cell, up to a constant."""
        count, u = len(self._u), np.tile(self._u, (len(cells.lower), 1))
        lower, upper = (np.repeat(end, count, axis=0) for end in (cells.lower, cells.upper))
        if cells.lower is cells.upper:
            fails = ~(self._problem.with_parameters(lower).margin(u) > 0)
        else:
            low, high = self._enclose(Boxes(u, u), Boxes(lower, upper))
            fails = ~(low > 0) if side == UPPER else high <= 0
        weights = (fails == self._counts_failures).reshape(-1, count) * self._weights
        # Some configuration always suits one heavy point, so where more is sought the heaviest is left out.
        seeks_more = (side == UPPER) == self._counts_failures
        return np.asarray(weights.sum(axis=1) - weights.max(axis=1) if seeks_more else -weights.sum(axis=1))


def unsettled_cells(enclose: Enclose, dimension: int, box: Box, side: int) -> Boxes:
    """Small cells in which failure (UPPER) or survival (LOWER) is not ruled out. With none, it is ruled out in all."""
    cells = _first_cells(box)
    for depth in range(_FIRST_HALVINGS, min(_HALVINGS * len(box.free), _MOST_HALVINGS)):
        reach = np.full((len(cells.lower), dimension), LARGEST_BETA)
        low, high = enclose(Boxes(-reach, reach), cells)
        cells = cells[~(low > 0 if side == UPPER else high <= 0)]
        if not 0 < len(cells.lower) <= _MOST_CELLS:
            break
        cells = _halved(cells, box, depth)
    return cells


def _first_cells(box: Box) -> Boxes:
    cells = Boxes(box.lower[None], box.upper[None])
    for depth in range(_FIRST_HALVINGS):
        cells = _halved(cells, box, depth)
    return cells


def _halved(cells: Boxes, box: Box, depth: int) -> Boxes:
    """The free axes take turns."""
    return Boxes(*cells.split(np.full(len(cells.lower), box.free[depth % len(box.free)])))
