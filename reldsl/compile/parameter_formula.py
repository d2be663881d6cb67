"""A formula of the interval and fuzzy variables alone, as branch and bound needs it."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph import Node, structure
from reldsl.graph.derivatives import gradients
from reldsl.graph.monotonicity import SlopeRanges
from reldsl.graph.program import Program
from reldsl.methods.sampling.boxes import Boxes


class ParameterFormula:
    """An `IntervalFormula` for one element of a graph that depends on `parameters` alone."""

    def __init__(self, node: Node, parameters: Node) -> None:
        self._key, self._slopes = parameters.data, SlopeRanges(node, parameters)
        self._values, self._gradient = Program([node]), Program([node, *gradients(node, [parameters])])
        marked, variables = structure.as_only_random(node, parameters)
        self.is_separable = bool((structure.dependences(marked, variables)[marked].owner != structure.ENTANGLED).all())

    def values(self, points: Floats) -> Floats:
        return np.broadcast_to(self._values.run({self._key: points.T})[0][0], len(points))

    def value_and_slope(self, point: Floats) -> tuple[float, Floats]:
        value, slope = self._gradient.run({self._key: point[:, None]})
        return float(value[0, 0]), slope[:, 0]

    def enclosures(self, boxes: Boxes) -> tuple[Floats, Floats, Floats, Floats]:
        ends = self._slopes.enclosures({self._key: (boxes.lower.T, boxes.upper.T)})
        least, most = (np.broadcast_to(end[0], len(boxes.lower)) for end in ends[:2])
        down, up = (np.broadcast_to(end.T, boxes.lower.shape) for end in ends[2:])
        return least, most, down, up
