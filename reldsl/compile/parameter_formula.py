"""Enclosures of a graph's slopes by one of its inputs, and formulas of the parameters alone."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.compile.compiled import SEED
from reldsl.graph import structure
from reldsl.graph.derivatives import STEP_OPS, gradients
from reldsl.graph.node import Node, apply, source
from reldsl.graph.program import Program
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import Substitution, inputs_of, ordered

_MOST_ROWS_APART = 256


def as_random(output: Node, wrt: Node) -> tuple[Node, Node]:
    """Both again with `wrt` alone marked as random, which is what the analysis of structure follows."""
    inputs = {found: source(found.data, found.size, random=found is wrt) for found in [*inputs_of([output]), wrt]}
    return Substitution(inputs)(output), inputs[wrt]


class Slopes:
    """Over a box in which the output may jump, have a pole or be undefined, nothing is said of a slope."""

    def __init__(self, output: Node, wrt: Node) -> None:
        self._rows, moving = output.rows, {wrt}
        steady: list[Node] = []
        nonzero: list[Node] = []
        for node in ordered([output]):
            if moving.isdisjoint(node.args):
                continue
            moving.add(node)
            if node.op in STEP_OPS:
                steady.append(node)
            # These arguments have no derivative.
            steady += [arg for arg in {"where": node.args[:1], "clip": node.args[1:]}.get(node.op, ()) if arg in moving]
            if node.op == "tan":
                nonzero.append(apply("cos", node.args[0]))
            elif node.op == "div" and node.args[1] in moving:
                nonzero.append(node.args[1])
            elif node.op == "atan2":
                nonzero.append(apply("maximum", node.args[1], 0.0) + apply("abs", node.args[0]))
        self._steady, self._hazards, self._wrt = len(steady), [*steady, *nonzero], wrt
        slope = gradients(output, [wrt], source(SEED, output.size) if output.rows > 1 else 1.0)[0]
        self._program = RangeProgram([output, slope, *self._hazards])

    @cached_property
    def _exposed(self) -> list[Bools]:
        """For each hazard, (rows, p) the elements of `wrt` that move it."""
        return [reads(hazard, self._wrt) for hazard in self._hazards]

    def enclosures(self, box: Mapping[Hashable, Any]) -> tuple[Floats, Floats, Floats, Floats]:
        """The output's two ends (rows, K) and its slopes' (p, K), over the K columns of the box."""
        (least, most), (down, up), *hazards = self._program.run(box)
        unknown = np.isnan(least).any(axis=0, keepdims=True)
        for place, (low, high) in enumerate(hazards):
            harmless = low == high if place < self._steady else (low > 0) | (high < 0)
            if not harmless.all():
                unknown = unknown | (self._exposed[place].T @ ~harmless)
        return least, most, np.where(unknown, np.nan, down), np.where(unknown, np.nan, up)

    def trends(self, box: Mapping[Hashable, Any]) -> Ints:
        """(p,) 1 where no row of the output falls with that element over the box, -1 where none rises, else 0."""
        apart = self._rows <= _MOST_ROWS_APART
        seed = np.eye(self._rows) if apart else (np.zeros((self._rows, 1)), np.ones((self._rows, 1)))
        _, _, down, up = self.enclosures({**box, SEED: seed})
        return np.where((down >= 0).all(axis=1), 1, np.where((up <= 0).all(axis=1), -1, 0))


def reads(node: Node, wrt: Node) -> Bools:
    """(rows, p) the elements of `wrt` that each element of the node may depend on."""
    return structure.incidence(*as_random(node, wrt))


class ParameterFormula:
    """One element that depends on `parameters` alone."""

    def __init__(self, node: Node, parameters: Node) -> None:
        self._key, self._slopes = parameters.data, Slopes(node, parameters)
        self._values, self._gradient = Program([node]), Program([node, *gradients(node, [parameters])])
        marked, variables = as_random(node, parameters)
        self.is_separable = bool((structure.shapes(marked, variables)[marked].owner != structure.ENTANGLED).all())

    def values(self, points: Floats) -> Floats:
        return np.broadcast_to(self._values.run({self._key: points.T})[0][0], len(points))

    def value_and_slope(self, point: Floats) -> tuple[float, Floats]:
        value, slope = self._gradient.run({self._key: point[:, None]})
        return float(value[0, 0]), slope[:, 0]

    def enclosures(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        least, most, down, up = self._slopes.enclosures({self._key: (low.T, high.T)})
        return (
            np.broadcast_to(least[0], len(low)),
            np.broadcast_to(most[0], len(low)),
            np.broadcast_to(down.T, low.shape),
            np.broadcast_to(up.T, low.shape),
        )
