"""Many modes that each read few variables, searched in those few rather than in all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.graph import Node
from reldsl.graph.derivatives import gradients
from reldsl.graph.lanes import in_lanes
from reldsl.graph.program import BLOCK_VALUES, Inputs, Program
from reldsl.methods.limit_state import LimitState
from reldsl.methods.structure import KnownDegrees, Structure

_COPIES = "copies"
_FEWEST_MODES, _FEWEST_VARIABLES = 4, 6
"""A smaller system is searched quickly in all its variables, and a second program would not repay its making."""


@dataclass(frozen=True)
class Lanes:
    """Programs that evaluate each mode on a copy of its own variables, which are the `columns` (m, k) of u."""

    values: Program
    gradients: Program
    columns: Ints

    @classmethod
    def of(cls, modes: Node, u: Node) -> Lanes | None:
        """None where the modes read too much of the space for this to pay."""
        found = in_lanes(modes, u, _COPIES) if modes.rows >= _FEWEST_MODES and u.rows >= _FEWEST_VARIABLES else None
        if found is None or found[2].shape[1] > u.rows / 2:
            return None
        output, copies, columns = found
        return cls(Program([output]), Program([output, *gradients(output, [copies])]), columns)


class OwnVariables(LimitState):
    """Coordinate j of mode i is the variable `lanes.columns[i, j]` of the whole problem."""

    def __init__(self, whole: LimitState, lanes: Lanes, inputs: Inputs) -> None:
        self._whole, self._lanes, self._inputs = whole, lanes, inputs
        self.dimension, self.mode_names, self.budget = lanes.columns.shape[1], whole.mode_names, whole.budget

    @property
    def structure(self) -> Structure:
        return KnownDegrees(self._whole.structure.degree)

    def modes(self, u: Floats) -> Floats:
        self.budget.spend(len(u))
        program = self._lanes.values
        blocks = np.array_split(u, 1 + len(u) * program.width // BLOCK_VALUES)
        return np.hstack(
            [program.run({**self._inputs, _COPIES: np.tile(b.T, (self.mode_count, 1))})[0] for b in blocks]
        ).T

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        # Points of different modes share a column; a mode's second point goes to the next.
        order = np.argsort(which, kind="stable")
        column = np.empty(len(which), dtype=int)
        column[order] = np.arange(len(which)) - np.searchsorted(which[order], which[order])
        copies = np.zeros((self.mode_count, self.dimension, column.max(initial=0) + 1))
        copies[which, :, column] = u
        self.budget.spend(len(u))
        values, slopes = self._lanes.gradients.run({**self._inputs, _COPIES: copies.reshape(-1, copies.shape[2])})
        slopes = np.broadcast_to(slopes.reshape(*copies.shape[:2], -1), copies.shape)
        return values[which, column], slopes[which, :, column]
