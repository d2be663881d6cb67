"""One design-point search for a whole sweep: each mode at each set of parameters counts as a mode of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.event import combine, cut_sets, modes_of
from reldsl.methods.form.search import MOST_CUT_SETS, corner_points, has_few_corners, mode_points
from reldsl.methods.limit_state import LimitState, Searched
from reldsl.methods.structure import KnownDegrees, Structure


class _StackedModes(LimitState):
    def __init__(self, problem: LimitState, values: Floats) -> None:
        self._problem, self._values, self._each = problem, values, problem.mode_count
        self.dimension, self.budget = problem.dimension, problem.budget
        self.mode_names = [*problem.mode_names] * len(values)

    @property
    def structure(self) -> Structure:
        return KnownDegrees(lambda mode: self._problem.structure.degree(mode % self._each))

    def modes(self, u: Floats) -> Floats:
        everywhere = self._problem.with_parameters(np.tile(self._values, (len(u), 1)))
        return everywhere.modes(np.repeat(u.T, len(self._values), axis=1).T).reshape(len(u), -1)

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self._problem.with_parameters(self._values[which // self._each]).mode_gradients(u, which % self._each)


def searched_at(problem: LimitState, values: Floats, rng: np.random.Generator) -> list[Searched]:
    """At each row of parameter values. Where an event has many corners, they are left to each row's own search."""
    at_origin = problem.with_parameters(values).modes(np.zeros((len(values), problem.dimension)))
    found = [Searched({}, {}, margins) for margins in at_origin]
    wanted = problem.mode_count * np.arange(len(values))[:, None] + modes_of(problem.event)
    for number, points in mode_points(_StackedModes(problem, values), rng, wanted.ravel().tolist()).items():
        row, mode = divmod(number, problem.mode_count)
        found[row].modes[mode] = [replace(point, modes=(mode,)) for point in points]
    sets = cut_sets(problem.event, MOST_CUT_SETS) or []
    if not (problem.dimension and has_few_corners(problem, sets) and any(len(modes) > 1 for modes in sets)):
        return found
    rows = np.flatnonzero(combine(problem.event, at_origin) > 0)
    for modes in (modes for modes in sets if len(modes) > 1 and rows.size):
        own = [[point for mode in modes for point in found[row].modes[mode] if point.beta >= 0] for row in rows]
        corners = corner_points(problem.with_parameters(values[rows]), modes, own, 1.0, rng)
        for row, points in zip(rows.tolist(), corners, strict=True):
            found[row].corners[modes] = points
    return found
