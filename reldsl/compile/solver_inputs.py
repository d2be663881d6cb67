"""Finds the inputs that a solver really has: its arguments, less the constant and the repeated ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.compile.space import Space
from reldsl.graph import Node, call, take
from reldsl.graph.rewrite import Substitution, elements_in_use, ordered, origin_of


@dataclass(frozen=True)
class SolverUse:
    """Argument element j is input `picks[j]`, or where that is -1 the constant `fixed[j]`."""

    number: int
    picks: Ints
    fixed: Floats
    used_outputs: Bools

    @property
    def key(self) -> tuple[str, int]:
        return "solver", self.number

    @property
    def varies(self) -> bool:
        return bool((self.picks >= 0).any())

    @property
    def representatives(self) -> Ints:
        """For each input, the first argument element that holds it."""
        picks, first = np.unique(self.picks, return_index=True)
        return np.asarray(first[picks >= 0] if self.varies else first)

    def arguments(self, points: Floats) -> Floats:
        return np.where(self.picks >= 0, points[:, self.picks], self.fixed)


def is_solver_call(node: Node) -> bool:
    """Whether the node calls a user's solver, and not another external function such as a Nataf factor."""
    return node.op.is_external and node.args[0].data[0] == "solver"


def distinct_solver_inputs(outputs: Sequence[Node], space: Space) -> tuple[list[Node], tuple[SolverUse, ...]]:
    """The same outputs with each solver called on its own inputs alone; the solvers, each after those that feed it."""
    if not space.model.solvers:
        return list(outputs), ()
    used = elements_in_use(outputs)
    rewrite, uses = Substitution(), []
    for node in filter(is_solver_call, ordered(outputs)):
        response, arguments = node.args[0], rewrite(node.args[1])
        origins = [origin_of(arguments, row) for row in range(arguments.rows)]
        inputs = {
            origin: place for place, origin in enumerate(dict.fromkeys(o for o in origins if not o[0].is_constant))
        }
        fixed = np.array([origin.value[row] if origin.is_constant else np.nan for origin, row in origins])
        use = SolverUse(response.data[1], np.array([inputs.get(origin, -1) for origin in origins]), fixed, used[node])
        rewrite.new[node] = call(response, take(arguments, use.representatives), node.shape)
        uses.append(use)
    return list(map(rewrite, outputs)), tuple(uses)
