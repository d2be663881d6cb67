"""A variable's whole distribution: a family, extremes of repeated draws, and a truncation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.distributions.family import Condition, Family, Parameters
from reldsl.graph import Node, apply, constant, element, scatter, spread, take, transform
from reldsl.graph.rewrite import select
from reldsl.probability import transforms as t
from reldsl.probability.nataf import NODES, WEIGHTS
from reldsl.probability.truncation import TRUNCATE, TRUNCATE_BACK

_SLIVER = 3e-8
"""Between bounds this close in the parent's normal variable, the density varies less than rounding blurs a value."""
_NARROWEST = 1e-11
"""Of such bounds, relative to their size; rounding then blurs a value by 1e-5 of their distance."""
_DEEPEST = 10_000
"""The tail beyond z is 1 / z wide, so rounding blurs a value by 1e-16 z^2 of that."""
_MOST_EDGE_SHARE = 1e-5
"""A moment counts as infinite if the outermost nodes give more of it. Smaller, slowly settling moments are lost."""


@dataclass(frozen=True)
class Distribution:
    """`extremes` holds (1, n) for the largest of n draws and (-1, n) for the smallest, innermost first."""

    family: Family
    parameters: Parameters
    extremes: tuple[tuple[int, Node], ...] = ()
    truncation: tuple[Node, Node] | None = None

    @property
    def nodes(self) -> list[Node]:
        return [*self.parameters.values(), *(n for _, n in self.extremes), *(self.truncation or ())]

    @property
    def is_plain(self) -> bool:
        return not self.extremes and self.truncation is None

    @property
    def size(self) -> int | None:
        return max((node.size for node in self.nodes if node.size is not None), default=None)

    def mapped(self, change: Callable[[Node], Node]) -> Distribution:
        """The distribution with `change` applied to each of its formulas."""
        return Distribution(
            self.family,
            {name: change(node) for name, node in self.parameters.items()},
            tuple((side, change(n)) for side, n in self.extremes),
            self.truncation and (change(self.truncation[0]), change(self.truncation[1])),
        )

    def of_elements(self, rows: Ints) -> Distribution:
        """The distribution of these elements of an array."""
        return self.mapped(lambda node: node if node.size is None else select(node, rows))

    def from_normal(self, z: Node) -> Node:
        """x = F^-1(Phi(z)), for a standard normal z."""
        if self.truncation is None:
            return self.family.from_normal(self._of_one_draw(z), self.parameters)
        bounds = self.normal_bounds()
        x = self.family.from_far_normal(self._of_one_draw(transform(TRUNCATE, z, *bounds)), self.parameters)
        return self._uniform_on_slivers(apply("clip", x, *self.truncation), t.UNIFORM, z, bounds)

    def _of_one_draw(self, z: Node) -> Node:
        for side, n in reversed(self.extremes):
            z = side * transform(t.LARGEST, side * z, n)
        return z

    def to_normal(self, x: Node) -> Node:
        """z = Phi^-1(F(x)), the inverse of `from_normal`."""
        z = self.family.to_normal(x, self.parameters)
        for side, n in self.extremes:
            z = side * transform(t.LARGEST, side * z, 1 / n)
        if self.truncation is None:
            return z
        bounds = self.normal_bounds()
        return self._uniform_on_slivers(transform(TRUNCATE_BACK, z, *bounds), t.UNIFORM_BACK, x, bounds)

    def _uniform_on_slivers(self, usual: Node, uniform: t.Transform, argument: Node, bounds: list[Node]) -> Node:
        width = bounds[1] - bounds[0]
        if not (self.truncation and width.is_fixed and (is_sliver := width.value < _SLIVER).any()):
            return usual
        level = transform(uniform, argument, *self.truncation)
        return level if is_sliver.all() else apply("where", constant(is_sliver), level, usual)

    def normal_bounds(self) -> list[Node]:
        """Where the truncation cuts the parent, in its standard normal variable."""
        parent = replace(self, truncation=None)

        def in_normal(bound: Node) -> Node:
            z = parent.to_normal(bound)
            return apply("where", apply("from_zero", -apply("abs", 1 / bound)), bound, z) if bound.is_fixed else z

        return [in_normal(bound) for bound in self.truncation or ()]

    def truncation_conditions(self) -> list[Condition]:
        """What the bounds must satisfy, besides their order."""
        low, high = self.normal_bounds()
        depth = apply("maximum", apply("maximum", low, -high), 1)
        # An infinite z is either outside the support or a tail that underflows, and the two cannot be told apart.
        resolved = f" that {self.family.library} can resolve" if self.family.library else ""
        empty = f"the distribution has no probability{resolved} between these bounds"
        unresolved = "the distribution's tail cannot be computed as far out as these bounds"
        found = [
            Condition("", apply("abs", low) + apply("abs", high) + 1, unresolved),
            Condition("", 1 / depth, empty),
            Condition("", _DEEPEST - depth, f"{empty} to speak of: they are over {_DEEPEST:,} standard deviations out"),
        ]
        if not (width := high - low).is_fixed:
            problem = "these bounds are too close together for a distribution whose parameters vary; use Uniform"
            found.append(Condition("", width - _NARROWEST * depth, problem))
        return found

    def table(self, z: Floats, rows: int) -> Node:
        """Each of `rows` elements at each of K normal values, laid out element by element."""
        repeated = np.repeat(np.arange(rows), len(z))
        tiled = self.mapped(lambda node: node if node.size is None else take(node, repeated))
        return tiled.from_normal(constant(np.tile(z, rows)))

    def moments(self) -> tuple[Node, Node]:
        """Mean and standard deviation, by quadrature where extremes or a truncation change them."""
        if self.is_plain:
            return self.family.moments(self.parameters)
        near = np.abs(NODES) <= self.family.moment_reach
        rows, count = self.size or 1, int(near.sum())
        owner, weights = np.repeat(np.arange(rows), count), constant(np.tile(WEIGHTS[near], rows))
        values = self.table(NODES[near], rows)
        mean = scatter(weights * values, owner, rows)
        std = apply("sqrt", scatter(weights * (values - take(mean, owner)) ** 2, owner, rows))
        # The sums are finite even where the moments are not: then their outermost terms have not died away.
        edge = constant(np.tile(np.isin(np.arange(count), (0, count - 1)), rows)) * weights
        found = []
        for order, moment in ((1, mean), (2, std)):
            terms = apply("abs", values - take(mean, owner)) ** order
            rest, scale = scatter(edge * terms, owner, rows), scatter(weights * terms, owner, rows)
            moment = apply("where", apply("from_zero", _MOST_EDGE_SHARE * scale - rest), moment, np.inf)
            found.append(element(moment, 0) if self.size is None else spread(moment, rows))
        return found[0], found[1]
