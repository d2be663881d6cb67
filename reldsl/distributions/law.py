"""A variable's whole distribution: a family, extremes of repeated draws, and a truncation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.distributions.family import Family, Parameters
from reldsl.expressions.node import Node, apply, constant, element, scatter, spread, take, transform
from reldsl.expressions.rewrite import select
from reldsl.probability import transforms as t
from reldsl.probability.nataf import NODES, WEIGHTS


@dataclass(frozen=True)
class Law:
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

    def mapped(self, change: Callable[[Node], Node]) -> Law:
        return Law(
            self.family,
            {name: change(node) for name, node in self.parameters.items()},
            tuple((side, change(n)) for side, n in self.extremes),
            self.truncation and (change(self.truncation[0]), change(self.truncation[1])),
        )

    def of_elements(self, rows: Ints) -> Law:
        return self.mapped(lambda node: node if node.size is None else select(node, rows))

    def from_normal(self, z: Node) -> Node:
        if self.truncation is not None:
            z = transform(t.TRUNCATE, z, *self.normal_bounds())
        for side, n in reversed(self.extremes):
            z = side * transform(t.LARGEST, side * z, n)
        x = self.family.from_normal(z, self.parameters)
        return x if self.truncation is None else apply("clip", x, *self.truncation)

    def to_normal(self, x: Node) -> Node:
        z = self.family.to_normal(x, self.parameters)
        for side, n in self.extremes:
            z = side * transform(t.LARGEST, side * z, 1 / n)
        return z if self.truncation is None else transform(t.TRUNCATE_BACK, z, *self.normal_bounds())

    def normal_bounds(self) -> list[Node]:
        """Where the truncation cuts the parent, in its standard normal variable."""
        parent = replace(self, truncation=None)
        return [
            bound if bound.is_constant and np.isinf(bound.value).all() else parent.to_normal(bound)
            for bound in self.truncation or ()
        ]

    def table(self, z: Floats, rows: int) -> Node:
        """Each of `rows` elements at each of K normal values, laid out element by element."""
        repeated = np.repeat(np.arange(rows), len(z))
        tiled = self.mapped(lambda node: node if node.size is None else take(node, repeated))
        return tiled.from_normal(constant(np.tile(z, rows)))

    def moments(self) -> tuple[Node, Node]:
        """Mean and standard deviation, by quadrature where extremes or a truncation change them."""
        if self.is_plain:
            return self.family.moments(self.parameters)
        # A bounded tail has settled by 8; a quantile from SciPy may not be finite far beyond.
        near = np.abs(NODES) <= (8 if self.family.name.startswith("Scipy") else 20)
        rows, count = self.size or 1, int(near.sum())
        owner, weights = np.repeat(np.arange(rows), count), constant(np.tile(WEIGHTS[near], rows))
        values = self.table(NODES[near], rows)
        mean = scatter(weights * values, owner, rows)
        std = apply("sqrt", scatter(weights * (values - take(mean, owner)) ** 2, owner, rows))
        # The sums are finite even where the moments are not: then their outermost terms have not died away.
        edge = constant(np.tile(np.isin(np.arange(count), (0, count - 1)), rows)) * weights
        found = []
        for order, moment in ((1, mean), (2, std)):
            rest = scatter(edge * apply("abs", values - take(mean, owner)) ** order, owner, rows)
            scale = scatter(weights * apply("abs", values - take(mean, owner)) ** order, owner, rows)
            moment = apply("where", apply("from_zero", 1e-5 * scale - rest), moment, np.inf)
            found.append(element(moment, 0) if self.size is None else spread(moment, rows))
        return found[0], found[1]
