"""Checks that depend on the values of constants. The checker makes and records them, and binding repeats them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph import Node
from reldsl.graph.program import Program
from reldsl.graph.rewrite import inputs_of
from reldsl.model.declarations import Declared, ImpreciseVariable

_MOST_CORNER_VARIABLES = 4
"""Every corner of up to so many intervals is tried. Of more, only all lower ends and all upper ends are."""
Values = Mapping[Any, Floats]


class Outdated(Exception):
    """With these values the checker would have built another model."""


class ValueCheck(NamedTuple):
    """`test` takes the elements of each of `nodes`, and raises LocatedError or Outdated if they will not do.

    With `at_corners` it is tried at the ends of the intervals that the nodes read, and otherwise at their middles.
    """

    nodes: tuple[Node, ...]
    test: Callable[..., None]
    at_corners: bool = True

    def run(self, bound: Callable[[Node], Node], declared: Mapping[str, Declared], nominal: Values) -> bool:
        """Tests the nodes as `bound` gives them, for every column of the `nominal` inputs.

        Gives False, and tests nothing, where they read something that has no value before the run.
        """
        nodes = [bound(node) for node in self.nodes]
        if all(node.is_constant for node in nodes):
            self.test(*(node.value for node in nodes))
            return True
        names = [found.data for found in inputs_of(nodes)]
        if not all(name in nominal for name in names):
            return False
        imprecise = [found for name in names if isinstance(found := declared.get(name), ImpreciseVariable)]
        program = Program(nodes)
        for corner in _corners(imprecise if self.at_corners else []):
            blocks = program.run({name: corner.get(name, nominal[name]) for name in names})
            for column in range(max(block.shape[1] for block in blocks)):
                self.test(*(block[:, column % block.shape[1]] for block in blocks))
        return True


def _corners(variables: list[ImpreciseVariable]) -> list[dict[str, Floats]]:
    count = len(variables)
    sides = np.ndindex(*[2] * count) if count <= _MOST_CORNER_VARIABLES else [(0,) * count, (1,) * count]
    return [{v.name: v.cut(0)[end][:, None] for v, end in zip(variables, side, strict=True)} for side in sides]
