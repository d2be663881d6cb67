"""What the formulas prove about where in a box of parameters a target fails least and most.

A *carrier* is a part of a margin that depends on parameters and on nothing random. Where some parameters act through
one carrier alone, and every margin moves one way with it, its extremes are those of pf. Adduri's transformation of
a separable margin is the case of a carrier that is added.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.compiled import Compiled
from reldsl.compile.parameter_formula import ParameterFormula
from reldsl.compile.space import PARAMETERS, U
from reldsl.graph import INPUT, TAKE, Node, concat, constant, element, rebuilt, source, spread, take
from reldsl.graph.monotonicity import SlopeRanges, elements_read
from reldsl.graph.ops.arithmetic import ADD, DIVIDE, MULTIPLY, NEGATE, SUBTRACT
from reldsl.graph.ops.rearranging import CONCAT, SPREAD
from reldsl.graph.ops.reductions import SUM
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import Substitution, dependents, inputs_of, ordered, select, share_common
from reldsl.methods.imprecise.box import LOWER, UPPER, Box, BoxExtreme
from reldsl.methods.imprecise.branching import extreme_value

_CARRIERS = "carriers"
_MOST_HINTING_CARRIERS = 8
"""Each hint costs two runs of branch and bound, for every box that is searched."""
_Parts = tuple[Node | None, Node | None]
"""What is left of a sum or product without the terms or factors that carry parameters; and those, gathered."""


class ParameterStructure:
    """Every proof holds for all u within `reach` of the origin along each axis."""

    def __init__(self, compiled: Compiled) -> None:
        self._graph = compiled.graph
        self._formulas: dict[int, ParameterFormula] = {}
        self._extremes: dict[tuple[int, bytes, bytes, int], BoxExtreme] = {}

    @cached_property
    def _slopes(self) -> SlopeRanges:
        return SlopeRanges(self._graph.limits, self._graph.parameters)

    def _inputs(self, box: Box, reach: float) -> dict[Hashable, Any]:
        wide = np.full((self._graph.u.size, 1), reach)
        return {U: (-wide, wide), PARAMETERS: (box.lower[:, None], box.upper[:, None])}

    def narrowed(self, box: Box, side: int, reach: float) -> Box:
        """A part of the box that holds that `side` of pf; the upper one is where the margins are least."""
        while before := len(box.free):
            box = box.at_ends(self._slopes.trends(self._inputs(box, reach)), side)
            if len(box.free) == before:
                box = self._by_carriers(box, side, reach)
            if len(box.free) == before:
                break
        return box

    def _by_carriers(self, box: Box, side: int, reach: float) -> Box:
        carriers, inputs = self._carriers, self._inputs(box, reach)
        if carriers is None:
            return box
        moved = carriers.reads & (box.upper > box.lower)
        alone = moved.any(axis=1) & ~(moved & ((moved.sum(axis=0) > 1) | carriers.bypassing)).any(axis=1)
        if not alone.any():
            return box
        trends = carriers.slopes.trends({**inputs, _CARRIERS: carriers.ranges.run(inputs)[0]})
        for row in np.flatnonzero(alone & (trends != 0)):
            found = self._extreme(int(row), box, -side * int(trends[row]))
            if not found.doubt:
                box = box.pinned(moved[row], found.configuration)
        return box

    def hints(self, box: Box) -> Floats:
        """(K, p) where the carriers are extreme. A resonance too narrow to be sampled is among them."""
        points, carriers = [box.centre], self._carriers
        if carriers is not None:
            moved = carriers.reads & (box.upper > box.lower)
            for row in np.flatnonzero(moved.any(axis=1) & ~carriers.is_bare)[:_MOST_HINTING_CARRIERS]:
                points += [self._extreme(int(row), box, side).configuration for side in (LOWER, UPPER)]
        return np.array(points)

    @property
    def only_shifts(self) -> bool:
        """Whether the parameters do nothing but add a constant to each mode."""
        rest = _gathered(self._graph.modes, self._graph.parameters)[1][0]
        return rest is not None and self._graph.parameters not in inputs_of([rest])

    @cached_property
    def _carriers(self) -> _Carriers | None:
        graph = self._graph
        margins, parameters = share_common([_gathered(graph.limits, graph.parameters)[0], graph.parameters])
        carrying = _carrying(margins, parameters)
        # An array of carriers is no carrier itself.
        outermost = ordered([margins], lambda node: node not in carrying or node.op in (CONCAT, SPREAD))
        nodes = [n for n in outermost if n in carrying and n is not parameters and n.op not in (CONCAT, SPREAD)]
        return _Carriers(margins, parameters, nodes) if nodes else None

    def _extreme(self, row: int, box: Box, side: int) -> BoxExtreme:
        """A carrier's, with the parameters that it does not read at the centre of the box."""
        assert self._carriers is not None
        if row not in self._formulas:
            self._formulas[row] = ParameterFormula(select(*self._carriers.elements[row]), self._carriers.parameters)
        own = box.pinned(~self._carriers.reads[row], box.centre)
        if (key := (row, own.lower.tobytes(), own.upper.tobytes(), side)) not in self._extremes:
            self._extremes[key] = extreme_value(self._formulas[row], own, side)
        return self._extremes[key]


class _Carriers:
    """A row for each element of each carrier. `bypassing` marks the parameters that also reach a margin directly."""

    def __init__(self, margins: Node, parameters: Node, nodes: list[Node]) -> None:
        self.parameters, self.elements = parameters, [(node, row) for node in nodes for row in range(node.rows)]
        stand_in, firsts = source(_CARRIERS, len(self.elements)), np.cumsum([0, *(node.rows for node in nodes)])
        replacements = {
            node: element(stand_in, first) if node.size is None else take(stand_in, first + np.arange(node.rows))
            for node, first in zip(nodes, firsts, strict=False)
        }
        rest = Substitution(replacements)(margins)
        self.reads = elements_read(concat(nodes), parameters)
        self.bypassing = elements_read(rest, parameters).any(axis=0)
        self.is_bare = np.array([node.op is TAKE and node.args[0] is parameters for node, _ in self.elements])
        self.slopes, self.ranges = SlopeRanges(rest, stand_in), RangeProgram([concat(nodes)])


def _carrying(output: Node, parameters: Node) -> set[Node]:
    """The nodes that depend on the parameters and on no other input."""
    order = ordered([output])
    others = [node for node in order if node.op is INPUT and node is not parameters]
    return dependents(order, [parameters]) - dependents(order, others)


def _gathered(output: Node, parameters: Node) -> tuple[Node, _Parts]:
    """The same value with the carrying terms of each sum, and factors of each product, put together; and its terms."""
    carrying, new = _carrying(output, parameters), dict[Node, Node]()
    terms, factors = dict[Node, _Parts](), dict[Node, _Parts]()
    for node in ordered([output], lambda node: node not in carrying):
        if node in carrying:
            new[node], terms[node], factors[node] = node, (None, node), (None, node)
            continue
        is_sum, is_product = node.op in (ADD, SUBTRACT, NEGATE, SPREAD, SUM), node.op in (MULTIPLY, DIVIDE)
        parts = [(terms if is_sum else factors)[arg] for arg in node.args]
        if (is_sum or is_product) and any(carried is not None for _, carried in parts):
            rest, carried = (_applied(node, [pair[place] for pair in parts], float(is_product)) for place in (0, 1))
            new[node] = spread(rest + carried if is_sum else rest * carried, node.size)
            (terms if is_sum else factors)[node] = rest, carried
        else:
            new[node] = rebuilt(node, [new[arg] for arg in node.args]) if node.args else node
        terms.setdefault(node, (new[node], None))
        factors.setdefault(node, (new[node], None))
    return new[output], terms[output]


def _applied(node: Node, parts: list[Node | None], neutral: float) -> Node:
    args = [constant(neutral) if part is None else part for part in parts]
    return rebuilt(node, [spread(args[0], node.args[0].size)] if node.op is SUM else args)
