"""Enclosures of slopes, and proofs that a value only rises, or only falls, with one of its inputs."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.graph import Node, source
from reldsl.graph.derivatives import gradients
from reldsl.graph.intervals import Range
from reldsl.graph.operation import Breaks
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import dependents, ordered
from reldsl.graph.structure import as_only_random, incidence

Box = Mapping[Hashable, Any]
"""A range, or an exact block, for each input's key."""
_ROW_WEIGHTS = "row weights"
_MOST_ROWS_APART = 256
"""Up to here each row's slope is enclosed on its own. Beyond, one looser enclosure covers all rows."""


class Discontinuities:
    """The jumps and poles of the `moving` nodes, which a slope does not see.

    A node whose record does not say may jump wherever it is not constant. `at` holds values that are zero at each,
    and `outputs` all that must be enclosed to tell where they can occur.
    """

    def __init__(self, moving: Iterable[Node]) -> None:
        jumps: list[tuple[Node, Node]] = []
        poles: list[tuple[Node, Node]] = []
        for node in (node for node in moving if node.args):
            breaks = node.op.breaks(node) or Breaks(jumps=[node - node])
            jumps += [(node, at) for at in breaks.jumps]
            poles += [(node, at) for at in breaks.poles]
        self.jump_count = len(jumps)
        self.nodes, self.at = [node for node, _ in jumps + poles], [at for _, at in jumps + poles]
        self.outputs = [*self.at, *self.nodes[: self.jump_count]]

    @classmethod
    def moved_by(cls, output: Node, wrt: Node) -> Discontinuities:
        order = ordered([output])
        moving = dependents(order, [wrt])
        return cls(node for node in order if node in moving)

    def possible(self, ranges: Sequence[Range]) -> Iterator[Bools]:
        """From the ranges of `outputs` over K boxes: for each of `at`, (rows, K) where it cannot be ruled out."""
        for place, (low, high) in enumerate(ranges[: len(self.at)]):
            is_clear = (low > 0) | (high < 0)
            yield ~(is_clear | np.equal(*ranges[len(self.at) + place])) if place < self.jump_count else ~is_clear


def trends(output: Node, wrt: Node, box: Box) -> Ints:
    """For each element of the input `wrt`: 1 where `sum(output)` never falls with it over the box, -1 where it
    never rises, and 0 where neither is proved. A divisor may tend to zero at the edge of the box.
    """
    found = Discontinuities.moved_by(output, wrt)
    if not found.jump_count:
        moving = dependents(ordered(found.at), [wrt])
        program = RangeProgram([*gradients(output, [wrt]), *(at for at in found.at if at in moving)])
        (low, high), *divisors = program.run(box)
        if all(((least >= 0) | (most <= 0)).all() for least, most in divisors):
            return _signs(low, high)
    return np.zeros(wrt.rows, dtype=int)


def _signs(low: Floats, high: Floats) -> Ints:
    return np.where((low >= 0).all(axis=1), 1, np.where((high <= 0).all(axis=1), -1, 0))


def elements_read(node: Node, wrt: Node) -> Bools:
    """(rows, p) the elements of the input `wrt` that each element of the node may depend on."""
    return incidence(*as_only_random(node, wrt))


class SlopeRanges:
    """Encloses an output and its slopes by the input `wrt`, which has p elements.

    A slope is unknown over a box in which that element could make the output jump, meet a pole or be undefined.
    """

    def __init__(self, output: Node, wrt: Node) -> None:
        self._rows, self._wrt = output.rows, wrt
        self._breaks = Discontinuities.moved_by(output, wrt)
        slope = gradients(output, [wrt], source(_ROW_WEIGHTS, output.size) if output.rows > 1 else 1.0)[0]
        self._program = RangeProgram([output, slope, *self._breaks.outputs])

    @cached_property
    def _moved_by(self) -> list[Bools]:
        return [elements_read(at, self._wrt) for at in self._breaks.at]

    def enclosures(self, box: Box) -> tuple[Floats, Floats, Floats, Floats]:
        """The output's two ends (rows, K) and its slopes' (p, K), over the K columns of the box."""
        (least, most), (down, up), *others = self._program.run(box)
        unknown = np.isnan(least).any(axis=0, keepdims=True)
        for place, possible in enumerate(self._breaks.possible(others)):
            if possible.any():
                unknown = unknown | (self._moved_by[place].T @ possible)
        return least, most, np.where(unknown, np.nan, down), np.where(unknown, np.nan, up)

    def trends(self, box: Box) -> Ints:
        """(p,) 1 where no row of the output falls with that element over the box, -1 where none rises, else 0."""
        rows = self._rows
        weights = np.eye(rows) if rows <= _MOST_ROWS_APART else (np.zeros((rows, 1)), np.ones((rows, 1)))
        return _signs(*self.enclosures({**box, _ROW_WEIGHTS: weights})[2:])
